"""`ingest` appends observations to the ledger, and `Observations` reads them as of any time."""

from __future__ import annotations

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from dataflow_core.errors import DataFlowError, SourceAbsentError, choices, listing, plural
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.source import Reader, open_source
from dataflow_core.nodes.columns import parse_field_names
from dataflow_core.production.job_log import get_logger, logged_job
from dataflow_core.production.ledger import observations
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.ledger.run_details import IngestDetails
from dataflow_core.production.ledger.runs import Run, record_run
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace, current_settings
from dataflow_core.sources import Table
from dataflow_core.sources.readers.memory import VersionedSource, VersionsReader
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.edges import with_other_edges
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints, format_moment
from dataflow_core.timeline.span import Span

_log = get_logger(__name__)
# A temporary field that marks the incoming rows. The NUL keeps it apart from real fields.
_IS_INCOMING = "\0new"


@dataclass(frozen=True)
class Ingested:
    """How many of an ingest's rows were new, revisions, or already in the ledger."""

    dataset: str
    new: int
    revised: int
    unchanged: int


def ingest(dataset: str, table: Table, *, settings: Settings | None = None) -> Ingested:
    """Append a table's rows, as known now or when its `known_at` column says.

    A row that the ledger has adds nothing, and one with another value is a revision. A row that
    the table lacks stays; to withdraw a value, give its row with an empty cell.
    """
    if not re.fullmatch(r"\w[\w.-]{0,99}", dataset):
        raise DataFlowError(
            f"{dataset!r} is no name for a dataset. Use letters, digits and dashes."
        )
    if not isinstance(table, Table) or table.freq is None:
        raise DataFlowError("ingest takes a Table with a freq, so that every batch has one grid.")
    if table.ahead:
        raise DataFlowError(
            f"ingest stores each row once. Leave out ahead= here, and read the dataset with "
            f"Observations({dataset!r}, ahead={table.ahead})."
        )
    settings = settings or current_settings()
    with logged_job(Workspace(settings), "ingest", dataset):
        return _ingest_table(dataset, table, settings)


