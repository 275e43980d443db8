"""`dataflow prune`: deleting the files of old captures. The ledger's own rows stay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pyarrow import fs

from dataflow_core.errors import DataFlowError, ServiceError, plural
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.captures import DatedEntry, dated_entries
from dataflow_core.production.ledger.run_details import PruneDetails
from dataflow_core.production.snapshots.captures import CARRY_PREFIX
from dataflow_core.storage import Location
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import DAY, Duration, duration_ns

_log = get_logger(__name__)
# An orphan is a file that has no entry in the ledger. A run writes its files before their entries,
# so a young orphan may be about to get one.
_MIN_ORPHAN_AGE = DAY


@dataclass(frozen=True)
class PruneResult:
    """How many files and bytes a prune deleted, or would delete, and how many files it kept."""

    files: int
    bytes: int
    kept: int


def prune(system: str | Path, older_than: Duration, dry_run: bool = False) -> PruneResult:
    """Delete a system's captures that are older than a duration. With `dry_run`, only count them.

    A chain of captures goes only as a whole, and never the one that the next run extends. What a
    node with a carry consumed is kept, since it is replayed from its origin.
    """
    job, now = Job.open("prune", system), WallClock().now()
    if not (age := duration_ns(older_than, "--older-than")):
        raise DataFlowError("--older-than must be more than 0, such as 90D.")
    folder = job.workspace.store / "captures" / job.name
    with job.running(), job.recording_failure() as run:
        with job.database.connect() as connection:
            dated = dated_entries(connection, job.name)
        _log.info("Read the ledger's entries for %s.", plural(len(dated), "capture"))
        is_needed = _mark_needed_files(dated, now - age)
        try:
            files = folder.filesystem.get_file_info(
                fs.FileSelector(folder.path, allow_not_found=True)
            )
            orphan_cutoff = now - max(age, _MIN_ORPHAN_AGE)
            expired = [
                info
                for info in files
                if info.is_file and not is_needed.get(info.base_name, info.mtime_ns > orphan_cutoff)
            ]
            if not dry_run:
                for info in expired:
                    Location(f"{folder.uri}/{info.base_name}").delete()
        except OSError as error:
            raise ServiceError(f"Cannot prune {folder}: {error}") from error
        result = PruneResult(
            len(expired), sum(info.size for info in expired), len(files) - len(expired)
        )
        _log.info(
            "%s %s (%s) older than %s from %s, keeping %s.",
            "Would delete" if dry_run else "Deleted",
            plural(result.files, "file"),
            plural(result.bytes, "byte"),
            older_than,
            folder,
            result.kept,
        )
        if not dry_run:
            run.details = PruneDetails(files=result.files, bytes=result.bytes, kept=result.kept)
            job.record_success(run)
    return result


def _mark_needed_files(dated: Sequence[DatedEntry], cutoff: int) -> dict[str, bool]:
    """Return whether each capture must be kept, by its file's name. `dated` is oldest first."""
    newest_chains = {(entry.lane, entry.source): entry.base for entry, _ in dated}
    needed_chains = set(newest_chains.values())
    for entry, finished_at in dated:
        if finished_at > cutoff or entry.lane.startswith(CARRY_PREFIX):
            needed_chains.add(entry.base)
    return {entry.file.rpartition("/")[2]: entry.base in needed_chains for entry, _ in dated}
