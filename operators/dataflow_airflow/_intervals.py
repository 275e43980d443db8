"""The interval that an Airflow run stands for, whatever started it."""

from __future__ import annotations

import datetime as dt
import zoneinfo
from typing import Any

from dataflow_core.production.scheduled import ScheduledRun

_INSTANT = dt.timedelta(microseconds=1)


def scheduled_run(context: Any, whole: bool = False) -> ScheduledRun:
    """From the schedule's last tick to this run's moment.

    A cron string gives runs an interval of no width, and a manual or asset-triggered run has
    none, so it is worked out from the timetable. With `whole`, a run between two ticks gets the
    last complete interval.
    """
    run, timetable = context["dag_run"], context["dag"].timetable
    kind = getattr(run.run_type, "value", run.run_type)
    previous, moment = run.data_interval_start, run.data_interval_end
    if kind not in ("scheduled", "backfill") and not whole:
        # The timetable would round such a run down to its last tick.
        previous, moment = None, run.logical_date or run.run_after
    moment = _utc(moment or run.logical_date or run.run_after)
    if previous is None or previous >= moment or kind == "asset_triggered":
        if whole and hasattr(timetable, "expression"):
            moment = _tick_before(timetable, moment + _INSTANT) or moment
        previous = _tick_before(timetable, moment)
    return ScheduledRun(f"{run.dag_id}/{run.run_id}", moment, previous, kind == "backfill")


def _tick_before(timetable: Any, moment: dt.datetime) -> dt.datetime | None:
    if isinstance(delta := getattr(timetable, "delta", None), dt.timedelta):
        return moment - delta
    if not hasattr(timetable, "expression"):
        return None
    from croniter import croniter

    zone = timetable.timezone
    local = moment.astimezone(zoneinfo.ZoneInfo(zone) if isinstance(zone, str) else zone)
    # croniter ignores fractions of a second.
    start = local.replace(microsecond=0) + dt.timedelta(seconds=bool(local.microsecond))
    return _utc(
        croniter(timetable.expression, start.replace(fold=local.fold)).get_prev(dt.datetime)
    )


def _utc(moment: dt.datetime) -> dt.datetime:
    return dt.datetime.fromisoformat(moment.isoformat()).astimezone(dt.UTC)
