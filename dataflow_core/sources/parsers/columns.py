"""Which column of a user's table means what, and its rows in our terms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Entities, Entity, sorted_entities, width
from dataflow_core.graph.data.frames import entity_names
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.moments import Ints, format_moment, timestamp


@dataclass(frozen=True)
class Columns:
    time: tuple[str, ...]
    entity: str | None
    known_at: str | None
    fields: tuple[str, ...] | None
    # In place of `entity`, where it takes several columns to tell series apart.
    entity_parts: tuple[str, ...] = ()

    @classmethod
    def named(
        cls,
        time: str | Sequence[str] | None,
        entity: str | Sequence[str] | None,
        known_at: str | None,
        fields: str | Sequence[str] | None,
    ) -> Columns:
        times = column_names(time)
        if len(times) > 5:
            raise DataFlowError(f"time is {time!r}. At most it names five columns, year to minute.")
        parts = tuple(dict.fromkeys(column_names(entity)))
        if fields is not None:
            fields = tuple(dict.fromkeys(column_names(fields)))
            if not fields:
                raise DataFlowError("fields is empty. Name a column, or leave fields= out.")
        if len(parts) > 1:
            return cls(times, None, known_at, fields, parts)
        return cls(times, parts[0] if parts else None, known_at, fields)

    @property
    def keys(self) -> list[str]:
        named = (*self.time, self.entity, *self.entity_parts, self.known_at)
        return list(dict.fromkeys(filter(None, named)))

    def fields_among(self, present: Sequence[str], origin: Origin) -> list[str]:
        """The columns to read as fields, once every named column is known to be there."""
        if not self.time:
            raise origin.error(f"name the time column with time=: {choices('time', present)}")
        fields = list(self.fields or [name for name in present if name not in self.keys])
        for name in (*self.keys, *fields):
            if name not in present:
                raise origin.error(f"no column is named {name!r}. It has: {choices(name, present)}")
            if present.count(name) > 1:
                raise origin.error(f"two columns are named {name!r}. Rename one.")
        if not fields:
            raise origin.error("no column is left to be a field.")
        return fields


def column_names(given: object) -> tuple[str, ...]:
    """One name or several. YAML makes a number of a name like 2024."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(given)
    return () if given is None else (str(given),)


def listed_entities(names: Sequence[str | int]) -> tuple[Entity, ...]:
    """A source's `entities=`, each once."""
    if isinstance(names, str) or not len(names):
        raise DataFlowError(f"entities is {names!r}, but must list one or more names.")
    return tuple(dict.fromkeys(entity_names(names)))


def entities_in(column: pd.Series, origin: Origin) -> tuple[Ints, tuple[Entity, ...]]:
    """Each row's entity, as a count into the names."""
    codes, names = pd.factorize(column)
    entities = entity_names(names)
    nameless = (codes < 0) | np.array([name == "" for name in (*entities, "")])[codes]
    if nameless.any():
        raise origin.error(f"column {column.name!r} is empty. Fill it in.", int(nameless.argmax()))
    return codes, entities


def joined_entities(parts: Sequence[pd.Series], origin: Origin) -> pd.Series:
    """Names such as `Leeds|tea`."""
    texts = []
    for column in parts:
        codes, names = entities_in(column, origin)
        for at in (at for at, name in enumerate(names) if "|" in str(name)):
            raise origin.error(
                f"{names[at]!r} in column {column.name!r} has a |, which joins the columns of "
                "entity=. Rename it.",
                int((codes == at).argmax()),
            )
        texts.append(pd.Series(pd.array([*map(str, names)], "str")[codes], column.index))
    return texts[0].str.cat(texts[1:], sep="|")


def entity_codes(
    column: pd.Series, origin: Origin, entities: Entities = None
) -> tuple[Ints, tuple[Entity, ...]]:
    """Each row's place among the given entities, or among the column's own, sorted."""
    codes, names = entities_in(column, origin)
    entities = sorted_entities(set(names)) if entities is None else entities
    place_of = {str(entity): place for place, entity in enumerate(entities)}
    return np.array([place_of.get(str(name), -1) for name in names], np.int64)[codes], entities


def field_arrays(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, Array]:
    return {name: values.from_pandas(frame[name], name) for name in names}


def differing(fields: Mapping[str, Array], a: Array | slice, b: Array | slice) -> Mask:
    """Whether any field differs between two selections along the last axis."""
    unequal = [
        (x[..., a] != x[..., b]) & ~(values.is_missing(x[..., a]) & values.is_missing(x[..., b]))
        for x in fields.values()
    ]
    return np.asarray(np.any([np.atleast_2d(mask).any(axis=0) for mask in unequal], axis=0))


def in_order(rows: Rows, stamped: bool, keep: str | None, origin: Origin) -> Rows:
    """Sort rows, keeping one of exact repeats. Of two values known at once, `keep` chooses."""
    cells = rows.position * width(rows.entities) + rows.entity
    wanted = rows.entity >= 0
    if wanted.all() and (cells[1:] > cells[:-1]).all():
        return rows
    order = np.lexsort((rows.known_at, cells))
    order = order[wanted[order]]
    rows = rows.take(order)
    same_key = [np.diff(key) == 0 for key in (rows.position, rows.entity, rows.known_at)]
    repeats = np.flatnonzero(np.all(same_key, axis=0)) + 1
    if not len(repeats):
        return rows
    if keep:
        return rows.take(np.delete(np.arange(len(rows)), repeats - (keep == "last")))
    if (clash := differing(rows.fields, repeats - 1, repeats)).any():
        at = repeats[clash][0]
        whose = f" of {rows.entities[rows.entity[at]]!r}" if rows.entities else ""
        bar = rows.grid.name_bar(rows.position[at])
        if stamped:
            known = format_moment(rows.known_at[at], rows.grid.tz)
            repair = f"Both are known at {known}; give the correction a later time, or"
        else:
            more = "one more column in " if rows.entities else ""
            repair = (
                f"If they are events to add up, use Events. Set {more}entity= if they belong to "
                "different series, known_at= if one revises the other, or"
            )
        moment = timestamp(rows.grid.label(rows.position[at]))
        if rows.grid.tz == "UTC" and moment.day_name() == "Sunday" and 0 < moment.hour < 4:
            repair = f"If the clocks went back that night, set tz=. {repair}"
        raise origin.error(
            f"the bar {bar}{whose} has another value in {origin.place(order[at - 1])}. {repair} "
            "keep one with duplicates='first' or 'last'.",
            int(order[at]),
        )
    return rows.take(np.delete(np.arange(len(rows)), repeats))
