"""The interval that an Airflow run stands for, whatever started it."""

from __future__ import annotations

import datetime as dt
from typing import Any

import pendulum

from dataflow_core.production.scheduled import ScheduledRun


def scheduled_run(context: Any, whole: bool = False) -> ScheduledRun:
    """From the start of the schedule's last complete interval to this run's moment.

    A cron string gives runs an interval of no width, and a manual or asset-triggered run has
    none, so it is worked out from the timetable. With `whole`, a run between two ticks ends at
    the last tick.
    """
    run, timetable = context["dag_run"], context["dag"].timetable
    kind = getattr(run.run_type, "value", run.run_type)
    previous, moment = run.data_interval_start, run.data_interval_end
    if kind not in ("scheduled", "backfill") or moment is None:
        previous, moment = None, run.logical_date or run.run_after
    if previous is None or previous >= moment:
        previous, tick = _last_interval(getattr(timetable, "timetable", timetable), moment)
        moment = tick if whole else moment
    id = f"{run.dag_id}/{run.run_id}"
    return ScheduledRun(id, _utc(moment), previous and _utc(previous), kind == "backfill")


def _last_interval(timetable: Any, moment: dt.datetime) -> tuple[dt.datetime | None, dt.datetime]:
    if (delta := getattr(timetable, "delta", None)) is not None:
        return moment - delta, moment
    if not hasattr(timetable, "expression"):
        return None, moment
    # The scheduler's own arithmetic, so that both agree where the clocks change.
    from airflow.timetables.interval import CronDataIntervalTimetable

    ticks = CronDataIntervalTimetable(timetable.expression, timetable.timezone)
    interval = ticks.infer_manual_data_interval(run_after=pendulum.instance(_utc(moment)))
    if interval.start == interval.end:
        # A tick in the hour that spring skips is moved on, and then counts as its own forerunner.
        before = ticks.infer_manual_data_interval(run_after=interval.end.subtract(hours=2))
        return before.end, interval.end
    return interval.start, interval.end


def _utc(moment: dt.datetime) -> dt.datetime:
    return dt.datetime.fromisoformat(moment.isoformat()).astimezone(dt.UTC)
