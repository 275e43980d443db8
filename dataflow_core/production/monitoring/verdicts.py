"""How reconciliations are put on a calendar, for the report's trend and the page in Airflow."""

from __future__ import annotations

import datetime as dt

from dataflow_core.production.ledger.reconciliations import Verdict
from dataflow_core.timeline.moments import timestamp


def severity(verdict: Verdict) -> int:
    """Return a number that is higher for a worse verdict. A day shows its worst."""
    return ("match", "explained", "failed").index(verdict)


def interval_day(start: int, end: int, tz: str) -> dt.date:
    """Return the day on which an interval counts, which is that of its middle."""
    day: dt.date = timestamp((start + end - 1) // 2, tz).date()
    return day
