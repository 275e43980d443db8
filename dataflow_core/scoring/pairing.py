"""Puts each forecast beside its truth, for the scores and for the table of forecasts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.alignment import labels_of
from dataflow_core.graph.data.block import Block, Entities, all_entities, entity_count
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.graph.forecasts import Forecast, field_forecasts, forecasts_of
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.issues import is_forecast, target_bars, target_grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.seasons import natural_seasons
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class Pairing:
    """A forecast's values on some bars of issue, and its truth, for the same entities.

    Attributes:
        grid: The grid of the forecast's stream. `issued` has its own if it is from the ledger.
        bars: The bar of `grid` for each column of `issued`, in order.
        issued: The forecast's fields.
        truth: The target's one field. It is missing beyond its span.
        targets: If given, only the steps that fall on these bars of the truth count.
    """

    forecast: Forecast
    grid: Grid
    bars: Ints
    issued: Block
    truth: Block
    targets: Span | None = None

    @classmethod
    def of(cls, forecast: Forecast, grid: Grid, output: Block, truth: Block) -> Pairing:
        """Pair a block of the forecast's stream, whose grid is `grid`, with one of its target.

        An entity that only one of them has is missing in the other.
        """
        require_comparable(target_grid(grid), output.entities, truth)
        issued = _spelled_like(output.select(forecast.fields.values()), truth.entities)
        entities = truth.entities
        if not {*(issued.entities or ())} <= {*(entities or ())}:
            entities = all_entities([issued.entities, entities])
        bars = output.span.positions() if output.grid is grid else grid.floor(labels_of(output))
        truth = truth.select([forecast.target]).for_entities(entities)
        return cls(forecast, grid, bars, issued.for_entities(entities), truth)

    @property
    def origins(self) -> Ints:
        """The bars of issue, as positions on the truth's grid."""
        return target_bars(self.grid, self.bars)

    def has_step(self, horizon: int) -> Mask:
        """Return a mask of the bars of issue whose forecast includes this step."""
        has_step = is_forecast(self.grid, self.bars, horizon, self.forecast.period)
        if self.targets is not None:
            bars = self.origins + horizon
            has_step &= (self.targets.start <= bars) & (bars < self.targets.stop)
        return has_step

    def values(self, horizon: int, quantile: float | None = None) -> Array:
        """Return one step's point forecast or quantile as (entities, bars), or else all missing."""
        if (field := self.forecast.fields.get((horizon, quantile))) is not None:
            return self.issued.fields[field]
        return values.blank((entity_count(self.issued.entities), len(self.bars)), "float")

    def actual(self, horizon: int) -> Array:
        """Return the truth of one step as (entities, bars)."""
        return take_bars(
            self.truth.fields[self.forecast.target], self.truth.span, self.origins + horizon
        )


def require_comparable(grid: Grid, entities: Entities, truth: Block) -> None:
    """Raise unless values for this grid's bars and these entities can be set against a truth."""
    if not truth.grid.has_bars_of(grid):
        raise DataFlowError(f"{grid} cannot be scored against {truth.grid}. Resample one.")
    if entities is None and truth.entities is not None:
        raise DataFlowError("A single series cannot be scored against several entities.")


def only_field(block: Block, name: str) -> str:
    """Return the name of a stream's one field, or raise if it has several."""
    if len(block.fields) > 1:
        raise DataFlowError(
            f"{name!r} must have one field to be scored, not {listing(block.fields)}."
        )
    return next(iter(block.fields))


def take_bars(array: Array, span: Span, bars: Ints) -> Array:
    """Return some bars of an (entities, bars) array that covers `span`. Others are missing."""
    kind, inside = values.kind_of(array), (span.start <= bars) & (bars < span.stop)
    if not inside.any():
        return values.blank((len(array), len(bars)), kind)
    taken = array.take(bars - span.start, axis=1, mode="clip")
    taken[:, ~inside] = values.MISSING[kind]
    return taken


def regroup_truth(graph: Graph, forecast: Forecast, truth: Block) -> Block:
    """Return a forecast's target from its truth stream, summed as the forecast was."""
    truth = truth.select([forecast.target])
    for id in forecast.regrouped_by:
        with blame_node(id):
            (truth,) = graph.steps[id].compute(Call(id, truth.grid, truth.span, (truth,), (None,)))
    return truth


