"""The `SumBy` node, which sums entities into groups."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from dataflow_core.errors import DataFlowError, listing, require_flag, warn
from dataflow_core.graph.call import Call, ForecastEffect
from dataflow_core.graph.data import integers, values
from dataflow_core.graph.data.block import Block, Entity, sorted_entities
from dataflow_core.graph.data.values import Floats
from dataflow_core.graph.forecasts import split_field_name
from dataflow_core.graph.node import Builtin
from dataflow_core.kernels.nans import canonicalize_nans
from dataflow_core.nodes.cross_section import entity_order
from dataflow_core.timeline.moments import Ints

Level: TypeAlias = Mapping[Any, Any] | pd.Series | pd.DataFrame | str | None
# One way to divide the entities: each group's members, by their names as text. The group None holds
# those that are left out. Text alone names one group of all entities.
_Grouping: TypeAlias = dict[Entity | None, frozenset[str]] | str


class SumBy(Builtin):
    """Sum entities into groups, such as stores into regions and a grand total.

    Each group becomes an entity, and the fields keep their names, so it also sums forecasts. Their
    quantiles, such as `load+1@0.1`, do not add up, and are dropped with a warning. For a total's
    band, put a `Forecaster` after the sum.

    A total is NaN at a bar where a member is missing. An entity that is in no group is an error.

    Args:
        groups: `{entity: group}`, `{group: [entities]}`, a Series of groups by entity, or a frame
            with a column of groups for each level. A frame's entities are its column `entity`, or
            its index, or, if that only numbers the rows, its first column without repeats. Entities
            in the group None are left out. Text names one group of all the input's entities. A list
            gives several levels, as `[regions, "total"]` does.
        keep_members: Give the input's entities too, before the groups.
        skip_missing: Sum the members that have a value, as where stores open and close. A total is
            then NaN only if none has.
    """

    def __init__(
        self,
        groups: Level | Sequence[Level] = "total",
        *,
        keep_members: bool = False,
        skip_missing: bool = False,
    ) -> None:
        self.groups = groups
        self.keep_members = require_flag(keep_members, "SumBy's keep_members")
        self.skip_missing = require_flag(skip_missing, "SumBy's skip_missing")
        levels = groups if isinstance(groups, list | tuple) and groups else [groups]
        self._groupings = [grouping for level in levels for grouping in _parse_level(level)]
        names = pd.Index([str(name) for one in self._groupings for name in _group_names(one)])
        if names.has_duplicates:
            raise DataFlowError(
                f"SumBy has several groups named {listing(names[names.duplicated()].unique())}. "
                "Give each a name of its own."
            )

    def _effect_on_forecasts(self) -> ForecastEffect:
        return "sums"

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        groups = dict(self._find_members(x, call.node_id))
        kept = (x.entities or ()) if self.keep_members else ()
        if clashes := set(map(str, kept)).intersection(map(str, groups)):
            raise DataFlowError(
                f"It would give an entity and a group that are both named "
                f"{listing(sorted(clashes))}. Rename the group, or leave keep_members out."
            )
        fields = {}
        for name in _additive_fields(x, call.node_id):
            totals = self._sum_field(x, name, list(groups.values()))
            fields[name] = np.vstack([x.floats(name), totals]) if kept else totals
        return Block(x.grid, x.span, (*kept, *groups), fields)

    def _find_members(self, x: Block, node_id: str) -> Iterator[tuple[Entity, Ints]]:
        """Yield each group with its members' rows in sorted order, or no rows if it has no sum."""
        order = entity_order(x)
        names = [str((x.entities or ())[row]) for row in order]
        place_of = {name: place for place, name in enumerate(names)}
        for grouping in self._groupings:
            if isinstance(grouping, str):
                yield grouping, order
                continue
            if ungrouped := set(names).difference(*grouping.values()):
                raise DataFlowError(
                    f"Its input has {listing(map(repr, sorted(ungrouped)))}, which none of the "
                    f"groups {listing(_group_names(grouping))} holds, so a total may be too small. "
                    "Give each a group, or the group None to leave it out."
                )
            for group in _group_names(grouping):
                absent = grouping[group].difference(place_of)
                places = sorted(place_of[name] for name in grouping[group] - absent)
                if absent and not self.skip_missing:
                    warn(
                        f"Node {node_id!r} has no total for {group!r}, since its input lacks "
                        f"{listing(map(repr, sorted(absent)))}. Mend the group, or sum the other "
                        "members with skip_missing=True."
                    )
                    places = []
                yield group, order[places]

    def _sum_field(self, x: Block, field: str, groups: list[Ints]) -> Floats:
        """Return one field's totals, as (groups, bars). Each group is its members' rows."""
        from dataflow_core.kernels import linear

        floats, array = x.rounded_floats(field), x.fields[field]
        totals = np.empty((len(groups), len(x.span)))
        for total, rows in zip(totals, groups, strict=True):
            sums, count = linear.sum_and_count(floats, rows)
            needed = 1 if self.skip_missing else max(len(rows), 1)
            total[:] = np.where(count >= needed, sums, np.nan)
            if values.kind_of(array) == "integer":
                # Transposed, each bar is a row whose members form one bin.
                members, edges = array[rows].T, np.array([0, len(rows)])
                integers.correct_bins(total[:, None], sum, [members], edges, field, is_whole=True)
        return canonicalize_nans(totals)


