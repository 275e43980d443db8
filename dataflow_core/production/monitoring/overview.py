"""How each system is doing, as plain data for a page."""

from __future__ import annotations

import base64
import calendar
import datetime as dt
import itertools
from typing import Any

import sqlalchemy as sa

from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.production.ledger import predictions
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.ledger.schema import bars, reconciliations, runs
from dataflow_core.production.monitoring.health import VERDICTS, day_of
from dataflow_core.production.monitoring.history import list_runs
from dataflow_core.production.registry.client import Registry
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import MINUTE, format_duration, format_moment, timestamp

_MOST_REPORTS, _MOST_RUNS, _MONTHS, _DAYS = 3000, 15, 3, 14


class Overview:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._database = settings, Database.open(settings)
        self._workspace = Workspace(settings)
        self._registry_error: str | None = None

    def systems(self) -> list[str]:
        with self._database.reading() as connection:
            query = sa.select(runs.c.system).where(runs.c.job != "ingest").distinct()
            return sorted(connection.scalars(query))

    def summary(self, name: str) -> dict[str, Any]:
        query = reconciliations.select().filter_by(system=name).limit(_MOST_REPORTS)
        with self._database.reading() as connection:
            tz = predictions.zone_of(connection, name)
            rows = connection.execute(query.order_by(reconciliations.c.id.desc())).all()
            last_bar = _last_bar(connection, name, tz)
        # A later reconciliation of the same interval stands for it.
        latest = {(row.start_time, row.end_time): row for row in reversed(rows)}
        reports = [_report(row, tz) for _, row in sorted(latest.items(), reverse=True)]
        today = reports[0]["day"] if reports else timestamp(WallClock().now(), tz).date()
        return {
            "name": name,
            "champion": self._champion(name),
            "registry_error": self._registry_error,
            "last_bar": last_bar,
            "reports": reports,
            "report_of_run": {row.run_id: row.id for row in rows},
            "days": [_day(today - dt.timedelta(age), reports) for age in reversed(range(_DAYS))],
        }

    def details(self, name: str) -> dict[str, Any]:
        if name not in self.systems():
            raise DataFlowError(f"The ledger has no system {name!r}.")
        system = self.summary(name)
        last = system["days"][-1]["day"]
        months = [divmod(last.year * 12 + last.month - 1 - age, 12) for age in range(_MONTHS)]
        system["months"] = [_month(y, m + 1, system["reports"]) for y, m in reversed(months)]
        system["runs"] = [
            run | {"report": system["report_of_run"].get(run["id"])}
            for run in list_runs(self._database, name, _MOST_RUNS)
        ]
        try:
            run_id = system["champion"] and system["champion"]["run_id"]
            picture = run_id and Registry(self._settings, name).artifact(run_id, "graph.svg")
        except DataFlowError:
            picture = None
        return system | {"graph": picture and base64.b64encode(picture).decode()}

    def reconciliation(self, id: int) -> dict[str, Any]:
        with self._database.reading() as connection:
            query = reconciliations.select().filter_by(id=id if 0 < id < 2**63 else 0)
            if (row := connection.execute(query).first()) is None:
                raise DataFlowError(f"The ledger has no report {id}.")
            return _report(row, predictions.zone_of(connection, row.system))

    def report_file(self, id: int, name: str) -> bytes:
        location = self._workspace.store / str(self.reconciliation(id)["folder"]) / name
        try:
            return location.read()
        except FileNotFoundError:
            raise DataFlowError(f"There is no file {location}.") from None
        except OSError as error:
            raise ServiceError(f"Cannot read {location}: {error}") from error

    def _champion(self, name: str) -> dict[str, Any] | None:
        """After one failure MLflow is not asked again, so that the page stays quick."""
        registry = Registry(self._settings, name)
        try:
            version = None if self._registry_error else registry.champion()
            tags = registry.tags(version.run_id) if version else {}
        except DataFlowError as error:
            self._registry_error, version = str(error)[:300], None
        if version is None:
            return None
        return {
            "version": version.number,
            "run_id": version.run_id,
            "trained_until": tags.get("dataflow.trained_until"),
            "description": tags.get("mlflow.note.content", "").partition("\n\n")[0],
        }


def _last_bar(connection: sa.Connection, name: str, tz: str) -> dict[str, Any] | None:
    """It is overdue after twice the longest pause between the recent publications."""
    if (bar := predictions.edge_bar(connection, name, "last")) is None:
        return None
    query = sa.select(bars.c.known_at).filter_by(system=name, mode="live").limit(2000)
    moments = sorted(set(connection.scalars(query.order_by(bars.c.time.desc()))))
    pauses = [later - earlier for earlier, later in itertools.pairwise(moments)]
    age = WallClock().now() - bar.known_at
    return {
        "time": format_moment(bar.time, tz),
        "age": " ".join(format_duration(-(-age // MINUTE) * MINUTE).split()[:2]),
        "mode": bar.mode,
        "overdue": len(pauses) > 2 and age > 2 * max(pauses),
    }


def _report(row: sa.Row[Any], tz: str) -> dict[str, Any]:
    return row._asdict() | {"day": day_of(row.start_time, row.end_time, tz)}


def _day(day: dt.date, reports: list[dict[str, Any]]) -> dict[str, Any]:
    own = [report for report in reports if report["day"] == day]
    worst = max(own, key=lambda report: VERDICTS.index(report["verdict"]), default={})
    return {"day": day, "verdict": worst.get("verdict"), "report": worst.get("id")}


def _month(year: int, month: int, reports: list[dict[str, Any]]) -> dict[str, Any]:
    numbers = calendar.Calendar().itermonthdays(year, month)
    days = [_day(dt.date(year, month, number), reports) if number else None for number in numbers]
    return {"name": f"{calendar.month_name[month]} {year}", "days": days}
