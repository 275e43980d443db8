"""The commands that list and maintain what the ledger and the model registry hold."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from dataflow_core.cli.options import End, Json, Start, System
from dataflow_core.cli.output import (
    json_records,
    print_result,
    print_table,
    print_text,
    stdout_to_stderr,
)
from dataflow_core.errors import DataFlowError, plural

_MOST_ROWS_SHOWN = 40


def runs(
    system: Annotated[
        Path | None, typer.Argument(metavar="[SYSTEM.yaml]", help="By default every system.")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, help="How many to list.")] = 20,
    json: Json = False,
) -> None:
    """List the last runs: who ran what, and how it went.

    Example: dataflow runs system.yaml --limit 50
    """
    from dataflow_core.production.job import Job
    from dataflow_core.production.ledger.database import Database
    from dataflow_core.production.monitoring.history import list_runs
    from dataflow_core.production.settings import Settings

    name = Job.open("runs", system).name if system else None
    recent_runs = list_runs(Database.open(Settings.from_environment()), name, limit)
    if json or not recent_runs:
        content = [asdict(run) for run in recent_runs]
        print_result(json, content, "Nothing has run yet. Begin with `dataflow fit`.")
        return
    rows = [
        [
            run.id,
            run.system,
            run.job,
            run.status,
            run.started_at,
            run.model_version,
            run.operator,
            f"{run.seconds:.2f}",
        ]
        for run in recent_runs
    ]
    print_table(["id", "system", "job", "status", "started", "version", "by", "seconds"], rows)
    for run in recent_runs:
        if run.problem:
            print_text(f"\nRun {run.id}: {run.problem}")


def predictions(
    system: System,
    start: Start = None,
    end: End = None,
    as_of: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only what had been published by then.")
    ] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print all of them as CSV.")] = False,
    json: Json = False,
) -> None:
    """Show what a system has published.

    Example: dataflow predictions system.yaml --as-of 2024-07-01T12:00 --csv > seen.csv
    """
    from dataflow_core.production.monitoring.history import published
    from dataflow_core.spreadsheets import escape_for_spreadsheet

    frame = published(system, start, end, as_of=as_of)
    if csv:
        frame.map(escape_for_spreadsheet).to_csv(sys.stdout, index=False)
        return
    rows = json_records(frame if json else frame.tail(_MOST_ROWS_SHOWN))
    if json or not rows:
        print_result(json, rows, "Nothing was published in that time.")
        return
    print_table(list(frame.columns), [list(row.values()) for row in rows])
    if len(frame) > len(rows):
        print_text(f"\nThe last {len(rows)} of {len(frame):,}. --csv and --json print all.")


def models(
    system: System,
    promote: Annotated[
        int | None, typer.Option(metavar="VERSION", help="Make this version the champion.")
    ] = None,
    rollback: Annotated[
        bool, typer.Option("--rollback", help="Go back to the champion before this one.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Promote past the gates.")] = False,
    json: Json = False,
) -> None:
    """List a system's model versions, promote one, or roll back.

    It exits with 1 if a gate refuses the version.

    Example: dataflow models system.yaml --promote 3
    """
    from dataflow_core.production.training import promotion

    if promote is not None and rollback:
        raise DataFlowError("Give --promote or --rollback, not both.")
    with stdout_to_stderr():
        refusal = None if promote is None else promotion.promote(system, promote, force)
        if rollback:
            promotion.roll_back(system)
        versions = promotion.list_versions(system)
    if json or not versions:
        content = [asdict(entry) for entry in versions]
        print_result(json, content, "There is no version yet. Run `dataflow fit`.")
    else:
        rows = [
            [
                f"{entry.version} (champion)" if entry.champion else entry.version,
                entry.registered,
                entry.trained_until,
                _describe_gates(entry.gates),
                entry.config_fingerprint,
                entry.code_fingerprint,
            ]
            for entry in versions
        ]
        print_table(["version", "registered", "trained until", "gates", "config", "code"], rows)
    if refusal:
        print(f"Version {promote} is not promoted. {refusal.reason}", file=sys.stderr)
        raise typer.Exit(1)


def _describe_gates(outcomes: Mapping[str, str]) -> str:
    failures = [f"{gate} failed" for gate, outcome in outcomes.items() if outcome != "passed"]
    return ", ".join(failures) or "passed"


def prune(
    system: System,
    older_than: Annotated[str, typer.Option(metavar="DURATION", help="Such as 90D.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
    json: Json = False,
) -> None:
    """Delete old captures. Their bars can then no longer be replayed.

    Example: dataflow prune system.yaml --older-than 90D
    """
    from dataflow_core.production.admin import retention

    pruned = retention.prune(system, older_than, dry_run)
    verb = "Would delete" if dry_run else "Deleted"
    captures = plural(pruned.files, "capture")
    text = f"{verb} {captures} ({pruned.bytes / 1e6:.1f} MB); {pruned.kept:,} stay."
    print_result(json, asdict(pruned), text)


def upgrade(json: Json = False) -> None:
    """Create the ledger's tables, or bring them up to this release.

    Example: dataflow db upgrade
    """
    from dataflow_core.production.ledger.database import Database
    from dataflow_core.production.settings import Settings

    database = Database(Settings.from_environment())
    before = database.revision()
    database.upgrade()
    after = database.revision()
    text = f"The ledger at {database} {'has' if before == after else 'now has'} schema {after}."
    print_result(json, {"ledger": str(database), "before": before, "after": after}, text)
