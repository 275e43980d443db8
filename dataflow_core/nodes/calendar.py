"""Nodes that depend on the date: calendar features, and membership of a universe."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing, warn
from dataflow_core.graph.call import Call, ForecastEffect
from dataflow_core.graph.data.block import Block, Entities, Entity
from dataflow_core.graph.data.values import Array, keep_where
from dataflow_core.graph.node import Builtin
from dataflow_core.nodes.columns import parse_field_names
from dataflow_core.timeline.moments import Moment, moment_ns

_INTEGER_FEATURES: Mapping[str, Callable[[Any], Any]] = {
    "minute": lambda times: times.minute,
    "hour": lambda times: times.hour,
    "weekday": lambda times: times.day_of_week,
    "weekend": lambda times: times.day_of_week >= 5,
    "day": lambda times: times.day,
    "day_of_year": lambda times: times.day_of_year,
    "month": lambda times: times.month,
}


def _fraction_of_day(times: Any) -> Any:
    return (times.hour * 3600 + times.minute * 60 + times.second) / 86_400


# How far each time is through the cycle, from 0 to 1.
_CYCLES: Mapping[str, Callable[[Any], Any]] = {
    "day": _fraction_of_day,
    "week": lambda times: (times.day_of_week + _fraction_of_day(times)) / 7,
    "year": lambda times: (
        (times.day_of_year - 1 + _fraction_of_day(times)) / (365 + times.is_leap_year)
    ),
}
_FEATURES = (
    *_INTEGER_FEATURES,
    *(f"{cycle}_{wave}" for cycle in _CYCLES for wave in ("sin", "cos")),
)


class Calendar(Builtin):
    """Compute calendar features, such as the hour, of each bar's label in the stream's zone.

    They are never missing. The result has no entities, so `Join` gives it to every entity.

    Args:
        features: Whole numbers: "minute", "hour", "weekday" (Monday is 0), "weekend", "day",
            "day_of_year", "month". Waves: "day_sin", "day_cos", and the same of "week" and "year".
    """

    def __init__(self, features: str | Sequence[str] = ("hour", "weekday")) -> None:
        self.features = parse_field_names(features, "Calendar's features")
        for name in self.features:
            if name not in _FEATURES:
                raise DataFlowError(
                    f"There is no feature {name!r}. See: {choices(name, _FEATURES)}"
                )

    def _apply(self, call: Call) -> Block:
        times = call.grid.index(call.span)
        fields = {name: _compute_feature(name, times) for name in self.features}
        return Block(call.grid, call.span, None, fields)


def _compute_feature(name: str, times: pd.DatetimeIndex) -> Array:
    if name in _INTEGER_FEATURES:
        return np.asarray(_INTEGER_FEATURES[name](times), np.int64)[np.newaxis]
    from dataflow_core.kernels import pointwise

    cycle, _, wave = name.partition("_")
    turns = np.asarray(_CYCLES[cycle](times), np.float64)[np.newaxis]
    return pointwise.wave(turns, 0.25 if wave == "cos" else 0.0)


# The start and the end of a period in which an entity is a member. None leaves that side open.
Membership = tuple[Moment | None, Moment | None]


class Universe(Builtin):
    """Keep an entity's values only while it is a member. At other times they are missing.

    Args:
        members: For each entity `(start, end)`, or a list of them, with `start <= label < end`
            and None for an open side; or a frame with the columns entity, start and end.
    """

    per_entity = True
    per_field = True

    def __init__(
        self, members: Mapping[Entity, Membership | Sequence[Membership]] | pd.DataFrame
    ) -> None:
        self.members = members
        self._periods: dict[str, list[Membership]] = {}
        for entity, start, end in _membership_rows(members):
            period = (None if pd.isna(start) else start), (None if pd.isna(end) else end)
            first, last = _period_ns(period, "UTC", f"A date of {entity!r}")
            if first is not None and last is not None and first > last:
                raise DataFlowError(f"{entity!r} leaves the universe before it joins.")
            self._periods.setdefault(str(entity), []).append(period)

    def _effect_on_forecasts(self) -> ForecastEffect:
        return "keeps"

    def _entities(self, inputs: Sequence[Entities]) -> Entities:
        # Only here are all entities seen at once: `_apply` may get a tile's share of them.
        (entities,) = inputs
        if entities and self._periods.keys().isdisjoint(map(str, entities)):
            warn(
                f"Universe leaves out every value: its members are {listing(self._periods)}, but "
                f"its input has {listing(entities)}. Spell them alike."
            )
        return entities

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        if x.entities is None:
            raise DataFlowError("Its input has no entities to keep or leave out.")
        is_member = np.zeros((len(x.entities), len(x.span)), bool)
        for row, entity in enumerate(x.entities):
            for period in self._periods.get(str(entity), ()):
                start, end = _period_ns(period, x.grid.tz, "A date")
                is_member[row, (x.grid.span(start, end) & x.span).slice_in(x.span)] = True
        return x.map(lambda array: keep_where(is_member, array))


def _period_ns(period: Membership, tz: str, what: str) -> list[int | None]:
    """Return a period's start and end in nanoseconds. `what` names them in an error."""
    return [None if moment is None else moment_ns(moment, tz, what) for moment in period]


def _membership_rows(members: Any) -> list[tuple[Any, ...]]:
    """Return `members` as rows of (entity, start, end), or raise if it is malformed."""
    if isinstance(members, pd.DataFrame) and {"entity", "start", "end"} <= set(members.columns):
        return list(members[["entity", "start", "end"]].itertuples(index=False))
    rows = []
    if isinstance(members, Mapping):
        for entity, value in members.items():
            nested = (
                isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)
            )
            periods = value if nested else [value]
            # Anything but a pair makes a row of the wrong length, which raises below.
            rows += [(entity, *p) if isinstance(p, list | tuple) else () for p in periods]
    if not rows or any(len(row) != 3 for row in rows):
        raise DataFlowError(
            "Universe takes {entity: (start, end)}, or a frame with the columns entity, start "
            "and end."
        )
    return rows
