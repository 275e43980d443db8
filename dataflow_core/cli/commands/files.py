"""The commands that read a user's data files: `inspect`, `init` and `ingest`."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataflow_core.cli.options import Json
from dataflow_core.cli.output import print_json, print_result, print_table, print_text
from dataflow_core.errors import DataFlowError, listing, plural

if TYPE_CHECKING:
    from dataflow_core.sources.inspection import Inspection

File = Annotated[str, typer.Argument(metavar="FILE", help="A file, a folder or a quoted pattern.")]
Time = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN", help="Again for a time of day, or a month.")
]
Entity = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN", help="Each that tells series apart.")
]
Freq = Annotated[str | None, typer.Option(metavar="LENGTH", help="Such as 5min, 1h, 1D or MS.")]
Zone = Annotated[str | None, typer.Option(metavar="ZONE", help="Such as Europe/Berlin.")]
TableOptions = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any argument of Table, as in missing=-200."),
]
_NEXT_STEPS = "\n`pytest` runs its test. To run it on its schedule:\n  dataflow up ."
# Values of these are never parsed as YAML, which would turn a sheet named 2024 into a number.
_TEXT_ARGUMENTS = ("time_format", "separator", "decimal", "sheet", "wide", "known_at")


def _table_arguments(
    time: list[str] | None,
    entity: list[str] | None,
    freq: str | None,
    tz: str | None,
    table_options: list[str] | None,
) -> dict[str, Any]:
    """Return the arguments of `Table` that the options give, leaving out those not given."""
    from dataflow_core.definition.yaml_text import parse_yaml

    arguments: dict[str, Any] = {"freq": freq, "tz": tz}
    for key, columns in (("time", time), ("entity", entity)):
        if columns:
            arguments[key] = columns[0] if len(columns) == 1 else columns
        else:
            arguments[key] = None
    for assignment in table_options or []:
        key, equals_sign, text = assignment.partition("=")
        if not equals_sign:
            raise DataFlowError(f"--set {key} has no value. Write it like --set missing=-200.")
        try:
            arguments[key] = text if key in _TEXT_ARGUMENTS else parse_yaml(text, key)
        except DataFlowError:
            # What is not valid YAML is taken as plain text.
            arguments[key] = text
    return {key: value for key, value in arguments.items() if value is not None}


@contextmanager
def _hinting_at_set_option() -> Iterator[None]:
    """Add a hint about `--set` to an error that advises a Python argument, as in `missing=`."""
    try:
        yield
    except DataFlowError as error:
        if re.search(r" [a-z_]+=", str(error)) and not re.search("--(ahead-)?set", str(error)):
            error.args = (f"{error}\nHere an option is given as --set KEY=VALUE.",)
        raise


def inspect(
    file: File,
    time: Time = None,
    entity: Entity = None,
    freq: Freq = None,
    tz: Zone = None,
    table_options: TableOptions = None,
    json: Json = False,
) -> None:
    """Say what a file holds, and the Table that reads it.

    What is not given is guessed. It exits with 2 if Table would refuse the file.

    Example: dataflow inspect prices.csv --tz Europe/Berlin
    """
    from dataflow_core.sources.inspection import inspect_file

    with _hinting_at_set_option():
        given = _table_arguments(time, entity, freq, tz, table_options)
        inspection = inspect_file(file, given, propose_ahead=True)
        if json:
            content = {key: value for key, value in vars(inspection).items() if key != "reader"}
            print_json(content | {"line": inspection.line})
        else:
            _print_inspection(inspection)
        if inspection.problem:
            raise DataFlowError(inspection.problem)


def _print_inspection(inspection: Inspection) -> None:
    """Print the facts about a file, a table of its columns, and the `Table` call that reads it."""
    gaps = f"{inspection.absent:,} without a row" if inspection.absent else "none"
    if gap := inspection.longest_gap:
        gaps += f"; the longest is {plural(gap['bars'], 'bar')} from {gap['from']}"
    duplicates = f"{inspection.duplicates:,}, the first at {inspection.first_duplicate}"
    grid, entities, steps_back = inspection.grid, inspection.entities, inspection.backward_steps
    facts = {
        "Read": "; ".join([plural(inspection.files, "file"), *inspection.notes]),
        "Rows": f"{inspection.rows:,}, from {inspection.first} to {inspection.last}",
        "Grid": f"{grid}, {inspection.bars:,} in all" if grid else None,
        "Entities": f"{len(entities):,}: {listing(entities)}" if entities else None,
        "Gaps": gaps if grid else None,
        "Duplicates": duplicates if inspection.duplicates else "none",
        "Order": f"{plural(steps_back, 'step')} back in time" if steps_back else None,
    }
    for name, fact in facts.items():
        if fact:
            print_text(f"{name:12}{fact}")
    print_text()
    rows = [
        [name, column["type"], f"{column['missing']:,}"]
        + [f"{column[key]:.10g}" if key in column else "" for key in ("min", "max")]
        for name, column in inspection.columns.items()
    ]
    print_table(["column", "type", "missing", "min", "max"], rows)
    print_text("".join(f"\nNote: {doubt}\n" for doubt in inspection.doubts))
    print_text(inspection.line)


def init(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[FOLDER]", help="By default named after the data.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="FILE", help="The data to forecast.")] = None,
    example: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="day_ahead_load, airport_temperature, flight_delays or trading."
        ),
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="By default the first with numbers.")
    ] = None,
    steps: Annotated[
        str | None,
        typer.Option(
            metavar="N",
            help='The bars 1 to N ahead; a list such as 1,6,24; or "next day", "next week" or '
            '"next month". By default one season, such as a day of hours.',
        ),
    ] = None,
    horizon: Annotated[
        int | None, typer.Option(min=1, help="Forecast only the bar so many ahead.")
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="TIME", help="Issue only at this local time, such as 10:00, or Mon."),
    ] = None,
    ahead: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE|COLUMN",
            help="Each input known ahead: a file, such as weather forecasts, or a column of the "
            "data, such as a planned price.",
        ),
    ] = None,
    ahead_options: Annotated[
        list[str] | None,
        typer.Option(
            "--ahead-set",
            metavar="KEY=VALUE",
            help="Any argument of that file's Table, as in known_at=issued.",
        ),
    ] = None,
    holidays: Annotated[
        list[str] | None, typer.Option(metavar="PLACE", help="Such as DE, or US-CA.")
    ] = None,
    quantiles: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="By default 0.1,0.9. Or none.")
    ] = None,
    aggregate: Annotated[
        str | None,
        typer.Option(
            metavar="HOW", help="For irregular rows: each bar's sum, mean, last or count."
        ),
    ] = None,
    time: Time = None,
    entity: Entity = None,
    freq: Freq = None,
    tz: Zone = None,
    table_options: TableOptions = None,
    json: Json = False,
) -> None:
    """Write a working system, with its test and its Airflow DAGs.

    It overwrites nothing. The data stays where it is, so that the system sees new rows.

    Example: dataflow init --data load.csv --steps "next day" --at 10:00 --ahead weather.csv
    """
    from dataflow_core.scaffold import project
    from dataflow_core.scaffold.forecast_settings import ForecastOptions

    arguments = _table_arguments(time, entity, freq, tz, table_options)
    ahead_arguments = _table_arguments(None, None, None, None, ahead_options)
    forecast = ForecastOptions(steps, horizon, at or (), quantiles or (), holidays or ())
    describes_data = arguments or target or aggregate or ahead or ahead_options
    if example and not (data or describes_data or steps or at or quantiles or holidays):
        written = project.write_from_example(example, folder)
    elif data and not example:
        source = project.DataOptions(
            data, arguments, target, aggregate, ahead or (), ahead_arguments
        )
        with _hinting_at_set_option():
            written = project.write_from_data(source, forecast, folder)
    else:
        raise DataFlowError("Give --data FILE with its options, or else --example NAME.")
    lines = [f"Wrote {listing(written.files)} in {written.folder}.", written.about]
    lines += [*(f"Note: {note}" for note in written.notes), "\nTry it:"]
    lines += [f"  {line}" for line in (f"cd {shlex.quote(str(written.folder))}", *written.commands)]
    print_result(json, asdict(written), "\n".join([*lines, _NEXT_STEPS]))


def ingest(
    dataset: Annotated[str, typer.Argument(help="The name that Observations reads it by.")],
    file: File,
    time: Time = None,
    entity: Entity = None,
    freq: Freq = None,
    tz: Zone = None,
    table_options: TableOptions = None,
    json: Json = False,
) -> None:
    """Append a file's rows to the ledger, as known now.

    A row that the ledger has adds nothing, and a changed value becomes a revision. Nothing is
    guessed: `dataflow inspect` proposes the options.

    Example: dataflow ingest demand today.csv --time time --entity region --freq 1h
    """
    from dataflow_core import production
    from dataflow_core.sources.inspection import build_table

    arguments = _table_arguments(time, entity, freq, tz, table_options)
    if "freq" not in arguments:
        raise DataFlowError("Give --freq, so that every batch has the same grid.")
    with _hinting_at_set_option():
        ingested = production.ingest(dataset, build_table(file, arguments))
    counts = f"{ingested.new:,} new, {ingested.revised:,} revised, {ingested.unchanged:,} unchanged"
    print_result(json, asdict(ingested), f"Rows of {dataset}: {counts}.")
