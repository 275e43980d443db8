"""The ledger's entry for each capture file: which run wrote it, and which file it follows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from dataflow_core.production.ledger.queries import (
    MAX_IDS_PER_QUERY,
    fetch_all,
    fetch_first,
    select_fields,
)
from dataflow_core.production.ledger.schema import captures, runs


class CaptureEntry(NamedTuple):
    """One capture file, which holds what changed in a source's rows since its parent.

    Attributes:
        lane: The output group that read the source. For rows that a carry consumed, it has a
            prefix, and ends with the node's id.
        file: Its path in the artifact store.
        base: The file that begins its chain, and holds all of its rows.
        parent: The file before it in the chain. None for a base.
        depth: How many files come before it in the chain.
        rows: How many rows the file holds.
    """

    system: str
    lane: str
    source: str
    file: str
    base: str
    parent: str | None
    depth: int
    sha256: str
    rows: int


class DatedEntry(NamedTuple):
    """A capture's entry, and the moment at which its run ended."""

    entry: CaptureEntry
    finished_at: int


_ENTRIES = select_fields(CaptureEntry, captures)


def record_captures(
    connection: sa.Connection, run_id: int, entries: Iterable[CaptureEntry]
) -> None:
    """Write the entries of a run's captures. A file counts only once its entry is committed."""
    for entry in entries:
        connection.execute(captures.insert().values(run_id=run_id, **entry._asdict()))


def entries_by_run(
    connection: sa.Connection, run_ids: Sequence[int]
) -> dict[int, list[CaptureEntry]]:
    """Return the captures that each of these runs wrote."""
    entries: dict[int, list[CaptureEntry]] = {run_id: [] for run_id in run_ids}
    query = _ENTRIES.add_columns(captures.c.run_id)
    for first in range(0, len(run_ids), MAX_IDS_PER_QUERY):
        wanted = captures.c.run_id.in_(run_ids[first : first + MAX_IDS_PER_QUERY])
        for *fields, run_id in connection.execute(query.where(wanted)):
            entries[run_id].append(CaptureEntry._make(fields))
    return entries


def entries_of_chain(connection: sa.Connection, base: str) -> list[CaptureEntry]:
    """Return every capture that descends from this base, and the base itself."""
    return fetch_all(connection, CaptureEntry, _ENTRIES.where(captures.c.base == base))


def last_entry(
    connection: sa.Connection, system: str, output_group: str, source: str
) -> CaptureEntry | None:
    """Return the newest capture of a source for one output group."""
    query = _ENTRIES.filter_by(system=system, lane=output_group, source=source)
    return fetch_first(connection, CaptureEntry, query.order_by(captures.c.id.desc()))


def dated_entries(connection: sa.Connection, system: str) -> list[DatedEntry]:
    """Return all of a system's captures, oldest first."""
    query = _ENTRIES.add_columns(runs.c.finished_at).join_from(captures, runs)
    query = query.where(captures.c.system == system).order_by(captures.c.id)
    return [
        DatedEntry(CaptureEntry._make(fields), finished_at)
        for *fields, finished_at in connection.execute(query)
    ]
