"""What a run needs to know before it computes: its steps, open sources and grids."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dataflow_core.engine.cache.node_cache import NodeCache
from dataflow_core.errors import DataFlowError, NodeError
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import Reader, Source, open_source, source_delay
from dataflow_core.graph.windows import needed_spans
from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.moments import Duration, Moment, duration_ns, moment_ns
from dataflow_core.timeline.span import EMPTY, Span


@dataclass(frozen=True)
class Plan:
    graph: Graph
    outputs: tuple[str, ...]
    steps: tuple[Step, ...]
    readers: Mapping[str, Reader]
    grids: Mapping[str, Grid]
    as_of: int | None = None
    cache: NodeCache | None = None

    @classmethod
    def open(
        cls, graph: Graph, outputs: Sequence[str], readers: Mapping[str, Reader] | None = None
    ) -> Plan:
        """Open the sources that `outputs` need, unless `readers` stands in for them."""
        steps = graph.upstream(outputs)
        opened: dict[str, Reader] = {}
        grids: dict[str, Grid] = {}
        for step in steps:
            with blame_node(step.id):
                if isinstance(step.node, Source):
                    opened[step.id] = (readers or {}).get(step.id) or open_source(step.node)
                    grid = opened[step.id].grid
                else:
                    grid = step.output_grid([grids[name] for name in step.inputs])
            grids.update(dict.fromkeys(step.streams, grid))
        return cls(graph, tuple(outputs), tuple(steps), opened, grids)

    @classmethod
    def of_step(
        cls,
        step: Step,
        reader: Reader | None,
        grids: Mapping[str, Grid],
        as_of: int | None,
        stop: int,
        cache: NodeCache | None,
    ) -> Plan:
        """Just what one step needs, for a worker that has no graph."""
        readers = {step.id: reader} if reader else {}
        plan = cls(Graph(), step.streams, (step,), readers, grids, as_of, cache)
        vars(plan)["stops"] = dict.fromkeys(step.streams, stop)
        return plan

    def derive(self, graph: Graph, outputs: Sequence[str]) -> Plan:
        """A plan on the same open sources, moment and cache."""
        return replace(Plan.open(graph, outputs, self.readers), as_of=self.as_of, cache=self.cache)

    @property
    def grid(self) -> Grid:
        """The first output's. All outputs of a lane have its bars."""
        return self.grids[self.outputs[0]]

    @property
    def tz(self) -> str:
        """The zone in which the user's naive times are read."""
        return self.grid.tz

    @property
    def unfitted(self) -> list[Step]:
        return [step for step in self.steps if step.is_stateful and not step.is_fitted]

    def on(self, span: Span) -> dict[str, Span]:
        """These bars of each output."""
        return dict.fromkeys(self.outputs, span)

    def at(self, as_of: int | None) -> Plan:
        return replace(self, as_of=as_of)

    def moment(self, moment: Moment | None, what: str) -> int | None:
        return None if moment is None else moment_ns(moment, self.tz, what)

    def interval(self, start: Moment | None, end: Moment | None) -> tuple[int | None, int | None]:
        first, last = self.moment(start, "start"), self.moment(end, "end")
        if first is not None and last is not None and first > last:
            raise DataFlowError(f"start ({start}) lies after end ({end}). Swap them.")
        return first, last

    def require_fitted(self) -> None:
        if unfitted := self.unfitted:
            raise NodeError(
                f"Node {unfitted[0].id!r} is not fitted. Call dag.fit(start, end) or "
                "dag.load_state(path) first.",
                unfitted[0].id,
            )

    def embargo(self, stated: Duration | None) -> int:
        """The stated embargo, else the largest delay of a source."""
        if stated is not None:
            return duration_ns(stated, "embargo")
        delays = {s.id: source_delay(s.node) for s in self.steps if isinstance(s.node, Source)}
        for id, delay in delays.items():
            if delay is None:
                raise DataFlowError(
                    f"Source {id!r} has a known_at column, so say how long each bar waits for "
                    "its rows: set the embargo, such as '1h'."
                )
        return max(delay or 0 for delay in delays.values())

    def spans(self, wanted: Mapping[str, Span]) -> dict[str, Span]:
        return needed_spans(self.steps, self.grids, wanted)

    def wanted(self, stream: str, start: int | None, end: int | None) -> Span:
        """The complete bars with `start <= label < end`. An open side stops where the data does."""
        asked = self.grids[stream].span(start, end)
        if start is None or end is None:
            extent = self.extents[stream]
            if not extent:
                return EMPTY
            first = extent.start if start is None else asked.start
            asked = Span(first, extent.stop if end is None else asked.stop)
        return self.grids[stream].limited(asked & Span(asked.start, self.stops[stream]))

    @cached_property
    def extents(self) -> dict[str, Span]:
        """The bars of each stream that the sources' rows reach."""
        extents: dict[str, Span] = {}
        for step in self.steps:
            if step.is_source:
                with blame_node(step.id):
                    extent = self.readers[step.id].extent(self.as_of)
            elif step.aggregates:
                fine, coarse = self.grids[step.inputs[0]], self.grids[step.streams[0]]
                extent = _bins_of(extents[step.inputs[0]], fine, coarse)
            else:
                extent = EMPTY
                for name in _leading(step):
                    extent |= extents[name]
            extents.update(dict.fromkeys(step.streams, extent))
        return extents

    @cached_property
    def stops(self) -> dict[str, int]:
        """Each stream's first bar that is not complete: by `as_of`, else where the data ends."""
        stops: dict[str, int] = {}
        for step in self.steps:
            grid = self.grids[step.streams[0]]
            if self.as_of is not None:
                stop = grid.first_incomplete(self.as_of)
            elif step.aggregates:
                stop = self.extents[step.streams[0]].stop
            else:
                stop = min((stops[name] for name in _leading(step)), default=grid.stop)
            stops.update(dict.fromkeys(step.streams, min(stop, grid.stop)))
        return stops


def _leading(step: Step) -> Sequence[str]:
    """The inputs whose bars are the output's."""
    return step.inputs[:1] if step.changes_grid else step.inputs


def _bins_of(extent: Span, fine: Grid, coarse: Grid) -> Span:
    """From the bin of the first bar to the last bin that no later bar would fall into."""
    if not extent:
        return EMPTY
    next_is_known = not isinstance(fine, OwnGrid) or extent.stop < fine.stop
    reach = fine.completion(extent.stop) - 1 if next_is_known else fine.completion(extent.stop - 1)
    first = coarse.first_incomplete(fine.completion(extent.start) - 1)
    return Span(first, coarse.first_incomplete(reach))
