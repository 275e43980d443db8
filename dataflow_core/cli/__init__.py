"""The `dataflow` command line: this file lists the commands, and turns errors into exit codes.

Start with `commands/`, which has one function for each command. `options.py` holds the options
that they share, and `output.py` prints their results. `up.py`, `demo/` and `stack/` run Airflow
and MLflow on this machine.

To add a command:

1. Write a function in `commands/`. Its parameters are the options, and its docstring is the
   `--help`, which ends with a line "Example: dataflow ...".
2. Import the library inside the function, so that `dataflow --help` stays fast.
3. Take `json: Json`, do the work under `stdout_to_stderr()`, and end with `print_result`. Raise
   `DataFlowError` for bad input (exit code 2), and `typer.Exit(1)` for a failed verdict or check.
4. Add the function to the list below, whose order is that of the help. It gets `--verbose` there.
5. Run `make references`, which rewrites docs/commands.md and tests/public_names.txt.
"""

from __future__ import annotations

import gc
import io
import os
import sys

import typer

from dataflow_core.cli.commands import (
    files,
    forecasts,
    graphs,
    jobs,
    quickstart,
    records,
    replay,
    research,
)
from dataflow_core.cli.verbosity import (
    logging_to_stderr,
    plain_warnings,
    raise_verbosity,
    with_verbose_option,
)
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
    forecasts.forecasts,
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
    """Run one command, by default the one in `sys.argv`, and exit with its code.

    An expected error is printed without a traceback or secrets, unless DATAFLOW_DEBUG is set.
    """
    # At its default threshold, garbage collection takes a quarter of a job's import time.
    gc.set_threshold(50_000, 20)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with logging_to_stderr(), plain_warnings():
            app(arguments, prog_name="dataflow")
    except (DataFlowError, OSError, MemoryError) as error:
        if os.environ.get("DATAFLOW_DEBUG"):
            raise
        print(f"Error: {redact(_describe_error(error))}", file=sys.stderr)
        sys.exit(2)


def _describe_error(error: Exception) -> str:
    """Return the error's message, with the line of the user's code that caused it, if any."""
    if isinstance(error, MemoryError):
        return "Out of memory. Run a shorter interval, or set backtest.tile."
    location = user_code_location(error.__cause__)
    if location and location not in str(error):
        return f"{error}\n  at {location}"
    return str(error)
