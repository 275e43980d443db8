"""Checks that a system's predict schedule fits the times at which it issues its forecasts."""

from __future__ import annotations

import datetime as dt

import numpy as np
from croniter import croniter

from dataflow_core.definition.spec import Schedules
from dataflow_core.engine.batch.single_bar import first_undecided_bar
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.issues import IssueGrid
from dataflow_core.timeline.moments import (
    DAY,
    MINUTE,
    SECOND,
    format_duration,
    format_moment,
    timestamp,
)
from dataflow_core.timeline.span import Span

# A year has both changes of the clocks.
_TIME_CHECKED = 366 * DAY


def check_issue_schedule(plan: Plan, schedules: Schedules, embargo: int, now: int) -> list[str]:
    """Return a phrase on the next issue of each output that has issue times.

    Raises:
        DataFlowError: If the schedule lets an issue wait for over half the time to the next, as a
            run at 10:00 does with an issue that is decided at 10:15.
    """
    phrases = []
    for output in plan.outputs:
        if not isinstance(grid := plan.grids[output], IssueGrid):
            continue
        first, last = (first_undecided_bar(grid, at, embargo) for at in (now, now + _TIME_CHECKED))
        decided = (grid.completions(Span(first, last + 1).positions()) + embargo).tolist()
        phrases.append(f"{output!r} is next due at {format_moment(decided[0], grid.tz)}")
        if schedules.predict is None:
            continue
        for moment, gap in zip(decided, np.diff(decided).tolist(), strict=False):
            if (wait := _next_run(schedules.predict, schedules.tz, moment) - moment) > gap / 2:
                due = timestamp(-(-moment // MINUTE) * MINUTE, grid.tz)
                raise DataFlowError(
                    f"{output!r} is due at {format_moment(moment, grid.tz)}, with the embargo, but "
                    f"predict next runs {format_duration(wait)} later. Add that time to "
                    f"production.schedules, as in predict: '{due.minute} {due.hour} * * *' with "
                    f"tz: {grid.tz}"
                )
    return phrases


def _next_run(cron: str, tz: str, moment: int) -> int:
    """Return the first moment from this one on at which a cron line fires."""
    # The one preset of Airflow's that croniter lacks.
    line = "0 0 1 */3 *" if cron == "@quarterly" else cron
    just_before = timestamp((moment - 1) // SECOND * SECOND, tz).to_pydatetime()
    return int(croniter(line, just_before).get_next(dt.datetime).timestamp()) * SECOND
