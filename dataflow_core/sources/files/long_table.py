"""From files to sheets, and from sheets to one long table."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dataflow_core.errors import SourceAbsentError, choices, plural
from dataflow_core.sources.files import columnar, json_lines
from dataflow_core.sources.files.compression import GUESSED_ENCODING, decoded, unpacked
from dataflow_core.sources.files.delimited import read_delimited
from dataflow_core.sources.files.header import ROWS_SEARCHED, unnamed
from dataflow_core.sources.files.workbook import read_workbook
from dataflow_core.sources.parsers.columns import Columns, joined_entities
from dataflow_core.sources.parsers.numbers import Typing, as_text, marks_shown, without_marks
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, folded

ENTITY = "(entity)"
_SUFFIXES = re.compile(r"(?:\.[A-Za-z]\w{1,6})?(?:\.(?:gz|bz2|xz|zst|zip))?$")


def sheets_in(files: Mapping[str, bytes], columns: Columns, options: Options) -> list[Sheet]:
    inner = [one for file in files.items() for one in unpacked(*file)]
    sheets = [_sheet(name, content, columns, options) for name, content in inner]
    return [_without_blanks(sheet) for sheet in sheets if sheet]


def _sheet(name: str, content: bytes, columns: Columns, options: Options) -> Sheet | None:
    if content.startswith(columnar.MARKS):
        return columnar.read_columnar(name, content)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(name, content, columns, options)
    text, encoding = decoded(name, content, options.encoding)
    is_json = json_lines.is_json(text)
    sheet = (
        json_lines.read_json(name, text)
        if is_json
        else read_delimited(name, text, columns, options)
    )
    if sheet:
        sheet.encoding_is_guessed = encoding == GUESSED_ENCODING and not options.encoding
        sheet.notes.append(
            f"not UTF-8, read as {encoding}" if sheet.encoding_is_guessed else encoding
        )
    return sheet


def _without_blanks(sheet: Sheet) -> Sheet:
    """Cells lose their stray spaces. Empty rows go, and the header where it is repeated."""
    if sheet.is_typed:
        return sheet
    cells = pd.DataFrame({place: _stripped(column) for place, column in sheet.cells.items()})
    is_header = np.ones(len(cells), bool)
    for place, name in enumerate(sheet.names):
        if name and is_header.any():
            is_header &= (cells[place] == name).to_numpy(bool)
    dropped = cells.isna().all(axis=1).to_numpy() | (is_header & any(sheet.names))
    if dropped.any():
        sheet.notes.append(
            f"{plural(int(dropped.sum()), 'empty row')} or repeated header passed over"
        )
        cells, kept = cells[~dropped].reset_index(drop=True), np.flatnonzero(~dropped)
        return replace(sheet, cells=cells, origin=sheet.origin.of_rows(kept))
    return replace(sheet, cells=cells)


def _stripped(column: pd.Series) -> pd.Series:
    if column.dtype == "str":
        column = column.str.strip()
        return column.mask(column == "")
    cells = [cell.strip() or None if isinstance(cell, str) else cell for cell in column]
    return pd.Series(cells, dtype=object)


def named_columns(sheet: Sheet) -> dict[int, str]:
    """Each column's name, leaving out those with neither a name nor a value."""
    return {
        place: name or unnamed(place)
        for place, name in enumerate(sheet.names)
        if name or sheet.cells[place].notna().any() or sheet.cells.empty
    }


def long_table(
    name: str, sheets: Sequence[Sheet], columns: Columns, options: Options
) -> tuple[pd.DataFrame, Columns, Origin]:
    """The keys as they were written, and the fields typed."""
    parts = [_long(sheet, columns, options) for sheet in sheets if len(sheet.cells)]
    if not parts:
        raise SourceAbsentError(f"There are no rows in {name}.")
    frames, each, origins = zip(*parts, strict=True)
    for other, origin in zip(each, origins, strict=True):
        if other.keys != each[0].keys:
            raise origin.error(f"it is not laid out like {origins[0].name}. Read each on its own.")
    frame, origin = frames[0], origins[0]
    if len(parts) > 1:
        frame = pd.concat(frames, ignore_index=True)
        origin = Origin.joined(name, origins, [len(part) for part in frames])
    columns = replace(each[0], fields=tuple(n for n in frame.columns if n not in each[0].keys))
    written = [sheet for sheet in sheets if not sheet.is_typed]
    first_cells = (sheet.cells[:ROWS_SEARCHED].to_numpy().ravel()[:5000] for sheet in written[:20])
    shown = marks_shown(cell for cells in first_cells for cell in cells)
    typing = Typing(options, origin, shown, any(sheet.separator == ";" for sheet in written))
    texts = {*map(folded, options.texts)}
    for field in columns.fields or ():
        if folded(field) in texts:
            frame[field] = without_marks(as_text(frame[field]), options)
        elif written and frame[field].dtype in ("str", object):
            frame[field] = typing.typed(frame[field])
        else:
            frame[field] = without_marks(frame[field], options)
    if columns.entity and written:
        frame[columns.entity] = as_text(frame[columns.entity])
    if any(sheet.encoding_is_guessed for sheet in sheets):
        _refuse_guessed_text(frame, parts_named=each[0].fields is not None, origin=origin)
    return frame, columns, origin


