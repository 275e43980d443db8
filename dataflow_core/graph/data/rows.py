"""`Rows`: a source's data in long form, with the time at which each row became known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Entities, all_entities
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span


class LeftOut(NamedTuple):
    """The times of some rows of a user's table that are in no bar, and the reason."""

    reason: Literal["outside sessions", "duplicate"]
    moments: Ints

    def count_between(self, after: int | None, until: int | None) -> dict[str, int]:
        """Return the reason with the number of times with `after < time <= until`."""
        moments = self.moments if after is None else self.moments[self.moments > after]
        return {self.reason: len(moments) if until is None else int((moments <= until).sum())}


@dataclass(frozen=True, eq=False)
class Rows:
    """A source's rows with their knowledge times, sorted by bar and then entity.

    Unlike a `Block`, it can have several rows for one *cell*, that is one bar of one entity. They
    are revisions of one another, or events.

    Attributes:
        position: Each row's bar.
        entity: Each row's index in `entities`, or 0 throughout if there are none.
        known_at: When each row became known, in nanoseconds since the epoch.
        fields: Each field's 1-D array, with a value for each row.
        left_out: The rows that parsing the table left out. A selection of the rows has none.
    """

    grid: Grid
    entities: Entities
    position: Ints
    entity: Ints
    known_at: Ints
    fields: Mapping[str, Array]
    left_out: LeftOut | None = None

    def __len__(self) -> int:
        return len(self.position)

    def take(self, which: Array | slice) -> Rows:
        """Return the rows that a mask, an array of indices or a slice selects."""
        fields = {name: array[which] for name, array in self.fields.items()}
        position, entity, known_at = self.position[which], self.entity[which], self.known_at[which]
        return Rows(self.grid, self.entities, position, entity, known_at, fields)

    def over(self, span: Span) -> Rows:
        """Return the rows of the bars in `span`, without a copy."""
        return self.take(slice(*np.searchsorted(self.position, [span.start, span.stop])))

    def of_entities(self, entities: Entities) -> tuple[Rows, Ints]:
        """Return the rows of these entities, and each row's index in `entities`.

        The returned rows keep their own `entities` and `entity`.
        """
        if entities == self.entities or entities is None:
            return self, self.entity
        index_of = {entity: index for index, entity in enumerate(entities)}
        new_indices = [index_of.get(entity, -1) for entity in self.entities or ()]
        indices = np.array(new_indices, np.int64)[self.entity]
        return self.take(indices >= 0), indices[indices >= 0]

    def of_entity(self, name: str | None) -> Rows:
        """Return the rows of the entity whose text is `name`, or all if there are no entities."""
        if self.entities is None:
            return self
        return self.take(np.array([str(entity) == name for entity in self.entities])[self.entity])

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        """Concatenate parts that have the same entities and fields, without sorting them."""
        first = parts[0]
        return cls(
            first.grid,
            first.entities,
            position=np.concatenate([part.position for part in parts]),
            entity=np.concatenate([part.entity for part in parts]),
            known_at=np.concatenate([part.known_at for part in parts]),
            fields={f: np.concatenate([part.fields[f] for part in parts]) for f in first.fields},
        )

    @classmethod
    def merged(cls, parts: Sequence[Rows]) -> Rows:
        """Merge parts on one grid, whose entities and fields may differ.

        The result is sorted by bar, entity and knowledge time. In a tie, the later part's row
        comes last.
        """
        entities = all_entities(part.entities for part in parts)
        kinds = {f: values.kind_of(array) for part in parts for f, array in part.fields.items()}
        fields = {
            name: values.concatenate(
                [part.fields.get(name, values.blank(len(part), kind)) for part in parts], 0, name
            )
            for name, kind in kinds.items()
        }
        position = np.concatenate([part.position for part in parts])
        entity = np.concatenate([part.of_entities(entities)[1] for part in parts])
        known_at = np.concatenate([part.known_at for part in parts])
        rows = cls(parts[0].grid, entities, position, entity, known_at, fields)
        return rows.take(np.lexsort((known_at, entity, position)))

    def latest_by_bar(self) -> tuple[Ints, Ints]:
        """Return the bars that have rows, and the latest knowledge time of each."""
        if not len(self):
            return self.position, self.known_at
        firsts = np.append(0, np.flatnonzero(self.position[1:] != self.position[:-1]) + 1)
        return self.position[firsts], np.maximum.reduceat(self.known_at, firsts)

    def begins_cell(self) -> Mask:
        """Return a mask of the rows that are the first of their bar and entity."""
        begins = np.ones(len(self), bool)
        begins[1:] = (np.diff(self.position) != 0) | (np.diff(self.entity) != 0)
        return begins

    def at_bars(self, bars: Ints) -> Rows:
        """Return the rows of the bars at these positions, which need not be consecutive."""
        firsts, stops = np.searchsorted(self.position, [bars, bars + 1])
        counts = stops - firsts
        # All the ranges from a first to its stop, one after another, without a loop.
        return self.take(np.repeat(stops - counts.cumsum(), counts) + np.arange(counts.sum()))

    def known_by(self, moment: int | None) -> Rows:
        """Return the rows that were known at or before `moment`, or all if it is None."""
        if moment is None or (known := self.known_at <= moment).all():
            return self
        return self.take(known)
