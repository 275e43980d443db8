"""The demo's data: recorded weather, written to a file as it would have arrived."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from dataflow_core.storage import Location


@dataclass(frozen=True)
class StagedFault:
    """A weather reading that the demo delays or corrects on purpose.

    Attributes:
        time: The hour that the reading is for.
        known_at: When its right value arrives.
    """

    airport: str
    time: pd.Timestamp
    known_at: pd.Timestamp


LATE = StagedFault("EWR", pd.Timestamp("2013-07-02 12:00Z"), pd.Timestamp("2013-07-02 15:20Z"))
CORRECTED = StagedFault("LGA", pd.Timestamp("2013-07-02 16:00Z"), pd.Timestamp("2013-07-02 20:30Z"))
# How many degrees Fahrenheit too high the corrected reading is at first.
MISREAD_BY = 9.0


def with_staged_faults(weather: pd.DataFrame) -> pd.DataFrame:
    """Return the weather with one reading that arrives late, and one that is wrong at first."""
    is_late, is_wrong = (
        (weather["origin"] == fault.airport) & (weather["time_hour"] == fault.time)
        for fault in (LATE, CORRECTED)
    )
    correction = weather[is_wrong].assign(known_at=CORRECTED.known_at)
    weather = weather.copy()
    weather.loc[is_late, "known_at"] = LATE.known_at
    weather.loc[is_wrong, "temp"] = (weather.loc[is_wrong, "temp"] + MISREAD_BY).round(2)
    return pd.concat([weather, correction])


class WeatherFeed:
    """A CSV file that grows as time is advanced, so that it holds only the rows known so far."""

    def __init__(self, rows: pd.DataFrame, path: Path) -> None:
        rows = rows.sort_values("known_at", kind="stable")
        self._known_at, self._file = rows["known_at"], Location(str(path))
        self._lines = rows.to_csv(index=False).splitlines(keepends=True)

    def advance_to(self, moment: pd.Timestamp) -> None:
        """Rewrite the file with the header and every row known by `moment`."""
        known_rows = int(self._known_at.searchsorted(moment, side="right"))
        self._file.write("".join(self._lines[: known_rows + 1]).encode())
