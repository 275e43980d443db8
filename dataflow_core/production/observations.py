"""`ingest` appends observations to the ledger, and `Observations` reads them as of any time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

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
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import format_moment
from dataflow_core.timeline.span import Span

_log = get_logger(__name__)
_IS_NEW = "\0new"


@dataclass(frozen=True)
class Ingested:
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
    settings = settings or current_settings()
    with logged_job(Workspace(settings), "ingest", dataset):
        return _append_table(dataset, table, settings)


def _append_table(dataset: str, table: Table, settings: Settings) -> Ingested:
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
    with database.writing(f"dataset {dataset}") as connection:
        # Stamped inside the lock, which readers wait for: none can miss a row stamped before it.
        stamps = rows.known_at if table.known_at else np.full(len(rows), WallClock().now())
        rows = replace(rows, known_at=-(-stamps // 1000) * 1000)
        shape = observations.shape_of(connection, dataset)
        if shape:
            rows = _fitted_to(shape, rows, dataset)
        stored = observations.read(connection, shape, span) if shape else rows.take(slice(0))
        fresh, revised = _news(stored, rows)
        done = Ingested(dataset, len(fresh) - revised, revised, len(rows) - len(fresh))
        run.details = IngestDetails(new=done.new, revised=revised, unchanged=done.unchanged)
        run_id = record_run(connection, run)
        if len(fresh):
            observations.append_rows(connection, run_id, dataset, fresh, shape)
    _log.info(
        "Wrote ledger run %s: %s new rows, %s revised, and %s unchanged.",
        run_id,
        done.new,
        done.revised,
        done.unchanged,
    )
    return done


def _fitted_to(shape: observations.Shape, rows: Rows, dataset: str) -> Rows:
    if not shape.grid.has_bars_of(rows.grid):
        raise DataFlowError(f"The dataset {dataset!r} has {shape.grid}, and these are {rows.grid}.")
    if (shape.entities is None) != (rows.entities is None):
        has = "no entities" if shape.entities is None else "entities"
        raise DataFlowError(f"The dataset {dataset!r} has {has}, unlike these rows. Check entity=.")
    known = {str(entity): entity for entity in shape.entities or ()}
    if len(given := set(map(str, rows.entities or ()))) > 1 and not given & known.keys():
        by_parts = {tuple(sorted(name.split("|"))): name for name in known}
        if all(alike := [by_parts.get(tuple(sorted(name.split("|")))) for name in sorted(given)]):
            raise DataFlowError(
                f"The dataset {dataset!r} has {alike[0]!r}, and these rows {min(given)!r}. Give "
                "the columns of entity= in the order of its first rows."
            )
    entities = rows.entities and tuple(known.get(str(name), name) for name in rows.entities)
    return replace(rows, grid=shape.grid, entities=entities)


def _news(stored: Rows, given: Rows) -> tuple[Rows, int]:
    """The rows that differ from the version before them, and how many have such a version."""
    flagged = [
        replace(rows, fields={**rows.fields, _IS_NEW: np.full(len(rows), flag, np.int8)})
        for flag, rows in enumerate([stored, given])
    ]
    rows = Rows.merged(flagged)
    fields = dict(rows.fields)
    is_new = fields.pop(_IS_NEW) == 1
    follows = ~rows.begins_cell()
    last_stored = np.maximum.accumulate(np.where(is_new & follows, 0, np.arange(len(rows))))
    same = np.ones(len(rows), bool)
    for name, array in fields.items():
        if name not in given.fields:
            fields[name] = array = array[last_stored]
        same &= np.where(
            follows, values.same_cells(array, np.roll(array, 1)), values.is_missing(array)
        )
    clash = is_new & follows & ~same & (rows.known_at == np.roll(rows.known_at, 1))
    for at in np.flatnonzero(clash)[:1]:
        whose = f" of {rows.entities[rows.entity[at]]!r}" if rows.entities else ""
        raise DataFlowError(
            f"The ledger has another value for the bar {rows.grid.name_bar(rows.position[at])}"
            f"{whose}, also known at {format_moment(rows.known_at[at], rows.grid.tz)}. "
            "Give the correction a later time. Nothing was added."
        )
    fresh = is_new & ~same
    return replace(rows, fields=fields).take(fresh), int((fresh & follows).sum())


class Observations(VersionedSource):
    """A dataset that `dataflow ingest` keeps in the ledger, with every revision.

    Its grid is that of the first ingest. As with any `known_at`, the embargo must be stated.
    """

    _delay = None

    def __init__(self, dataset: str, fields: str | Sequence[str] | None = None) -> None:
        self.dataset = dataset
        self.fields = None if fields is None else parse_field_names(fields, "fields")

    def _declared_grid(self) -> Grid | None:
        # Building a graph must not need the ledger.
        return None

    def _open(self) -> Reader:
        database = Database.open(current_settings())
        with database.writing(f"dataset {self.dataset}") as connection:
            shape = observations.shape_of(connection, self.dataset)
            if shape is None:
                others = choices(self.dataset, observations.datasets(connection))
                raise SourceAbsentError(f"The ledger has no dataset {self.dataset!r}: {others}")
        for name in self.fields or ():
            if name not in shape.kinds:
                raise DataFlowError(f"It has no field {name!r}, but: {choices(name, shape.kinds)}")
        kinds = {name: shape.kinds[name] for name in self.fields or shape.kinds}
        return _Reader(database, replace(shape, kinds=kinds))


class _Reader(Reader):
    """It sees the batches that were there when it was opened."""

    def __init__(self, database: Database, shape: observations.Shape) -> None:
        self._database, self._shape = database, shape
        self.grid, self.entities, self.kinds = shape.grid, shape.entities, shape.kinds

    def extent(self, as_of: int | None) -> Span:
        with self._database.reading() as connection:
            return observations.extent(connection, self._shape, as_of)

    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        return VersionsReader(self.rows(span)).read(span, as_of, entities, fields)

    def rows(self, span: Span) -> Rows:
        with self._database.reading() as connection:
            return observations.read(connection, self._shape, span)
