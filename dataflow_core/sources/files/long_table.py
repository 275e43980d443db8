"""These functions join sheets, long or wide, into one long table whose fields are typed."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dataflow_core.errors import SourceAbsentError, choices
from dataflow_core.graph.data.integers import protect_from_pandas
from dataflow_core.sources.files.encoding import GUESSED_ENCODING
from dataflow_core.sources.files.header import ROWS_SEARCHED
from dataflow_core.sources.files.missing_markers import mask_missing_markers
from dataflow_core.sources.files.unused_options import check_options_apply, check_time_options_apply
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.entities import join_entity_columns
from dataflow_core.sources.parsers.numbers import FieldParser, as_text, find_decimal_marks
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, fold_name
from dataflow_core.sources.parsers.table_parser import LongTable
from dataflow_core.sources.parsers.times import holds_times

# The column that is added where entities come from a header, a file's name or several columns.
_ENTITY_COLUMN = "(entity)"
_SUFFIXES = re.compile(r"(?:\.[A-Za-z]\w{1,6})?(?:\.(?:gz|bz2|xz|zst|zip))?$")


def build_long_table(
    name: str, sheets: Sequence[Sheet], columns: Columns, options: Options
) -> LongTable:
    """Join the sheets into one table. Its fields are typed, and its times stay as written."""
    if sheets:
        check_options_apply(name, sheets, options)
    parts = [_sheet_to_long(sheet, columns, options) for sheet in sheets if len(sheet.cells)]
    if not parts:
        raise SourceAbsentError(f"There are no rows in {name}.")
    table = _concatenate(name, parts)
    check_time_options_apply(table, options)
    _type_columns(table, sheets, options)
    if any(sheet.encoding_is_guessed for sheet in sheets):
        _require_ascii(table, check_names=columns.fields is None)
    return table


def name_columns(sheet: Sheet) -> dict[int, str]:
    """Return each column's name by its index, leaving out those with neither name nor value."""
    return {
        index: name or f"column {index + 1}"
        for index, name in enumerate(sheet.names)
        if name or sheet.cells[index].notna().any() or sheet.cells.empty
    }


def _concatenate(name: str, parts: Sequence[LongTable]) -> LongTable:
    """Put tables with the same keys end to end. The result's fields are those that any has."""
    first = parts[0]
    keys = first.columns.keys
    for part in parts:
        if part.columns.keys != keys:
            raise part.origin.error(
                f"it is not laid out like {first.origin.name}. Read each on its own."
            )
    frame, origin = first.frame, first.origin
    if len(parts) > 1:
        frame = _put_end_to_end([part.frame for part in parts], keys)
        lengths = [len(part.frame) for part in parts]
        origin = Origin.concatenate(name, [part.origin for part in parts], lengths)
    fields = tuple(column for column in frame.columns if column not in keys)
    return LongTable(frame, replace(first.columns, fields=fields), origin)


def _put_end_to_end(frames: Sequence[pd.DataFrame], keys: Collection[str]) -> pd.DataFrame:
    """Concatenate frames without rounding the integers of a field whose type differs among them."""
    if not all(frame.dtypes.equals(frames[0].dtypes) for frame in frames):
        frames = [protect_from_pandas(frame, keys) for frame in frames]
    return pd.concat(frames, ignore_index=True)


def _type_columns(table: LongTable, sheets: Sequence[Sheet], options: Options) -> None:
    """Parse the table's fields in place, and make entities text if a sheet states no types."""
    frame, columns = table.frame, table.columns
    untyped = [sheet for sheet in sheets if not sheet.is_typed]
    samples = (sheet.cells[:ROWS_SEARCHED].to_numpy().ravel()[:5000] for sheet in untyped[:20])
    parser = FieldParser(
        options,
        table.origin,
        proven_marks=find_decimal_marks(cell for sample in samples for cell in sample),
        has_semicolons=any(sheet.separator == ";" for sheet in untyped),
    )
    text_columns = {fold_name(name) for name in options.text_columns}
    for field in columns.fields or ():
        column = frame[field]
        if fold_name(field) in text_columns:
            column = as_text(column)
        elif untyped and column.dtype in ("str", object):
            column = parser.parse(column)
        frame[field] = mask_missing_markers(column, options.missing_markers)
    if columns.entity and untyped:
        frame[columns.entity] = as_text(frame[columns.entity])


