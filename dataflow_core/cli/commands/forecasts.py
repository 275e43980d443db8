"""The command `forecasts`, which shows or exports the tidy table of a system's forecasts."""

from __future__ import annotations

import datetime as dt
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dataflow_core.cli.options import Json, System
from dataflow_core.cli.output import (
    json_records,
    print_json,
    print_result,
    print_table,
    print_text,
    require_table_file,
    stdout_to_stderr,
    write_table,
)
from dataflow_core.errors import DataFlowError, choices, listing, plural

if TYPE_CHECKING:
    import pandas as pd

# A day of 25 hours fits.
_MOST_ROWS_SHOWN = 25
_SIGNIFICANT_DIGITS = 5


def forecasts(
    system: System,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="The first time of issue.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="The first time of issue to leave out.")
    ] = None,
    as_of: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only what had been published by then.")
    ] = None,
    entity: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this entity.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(metavar="NODE", help="Only this forecast, if there are several.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write all of them to .csv or .parquet.")
    ] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print all of them as CSV.")] = False,
    json: Json = False,
) -> None:
    """Show a system's latest forecast, or export all of them.

    Each has its target time, its quantiles and, once that is known, the actual value. Given
    the folder of a backtest's result, it reads that instead of the ledger.

    Example: dataflow forecasts system.yaml --start 2024-07-01 --output july.csv
    """
    from dataflow_core.production.job import Job
    from dataflow_core.production.monitoring.forecasts import read_forecasts
    from dataflow_core.research.result_folder import RESULT_FILE
    from dataflow_core.spreadsheets import csv_text

    require_table_file(output, "--output")
    if csv and (output or json):
        raise DataFlowError("Give --csv without --output and --json.")
    if (system / RESULT_FILE).is_file():
        if as_of:
            raise DataFlowError("A backtest publishes nothing, so leave out --as-of.")
        table = _read_backtest(system, start, end, name)
    else:
        with stdout_to_stderr():
            job, only_latest = Job.open("forecasts", system), not (output or csv or json)
            table = read_forecasts(job, start, end, as_of, name, only_latest)
    if entity and len(table):
        table = _select_entities(table, entity)
    if output:
        write_table(table, output)
        content = {"output": output, "rows": len(table)}
        print_result(json, content, f"Wrote {plural(len(table), 'row')} to {output}.")
    elif csv:
        sys.stdout.write(csv_text(table))
    elif json:
        print_json(json_records(table))
    elif len(table):
        _print_latest(table)
    else:
        print_text("No forecast was issued in that time.")


def _read_backtest(
    folder: Path, start: str | None, end: str | None, name: str | None
) -> pd.DataFrame:
    """Return the forecasts that a backtest's result has stored, within these limits."""
    import pandas as pd

    from dataflow_core.timeline.moments import moment_ns, timestamp

    if not (file := folder / "forecasts.parquet").is_file():
        raise DataFlowError(
            f"{folder} has no {file.name}. Run `dataflow backtest` with --forecasts FILE."
        )
    table = pd.read_parquet(file)
    tz = str(table["time"].dt.tz)
    if start:
        table = table[table["time"] >= timestamp(moment_ns(start, tz, "start"))]
    if end:
        table = table[table["time"] < timestamp(moment_ns(end, tz, "end"))]
    if name and "name" in table and len(table):
        names = list(table["name"].unique())
        if not (chosen := [one for one in names if f"{one}.".startswith(f"{name}.")]):
            raise DataFlowError(f"There is no forecast {name!r}. There are: {choices(name, names)}")
        table = table[table["name"].isin(chosen)]
    return table


def _select_entities(table: pd.DataFrame, wanted: list[str]) -> pd.DataFrame:
    entities = table["entity"].astype(str)
    for one in wanted:
        if one not in (known := list(entities.unique())):
            raise DataFlowError(f"No forecast is for {one!r}. There are: {choices(one, known)}")
    return table[entities.isin(wanted)]


def _print_latest(table: pd.DataFrame) -> None:
    """Print the last issue of the first forecast, for as many entities as fit on a screen."""
    left_out = []
    if "name" in table:
        first, *others = table["name"].unique()
        table = table[table["name"] == first].drop(columns="name")
        if others:
            left_out.append(f"This is {first}. --name shows another: {listing(others)}.")
    table = table[table["time"] == table["time"].max()]
    entities = table["entity"].unique()
    fitting = max(_MOST_ROWS_SHOWN * len(entities) // len(table), 1)
    shown = table[table["entity"].isin(entities[:fitting])].head(_MOST_ROWS_SHOWN)
    if fitting < len(entities):
        left_out.append(f"--entity shows another: {listing(entities[fitting:])}.")
    if len(shown) < len(table):
        left_out.append(f"{len(shown)} of {len(table):,} rows. --csv and --output give all.")

    issued, *targets = _format_times([table["time"].iloc[0], *shown["target_time"]])
    print_text(f"Forecast of {table['field'].iloc[0]}, issued at {issued}:\n")
    columns = {"entity": list(shown["entity"])} if str(entities[0]) else {}
    columns |= {"target_time": targets, "horizon": shown["horizon"]}
    numbers = shown.loc[:, "forecast":].dropna(axis="columns", how="all")
    columns |= _format_numbers(numbers)
    print_table(list(columns), zip(*columns.values(), strict=True))
    if left_out:
        print_text("\n" + "\n".join(left_out))


def _format_times(times: list[pd.Timestamp]) -> list[str]:
    """Return the times as text, and as dates if all of them are midnights."""
    from dataflow_core.timeline.moments import format_moment

    if all(time.time() == dt.time() for time in times):
        return [str(time.date()) for time in times]
    return [format_moment(time.value, str(time.tz)) for time in times]


def _format_numbers(table: pd.DataFrame) -> dict[str, list[str]]:
    """Return each column as text, with floats right-aligned and given one number of decimals."""
    import pandas as pd

    floats = table.select_dtypes("float").abs().to_numpy()
    largest = floats[floats < math.inf].max(initial=0) or 1
    decimals = max(_SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(largest)), 0)

    def to_text(value: object) -> str:
        if pd.isna(value):
            return ""
        return f"{value:,.{decimals}f}" if isinstance(value, float) else str(value)

    texts = {str(column): list(map(to_text, table[column])) for column in table}
    return {
        column: [text.rjust(max(map(len, cells))) for text in cells]
        for column, cells in texts.items()
    }