def _long(sheet: Sheet, columns: Columns, options: Options) -> tuple[pd.DataFrame, Columns, Origin]:
    origin, names = sheet.origin, _as_asked(named_columns(sheet), columns)
    if not columns.time:
        columns = replace(columns, time=_default_time(sheet, names))
    owners = sheet.entities or [None] * len(sheet.names)
    values = [place for place, name in names.items() if name not in columns.keys]
    if options.wide:
        owners = [names[place] if place in values else None for place in range(len(owners))]
        names |= dict.fromkeys(values, options.wide)
    is_wide = any(owner is not None for owner in owners)
    ways = [is_wide, bool(columns.entity or columns.entity_parts), bool(options.entity_from_name)]
    if sum(ways) > 1:
        raise origin.error(
            "its entities are named in two ways. Keep one of entity=, entity_from_name=, and wide "
            "columns."
        )
    present = [name for place, name in names.items() if owners[place] is None]
    present += dict.fromkeys(name for place, name in names.items() if owners[place] is not None)
    wanted = [*columns.keys, *columns.fields_among(present, origin)]
    places = {place: name for place, name in names.items() if name in wanted}
    if is_wide:
        frame, origin = _stacked(sheet, places, owners)
    else:
        frame = sheet.cells[list(places)].rename(columns=places)
    if options.entity_from_name:
        frame[ENTITY] = _entity_in(origin.name, options.entity_from_name)
    if parts := columns.entity_parts:
        frame[ENTITY] = joined_entities([frame[name] for name in parts], origin)
        wanted = [name for name in wanted if name not in parts]
    columns = replace(columns, entity=ENTITY, entity_parts=()) if ENTITY in frame else columns
    return frame[list(dict.fromkeys([*columns.keys, *wanted]))], columns, origin


def _as_asked(names: dict[int, str], columns: Columns) -> dict[int, str]:
    """A name that differs from the user's only in case or spaces takes the user's spelling."""
    asked = [*columns.keys, *(columns.fields or ())]
    spelling = {folded(name): name for name in asked if name not in names.values()}
    return {p: n if n in asked else spelling.get(folded(n), n) for p, n in names.items()}


def _default_time(sheet: Sheet, names: dict[int, str]) -> tuple[str, ...]:
    """What was a DataFrame's index."""
    if sheet.is_typed:
        timed = [names[p] for p in names if p < 2 and columnar.is_times(pd.Index(sheet.cells[p]))]
        return tuple(timed) if len(timed) == 1 else ()
    return (names[0],) if 0 in names and (not sheet.names[0] or sheet.entities) else ()


def _stacked(
    sheet: Sheet, places: dict[int, str], owners: Sequence[str | None]
) -> tuple[pd.DataFrame, Origin]:
    shared = {place: name for place, name in places.items() if owners[place] is None}
    own: dict[str, dict[int, str]] = {}
    for place, name in places.items():
        if (owner := owners[place]) is not None:
            if name in own.setdefault(owner, {}).values():
                raise sheet.origin.error(f"two columns are {name!r} of {owner!r}. Rename one.")
            own[owner][place] = name
    parts = [
        sheet.cells[[*shared, *its]].rename(columns=shared | its).assign(**{ENTITY: entity})
        for entity, its in own.items()
    ]
    if not parts:
        raise sheet.origin.error(f"no field has entities: {choices('', places.values())}")
    rows = np.tile(np.arange(len(sheet.cells)), len(parts))
    return pd.concat(parts, ignore_index=True), sheet.origin.of_rows(rows)


def _entity_in(path: str, pattern: bool | str) -> str:
    name = path.rpartition("/")[2]
    if pattern is True:
        return _SUFFIXES.sub("", name, count=1)
    if not (found := re.search(str(pattern), name)) or not found[1]:
        raise Origin(path).error(f"its name does not fit entity_from_name={pattern!r}.")
    return found[1]


def _refuse_guessed_text(frame: pd.DataFrame, parts_named: bool, origin: Origin) -> None:
    """A guess at the code page is harmless until it spells a name or a value."""
    repair = f"If that is right, set encoding={GUESSED_ENCODING!r}; if not, the file's own."
    for name, column in frame.items():
        if not parts_named and not str(name).isascii():
            raise origin.error(f"it is not UTF-8, and a column may be named {name!r}. {repair}")
        if column.dtype == "str" and (odd := column.str.contains(r"[^\x00-\x7f]")).any():
            row = int(odd.to_numpy(bool).argmax())
            raise origin.error(f"this is not UTF-8, and may be {column[row]!r}. {repair}", row)
