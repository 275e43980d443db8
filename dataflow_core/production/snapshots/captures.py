"""The record of exactly which source rows each run saw.

A run stores, for each source, the delta from an earlier run's rows. Such a chain begins at a
base that holds all of its rows, and is kept short so that reading one stays quick.
"""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sqlalchemy as sa

from dataflow_core.engine.serialization.rows_file import dump_rows, load_rows
from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.graph.data.rows import Rows
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.ledger.schema import captures
from dataflow_core.production.snapshots.deltas import Delta, can_follow
from dataflow_core.storage import Location
from dataflow_core.timeline.span import Span

LONGEST_CHAIN = 100
# How the lane of a capture begins if a node with a carry consumed its rows.
CARRIED = "(carried) "


class LostCaptureError(DataFlowError):
    """A capture's file was pruned, or is damaged."""


@dataclass(frozen=True)
class _Known:
    file: str
    rows: Rows


class Captures:
    """One system's captures. It keeps each source's last rows, so a series of runs reads little."""

    def __init__(self, database: Database, store: Location, system: str) -> None:
        self._database, self._store, self._system = database, store, system
        self._known: dict[tuple[str, str], _Known] = {}

    def write(self, lane: str, source: str, rows: Rows, span: Span) -> dict[str, Any]:
        """Store the file. Returns the entry that `record` makes it count with."""
        parent, old = self._parent(lane, source, rows)
        delta = Delta.between(old, rows, span)
        notes = {"span": [span.start, span.stop], "deleted": delta.deleted.tolist()}
        content = dump_rows(delta.rows, notes)
        file = f"captures/{self._system}/{uuid.uuid4().hex}.parquet"
        write_artifact(self._store / file, content)
        self._known[lane, source] = _Known(file, rows)
        return {
            "system": self._system,
            "lane": lane,
            "source": source,
            "file": file,
            "base": parent.base if parent else file,
            "parent": parent.file if parent else None,
            "depth": parent.depth + 1 if parent else 0,
            "sha256": hashlib.sha256(content).hexdigest(),
            "rows": len(delta.rows),
        }

    @staticmethod
    def record(connection: sa.Connection, run_id: int, entry: Mapping[str, Any]) -> None:
        connection.execute(captures.insert().values(run_id=run_id, **entry))

    def of_runs(self, run_ids: list[int]) -> dict[int, list[sa.Row[Any]]]:
        entries: dict[int, list[sa.Row[Any]]] = {id: [] for id in run_ids}
        with self._database.reading() as connection:
            for first in range(0, len(run_ids), 500):
                wanted = captures.c.run_id.in_(run_ids[first : first + 500])
                for entry in connection.execute(captures.select().where(wanted)):
                    entries[entry.run_id].append(entry)
        return entries

    def read(self, entry: sa.Row[Any]) -> Rows:
        known = self._known.get((entry.lane, entry.source))
        if known and known.file == entry.file:
            return known.rows
        chain = [entry]
        if entry.parent and not (known and known.file == entry.parent):
            with self._database.reading() as connection:
                family = connection.execute(captures.select().where(captures.c.base == entry.base))
                by_file = {member.file: member for member in family}
            while chain[-1].parent and not (known and known.file == chain[-1].parent):
                chain.append(by_file[chain[-1].parent])
        rows = known.rows if known and chain[-1].parent else None
        for link in reversed(chain):
            rows = self._delta(link).applied_to(rows)
        assert rows is not None
        self._known[entry.lane, entry.source] = _Known(entry.file, rows)
        return rows

    def _parent(self, lane: str, source: str, rows: Rows) -> tuple[Any, Rows | None]:
        query = captures.select().filter_by(system=self._system, lane=lane, source=source)
        with self._database.reading() as connection:
            last = connection.execute(query.order_by(captures.c.id.desc()).limit(1)).first()
        if last is None or last.depth + 1 >= LONGEST_CHAIN:
            return None, None
        try:
            old = self.read(last)
        except LostCaptureError:
            return None, None
        return (last, old) if can_follow(old, rows) else (None, None)

    def _delta(self, entry: sa.Row[Any]) -> Delta:
        location = self._store / entry.file
        try:
            content = location.read()
        except FileNotFoundError:
            raise LostCaptureError(f"The capture {location} was pruned or deleted.") from None
        except OSError as error:
            raise ServiceError(f"Cannot read {location}: {error.strerror or error}") from error
        if hashlib.sha256(content).hexdigest() != entry.sha256:
            raise LostCaptureError(f"The capture {location} is damaged: its checksum is wrong.")
        rows, notes = load_rows(content, location.uri)
        return Delta(Span(*notes["span"]), rows, np.array(notes["deleted"], np.int64))


def write_artifact(location: Location, content: bytes) -> None:
    try:
        location.write(content)
    except OSError as error:
        raise ServiceError(f"Cannot write {location}: {error.strerror or error}") from error