def _ingest_table(dataset: str, table: Table, settings: Settings) -> Ingested:
    """Write the table's new and revised rows and the run, in one transaction."""
    run, reader = Run(dataset, "ingest"), open_source(table)
    span = reader.extent(None)
    rows = reader.rows(span)
    _log.info(
        "Read %s on %s, with the fields %s.",
        plural(len(rows), "row"),
        plural(len(span), "bar"),
        listing(rows.fields),
    )
    database = Database.open(settings)
    with database.transaction(f"dataset {dataset}") as connection:
        # Stamped inside the lock, which readers wait for: none can miss a row stamped before it.
        known_at = rows.known_at if table.known_at else np.full(len(rows), WallClock().now())
        # Rounded up to whole microseconds, as the ledger keeps them.
        rows = replace(rows, known_at=-(-known_at // 1000) * 1000)
        shape = observations.read_shape(connection, dataset)
        if shape and with_other_edges(shape.grid) == rows.grid:
            shape, rows = _agree_on_edges(
                shape, observations.read_extent(connection, shape, None), rows
            )
        if shape:
            rows = _conform_to_shape(shape, rows, dataset)
        stored = observations.read_rows(connection, shape, span) if shape else rows.take(slice(0))
        changed, revised = _find_changed_rows(stored, rows)
        counts = Ingested(dataset, len(changed) - revised, revised, len(rows) - len(changed))
        run.details = IngestDetails(new=counts.new, revised=revised, unchanged=counts.unchanged)
        run_id = record_run(connection, run)
        if len(changed):
            observations.append_rows(connection, run_id, dataset, changed, shape)
    _log.info(
        "Wrote ledger run %s: %s new rows, %s revised, and %s unchanged.",
        run_id,
        counts.new,
        counts.revised,
        counts.unchanged,
    )
    return counts


def _agree_on_edges(
    shape: observations.Shape, stored: Span, rows: Rows
) -> tuple[observations.Shape, Rows]:
    """Put a dataset and new rows on one of two twin grids, if the bars of either fit both.

    Rows of the winter do not show whether their bars follow the clock, so a later batch may.
    """

    def fit_both(positions: Ints) -> bool:
        return np.array_equal(shape.grid.labels(positions), rows.grid.labels(positions))

    if fit_both(rows.position):
        return shape, replace(rows, grid=shape.grid)
    return (replace(shape, grid=rows.grid) if fit_both(stored.positions()) else shape), rows


def _conform_to_shape(shape: observations.Shape, rows: Rows, dataset: str) -> Rows:
    """Return the rows on the dataset's grid and with its entities, or raise if they do not fit.

    Entities are matched by their text, so 7 and "7" are the same one.
    """
    if not shape.grid.has_bars_of(rows.grid):
        raise DataFlowError(f"The dataset {dataset!r} has {shape.grid}, and these are {rows.grid}.")
    if (shape.entities is None) != (rows.entities is None):
        has = "no entities" if shape.entities is None else "entities"
        raise DataFlowError(f"The dataset {dataset!r} has {has}, unlike these rows. Check entity=.")
    known = {str(entity): entity for entity in shape.entities or ()}
    _check_entity_column_order(dataset, known.keys(), set(map(str, rows.entities or ())))
    entities = rows.entities and tuple(known.get(str(name), name) for name in rows.entities)
    return replace(rows, grid=shape.grid, entities=entities)


def _check_entity_column_order(dataset: str, known: Set[str], incoming: Set[str]) -> None:
    """Raise if each incoming entity is a known one with its parts reordered, as "b|a" is "a|b".

    Entities made of several columns would otherwise be added a second time, under other names.
    """
    if len(incoming) < 2 or incoming & known:
        return
    by_parts = {tuple(sorted(name.split("|"))): name for name in known}
    matches = [by_parts.get(tuple(sorted(name.split("|")))) for name in sorted(incoming)]
    if all(matches):
        raise DataFlowError(
            f"The dataset {dataset!r} has {matches[0]!r}, and these rows {min(incoming)!r}. Give "
            "the columns of entity= in the order of its first rows."
        )


def _find_changed_rows(stored: Rows, incoming: Rows) -> tuple[Rows, int]:
    """Return the incoming rows that change a value, and how many of those are revisions.

    Each row is compared with the version before it of the same bar and entity. A first version
    counts as a change unless it is empty.
    """
    flagged = [
        replace(part, fields={**part.fields, _IS_INCOMING: np.full(len(part), flag, np.int8)})
        for flag, part in enumerate([stored, incoming])
    ]
    # Merging puts each cell's versions side by side, in the order in which they became known.
    rows = Rows.merged(flagged)
    fields = dict(rows.fields)
    is_incoming = fields.pop(_IS_INCOMING) == 1
    has_previous = ~rows.begins_cell()
    is_incoming_update = is_incoming & has_previous
    last_stored = np.maximum.accumulate(np.where(is_incoming_update, 0, np.arange(len(rows))))
    unchanged = np.ones(len(rows), bool)
    for name, array in fields.items():
        if name not in incoming.fields:
            # A field that the table lacks keeps its stored value.
            fields[name] = array = array[last_stored]
        unchanged &= np.where(
            has_previous, values.same_cells(array, np.roll(array, 1)), values.is_missing(array)
        )
    conflicts = is_incoming_update & ~unchanged & (rows.known_at == np.roll(rows.known_at, 1))
    if conflicts.any():
        row = np.flatnonzero(conflicts)[0]
        of_entity = f" of {rows.entities[rows.entity[row]]!r}" if rows.entities else ""
        raise DataFlowError(
            f"The ledger has another value for the bar {rows.grid.name_bar(rows.position[row])}"
            f"{of_entity}, also known at {format_moment(rows.known_at[row], rows.grid.tz)}. "
            "Give the correction a later time. Nothing was added."
        )
    changed = is_incoming & ~unchanged
    return replace(rows, fields=fields).take(changed), int((changed & has_previous).sum())


class Observations(VersionedSource):
    """A source that reads a dataset, with every revision, from the ledger.

    `dataflow ingest` appends its rows, and its grid is that of the first ingest. As with any
    `known_at`, the embargo must be stated, unless it has `ahead`.

    Args:
        dataset: The name that it was ingested under.
        fields: The fields to read. By default, all of them.
        ahead: Add the values of so many later bars, as they were known. See `Table`.
    """

    _delay = None
    ahead: int | None = None

    def __init__(
        self, dataset: str, fields: str | Sequence[str] | None = None, *, ahead: int | None = None
    ) -> None:
        self._set_ahead(ahead)
        self.dataset = dataset
        self.fields = None if fields is None else parse_field_names(fields, "fields")

    def _declared_grid(self) -> Grid | None:
        # Building a graph must not need the ledger.
        return None

    def _open(self) -> Reader:
        database = Database.open(current_settings())
        # It only reads, but takes the lock to wait for an ingest that has stamped its rows.
        with database.transaction(f"dataset {self.dataset}") as connection:
            shape = observations.read_shape(connection, self.dataset)
            if shape is None:
                others = choices(self.dataset, observations.dataset_names(connection))
                raise SourceAbsentError(f"The ledger has no dataset {self.dataset!r}: {others}")
        for name in self.fields or ():
            if name not in shape.kinds:
                raise DataFlowError(f"It has no field {name!r}, but: {choices(name, shape.kinds)}")
        kinds = {name: shape.kinds[name] for name in self.fields or shape.kinds}
        return _Reader(database, replace(shape, kinds=kinds))


class _Reader(Reader):
    """An opened dataset. It sees only the batches that were there when it was opened."""

    def __init__(self, database: Database, shape: observations.Shape) -> None:
        self._database, self._shape = database, shape
        self.grid, self.entities, self.kinds = shape.grid, shape.entities, shape.kinds

    @override
    def extent(self, as_of: int | None) -> Span:
        with self._database.connect() as connection:
            return observations.read_extent(connection, self._shape, as_of)

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        return VersionsReader(self.rows(span)).read(span, as_of, entities, fields)

    @override
    def rows(self, span: Span) -> Rows:
        with self._database.connect() as connection:
            return observations.read_rows(connection, self._shape, span)
