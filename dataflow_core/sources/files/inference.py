"""Proposing `Table`'s arguments for a file. Only `inspect` and `init` guess, and they say so."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.sources.files.columnar import is_times
from dataflow_core.sources.files.long_table import named_columns
from dataflow_core.sources.parsers.bars import Bars
from dataflow_core.sources.parsers.columns import column_names
from dataflow_core.sources.parsers.numbers import is_number
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, folded
from dataflow_core.sources.parsers.split_dates import parts_after_year
from dataflow_core.sources.parsers.time_formats import (
    looks_like_clock,
    looks_like_time,
    names_a_day,
)
from dataflow_core.timeline.frequency import WEEKDAYS, Frequency
from dataflow_core.timeline.moments import DAY, Ints, format_duration, local_days, midnights

_TIME = re.compile(r"time|date|epoch|_at$|^ts$|^year$")
_KNOWN = re.compile("known|version|publish|issue|revis|ingest|receiv|as.?of|vintage|availab|releas")
_OPENING = re.compile(r"(?:^|[ _])(?:open|opening|start|begin|beginning|from|von)(?:$|[ _])")
_HOUR = ("hr", "hour", "time", "stunde", "uhrzeit", "heure", "he", "hour ending", "hour_ending")
_TIME_PART = re.compile(
    r"(?:period|week|month|quarter|hour|minute|interval|slot)$|^(?:wk|day|second|time)$"
)
_PERIODS = ("YS", "YE", "QS", "QE", "MS", "ME", *(f"W-{day}" for day in WEEKDAYS), "B", "1D")
_LEAST_SHARE_ON_GRID = 0.95
_MOST_PAIRED = 5


def guessed_columns(sheets: Sequence[Sheet], given: dict[str, Any]) -> dict[str, Any]:
    sheet = sheets[0]
    owners = sheet.entities or [None] * len(sheet.names)
    names = named_columns(sheet)
    own = {name: sheet.cells[at] for at, name in names.items() if owners[at] is None}
    timed = [name for at, name in enumerate(own) if _holds_times(own[name], name, at == 0)]
    found: dict[str, Any] = {}
    known = [name for name in timed if _KNOWN.search(folded(name))][: len(timed) - 1]
    if "time" not in given:
        if not timed:
            raise sheet.origin.error(f"no column holds times. Name it with time=: {listing(own)}.")
        found["time"] = _time(own, [name for name in timed if name not in known])
    if known and not given.keys() & {"known_at", "delay"}:
        found["known_at"] = known[0]
    chosen = found | given
    keys = {
        folded(n) for key in ("time", "known_at", "entity") for n in column_names(chosen.get(key))
    }
    if not (sheet.entities or given.keys() & {"entity", "wide", "entity_from_name"}):
        found |= _entity(sheets, own, [name for name in own if folded(name) in keys])
    entity = column_names(found.get("entity"))
    for name in (name for name in entity if _TIME_PART.search(folded(name))):
        raise sheet.origin.error(
            f"column {name!r} seems to be a part of the time. Add it to time= if it holds hours; "
            "if not, join it with the date in one column. If it does name series, set entity=."
        )
    others = [n for n in dict.fromkeys(names.values()) if folded(n) not in keys]
    fields = [name for name in others if name not in (*timed, *entity)]
    if any(name in timed for name in others) and not given.keys() & {"fields", "wide"}:
        found["fields"] = fields
    return found


def _time(own: dict[str, pd.Series], timed: list[str]) -> str | list[str]:
    """A whole date comes before a year or a month, which may be fiscal."""
    days = [name for name in timed if any(map(names_a_day, _sample(own[name])[:1]))]
    parts = [time := (days or timed)[0]]
    others = [name for name in own if name != time]
    if all(re.fullmatch(r"\d{4}", text) for text in _sample(own[time])):
        parts += parts_after_year(others)
    repeats = own[time][:50].astype(str).duplicated().any()
    clocks = [name for name in others if _holds_clocks(own[name], name)]
    if clocks and repeats and (len(parts) == 3 or (days and _has_dates(own[time]))):
        parts.append(clocks[0])
        if ":" not in _sample(own[clocks[0]])[0]:
            parts += [name for name in others if folded(name) == "minute"][:1]
    return parts if len(parts) > 1 else time


def _sample(column: pd.Series) -> list[str]:
    return [str(cell).removesuffix(".0") for cell in column.dropna()[:50]]


def _holds_times(column: pd.Series, name: str, is_first: bool) -> bool:
    if is_times(pd.Index(column[:50])):
        return True
    texts = _sample(column)
    if not texts or np.mean([*map(looks_like_time, texts)]) < 0.6:
        return False
    # A volume can be as large as an epoch.
    return is_first or not is_number(texts[0]) or bool(_TIME.search(folded(name)))


def _has_dates(column: pd.Series) -> bool:
    return not any(re.search(r"[T ](?!00:00:00$)\d\d?:", text) for text in _sample(column))


def _holds_clocks(column: pd.Series, name: str) -> bool:
    texts = _sample(column)
    is_meant = folded(name) in _HOUR or any(":" in text for text in texts)
    return is_meant and bool(texts) and all(map(looks_like_clock, texts))


def _entity(sheets: Sequence[Sheet], own: dict[str, pd.Series], keys: list[str]) -> dict[str, Any]:
    """The column with the fewest values that tells apart rows with one time, or else two."""
    if not keys:
        return {}
    frame = pd.DataFrame(own)
    repeats = frame.duplicated(keys).sum()
    counts = {name: frame[name].nunique() for name in own if name not in keys}
    if repeats > len(frame) / 20:
        for name in sorted(counts, key=counts.__getitem__):
            is_few = counts[name] <= min(2 * frame.groupby(keys).size().max(), len(frame) / 2)
            if is_few and frame.duplicated([*keys, name]).sum() < repeats / 10:
                return {"entity": name}
    few = sorted((n for n in counts if 1 < counts[n] <= len(frame) / 10), key=counts.__getitem__)
    texts = [(name,) for name in few if not is_number(_sample(own[name])[0])]
    most = 2 * frame.groupby(keys).size().max()
    pairs = [p for p in combinations(few[:_MOST_PAIRED], 2) if frame.groupby([*p]).ngroups <= most]
    for names in (*texts, *pairs) if repeats > 2 else ():
        if not frame.duplicated([*keys, *names]).any():
            return {
                "entity": [name for name in own if name in names] if len(names) > 1 else names[0]
            }
    at = list(own).index(keys[0])
    times = [set(sheet.cells[at]) for sheet in sheets[:2] if at in sheet.cells]
    if len(times) < 2 or len(times[0] & times[1]) < min(map(len, times)) / 2:
        return {}
    constant = [name for name, count in counts.items() if count == 1]
    named = [name for name in constant if not is_number(_sample(own[name])[0])]
    return {"entity": named[0]} if named else {"entity_from_name": True}


def guessed_bars(times: Ints, all_dates: bool, tz: str, time_name: str) -> dict[str, Any]:
    """Nothing, where the times are irregular."""
    labels = np.unique(times)
    if len(labels) < 3:
        return {}
    if np.array_equal(midnights(local_days(labels, tz), tz), labels):
        # A few days can all be weekdays by chance.
        periods = (period for period in _PERIODS if period != "B" or len(labels) > 7)
        period = next(period for period in periods if _fits(period, labels, all_dates, tz))
        # Any dates fit days, those of the 15th of each month too.
        is_sparse = period in ("B", "1D") and np.median(np.diff(labels)) > 4 * DAY
        return {} if is_sparse else {"freq": period}
    step = _commonest(np.diff(labels))
    freq = "24h" if format_duration(step) in ("1D", "1d") else format_duration(step)
    if not (frequency := Frequency.parse(freq)).step:
        return {}
    rests = (labels - frequency.instants(tz).label(0)) % step
    offset = _commonest(rests)
    if np.mean(rests == offset) < _LEAST_SHARE_ON_GRID or np.mean(np.diff(labels) == step) < 0.5:
        return {}
    found = {"freq": freq} | ({"offset": format_duration(offset)} if offset else {})
    return found | ({"label": "start"} if _OPENING.search(folded(time_name)) else {})


def _commonest(values: Ints) -> int:
    found, counts = np.unique(values, return_counts=True)
    return int(found[counts.argmax()])


def _fits(freq: str, labels: Ints, all_dates: bool, tz: str) -> bool:
    bars = Bars(Frequency.parse(freq), None)
    try:
        bars.positions(bars.grid(labels, all_dates, tz), labels, Origin(""))
    except DataFlowError:
        return False
    return True
