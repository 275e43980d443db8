"""Refuse a reading option that the data's format cannot follow, or warn that it has no effect."""

from __future__ import annotations

from collections.abc import Sequence

from dataflow_core.errors import DataFlowError, choices, warn
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.sheet import Sheet, fold_name
from dataflow_core.sources.parsers.table_parser import LongTable

# The options that only some formats follow, and those formats.
_FORMATS_OF_OPTION = {
    "header": "CSV and Excel",
    "footer": "CSV and Excel",
    "entity_from_name": "files",
    "separator": "CSV",
    "sheet": "Excel",
    "encoding": "CSV and JSON",
    "decimal": "CSV, Excel and JSON",
}
# To pass over one of these would give other rows or names than the user asked for.
_REPAIRS = {
    "header": "Remove it, and rename fields with nodes.Rename.",
    "footer": "Remove it, and take those rows out of the data.",
    "entity_from_name": "Remove it, and name a column with entity=.",
}


def check_options_apply(name: str, sheets: Sequence[Sheet], options: Options) -> None:
    """Raise or warn for each given option that none of the sheets follows. `name` is the data's."""
    followed = {option for sheet in sheets for option in sheet.followed_options}
    for option, formats in _FORMATS_OF_OPTION.items():
        if getattr(options, option) and option not in followed:
            problem = f"In {name}: {option}= has no effect, since it is only for {formats}."
            if option in _REPAIRS:
                raise DataFlowError(f"{problem} {_REPAIRS[option]}")
            warn(f"{problem} Remove it.")
    names = dict.fromkeys(
        column or f"column {number}"
        for sheet in sheets
        for number, column in enumerate(sheet.names, 1)
    )
    known = {fold_name(column) for column in [*names, options.wide]}
    for column in options.text_columns:
        if fold_name(column) not in known:
            warn(
                f"In {name}: text= has no effect for {column!r}, since no column has that name. "
                f"There are: {choices(column, names)}"
            )


def check_time_options_apply(table: LongTable, options: Options) -> None:
    """Warn of an option that says how times are written, if all the table's times are typed."""
    names = filter(None, [*table.columns.time, table.columns.known_at])
    if all(table.frame[name].dtype.kind == "M" for name in names):
        for option in "dayfirst", "time_format":
            if getattr(options, option) is not None:
                warn(
                    f"In {table.origin.name}: {option}= has no effect, since its times are not "
                    "text or numbers, but already times. Remove it."
                )
