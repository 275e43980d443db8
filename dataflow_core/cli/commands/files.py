"""The commands that take a user's own data."""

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
from dataflow_core.cli.output import answer, say, say_json, say_table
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
Others = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any argument of Table, as in missing=-200."),
]
_AFTERWARDS = "\n`pytest` runs its test. To run it on its schedule:\n  dataflow up ."
_TEXT_ARGUMENTS = ("time_format", "separator", "decimal", "sheet", "wide", "known_at")


def _arguments(
    time: list[str] | None,
    entity: list[str] | None,
    freq: str | None,
    tz: str | None,
    others: list[str] | None,
) -> dict[str, Any]:
    from dataflow_core.definition.yaml_text import parse_yaml

    given: dict[str, Any] = {"freq": freq, "tz": tz}
    for key, names in (("time", time), ("entity", entity)):
        given[key] = names[0] if names and len(names) == 1 else names or None
    for key, marked, text in (setting.partition("=") for setting in others or []):
        if not marked:
            raise DataFlowError(f"--set {key} has no value. Write it like --set missing=-200.")
        try:
            given[key] = text if key in _TEXT_ARGUMENTS else parse_yaml(text, key)
        except DataFlowError:
            given[key] = text
    return {key: value for key, value in given.items() if value is not None}


@contextmanager
def _saying_how_to_set() -> Iterator[None]:
    try:
        yield
    except DataFlowError as error:
        if re.search(r" [a-z_]+=", str(error)) and "--set" not in str(error):
            error.args = (f"{error}\nHere an option is given as --set KEY=VALUE.",)
        raise


def inspect(
    file: File,
    time: Time = None,
    entity: Entity = None,
    freq: Freq = None,
    tz: Zone = None,
    others: Others = None,
    json: Json = False,
) -> None:
    """Say what a file holds, and the Table that reads it.

    What is not given is guessed. It exits with 2 if Table would refuse the file.

    Example: dataflow inspect prices.csv --tz Europe/Berlin
    """
    from dataflow_core.sources.inspection import inspect_file

    with _saying_how_to_set():
        found = inspect_file(file, _arguments(time, entity, freq, tz, others))
        if json:
            say_json({k: v for k, v in vars(found).items() if k != "reader"} | {"line": found.line})
        else:
            _say_inspection(found)
        if found.problem:
            raise DataFlowError(found.problem)


def _say_inspection(found: Inspection) -> None:
    gap = found.longest_gap
    gaps = f"{found.absent:,} without a row" if found.absent else "none"
    gaps += f"; the longest is {plural(gap['bars'], 'bar')} from {gap['from']}" if gap else ""
    repeats = f"{found.duplicates:,}, the first at {found.first_duplicate}"
    facts = {
        "Read": "; ".join([plural(found.files, "file"), *found.notes]),
        "Rows": f"{found.rows:,}, from {found.first} to {found.last}",
        "Grid": found.grid and f"{found.grid}, {found.bars:,} in all",
        "Entities": found.entities and f"{len(found.entities):,}: {listing(found.entities)}",
        "Gaps": found.grid and gaps,
        "Duplicates": repeats if found.duplicates else "none",
        "Order": found.backward_steps and f"{plural(found.backward_steps, 'step')} back in time",
    }
    for name, fact in facts.items():
        if fact:
            say(f"{name:12}{fact}")
    say()
    rows = [
        [name, one["type"], f"{one['missing']:,}"]
        + [f"{one[key]:.10g}" if key in one else "" for key in ("min", "max")]
        for name, one in found.columns.items()
    ]
    say_table(["column", "type", "missing", "min", "max"], rows)
    say("".join(f"\nNote: {doubt}\n" for doubt in found.doubts))
    say(found.line)


def init(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[FOLDER]", help="By default named after the data.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="FILE", help="The data to forecast.")] = None,
    example: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="airport_temperature, flight_delays or trading."),
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="By default the first with numbers.")
    ] = None,
    horizon: Annotated[int, typer.Option(min=1, help="How many bars ahead.")] = 1,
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
    others: Others = None,
    json: Json = False,
) -> None:
    """Write a working system, with its test and its Airflow DAGs.

    It overwrites nothing. The data stays where it is, so that the system sees new rows.

    Example: dataflow init --data demand.csv --target load --horizon 6
    """
    from dataflow_core.scaffold import project

    given = _arguments(time, entity, freq, tz, others)
    if example and not (data or given or target or aggregate):
        done = project.write_from_example(example, folder)
    elif data and not example:
        with _saying_how_to_set():
            done = project.write_from_data(data, given, target, horizon, aggregate, folder)
    else:
        raise DataFlowError("Give --data FILE with its options, or else --example NAME.")
    lines = [f"Wrote {listing(done.files)} in {done.folder}.", done.about]
    lines += [*(f"Note: {note}" for note in done.notes), "\nTry it:"]
    lines += [f"  {line}" for line in (f"cd {shlex.quote(str(done.folder))}", *done.commands)]
    answer(json, asdict(done), "\n".join([*lines, _AFTERWARDS]))


def ingest(
    dataset: Annotated[str, typer.Argument(help="The name that Observations reads it by.")],
    file: File,
    time: Time = None,
    entity: Entity = None,
    freq: Freq = None,
    tz: Zone = None,
    others: Others = None,
    json: Json = False,
) -> None:
    """Append a file's rows to the ledger, as known now.

    A row that the ledger has adds nothing, and a changed value becomes a revision. Nothing is
    guessed: `dataflow inspect` proposes the options.

    Example: dataflow ingest demand today.csv --time time --entity region --freq 1h
    """
    from dataflow_core import production
    from dataflow_core.sources.inspection import build_table

    given = _arguments(time, entity, freq, tz, others)
    if "freq" not in given:
        raise DataFlowError("Give --freq, so that every batch has the same grid.")
    with _saying_how_to_set():
        done = production.ingest(dataset, build_table(file, given))
    counts = f"{done.new:,} new, {done.revised:,} revised, {done.unchanged:,} unchanged"
    answer(json, asdict(done), f"Rows of {dataset}: {counts}.")