def _additive_fields(x: Block, node_id: str) -> list[str]:
    """Return the fields that can be summed, and warn of the others: a forecast's quantiles."""
    additive = [name for name in x.fields if split_field_name(name)[2] is None]
    if quantiles := [name for name in x.fields if name not in additive]:
        reason = "the quantiles of a sum are not the sums of quantiles"
        repair = "For a total's band, put a Forecaster after the sum."
        if not additive:
            raise DataFlowError(f"It cannot sum {listing(quantiles)}: {reason}. {repair}")
        warn(f"Node {node_id!r} drops {listing(quantiles)}: {reason}. {repair}")
    return additive


def _group_names(grouping: _Grouping) -> tuple[Entity, ...]:
    if isinstance(grouping, str):
        return (grouping,)
    return sorted_entities(name for name in grouping if name is not None)


def _parse_level(level: object) -> list[_Grouping]:
    """Return the groupings that a user's level states: one, or one for each column of a frame."""
    if isinstance(level, str) and level.lower().endswith((".csv", ".parquet", ".xlsx")):
        raise DataFlowError(
            f"SumBy reads no file, and would take {level!r} as the name of a grand total. Read "
            "the file with pandas, and give its frame."
        )
    if level is None or isinstance(level, str):
        return [level or "total"]
    if isinstance(level, pd.DataFrame) and len(level.columns):
        table = _index_by_entity(level)
        return [grouping for _, column in table.items() for grouping in _parse_level(column)]
    pairs: list[tuple[Any, Any]] = []
    if isinstance(level, Mapping | pd.Series):
        # In a Series, None is a gap like NaN, and no wish to leave an entity out.
        items = list((level.dropna() if isinstance(level, pd.Series) else level).items())
        if all(is_list_like(value) for _, value in items):
            pairs = [(entity, group) for group, members in items for entity in members]
        elif not any(is_list_like(value) for _, value in items):
            pairs = _require_one_group_each(items)
    members: dict[Entity | None, set[str]] = {}
    for entity, group in pairs:
        if group is None or not pd.isna(group):
            members.setdefault(_as_group_name(group), set()).add(str(entity))
    if not members.keys() - {None}:
        raise DataFlowError(
            "SumBy takes {entity: group}, {group: [entities]}, a Series or a frame of groups by "
            "entity, the name of one grand total, or a list of these."
        )
    return [{group: frozenset(names) for group, names in members.items()}]


def _index_by_entity(table: pd.DataFrame) -> pd.DataFrame:
    """Return a frame of groups with its entities as the index, if a column holds them."""
    if "entity" in table.columns:
        return table.set_index("entity")
    has_row_numbers = table.index.name is None and set(table.index) == set(range(len(table)))
    keys = [name for name, column in table.items() if column.is_unique]
    return table.set_index(keys[0]) if has_row_numbers and keys and table.shape[1] > 1 else table


def _require_one_group_each(pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Return pairs of (entity, group), or raise if they would count an entity in two groups."""
    group_of: dict[str, Any] = {}
    for entity, group in pairs:
        if (first := group_of.setdefault(str(entity), group)) is not group and first != group:
            raise DataFlowError(
                f"SumBy is given both {first!r} and {group!r} as the group of {entity!r}. Keep "
                "one, or state groups that overlap as {group: [entities]}."
            )
    return pairs


def _as_group_name(group: Any) -> Entity | None:
    # A gap in a column makes floats of its whole numbers.
    is_whole = isinstance(group, float) and group.is_integer()
    if is_whole or (isinstance(group, numbers.Integral) and not isinstance(group, bool)):
        return int(group)
    return None if group is None else str(group)