def _sheet_to_long(sheet: Sheet, columns: Columns, options: Options) -> LongTable:
    """Return a sheet's wanted columns in long form, with its entities, if any, in one column."""
    origin, names = sheet.origin, _respell_names(name_columns(sheet), columns)
    if not columns.time:
        columns = replace(columns, time=_find_index_column(sheet, names))
    # Each column's entity, in a wide sheet.
    owners = sheet.entities or [None] * len(sheet.names)
    if options.wide:
        if sheet.entities:
            raise origin.error("its header names both fields and entities. Remove wide=.")
        value_columns = [index for index, name in names.items() if name not in columns.keys]
        owners = [names[index] if index in value_columns else None for index in range(len(owners))]
        names |= dict.fromkeys(value_columns, options.wide)
    is_wide = any(owner is not None for owner in owners)
    ways = [is_wide, bool(columns.entity or columns.entity_parts), bool(options.entity_from_name)]
    if sum(ways) > 1:
        raise origin.error(
            "its entities are named in two ways. Keep one of entity=, entity_from_name=, and wide "
            "columns."
        )
    # A wide field's name stands over a column for each entity, and counts once.
    present = [name for index, name in names.items() if owners[index] is None]
    present += dict.fromkeys(name for index, name in names.items() if owners[index] is not None)
    wanted = [*columns.keys, *columns.select_fields(present, origin)]
    selected = {index: name for index, name in names.items() if name in wanted}
    if is_wide:
        frame, origin = _stack_entities(sheet, selected, owners)
    else:
        frame = sheet.cells[list(selected)].rename(columns=selected)
    if options.entity_from_name:
        frame[_ENTITY_COLUMN] = _parse_entity_from_path(origin.name, options.entity_from_name)
    if parts := columns.entity_parts:
        frame[_ENTITY_COLUMN] = join_entity_columns([frame[name] for name in parts], origin)
        wanted = [name for name in wanted if name not in parts]
    if _ENTITY_COLUMN in frame:
        columns = replace(columns, entity=_ENTITY_COLUMN, entity_parts=())
    return LongTable(frame[list(dict.fromkeys([*columns.keys, *wanted]))], columns, origin)


def _respell_names(names: dict[int, str], columns: Columns) -> dict[int, str]:
    """Give the user's spelling to each name that differs from it only in case or spaces."""
    asked = columns.all_named
    spelling = {fold_name(name): name for name in asked if name not in names.values()}
    return {
        index: name if name in asked else spelling.get(fold_name(name), name)
        for index, name in names.items()
    }


def _find_index_column(sheet: Sheet, names: dict[int, str]) -> tuple[str, ...]:
    """Return the name of the column that was a DataFrame's time index, or no name."""
    if sheet.is_typed:
        times = [names[i] for i in names if i < 2 and holds_times(pd.Index(sheet.cells[i]))]
        return tuple(times) if len(times) == 1 else ()
    return (names[0],) if 0 in names and (not sheet.names[0] or sheet.entities) else ()


def _stack_entities(
    sheet: Sheet, selected: dict[int, str], owners: Sequence[str | None]
) -> tuple[pd.DataFrame, Origin]:
    """Make a wide sheet long: each entity's columns, beside the shared ones, below the last's."""
    shared = {index: name for index, name in selected.items() if owners[index] is None}
    fields_by_entity: dict[str, dict[int, str]] = {}
    for index, name in selected.items():
        if (entity := owners[index]) is not None:
            fields = fields_by_entity.setdefault(entity, {})
            if name in fields.values():
                raise sheet.origin.error(f"two columns are {name!r} of {entity!r}. Rename one.")
            fields[index] = name
    parts = []
    for entity, fields in fields_by_entity.items():
        part = sheet.cells[[*shared, *fields]].rename(columns=shared | fields)
        parts.append(part.assign(**{_ENTITY_COLUMN: entity}))
    if not parts:
        raise sheet.origin.error(f"no field has entities: {choices('', selected.values())}")
    rows = np.tile(np.arange(len(sheet.cells)), len(parts))
    return _put_end_to_end(parts, shared.values()), sheet.origin.take(rows)


def _parse_entity_from_path(path: str, pattern: bool | str) -> str:
    """Return the file's name without suffixes if `pattern` is True, or else the pattern's group."""
    name = path.rpartition("/")[2]
    if pattern is True:
        return _SUFFIXES.sub("", name, count=1)
    if not (match := re.search(str(pattern), name)) or not match[1]:
        raise Origin(path).error(f"its name does not fit entity_from_name={pattern!r}.")
    return match[1]


def _require_ascii(table: LongTable, check_names: bool) -> None:
    """Raise if a name or a value depends on the guessed code page. Otherwise it is harmless."""
    origin = table.origin
    repair = f"If that is right, set encoding={GUESSED_ENCODING!r}; if not, the file's own."
    for name, column in table.frame.items():
        if check_names and not str(name).isascii():
            raise origin.error(f"it is not UTF-8, and a column may be named {name!r}. {repair}")
        if column.dtype == "str" and (not_ascii := column.str.contains(r"[^\x00-\x7f]")).any():
            row = int(not_ascii.to_numpy(bool).argmax())
            raise origin.error(f"this is not UTF-8, and may be {column[row]!r}. {repair}", row)
