"""`Columns` says which columns of a user's table are the time, the entity and the fields."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.sources.parsers.origin import Origin


@dataclass(frozen=True)
class Columns:
    """The names of a table's columns, by their role.

    Attributes:
        time: The columns that together give a row's time. With none, the index does.
        entity: The column that tells series apart.
        known_at: The column that says when each row became known.
        fields: The columns of values. None stands for all the others.
        entity_parts: In place of `entity`, where it takes several columns to tell series apart.
    """

    time: tuple[str, ...]
    entity: str | None
    known_at: str | None
    fields: tuple[str, ...] | None
    entity_parts: tuple[str, ...] = ()

    @classmethod
    def from_arguments(
        cls,
        time: str | Sequence[str] | None,
        entity: str | Sequence[str] | None,
        known_at: str | None,
        fields: str | Sequence[str] | None,
    ) -> Columns:
        """Check a source's arguments of these names, and return them as one record."""
        times = parse_column_names(time)
        if len(times) > 5:
            raise DataFlowError(f"time is {time!r}. At most it names five columns, year to minute.")
        entity_parts = tuple(dict.fromkeys(parse_column_names(entity)))
        if fields is not None:
            fields = tuple(dict.fromkeys(parse_column_names(fields)))
            if not fields:
                raise DataFlowError("fields is empty. Name a column, or leave fields= out.")
        if len(entity_parts) > 1:
            return cls(times, None, known_at, fields, entity_parts)
        return cls(times, entity_parts[0] if entity_parts else None, known_at, fields)

    @property
    def keys(self) -> list[str]:
        """The columns that identify a row: those of its time, its entity and its knowledge time."""
        named = (*self.time, self.entity, *self.entity_parts, self.known_at)
        return list(dict.fromkeys(filter(None, named)))

    @property
    def all_named(self) -> list[str]:
        """The keys, and the fields if the user listed them."""
        return [*self.keys, *(self.fields or ())]

    def select_fields(self, present: Sequence[str], origin: Origin) -> list[str]:
        """Return the columns to read as fields. Raise unless each needed one is there just once."""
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


def parse_column_names(given: object) -> tuple[str, ...]:
    """Return an argument that is one name, several or None as a tuple of names."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(given)
    # YAML makes a number of a name like 2024.
    return () if given is None else (str(given),)
