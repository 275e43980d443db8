"""How far back a graph looks."""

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
    """Walk back from the wanted bars, edge by edge, to the bars that each node must give."""
    streams = dict(wanted)
    spans = {}
    for step in reversed(steps):
        span = EMPTY
        for name in step.streams:
            span |= streams.get(name, EMPTY)
        if span:
            span = spans[step.id] = widen(step, span) if widen else span
            for name, need in zip(step.inputs, step.input_spans(span, grids), strict=True):
                streams[name] = streams.get(name, EMPTY) | need.or_previous_bar()
    return spans


def node_windows(graph: Graph) -> dict[str, tuple[int, ...]]:
    """Each node's window on each of its inputs, in that input's bars."""
    windows = {}
    for step in graph.steps.values():
        if step.changes_grid:
            grids = _grids_above(graph, step.streams)
            needs = [step.input_spans(bar, grids) for bar in _sample(grids[step.streams[0]])]
            windows[step.id] = tuple(max(map(len, spans)) for spans in zip(*needs, strict=True))
        else:
            windows[step.id] = (step.node.window,) * len(step.inputs)
    return windows


def require_bounded(graph: Graph) -> None:
    for step in graph.steps.values():
        if isinstance(step.node, CarryNode):
            raise DataFlowError(
                f"The graph has no window: {step.id!r} remembers all since {step.node.origin}."
            )


def has_one_grid(graph: Graph) -> bool:
    sources = [step for step in graph.steps.values() if step.is_source]
    if len(sources) <= 1 and not any(step.changes_grid for step in graph.steps.values()):
        return True
    grids = [grid for grid in graph.declared_grids(graph.producers).values() if grid]
    return all(grid.has_bars_of(grids[0]) for grid in grids)


def longest_path(graph: Graph) -> tuple[int, list[str]]:
    """The window of a graph on one grid, 1 + sum(w - 1), and the path that sets it."""
    windows = node_windows(graph)
    best: dict[str, tuple[int, list[str]]] = {}
    for step in graph.steps.values():
        ways = [
            (best[name][0] + window - 1, best[name][1])
            for name, window in zip(step.inputs, windows[step.id], strict=True)
        ]
        window, path = max(ways, key=lambda way: way[0], default=(1, []))
        best.update(dict.fromkeys(step.streams, (window, [*path, step.id])))
    return max((best[name] for name in graph.final_streams()), key=lambda way: way[0])


def lookbacks(graph: Graph) -> dict[str, int]:
    """The most bars of each source that one output bar needs."""
    grids = _grids_above(graph, graph.final_streams())
    most = {step.id: 0 for step in graph.steps.values() if step.is_source}
    for name in graph.final_streams():
        steps = graph.upstream([name])
        mixed = any(step.changes_grid for step in steps)
        for bar in _sample(grids[name]) if mixed else [Span.bar(0)]:
            for id, span in needed_spans(steps, grids, {name: bar}).items():
                if id in most:
                    most[id] = max(most[id], len(span))
    return most


def _grids_above(graph: Graph, streams: Sequence[str]) -> dict[str, Grid]:
    grids = graph.declared_grids(streams)
    for name, grid in grids.items():
        if grid is None:
            with blame_node(name):
                raise DataFlowError("Its grid depends on its data, which is not there.")
    return {name: grid for name, grid in grids.items() if grid}


def _sample(grid: Grid) -> list[Span]:
    bars = grid.span(None, None) if isinstance(grid, OwnGrid) else grid.span(0, _SAMPLED_UP_TO)
    return [Span.bar(at) for at in range(max(bars.start, bars.stop - _BARS_SAMPLED), bars.stop)]
