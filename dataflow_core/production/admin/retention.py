"""Deleting old captures. The ledger's own rows stay."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from pyarrow import fs

from dataflow_core.errors import DataFlowError, ServiceError, plural
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.captures import dated_entries
from dataflow_core.production.ledger.run_details import PruneDetails
from dataflow_core.production.snapshots.captures import CARRIED
from dataflow_core.storage import Location
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import DAY, Duration, duration_ns

_log = get_logger(__name__)
# A run writes its files before its rows, so a young file may be about to count.
_YOUNGEST_STRAY = DAY


@dataclass(frozen=True)
class Pruned:
    files: int
    bytes: int
    kept: int


def prune(system: str | Path, older_than: Duration, dry_run: bool = False) -> Pruned:
    """A chain of captures goes only as a whole, and never the one that the next run extends.

    What a node with a carry consumed is kept, since it is replayed from its origin.
    """
    job, now = Job.open("prune", system), WallClock().now()
    if not (age := duration_ns(older_than, "--older-than")):
        raise DataFlowError("--older-than must be more than 0, such as 90D.")
    folder = job.workspace.store / "captures" / job.name
    with job.running(), job.recording_failure() as run:
        with job.database.reading() as connection:
            dated = dated_entries(connection, job.name)
        _log.info("Read the ledger's entries for %s.", plural(len(dated), "capture"))
        entries = [entry for entry, _ in dated]
        needed = set({(entry.lane, entry.source): entry.base for entry in entries}.values())
        needed |= {
            entry.base
            for entry, finished_at in dated
            if finished_at > now - age or entry.lane.startswith(CARRIED)
        }
        keeps = {entry.file.rpartition("/")[2]: entry.base in needed for entry in entries}
        try:
            found = folder.filesystem.get_file_info(
                fs.FileSelector(folder.path, allow_not_found=True)
            )
            stray_before = now - max(age, _YOUNGEST_STRAY)
            old = [
                info
                for info in found
                if info.is_file and not keeps.get(info.base_name, info.mtime_ns > stray_before)
            ]
            for info in () if dry_run else old:
                Location(f"{folder.uri}/{info.base_name}").delete()
        except OSError as error:
            raise ServiceError(f"Cannot prune {folder}: {error}") from error
        done = Pruned(len(old), sum(info.size for info in old), len(found) - len(old))
        _log.info(
            "%s %s (%s) older than %s from %s, keeping %s.",
            "Would delete" if dry_run else "Deleted",
            plural(done.files, "file"),
            plural(done.bytes, "byte"),
            older_than,
            folder,
            done.kept,
        )
        if not dry_run:
            run.details = PruneDetails(files=done.files, bytes=done.bytes, kept=done.kept)
            job.record(run)
    return done
