"""What a scheduler tells a job about the run that it belongs to."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass

from dataflow_core.errors import DataFlowError


@dataclass(frozen=True)
class ScheduledRun:
    """The scheduler's run that a job belongs to.

    Its interval is `previous < decision time <= moment`. Predict also catches up on earlier bars
    that are not published, except in a backfill. Without `previous`, predict takes the last bar,
    and reconcile the last whole day.

    Attributes:
        id: The run's name in the ledger. For Airflow it is `dag_id/run_id`.
        moment: The time that the run was scheduled for, which ends its interval.
        previous: The time of the run before it on the schedule, if there is one.
        backfill: Whether the scheduler runs it as a backfill, whose bars do not count as live.
    """

    id: str
    moment: dt.datetime
    previous: dt.datetime | None = None
    backfill: bool = False


class NothingDueError(DataFlowError):
    """A scheduled run's interval holds no bar, as on a day when the exchange is closed."""
