"""The array arithmetic under the built-in nodes, whose bits never depend on a tile's bounds.

Arrays are (entities, bars), and the order of operations depends only on the position inside a
window. Most nodes compute in three stages:

1. A *formula* (`formula.py`) is arithmetic on lagged series, recorded but not yet computed, such
   as `x - x.lag(3)`. `sliding.py` builds the formulas of rolling statistics.
2. A *program* (`programs.py`) is a formula laid out as a table of instructions: either for a tile
   (many bars, in a batch run) or for ticks (one bar at a time, in a stream).
3. The *interpreter* (`interpreter.py`) is the compiled loop that runs a program. Tiles and ticks
   share its instructions, so they give the same bits, and a new formula compiles nothing.

Start with `formula.py`. What no formula can express has a numba kernel of its own, declared with
`jit.kernel`; `running_sum.py` is a short example. All of this works in floats. Where those would
round a large integer, `exact.py` computes the formula again.

`formula`, `sliding`, `programs`, `exact`, `buffers` and `nans` are plain Python. The other modules
load numba, which is slow, so import them inside the function that uses them.
"""