def is_still_forecast(forecast: Forecast, output: Block, truth: Block) -> bool:
    """Return whether the values in a forecast's fields can stand for its target.

    They cannot if a user's node has made flags or text of numbers, or has made other entities. What
    an earlier model version published may differ so too.
    """
    kinds = {output.kinds[field] for field in forecast.fields.values()}
    kinds.add(truth.kinds[forecast.target])
    are_unlike = "text" in kinds or ("boolean" in kinds and bool(forecast.adjusted_by))
    if len(kinds) > 1 and are_unlike:
        return False
    if truth.entities is None or output.entities is None:
        return truth.entities is None
    return not (
        forecast.adjusted_by and {*map(str, truth.entities)}.isdisjoint(map(str, output.entities))
    )


def with_distinct_names(forecasts: Iterable[Forecast]) -> list[Forecast]:
    """Return the forecasts with names that differ, as those of one model in two outputs do not.

    The model's own output keeps the name, or else the first. Others are named for their output.
    """
    listed = list(forecasts)
    taken = {one.name for one in listed if one.output == one.model}
    named = []
    for one in listed:
        name = one.name
        if one.output != one.model:
            names = name, f"{one.output}.{one.target}", f"{one.output}.{min(one.fields.values())}"
            name = next((name for name in names if name not in taken), names[-1])
            taken.add(name)
        named.append(replace(one, name=name))
    return named


def pair_with_truth(
    plan: Plan, results: Mapping[str, Block], before: int | None = None
) -> list[Pairing]:
    """Return each forecast in `results` with its truth, which the fitted `plan` computes.

    The truth reaches back as far as the baselines need. The results may be from the ledger.

    Args:
        before: Truth that is labelled at or after this moment is left out.
    """
    forecasts = with_distinct_names(
        forecast
        for output, block in results.items()
        if output in plan.grids and block.span
        for forecast in forecasts_of(plan.graph, output, block.fields)
    )
    pairings = []
    for forecast in forecasts:
        output, grid = results[forecast.output], plan.grids[forecast.output]
        base = target_grid(grid)
        first, last = base.floor(labels_of(output)[[0, -1]]).tolist()
        span = Span(first - history_needed(base), last + forecast.horizons[-1] + 1)
        truth_plan = plan.derive(plan.graph, [forecast.truth])
        span &= truth_plan.extents[forecast.truth] & base.span(None, before)
        truth = compute_spans(truth_plan, {forecast.truth: span})[forecast.truth]
        truth = regroup_truth(plan.graph, forecast, truth)
        if is_still_forecast(forecast, output, truth):
            pairings.append(Pairing.of(forecast, grid, output, truth))
    return pairings


def history_needed(grid: Grid) -> int:
    """Return how many of a target's bars the baselines read before the first bar of issue."""
    return 2 * max(natural_seasons(grid), default=1)


def target_times(plan: Plan, output: str, bars: Ints) -> dict[str, Ints]:
    """Return, for each field of an output that is a forecast, the labels that these bars forecast.

    With a `period`, only the bars that `is_forecast` marks have that step.
    """
    grid = plan.grids[output]
    return {
        field: target_grid(grid).labels(target_bars(grid, bars, one.horizon))
        for field, one in field_forecasts(plan.graph, output).items()
    }


def concatenate_bars(pairings: list[Pairing]) -> Pairing:
    """Join pairings of one forecast that share their truth and entities, in the order given."""
    first = pairings[0]
    if len(pairings) == 1:
        return first
    bars = np.concatenate([one.bars for one in pairings])
    fields = {
        name: values.concatenate([one.issued.fields[name] for one in pairings], 1, name)
        for name in first.issued.fields
    }
    return replace(first, bars=bars, issued=first.issued.with_fields(fields, Span(0, len(bars))))


def _spelled_like(block: Block, entities: Entities) -> Block:
    """Return the block with its entities' types as in `entities`. The ledger keeps them as text."""
    if block.entities is None or entities is None or block.entities == entities:
        return block
    by_text = {str(entity): entity for entity in entities}
    return replace(block, entities=tuple(by_text.get(str(e), e) for e in block.entities))
