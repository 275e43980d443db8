"""The one planner: it decides a run's tiles, column groups, warm-up, carries and fits.

It computes nothing. `batch/` executes its decisions in this process, and `parallel/` turns the
same decisions into tasks, so each node gets the same frames however a graph is run.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from dataflow_core.engine.column_groups import ColumnGroups, EntityGroups, FieldGroups
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tiles import Tile, column_cut, time_tiles
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.carry import CarryNode, origin_bar
from dataflow_core.graph.data.block import all_entities
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.node import Node, Step
from dataflow_core.graph.source import steps_ahead
from dataflow_core.timeline.span import EMPTY, Span

# A carry catches up from its origin in stretches of this many cells, which bounds the memory.
_CELLS_PER_CARRY_STRETCH = 1_000_000


@dataclass(frozen=True)
class TimeTile:
    """One tile's bars of each stream, and each stream's bars from this tile to the run's end."""

    bars: Mapping[str, Span]
    remaining: Mapping[str, Span]


def plan_tiles(plan: Plan, wanted: Mapping[str, Span], tile: Tile) -> Iterator[TimeTile]:
    """Cut the wanted bars into tiles of time, and yield them in order.

    Streams of which no bar is wanted come last, in a tile of their own, to tell their columns.
    """
    remaining = {name: span for name, span in wanted.items() if span}
    if wanted:
        for bars in time_tiles(wanted, plan.grids, tile.time):
            yield TimeTile(bars, remaining)
            rest = {name: Span(span.stop, wanted[name].stop) for name, span in bars.items()}
            remaining = {name: span for name, span in (remaining | rest).items() if span}
    without_bars = {
        name: span
        for name, span in wanted.items()
        if not span and not plan.graph.producers[name].is_sink
    }
    if without_bars:
        yield TimeTile(without_bars, without_bars)


def plan_column_groups(plan: Plan, tile: Tile) -> ColumnGroups:
    """Decide which entities and which fields run together in each of a run's tiles."""
    by_entity, by_field = column_cut(tile, "entities"), column_cut(tile, "fields")
    entity_groups = None
    if by_entity:
        entities = all_entities(reader.entities for reader in plan.readers.values())
        entity_groups = EntityGroups.of(by_entity, entities or ())
    return ColumnGroups(entity_groups, FieldGroups(by_field) if by_field else None)


def plan_warm_up(plan: Plan, wanted: Mapping[str, Span]) -> dict[str, Span]:
    """Return the bars that each node computes for one tile. A node that is left out does not run.

    A stream of which no bar is wanted still has columns, so one bar of it is computed.
    """
    return plan.spans({name: span.or_previous_bar() for name, span in wanted.items()})


def output_groups(plan: Plan) -> list[Plan]:
    """Split a plan into one for each group of outputs that share their bars."""
    groups: list[list[str]] = []
    for name in plan.outputs:
        grid = plan.grids[name]
        group = next((g for g in groups if plan.grids[g[0]].has_bars_of(grid)), None)
        if group is None:
            groups.append([name])
        else:
            group.append(name)
    return [plan.derive(plan.graph, group) for group in groups]


def source_spans(output_group: Plan, bars: Span) -> dict[str, Span]:
    """Return the bars of each source that these bars of an output group read."""
    spans = output_group.spans(output_group.on(bars))
    return {id: spans[id] for id in output_group.readers if id in spans}


@dataclass(frozen=True)
class FitPlan:
    """One node's fit: the bars that it learns from, and those of each input, with warm-up.

    Attributes:
        reads_ahead: A source with `ahead=` feeds the node.
    """

    step: Step
    span: Span
    inputs: Mapping[str, Span]
    reads_ahead: bool

    @property
    def features(self) -> dict[str, Span]:
        """Those of `inputs` that a fit with an embargo takes as known at each decision time."""
        names = self.step.inputs[0], *self.step.windowed_streams.values()
        return {name: self.inputs[name] for name in names}


def fit_order(plan: Plan) -> list[str]:
    """Return the ids of the nodes to fit, each after all that feed it."""
    return [step.id for step in plan.steps if step.needs_fit]


def plan_fit(plan: Plan, id: str, start: int | None, end: int | None) -> FitPlan:
    """Decide the bars on which one node is fitted, or raise if the interval holds no data."""
    step = plan.graph.steps[id]
    stream = step.streams[0]
    grid, extent = plan.grids[stream], plan.extents[stream]
    span = plan.wanted(stream, start, end) & extent
    if not span:
        known = " known by then" if plan.as_of is not None else ""
        with blame_node(id):
            raise DataFlowError(
                f"The interval to fit on holds no data. The data{known} has "
                f"{grid.name_bars(extent)}."
            )
    reads_ahead = any(steps_ahead(above.node) for above in plan.graph.upstream(step.inputs))
    return FitPlan(step, span, input_spans(plan, step, span), reads_ahead)


def input_spans(plan: Plan, step: Step, span: Span) -> dict[str, Span]:
    """Return the bars of each stream that a node reads for these bars of its output."""
    inputs: dict[str, Span] = {}
    for name, needed in zip(step.inputs, step.input_spans(span, plan.grids), strict=True):
        inputs[name] = inputs.get(name, EMPTY) | needed
    return inputs


