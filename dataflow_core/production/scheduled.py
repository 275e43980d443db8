"""What a scheduler tells a job about the run that it belongs to."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass

from dataflow_core.errors import DataFlowError


@dataclass(frozen=True)
class ScheduledRun:
    """A job takes the bars with `previous < decision time <= moment`."""

    id: str
    moment: dt.datetime
    previous: dt.datetime | None = None
    backfill: bool = False


class NothingDueError(DataFlowError):
    """A scheduled run's interval holds no bar, as on a day when the exchange is closed."""
