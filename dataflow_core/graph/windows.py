"""Work out how far back a graph looks: each node's warm-up, and the whole graph's window."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.node import Step
from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.moments import moment_ns
from dataflow_core.timeline.span import EMPTY, Span

# Calendar bars differ in length, so a lookback is the most that any of this many bars needs.
_BARS_SAMPLED = 400
_SAMPLED_UP_TO = moment_ns("2025-01-01", "UTC", "the sample's end")


def needed_spans(
    steps: Sequence[Step],
    grids: Mapping[str, Grid],
    wanted: Mapping[str, Span],
    widen: Callable[[Step, Span], Span] | None = None,
) -> dict[str, Span]:
    """Return the bars that each step must compute, warm-up included, by step id.

    It walks back from the wanted bars, edge by edge. A step that they do not need is left out.

    Args:
        steps: The steps, each after its inputs.
        grids: The grid of each stream.
        wanted: The bars that are wanted, by stream name.
        widen: A function that may enlarge a step's span, before its inputs' are derived from it.
    """
    streams = dict(wanted)
    spans = {}
    for step in reversed(steps):
        span = EMPTY
        for name in step.streams:
            span |= streams.get(name, EMPTY)
        if span:
            if widen:
                span = widen(step, span)
            spans[step.id] = span
            for name, need in zip(step.inputs, step.input_spans(span, grids), strict=True):
                streams[name] = streams.get(name, EMPTY) | need.or_previous_bar()
    return spans


def node_windows(graph: Graph) -> dict[str, tuple[int, ...]]:
    """Return each node's window on each of its inputs, counted in that input's bars."""
    windows = {}
    for step in graph.steps.values():
        if step.changes_grid:
            grids = _require_upstream_grids(graph, step.streams)
            needs = [step.input_spans(bar, grids) for bar in _sample_bars(grids[step.streams[0]])]
            windows[step.id] = tuple(max(map(len, spans)) for spans in zip(*needs, strict=True))
        else:
            windows[step.id] = (step.node.window,) * len(step.inputs)
    return windows


def require_bounded(graph: Graph) -> None:
    """Raise if a node has a carry, since the graph then has no window."""
    for step in graph.steps.values():
        if isinstance(step.node, CarryNode):
            raise DataFlowError(
                f"The graph has no window: {step.id!r} remembers all since {step.node.origin}."
            )


def has_one_grid(graph: Graph) -> bool:
    """Return whether all streams share one grid. Those whose grid is not yet known do not count."""
    sources = [step for step in graph.steps.values() if step.is_source]
    if len(sources) <= 1 and not any(step.changes_grid for step in graph.steps.values()):
        return True
    grids = [grid for grid in graph.declared_grids(graph.producers).values() if grid]
    return all(grid.has_bars_of(grids[0]) for grid in grids)


def longest_path(graph: Graph) -> tuple[int, list[str]]:
    """Return the window of a graph on one grid, 1 + sum(w - 1), and the ids on the path to it."""
    windows = node_windows(graph)
    # For each stream, the largest window of any path from a source, and that path.
    longest: dict[str, tuple[int, list[str]]] = {}
    for step in graph.steps.values():
        candidates = [
            (longest[name][0] + window - 1, longest[name][1])
            for name, window in zip(step.inputs, windows[step.id], strict=True)
        ]
        window, path = max(candidates, key=lambda candidate: candidate[0], default=(1, []))
        longest.update(dict.fromkeys(step.streams, (window, [*path, step.id])))
    candidates = [longest[name] for name in graph.final_streams()]
    return max(candidates, key=lambda candidate: candidate[0])


def lookbacks(graph: Graph) -> dict[str, int]:
    """Return, for each source, the most of its bars that one output bar needs."""
    grids = _require_upstream_grids(graph, graph.final_streams())
    lookback = {step.id: 0 for step in graph.steps.values() if step.is_source}
    for name in graph.final_streams():
        steps = graph.upstream([name])
        mixes_grids = any(step.changes_grid for step in steps)
        # On one grid, every bar needs as many as any other.
        bars = _sample_bars(grids[name]) if mixes_grids else [Span.bar(0)]
        for bar in bars:
            for id, span in needed_spans(steps, grids, {name: bar}).items():
                if id in lookback:
                    lookback[id] = max(lookback[id], len(span))
    return lookback


def _require_upstream_grids(graph: Graph, streams: Sequence[str]) -> dict[str, Grid]:
    """Return the grids of these streams and all that feed them, or raise if one is not known."""
    grids = graph.declared_grids(streams)
    for name, grid in grids.items():
        if grid is None:
            with blame_node(name):
                raise DataFlowError("Its grid depends on its data, which is not there.")
    return {name: grid for name, grid in grids.items() if grid}


def _sample_bars(grid: Grid) -> list[Span]:
    """Return the bars, each as a span, over which the largest need is taken as the lookback."""
    bars = grid.span(None, None) if isinstance(grid, OwnGrid) else grid.span(0, _SAMPLED_UP_TO)
    first = max(bars.start, bars.stop - _BARS_SAMPLED)
    return [Span.bar(position) for position in range(first, bars.stop)]
