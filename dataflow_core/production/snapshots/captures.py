"""The record of exactly which source rows each run saw.

A run stores, for each source, the delta from an earlier run's rows. Such a chain begins at a
base that holds all of its rows, and is kept short so that reading one stays quick.
"""

from __future__ import annotations

import hashlib
import uuid
from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.serialization.rows_file import dump_rows, load_rows
from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.graph.data.rows import Rows
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.captures import (
    CaptureEntry,
    entries_by_run,
    entries_of_chain,
    last_entry,
)
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.snapshots.deltas import Delta, can_follow
from dataflow_core.storage import Location
from dataflow_core.timeline.span import Span

_log = get_logger(__name__)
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

    def write(self, output_group: str, source: str, rows: Rows, span: Span) -> CaptureEntry:
        """Store a source's rows as a file, and return the entry to record with the run."""
        parent, old = self._parent(output_group, source, rows)
        delta = Delta.between(old, rows, span)
        notes = {"span": [span.start, span.stop], "deleted": delta.deleted.tolist()}
        content = dump_rows(delta.rows, notes)
        file = f"captures/{self._system}/{uuid.uuid4().hex}.parquet"
        write_artifact(self._store / file, content)
        _log.debug("Captured %s new or changed rows of %r in %s.", len(delta.rows), source, file)
        self._known[output_group, source] = _Known(file, rows)
        return CaptureEntry(
            system=self._system,
            lane=output_group,
            source=source,
            file=file,
            base=parent.base if parent else file,
            parent=parent.file if parent else None,
            depth=parent.depth + 1 if parent else 0,
            sha256=hashlib.sha256(content).hexdigest(),
            rows=len(delta.rows),
        )

    def of_runs(self, run_ids: list[int]) -> dict[int, list[CaptureEntry]]:
        """Return the entries of the captures that each of these runs wrote."""
        with self._database.reading() as connection:
            return entries_by_run(connection, run_ids)

    def read(self, entry: CaptureEntry) -> Rows:
        """Return all the rows that a run saw, by applying the deltas of its chain in order."""
        known = self._known.get((entry.lane, entry.source))
        if known and known.file == entry.file:
            return known.rows
        chain = [entry]
        if entry.parent and not (known and known.file == entry.parent):
            with self._database.reading() as connection:
                by_file = {link.file: link for link in entries_of_chain(connection, entry.base)}
            while (parent := chain[-1].parent) and not (known and known.file == parent):
                chain.append(by_file[parent])
        rows = known.rows if known and chain[-1].parent else None
        for link in reversed(chain):
            rows = self._delta(link).applied_to(rows)
        assert rows is not None
        self._known[entry.lane, entry.source] = _Known(entry.file, rows)
        return rows

    def _parent(
        self, output_group: str, source: str, rows: Rows
    ) -> tuple[CaptureEntry | None, Rows | None]:
        """Return the capture that `rows` can follow and its rows, or None twice for a new chain."""
        with self._database.reading() as connection:
            last = last_entry(connection, self._system, output_group, source)
        if last is None or last.depth + 1 >= LONGEST_CHAIN:
            return None, None
        try:
            old = self.read(last)
        except LostCaptureError:
            return None, None
        return (last, old) if can_follow(old, rows) else (None, None)

    def _delta(self, entry: CaptureEntry) -> Delta:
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
