"""Writing and reading captures, the files that record exactly which source rows a run saw.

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
MAX_CHAIN_LENGTH = 100
# The prefix of a capture's `lane` if a node with a carry consumed its rows.
CARRY_PREFIX = "(carried) "


class LostCaptureError(DataFlowError):
    """A capture's file was pruned, or is damaged."""


@dataclass(frozen=True)
class _CachedRows:
    """All the rows of the capture that was last written or read, and its file's path."""

    file: str
    rows: Rows


class Captures:
    """One system's captures. Each source's last rows are cached, so the next run reads little."""

    def __init__(self, database: Database, store: Location, system: str) -> None:
        self._database, self._store, self._system = database, store, system
        self._cache: dict[tuple[str, str], _CachedRows] = {}

    def write(self, output_group: str, source: str, rows: Rows, span: Span) -> CaptureEntry:
        """Store a source's rows as a file, and return the entry to record with the run."""
        parent, old = self._choose_parent(output_group, source, rows)
        delta = Delta.between(old, rows, span)
        notes = {"span": [span.start, span.stop], "deleted": delta.deleted.tolist()}
        content = dump_rows(delta.rows, notes)
        file = f"captures/{self._system}/{uuid.uuid4().hex}.parquet"
        write_artifact(self._store / file, content)
        _log.debug("Captured %s new or changed rows of %r in %s.", len(delta.rows), source, file)
        self._cache[output_group, source] = _CachedRows(file, rows)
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

    def entries_by_run(self, run_ids: list[int]) -> dict[int, list[CaptureEntry]]:
        """Return the entries of the captures that each of these runs wrote."""
        with self._database.connect() as connection:
            return entries_by_run(connection, run_ids)

    def read(self, entry: CaptureEntry) -> Rows:
        """Return all the rows that a run saw, by applying the deltas of its chain in order."""
        cached = self._cache.get((entry.lane, entry.source))
        if cached and cached.file == entry.file:
            return cached.rows
        # Walk back to the chain's base, or to the file whose rows are cached.
        cached_file = cached.file if cached else None
        chain = [entry]
        if entry.parent and entry.parent != cached_file:
            with self._database.connect() as connection:
                by_file = {link.file: link for link in entries_of_chain(connection, entry.base)}
            while (parent := chain[-1].parent) and parent != cached_file:
                chain.append(by_file[parent])
        rows = cached.rows if cached and chain[-1].parent else None
        for link in reversed(chain):
            rows = self._read_delta(link).apply_to(rows)
        assert rows is not None
        self._cache[entry.lane, entry.source] = _CachedRows(entry.file, rows)
        return rows

    def _choose_parent(
        self, output_group: str, source: str, rows: Rows
    ) -> tuple[CaptureEntry | None, Rows | None]:
        """Return the capture that `rows` can follow and its rows, or None twice for a new chain."""
        with self._database.connect() as connection:
            last = last_entry(connection, self._system, output_group, source)
        if last is None or last.depth + 1 >= MAX_CHAIN_LENGTH:
            return None, None
        try:
            old = self.read(last)
        except LostCaptureError:
            return None, None
        return (last, old) if can_follow(old, rows) else (None, None)

    def _read_delta(self, entry: CaptureEntry) -> Delta:
        """Return the delta in a capture's file, or raise `LostCaptureError`."""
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
    """Write a file to the artifact store, or raise a `ServiceError` that names it."""
    try:
        location.write(content)
    except OSError as error:
        raise ServiceError(f"Cannot write {location}: {error.strerror or error}") from error
