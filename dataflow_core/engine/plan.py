"""`Plan`: a graph with its sources opened, from which `planner.py` lays out a run."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from dataflow_core.engine import embargoes
from dataflow_core.engine.cache.node_cache import NodeCache
from dataflow_core.errors import DataFlowError, NodeError, listing, warn
from dataflow_core.graph.data.block import entity_count
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.node import Node, Step
from dataflow_core.graph.source import Reader, open_source, steps_ahead
from dataflow_core.graph.windows import needed_spans
from dataflow_core.timeline.edges import (
    find_wall_clock_grid,
    need_fixed_edges,
    node_with_fixed_edges,
)
from dataflow_core.timeline.grid import FixedGrid, Grid, OwnGrid
from dataflow_core.timeline.issues import IssueGrid
from dataflow_core.timeline.moments import Duration, Moment, duration_ns, moment_ns
from dataflow_core.timeline.span import EMPTY, Span
from dataflow_core.timeline.wall_clock import WallClockGrid

# An aligned node's warm-up begins at a multiple of so many bars. Calendar bars are long.
_ALIGNMENT, _CALENDAR_ALIGNMENT = 256, 16


@dataclass(frozen=True)
class Plan:
    """The steps that some outputs need, with their sources open and their grids known.

    Times are nanoseconds, and bars are positions on a stream's grid.

    Attributes:
        outputs: The streams that the run is for.
        steps: Those that the outputs need, inputs first.
        readers: The open sources, by node id.
        grids: Each stream's grid.
        as_of: Only rows known by this moment are read. None reads all.
        aligned: Nodes whose warm-up is rounded up to a fixed boundary, so that the configs of a
            sweep can share them. See `planner.nodes_to_align`.
        inherited_stops: `stops`, where this is a part of a larger plan that decided them.
    """

    graph: Graph
    outputs: tuple[str, ...]
    steps: tuple[Step, ...]
    readers: Mapping[str, Reader]
    grids: Mapping[str, Grid]
    as_of: int | None = None
    cache: NodeCache | None = None
    aligned: frozenset[str] = frozenset()
    inherited_stops: Mapping[str, int] | None = None

    @classmethod
    def open(
        cls, graph: Graph, outputs: Sequence[str], readers: Mapping[str, Reader] | None = None
    ) -> Plan:
        """Open the sources that `outputs` need, except those that `readers` already has.

        Sources with `ahead=` are read with the graph's own embargo: see `with_embargo`.
        """
        given = readers or {}
        plan = cls._open(graph, outputs, given)
        if find_wall_clock_grid(plan.grids.values()) and (joins := _other_joins(plan)):
            # A join further on may fix a node's edges, and a model must be fitted on those too.
            # If a source of that join cannot be opened, these outputs can still run.
            with suppress(DataFlowError):
                kept = {**_off_wall_clock(plan.readers), **given}
                whole = cls._open(plan.graph, [*outputs, *joins], kept)
                plan = whole.derive(whole.graph, outputs)
        return plan.with_embargo(embargoes.graph_embargo(graph))

    @classmethod
    def _open(cls, graph: Graph, outputs: Sequence[str], readers: Mapping[str, Reader]) -> Plan:
        """Open the sources, and fix the edges above each node whose inputs line up only so."""
        steps = graph.upstream(outputs)
        opened: dict[str, Reader] = {}
        grids: dict[str, Grid] = {}
        for step in steps:
            inputs = [grids[name] for name in step.inputs]
            if not step.changes_grid and need_fixed_edges(inputs):
                kept = {**_off_wall_clock(opened), **readers}
                if above := cls._try_fixed_edges(graph, step, kept):
                    _warn_if_all_on_wall_clock(step, inputs)
                    return cls._open(above.graph, outputs, {**kept, **above.readers})
            with blame_node(step.id):
                if step.is_source:
                    opened[step.id] = readers.get(step.id) or open_source(step.node)
                    grid = opened[step.id].grid
                else:
                    grid = step.output_grid(inputs)
            grids.update(dict.fromkeys(step.streams, grid))
        return cls(graph, tuple(outputs), tuple(steps), opened, grids)

    @classmethod
    def _try_fixed_edges(
        cls, graph: Graph, step: Step, readers: Mapping[str, Reader]
    ) -> Plan | None:
        """Return a plan for a step's inputs with fixed edges, or None if their rows rule it out."""
        try:
            plan = cls._open(with_fixed_edges(graph, step.inputs), step.inputs, readers)
        except DataFlowError:
            return None
        return None if find_wall_clock_grid(plan.grids[name] for name in step.inputs) else plan

    def derive(self, graph: Graph, outputs: Sequence[str]) -> Plan:
        """Return a plan for another graph or other outputs, without opening a source again."""
        plan = Plan._open(graph, outputs, self.readers)
        return replace(plan, as_of=self.as_of, cache=self.cache, aligned=self.aligned)

    def with_nodes(self, nodes: Mapping[str, Node]) -> Plan:
        """Return the plan with these nodes, such as fitted ones, in place of those with the ids."""
        return self.derive(self.graph.copy(nodes), self.outputs) if nodes else self

    def with_embargo(self, embargo: int) -> Plan:
        """Return the plan whose sources with `ahead=` are read as known so long after each bar."""
        graph = embargoes.with_embargo(self.graph, embargo)
        readers = {id: reader.with_embargo(embargo) for id, reader in self.readers.items()}
        if graph is self.graph and readers == self.readers:
            return self
        steps = tuple(graph.steps[step.id] for step in self.steps)
        return replace(self, graph=graph, steps=steps, readers=readers)

    def at(self, as_of: int | None) -> Plan:
        """Return the plan that reads only what was known at this moment."""
        return replace(self, as_of=as_of, inherited_stops=None)

    @property
    def grid(self) -> Grid:
        """The first output's grid. In an output group, all outputs have its bars."""
        return self.grids[self.outputs[0]]

    @property
    def tz(self) -> str:
        """The zone in which the user's naive times are read."""
        return self.grid.tz

    @property
    def most_entities(self) -> int:
        """The number of entities of the widest source, by which callers size their work."""
        return max(entity_count(reader.entities) for reader in self.readers.values())

    @property
    def unfitted(self) -> list[Step]:
        """The steps that must be fitted before the plan can run."""
        return [step for step in self.steps if step.needs_fit and not step.is_fitted]

    def require_fitted(self) -> None:
        """Raise if a node that the outputs need is not fitted."""
        if unfitted := self.unfitted:
            raise NodeError(
                f"Node {unfitted[0].id!r} is not fitted. Call dag.fit(start, end) or "
                "dag.load_state(path) first.",
                unfitted[0].id,
            )

    def on(self, span: Span) -> dict[str, Span]:
        """Return the request for these same bars of every output."""
        return dict.fromkeys(self.outputs, span)

    def moment(self, moment: Moment | None, what: str) -> int | None:
        """Convert a user's time to nanoseconds. `what` names the argument in an error."""
        return None if moment is None else moment_ns(moment, self.tz, what)

    def interval(self, start: Moment | None, end: Moment | None) -> tuple[int | None, int | None]:
        """Convert a user's interval to nanoseconds. An open side stays None."""
        first, last = self.moment(start, "start"), self.moment(end, "end")
        if first is not None and last is not None and first > last:
            raise DataFlowError(f"start ({start}) lies after end ({end}). Swap them.")
        return first, last

    def embargo(self, stated: Duration | None) -> int:
        """Return the stated embargo in nanoseconds, or else the default."""
        if stated is not None:
            return duration_ns(stated, "embargo")
        return embargoes.default_embargo(self.graph, self.steps)

    def spans(self, wanted: Mapping[str, Span]) -> dict[str, Span]:
        """Return the bars that each node must give for the wanted ones, warm-up included.

        It goes by the nodes' windows as they are now, and a fit can change those.
        """
        return needed_spans(self.steps, self.grids, wanted, self._align if self.aligned else None)

    def _align(self, step: Step, span: Span) -> Span:
        if step.id not in self.aligned:
            return span
        is_fine = isinstance(self.grids[step.streams[0]], FixedGrid | WallClockGrid | OwnGrid)
        size = _ALIGNMENT if is_fine else _CALENDAR_ALIGNMENT
        return Span(span.start // size * size, span.stop)

    def wanted(self, stream: str, start: int | None, end: int | None) -> Span:
        """Return a stream's complete bars with `start <= label < end`.

        An open side stops where the data does.
        """
        asked = self.grids[stream].span(start, end)
        if start is None or end is None:
            extent = self.extents[stream]
            if not extent:
                return EMPTY
            first = extent.start if start is None else asked.start
            asked = Span(first, extent.stop if end is None else asked.stop)
        return self.grids[stream].check_length(asked & Span(asked.start, self.stops[stream]))

    @cached_property
    def extents(self) -> dict[str, Span]:
        """Each stream's bars, from the first that the sources' rows reach to the last.

        An input that is known ahead reaches into the future, so it counts only if it is alone.
        """
        extents: dict[str, Span] = {}
        for step in self.steps:
            if step.is_source:
                with blame_node(step.id):
                    extent = self.readers[step.id].extent(self.as_of)
            elif step.aggregates:
                fine, coarse = self.grids[step.inputs[0]], self.grids[step.streams[0]]
                extent = _finished_bins(extents[step.inputs[0]], fine, coarse)
            else:
                extent = EMPTY
                for name in self.observed(_inputs_on_output_grid(step)):
                    extent |= extents[name]
            extents.update(dict.fromkeys(step.streams, extent))
        return extents

    def with_every_bar(self, stream: str) -> str:
        """Return the stream or, if it has only issue times, the forecast's target above it."""
        while isinstance(self.grids[stream], IssueGrid):
            stream = self.graph.producers[stream].inputs[0]
        return stream

    def observed(self, streams: Collection[str]) -> list[str]:
        """Return the streams that tell how far the data goes: those not known ahead, else all."""
        return [name for name in streams if name not in self._known_ahead] or list(streams)

    @cached_property
    def _known_ahead(self) -> set[str]:
        """The streams whose bars all come from sources with `ahead=`."""
        streams: set[str] = set()
        for step in self.steps:
            inputs = _inputs_on_output_grid(step)
            if streams.issuperset(inputs) if inputs else steps_ahead(step.node):
                streams.update(step.streams)
        return streams

    @cached_property
    def stops(self) -> Mapping[str, int]:
        """Each stream's first bar that is not complete: by `as_of`, else where the data ends."""
        if self.inherited_stops is not None:
            return self.inherited_stops
        stops: dict[str, int] = {}
        for step in self.steps:
            grid = self.grids[step.streams[0]]
            if self.as_of is not None:
                stop = grid.first_incomplete(self.as_of)
            elif step.aggregates and step.has_target:
                # An issue is one bar of its target, and so is complete whenever that is.
                target, stop = self.grids[step.target_stream], grid.stop
                if stops[step.target_stream] < target.stop:
                    stop = grid.first_incomplete(target.completion(stops[step.target_stream] - 1))
            elif step.aggregates:
                stop = self.extents[step.streams[0]].stop
            else:
                inputs = _inputs_on_output_grid(step)
                stop = min((stops[name] for name in inputs), default=grid.stop)
            stops.update(dict.fromkeys(step.streams, min(stop, grid.stop)))
        return stops


def with_fixed_edges(graph: Graph, streams: Sequence[str] | None = None) -> Graph:
    """Return a copy of a graph in which no bars follow the wall clock. See timeline/edges.py.

    With `streams`, only those and the nodes that feed them are changed.
    """
    steps = graph.steps.values() if streams is None else graph.upstream(streams)
    return graph.copy({step.id: node_with_fixed_edges(step.node) for step in steps})


def _off_wall_clock(readers: Mapping[str, Reader]) -> dict[str, Reader]:
    """Return the readers that fixed edges would not change."""
    return {id: r for id, r in readers.items() if not isinstance(r.grid, WallClockGrid)}


def _other_joins(plan: Plan) -> list[str]:
    """Return a stream of each step outside the plan that needs several inputs on one grid."""
    steps = (step for step in plan.graph.steps.values() if step.streams[0] not in plan.grids)
    return [step.streams[0] for step in steps if len(step.inputs) > 1 and not step.changes_grid]


def _warn_if_all_on_wall_clock(step: Step, grids: Sequence[Grid]) -> None:
    """Warn that inputs get fixed edges though none had them, as those of two zones do."""
    if all(isinstance(grid, WallClockGrid) for grid in grids):
        warn(
            f"Node {step.id!r} reads {listing(dict.fromkeys(grids))}. To line up, these bars keep "
            "one length all year. For edges that follow the clock, give them one tz=."
        )


def _inputs_on_output_grid(step: Step) -> Sequence[str]:
    return step.inputs[:1] if step.changes_grid else step.inputs


def _finished_bins(extent: Span, fine: Grid, coarse: Grid) -> Span:
    """Return the bins from that of the first bar to the last that no later bar would fall into."""
    if not extent:
        return EMPTY
    next_is_known = not isinstance(fine, OwnGrid) or extent.stop < fine.stop
    reach = fine.completion(extent.stop) - 1 if next_is_known else fine.completion(extent.stop - 1)
    first = coarse.first_incomplete(fine.completion(extent.start) - 1)
    return Span(first, coarse.first_incomplete(reach))
