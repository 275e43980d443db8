"""These functions guess `Table`'s arguments for a file.

`Table` itself never guesses. Only `dataflow inspect` and `dataflow init` do, and they say so.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import listing
from dataflow_core.sources.files.long_table import name_columns
from dataflow_core.sources.parsers.columns import parse_column_names
from dataflow_core.sources.parsers.numbers import is_number
from dataflow_core.sources.parsers.sheet import Sheet, fold_name
from dataflow_core.sources.parsers.split_dates import find_date_parts
from dataflow_core.sources.parsers.time_formats import (
    looks_like_clock,
    looks_like_time,
    names_a_day,
)
from dataflow_core.sources.parsers.times import holds_times

# These match the names of columns.
_TIME = re.compile(r"time|date|epoch|_at$|^ts$|^year$")
_KNOWN = re.compile("known|version|publish|issue|revis|ingest|receiv|as.?of|vintage|availab|releas")
_HOUR = ("hr", "hour", "time", "stunde", "uhrzeit", "heure", "he", "hour ending", "hour_ending")
_TIME_PART = re.compile(
    r"(?:period|week|month|quarter|hour|minute|interval|slot)$|^(?:wk|day|second|time)$"
)

# How many columns are tried in pairs as the entity.
_MOST_PAIRED = 5


def guess_columns(sheets: Sequence[Sheet], given: dict[str, Any]) -> dict[str, Any]:
    """Guess the time, knowledge time, entities and fields, as far as they are not `given`."""
    sheet = sheets[0]
    names, columns, times = name_columns(sheet), _possible_keys(sheet), find_time_columns(sheet)
    # One column of times must be left to be the time.
    known_at = [name for name in times if _KNOWN.search(fold_name(name))][: len(times) - 1]
    guessed: dict[str, Any] = {}
    if "time" not in given:
        if not times:
            raise sheet.origin.error(
                f"no column holds times. Name it with time=: {listing(columns)}."
            )
        stated = fold_name(str(given.get("known_at", "")))
        others = [name for name in times if name not in known_at and fold_name(name) != stated]
        guessed["time"] = _guess_time(columns, others or times)
    if known_at and not given.keys() & {"known_at", "delay"}:
        guessed["known_at"] = known_at[0]
    arguments = guessed | given
    keys = {
        fold_name(name)
        for argument in ("time", "known_at", "entity")
        for name in parse_column_names(arguments.get(argument))
    }
    if not (sheet.entities or given.keys() & {"entity", "wide", "entity_from_name"}):
        key_columns = [name for name in columns if fold_name(name) in keys]
        guessed |= _guess_entity(sheets, columns, key_columns)
    entity = parse_column_names(guessed.get("entity"))
    for name in entity:
        if _TIME_PART.search(fold_name(name)):
            raise sheet.origin.error(
                f"column {name!r} seems to be a part of the time. Add it to time= if it holds "
                "hours; if not, join it with the date in one column. If it does name series, set "
                "entity=."
            )
    # The fields need listing only to leave out further columns of times.
    others = [name for name in dict.fromkeys(names.values()) if fold_name(name) not in keys]
    if any(name in times for name in others) and not given.keys() & {"fields", "wide"}:
        guessed["fields"] = [name for name in others if name not in (*times, *entity)]
    return guessed


def find_time_columns(sheet: Sheet) -> list[str]:
    """Return the names of the columns that seem to hold times."""
    columns = _possible_keys(sheet)
    return [name for i, name in enumerate(columns) if _is_time(columns[name], name, i == 0)]


def _possible_keys(sheet: Sheet) -> dict[str, pd.Series]:
    """Return the columns that can be keys: in a wide sheet, those that belong to no entity."""
    owners = sheet.entities or [None] * len(sheet.names)
    return {name: sheet.cells[i] for i, name in name_columns(sheet).items() if owners[i] is None}


def _guess_time(columns: dict[str, pd.Series], candidates: list[str]) -> str | list[str]:
    """Return `time=`: the likeliest candidate, with any columns that hold the rest of the time."""
    # A whole date comes before a year or a month, which may be fiscal.
    dates = [name for name in candidates if any(map(names_a_day, _sample(columns[name])[:1]))]
    time = (dates or candidates)[0]
    parts = [time]
    others = [name for name in columns if name != time]
    if all(re.fullmatch(r"\d{4}", text) for text in _sample(columns[time])):
        parts += find_date_parts(others)
    has_repeats = columns[time][:50].astype(str).duplicated().any()
    clocks = [name for name in others if _is_time_of_day(columns[name], name)]
    if clocks and has_repeats and (len(parts) == 3 or (dates and _has_only_dates(columns[time]))):
        parts.append(clocks[0])
        if ":" not in _sample(columns[clocks[0]])[0]:
            parts += [name for name in others if fold_name(name) == "minute"][:1]
    return parts if len(parts) > 1 else time


def _sample(column: pd.Series) -> list[str]:
    """Return a column's first values as text."""
    return [str(cell).removesuffix(".0") for cell in column.dropna()[:50]]


