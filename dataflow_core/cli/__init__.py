"""The `dataflow` command. Each command imports what it needs, so that help answers at once."""

from __future__ import annotations

import gc
import io
import os
import sys

import typer

from dataflow_core.cli.commands import files, graphs, jobs, quickstart, records, replay, research
from dataflow_core.cli.verbosity import logging_to_stderr, raise_verbosity, with_verbose_option
from dataflow_core.errors import DataFlowError, user_code_location
from dataflow_core.redaction import redact

app = typer.Typer(
    help="Time-series models that give the same numbers in a backtest and in production.",
    epilog="Exit codes: 0 fine, 1 a failed verdict or check, 2 bad input or a service down.",
    callback=raise_verbosity,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    quickstart.demo,
    files.inspect,
    files.init,
    quickstart.up,
    quickstart.doctor,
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
    replay.replay,
    records.runs,
    records.predictions,
    records.models,
    records.prune,
):
    app.command()(with_verbose_option(command))
_database = typer.Typer(
    help="Keep the ledger's database.", callback=raise_verbosity, no_args_is_help=True
)
_database.command()(with_verbose_option(records.upgrade))
app.add_typer(_database, name="db")


def main(arguments: list[str] | None = None) -> None:
    # At its usual pace the collector takes a quarter of the time that a job's imports do.
    gc.set_threshold(50_000, 20)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with logging_to_stderr():
            app(arguments, prog_name="dataflow")
    except (DataFlowError, OSError, MemoryError) as error:
        if os.environ.get("DATAFLOW_DEBUG"):
            raise
        print(f"Error: {redact(_in_words(error))}", file=sys.stderr)
        sys.exit(2)


def _in_words(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Run a shorter interval, or set backtest.tile."
    place = user_code_location(error.__cause__)
    return f"{error}\n  at {place}" if place and place not in str(error) else str(error)