@dataclass(frozen=True)
class PlanningTraits:
    """What the planner reads of a node that its fit can change. A plan holds while they do."""

    window: int
    per_entity: bool
    per_field: bool

    @classmethod
    def of(cls, node: Node) -> PlanningTraits:
        """Read them from a node as it is now."""
        return cls(int(node.window), bool(node.per_entity), bool(node.per_field))


@dataclass(frozen=True)
class CarryStretch:
    """A run of bars that one node with a carry is to consume next.

    Attributes:
        inputs: The plan whose outputs are the node's inputs.
        keep_from: The node's oldest output bar that is still needed afterwards.
        restarts: The node first goes back to its origin.
    """

    id: str
    inputs: Plan
    span: Span
    keep_from: int
    restarts: bool

    @property
    def held_afterwards(self) -> Span:
        """The bars of its output that the node can then give."""
        return Span(min(self.keep_from, self.span.stop), self.span.stop)


def carry_needs(below: Plan, tile: TimeTile) -> tuple[dict[str, Span], dict[str, Span]]:
    """Return `needed` and `needed_later` for `plan_carries`. A run's last tile has no later."""
    is_last = tile.bars == tile.remaining
    return plan_warm_up(below, tile.bars), {} if is_last else plan_warm_up(below, tile.remaining)


def plan_carries(
    plan: Plan,
    cut: Graph,
    held: Mapping[str, Span],
    needed: Mapping[str, Span],
    needed_later: Mapping[str, Span] | None = None,
) -> list[CarryStretch]:
    """Return what the nodes with a carry must consume, in order, to give the needed bars.

    Args:
        cut: The plan's graph with a source in the place of each such node.
        held: For each node that has begun, the bars of its output that it still has. Their
            stop is the next bar that it consumes.
        needed: The bars of each node that the nodes below it read now.
        needed_later: The same for the rest of the run. A longer bar that comes in a later tile
            can reach further back than this tile does, so those outputs are kept.
    """
    later = _catch_ups(plan, cut, held, needed_later or {})
    keep_from = {catch_up.id: catch_up.keep_from for catch_up in later}
    stretches = []
    for whole in reversed(_catch_ups(plan, cut, held, needed)):
        if not whole.span and not whole.restarts:
            continue
        oldest = min(whole.keep_from, keep_from.get(whole.id, whole.keep_from))
        for number, span in enumerate(_in_stretches(plan, whole.span)):
            restarts = whole.restarts and number == 0
            stretches.append(replace(whole, span=span, keep_from=oldest, restarts=restarts))
    return stretches


def _catch_ups(
    plan: Plan, cut: Graph, held: Mapping[str, Span], needed: Mapping[str, Span]
) -> list[CarryStretch]:
    """Return all that each needed node with a carry has yet to consume, the last node first.

    It goes upwards, since what one node consumes adds to what is needed of those above it.
    """
    needed = dict(needed)
    catch_ups = []
    for step in reversed(plan.steps):
        if not isinstance(step.node, CarryNode) or step.id not in needed:
            continue
        need, origin = needed[step.id], origin_bar(step.node, plan.grids[step.id])
        restarts = step.id not in held or held[step.id].start > max(need.start, origin)
        position = origin if restarts else held[step.id].stop
        bars = Span(position, max(min(need.stop, plan.stops[step.id]), position))
        inputs = below_carries(plan, cut, step.inputs)
        catch_ups.append(CarryStretch(step.id, inputs, bars, need.start, restarts))
        if bars or restarts:
            for id, span in plan_warm_up(inputs, inputs.on(bars)).items():
                needed[id] = needed.get(id, EMPTY) | span
    return catch_ups


def below_carries(plan: Plan, cut: Graph, outputs: Iterable[str]) -> Plan:
    """Return the plan for these outputs on `cut`, in which the nodes with a carry are sources."""
    below = plan.derive(cut, list(dict.fromkeys(outputs)))
    # Where the data ends must not depend on how far a carry has come.
    return below if plan.as_of is not None else replace(below, inherited_stops=plan.stops)


def _in_stretches(plan: Plan, bars: Span) -> list[Span]:
    entities = plan.most_entities
    size = max(_CELLS_PER_CARRY_STRETCH // entities, 1)
    # Even before its origin a node has columns, which consuming no bar tells.
    firsts = range(bars.start, bars.stop, size) or [bars.start]
    return [bars & Span(first, first + size) for first in firsts]


def nodes_to_align(runs: Iterable[tuple[Plan, Mapping[str, Span]]]) -> frozenset[str]:
    """Return the users' nodes that some runs need on different bars for the same request.

    In a sweep over a window, each config needs another warm-up of the nodes above it. Rounding
    that warm-up up lets all configs share one call of such a node, which may be costly.
    """
    starts: dict[tuple[str, int], set[int]] = {}
    for plan, wanted in runs:
        for id, span in plan_warm_up(plan, wanted).items():
            if not plan.graph.steps[id].is_builtin:
                starts.setdefault((id, span.stop), set()).add(span.start)
    return frozenset(id for (id, _), firsts in starts.items() if len(firsts) > 1)
