"""The demo's data: recorded weather, written to a file as it would have arrived."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from dataflow_core.storage import Location


@dataclass(frozen=True)
class Staged:
    airport: str
    time: pd.Timestamp
    known_at: pd.Timestamp


LATE = Staged("EWR", pd.Timestamp("2013-07-02 12:00Z"), pd.Timestamp("2013-07-02 15:20Z"))
CORRECTED = Staged("LGA", pd.Timestamp("2013-07-02 16:00Z"), pd.Timestamp("2013-07-02 20:30Z"))
MISREAD_BY = 9.0


def with_staged_faults(weather: pd.DataFrame) -> pd.DataFrame:
    """One reading comes late. Another comes wrong, and is put right later."""
    late, wrong = (
        (weather["origin"] == staged.airport) & (weather["time_hour"] == staged.time)
        for staged in (LATE, CORRECTED)
    )
    correction = weather[wrong].assign(known_at=CORRECTED.known_at)
    weather = weather.copy()
    weather.loc[late, "known_at"] = LATE.known_at
    weather.loc[wrong, "temp"] = (weather.loc[wrong, "temp"] + MISREAD_BY).round(2)
    return pd.concat([weather, correction])


class Feed:
    """A CSV file that holds the rows known so far."""

    def __init__(self, rows: pd.DataFrame, path: Path) -> None:
        rows = rows.sort_values("known_at", kind="stable")
        self._known_at, self._file = rows["known_at"], Location(str(path))
        self._lines = rows.to_csv(index=False).splitlines(keepends=True)

    def advance_to(self, moment: pd.Timestamp) -> None:
        known = int(self._known_at.searchsorted(moment, side="right"))
        self._file.write("".join(self._lines[: known + 1]).encode())