def _is_time(column: pd.Series, name: str, is_first: bool) -> bool:
    """Return whether a column seems to hold times."""
    if holds_times(pd.Index(column[:50])):
        return True
    texts = _sample(column)
    if not texts or np.mean([*map(looks_like_time, texts)]) < 0.6:
        return False
    # A volume can be as large as an epoch.
    return is_first or not is_number(texts[0]) or bool(_TIME.search(fold_name(name)))


def _has_only_dates(column: pd.Series) -> bool:
    return not any(re.search(r"[T ](?!00:00:00$)\d\d?:", text) for text in _sample(column))


def _is_time_of_day(column: pd.Series, name: str) -> bool:
    """Return whether a column holds times like 09:30, or holds hours and is named so."""
    texts = _sample(column)
    is_meant = fold_name(name) in _HOUR or any(":" in text for text in texts)
    return is_meant and bool(texts) and all(map(looks_like_clock, texts))


def _is_text(column: pd.Series) -> bool:
    return not is_number(_sample(column)[0])


def _guess_entity(
    sheets: Sequence[Sheet], columns: dict[str, pd.Series], keys: list[str]
) -> dict[str, Any]:
    """Return `entity=` or `entity_from_name=`, or neither if the data is one series."""
    if not keys:
        return {}
    value_counts = {name: columns[name].nunique() for name in columns if name not in keys}
    entity = _find_entity_columns(pd.DataFrame(columns), keys, value_counts)
    if entity is not None:
        return {"entity": entity}
    # If the first two files share most of their times, each file is an entity.
    time_column = list(columns).index(keys[0])
    times = [set(sheet.cells[time_column]) for sheet in sheets[:2] if time_column in sheet.cells]
    if len(times) < 2 or len(times[0] & times[1]) < min(map(len, times)) / 2:
        return {}
    constant = [name for name, n in value_counts.items() if n == 1 and _is_text(columns[name])]
    return {"entity": constant[0]} if constant else {"entity_from_name": True}


def _find_entity_columns(
    frame: pd.DataFrame, keys: list[str], value_counts: dict[str, int]
) -> str | list[str] | None:
    """Return the column with the fewest values that tells apart rows with one time, or else two."""
    repeats = frame.duplicated(keys).sum()
    most_entities = 2 * frame.groupby(keys).size().max()
    by_count = sorted(value_counts, key=value_counts.__getitem__)
    # Where many times repeat, it is enough that a column explains most of the repeats.
    if repeats > len(frame) / 20:
        for name in by_count:
            has_few_values = value_counts[name] <= min(most_entities, len(frame) / 2)
            if has_few_values and frame.duplicated([*keys, name]).sum() < repeats / 10:
                return name
    if repeats <= 2:
        return None
    # Otherwise a column of text, or a pair of columns, must explain them all.
    few = [name for name in by_count if 1 < value_counts[name] <= len(frame) / 10]
    singles = [(name,) for name in few if _is_text(frame[name])]
    pairs = [
        pair
        for pair in combinations(few[:_MOST_PAIRED], 2)
        if frame.groupby(list(pair)).ngroups <= most_entities
    ]
    for names in (*singles, *pairs):
        if not frame.duplicated([*keys, *names]).any():
            return [name for name in frame if name in names] if len(names) > 1 else names[0]
    return None
