"""What a graph is made of: the contracts of nodes, sources and sinks, and how they connect.

Nothing here runs a graph; `engine` does. These words are used throughout DataFlow:

- A *node* computes outputs from inputs. A *source* is a node that brings data in, and a *sink* is
  one that stores it.
- A *step* is a node at its place in a graph: with an id, and the names of its inputs.
- A *stream* is one output of a step over all time, with a column for each field and entity.
- A *bar* is one row of a stream. A *grid* numbers the bars, and a *span* is a run of them.
- A *block* holds a stream's values on one span, as arrays. A *tile* is the span, and maybe the
  entities, that a run computes at once.
- A node's *window* is the number of input bars that one output bar needs, its own included.
- The *warm-up* is the earlier bars that are loaded only to fill those windows.
- A *carry* is what a node without a window, such as `CumSum`, hands from one bar to the next. A
  *stateful* node is something else: one that must be fitted.
- A node is *above* the nodes that it feeds, which are *below* it.
- A stream's *extent* is the span on which it has data.
- A field's *kind* is float, integer, boolean or text.
- A bar's *decision time* is its completion plus the *embargo*, the wait for late rows.
- An *output group* is a plan's outputs that share a grid, and so their decision times.
- A *system* is a folder with `system.yaml`. The class `System` is something else: graphs and
  components that run in a feedback loop.

Start with node.py, and then read graph.py, source.py and windows.py. To write a built-in node, see
`Builtin` in node.py, or carry.py if it has a carry. To write a source or a sink, see source.py.
function_node.py makes a node of a user's function.

The subpackages are layered: `data` is below `hashing`, both are below the modules in this folder,
and `drawing` is on top.
"""
