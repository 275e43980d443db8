"""The time interval that an Airflow run covers, however the run was started."""

from __future__ import annotations

import datetime as dt
from typing import Any

import pendulum

from dataflow_core.production.scheduled import ScheduledRun


def scheduled_run(context: Any, whole: bool = False) -> ScheduledRun:
    """Return the run's interval: from the start of the last complete one to the run's moment.

    A cron string gives runs an interval of no width, and a manual or asset-triggered run has
    none, so it is worked out from the timetable. With `whole`, a run between two ticks of the
    schedule ends at the last tick.
    """
    run, timetable = context["dag_run"], context["dag"].timetable
    run_type = getattr(run.run_type, "value", run.run_type)
    previous, moment = run.data_interval_start, run.data_interval_end
    if run_type not in ("scheduled", "backfill") or moment is None:
        previous, moment = None, run.logical_date or run.run_after
    if previous is None or previous >= moment:
        # A schedule of both assets and times wraps the timetable that has the times.
        previous, tick = _last_interval(getattr(timetable, "timetable", timetable), moment)
        if whole:
            moment = tick
    run_id = f"{run.dag_id}/{run.run_id}"
    return ScheduledRun(
        run_id, _to_utc(moment), previous and _to_utc(previous), run_type == "backfill"
    )


def _last_interval(timetable: Any, moment: dt.datetime) -> tuple[dt.datetime | None, dt.datetime]:
    """Return the start and end of the timetable's last complete interval at `moment`.

    The start is None if the timetable is neither a cron line nor a fixed period.
    """
    if (delta := getattr(timetable, "delta", None)) is not None:
        return moment - delta, moment
    if not hasattr(timetable, "expression"):
        return None, moment
    # The scheduler's own arithmetic, so that both agree where the clocks change.
    from airflow.timetables.interval import CronDataIntervalTimetable

    ticks = CronDataIntervalTimetable(timetable.expression, timetable.timezone)
    interval = ticks.infer_manual_data_interval(run_after=pendulum.instance(_to_utc(moment)))
    if interval.start == interval.end:
        # A tick in the hour that daylight saving skips is moved later, and Airflow then gives it
        # as its own previous tick. So look for the previous one from before that hour.
        before = ticks.infer_manual_data_interval(run_after=interval.end.subtract(hours=2))
        return before.end, interval.end
    return interval.start, interval.end


def _to_utc(moment: dt.datetime) -> dt.datetime:
    """Return the moment as a plain `datetime` in UTC, also if it is a pendulum one."""
    return dt.datetime.fromisoformat(moment.isoformat()).astimezone(dt.UTC)
