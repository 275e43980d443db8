"""The `dataflow` command. Each command imports what it needs, so that help answers at once."""

from __future__ import annotations

import io
import os
import sys

import typer

from dataflow_core.cli import files, graphs, jobs, records, replaying, research, trying
from dataflow_core.errors import DataFlowError
from dataflow_core.redaction import redact

app = typer.Typer(
    help="Time-series models that give the same numbers in a backtest and in production.",
    epilog="Exit codes: 0 fine, 1 a failed verdict or check, 2 bad input or a service down.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    trying.demo,
    files.inspect,
    files.init,
    trying.up,
    trying.doctor,
    graphs.show,
    graphs.check,
    research.backtest,
    research.sweep,
    research.adopt,
    research.diff,
    research.profile,
    files.ingest,
    jobs.fit,
    jobs.save_state,
    jobs.predict,
    jobs.reconcile,
    jobs.live,
    replaying.replay,
    records.runs,
    records.predictions,
    records.models,
    records.prune,
):
    app.command()(command)
_database = typer.Typer(help="Keep the ledger's database.", no_args_is_help=True)
_database.command()(records.upgrade)
app.add_typer(_database, name="db")


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="dataflow")
    except DataFlowError as error:
        if os.environ.get("DATAFLOW_DEBUG"):
            raise
        print(f"Error: {redact(str(error))}{_users_line(error)}", file=sys.stderr)
        sys.exit(2)
    except (OSError, MemoryError) as error:
        if os.environ.get("DATAFLOW_DEBUG"):
            raise
        tiles = " Run a shorter interval, or set backtest.tile." * isinstance(error, MemoryError)
        print(f"Error: {redact(str(error)) or 'Out of memory'}.{tiles}", file=sys.stderr)
        sys.exit(2)


def _users_line(error: DataFlowError) -> str:
    """Where in the user's own code it went wrong, unless the message says so."""
    import traceback

    place = ""
    for frame, line in traceback.walk_tb(getattr(error.__cause__, "__traceback__", None)):
        if str(frame.f_globals.get("__name__")).startswith("_dataflow_system_"):
            place = f"{frame.f_code.co_filename}, line {line}"
    return f"\n  at {place}" if place and place not in str(error) else ""
