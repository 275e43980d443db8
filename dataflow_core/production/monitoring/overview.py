"""Gathering how each system is doing, as plain records for the page in Airflow."""

from __future__ import annotations

import base64
import calendar
import datetime as dt
import itertools
from dataclasses import dataclass

from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.production.ledger import predictions, reconciliations
from dataflow_core.production.ledger.database import Connection, Database
from dataflow_core.production.ledger.reconciliations import RecordedReconciliation, Verdict
from dataflow_core.production.ledger.runs import system_names
from dataflow_core.production.monitoring.history import RunSummary, list_runs
from dataflow_core.production.monitoring.verdicts import interval_day, severity
from dataflow_core.production.registry.client import Registry
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import MINUTE, format_duration, format_moment, timestamp

_MAX_REPORTS = 3000
_MAX_RUNS = 15
_MONTHS_SHOWN = 3
_DAYS_SHOWN = 14
# The pauses between this many live bars decide when the next is overdue.
_BARS_FOR_PAUSES = 2000


@dataclass(frozen=True)
class Champion:
    """The model version that publishes. `run_id` is its MLflow run."""

    version: int
    run_id: str
    trained_until: str | None
    description: str


@dataclass(frozen=True)
class LastBar:
    """A system's newest bar. `age` is the time since it was published, in words."""

    time: str
    age: str
    mode: predictions.Mode
    overdue: bool


@dataclass(frozen=True)
class ReportSummary:
    """A reconciliation, on its day. `folder` holds its report, in the artifact store."""

    id: int
    system: str
    day: dt.date
    verdict: Verdict
    differing: int
    folder: str


@dataclass(frozen=True)
class Day:
    """A day on the calendar, with its worst verdict and the id of that report, if it has any."""

    day: dt.date
    verdict: Verdict | None
    report: int | None


@dataclass(frozen=True)
class Month:
    """A month in whole weeks. The days that belong to the months beside it are None."""

    name: str
    days: list[Day | None]


@dataclass(frozen=True)
class SystemSummary:
    """A system's line in the list of all systems.

    Attributes:
        registry_error: Why MLflow could not be asked for the champion.
        reports: The newest for each interval, the latest interval first.
        report_of_run: The id of each reconcile run's report, by the run's id.
        days: The days up to that of the latest report.
    """

    name: str
    champion: Champion | None
    registry_error: str | None
    last_bar: LastBar | None
    reports: list[ReportSummary]
    report_of_run: dict[int, int]
    days: list[Day]


@dataclass(frozen=True)
class SystemDetails:
    """A system's own page. `graph` is the champion's graph, as SVG in base64."""

    summary: SystemSummary
    months: list[Month]
    runs: list[RunSummary]
    graph: str | None


class Overview:
    """A reader of the ledger, MLflow and the artifact store, for one request of the page."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._database = settings, Database.open(settings)
        self._registry_error: str | None = None

    def systems(self) -> list[str]:
        """Return the name of every system that has run."""
        with self._database.connect() as connection:
            return system_names(connection)

    def summary(self, name: str) -> SystemSummary:
        """Return a system's champion, last bar and verdicts."""
        with self._database.connect() as connection:
            tz = predictions.read_time_zone(connection, name)
            recent = reconciliations.recent_reconciliations(connection, name, _MAX_REPORTS)
            last_bar = _read_last_bar(connection, name, tz)
        # Of several reconciliations of one interval, only the newest counts.
        latest = {(record.start_time, record.end_time): record for record in reversed(recent)}
        reports = [
            _summarize_report(latest[interval], tz) for interval in sorted(latest, reverse=True)
        ]
        last_day = reports[0].day if reports else timestamp(WallClock().now(), tz).date()
        champion = self._read_champion(name)
        return SystemSummary(
            name=name,
            champion=champion,
            registry_error=self._registry_error,
            last_bar=last_bar,
            reports=reports,
            report_of_run={record.run_id: record.id for record in recent},
            days=[
                _calendar_day(last_day - dt.timedelta(days_ago), reports)
                for days_ago in reversed(range(_DAYS_SHOWN))
            ],
        )

    def details(self, name: str) -> SystemDetails:
        """Return a system's summary with its calendar, its last runs and its graph."""
        if name not in self.systems():
            raise DataFlowError(f"The ledger has no system {name!r}.")
        summary = self.summary(name)
        last = summary.days[-1].day
        months = []
        for months_ago in reversed(range(_MONTHS_SHOWN)):
            year, month_index = divmod(last.year * 12 + last.month - 1 - months_ago, 12)
            months.append(_calendar_month(year, month_index + 1, summary.reports))
        runs = list_runs(self._database, name, _MAX_RUNS)
        return SystemDetails(summary, months, runs, self._read_graph(name, summary.champion))

    def reconciliation(self, id: int) -> ReportSummary:
        """Return the reconciliation with this id, or raise if there is none."""
        with self._database.connect() as connection:
            if (recorded := reconciliations.find_reconciliation(connection, id)) is None:
                raise DataFlowError(f"The ledger has no report {id}.")
            return _summarize_report(
                recorded, predictions.read_time_zone(connection, recorded.system)
            )

    def report_file(self, id: int, name: str) -> bytes:
        """Return one file of a reconciliation's report."""
        location = Workspace(self._settings).store / self.reconciliation(id).folder / name
        try:
            return location.read()
        except FileNotFoundError:
            raise DataFlowError(f"There is no file {location}.") from None
        except OSError as error:
            raise ServiceError(f"Cannot read {location}: {error}") from error

    def _read_champion(self, name: str) -> Champion | None:
        """Ask MLflow for the champion. After one failure it is not asked again, to stay quick."""
        registry = Registry(self._settings, name)
        try:
            version = None if self._registry_error else registry.champion()
            tags = registry.tags(version.run_id) if version else {}
        except DataFlowError as error:
            self._registry_error, version = str(error)[:300], None
        if version is None:
            return None
        return Champion(
            version=version.number,
            run_id=version.run_id,
            trained_until=tags.get("dataflow.trained_until"),
            description=tags.get("mlflow.note.content", "").partition("\n\n")[0],
        )

    def _read_graph(self, name: str, champion: Champion | None) -> str | None:
        """Return the champion's graph as SVG in base64, or None if MLflow cannot supply it."""
        if champion is None or not champion.run_id:
            return None
        try:
            picture = Registry(self._settings, name).artifact(champion.run_id, "graph.svg")
        except DataFlowError:
            return None
        return base64.b64encode(picture).decode()


def _read_last_bar(connection: Connection, name: str, tz: str) -> LastBar | None:
    """Return the newest bar. The next is overdue after twice the longest recent pause."""
    if (bar := predictions.first_or_last_bar(connection, name, "last")) is None:
        return None
    moments = predictions.live_publication_times(connection, name, _BARS_FOR_PAUSES)
    pauses = [later - earlier for earlier, later in itertools.pairwise(moments)]
    age = WallClock().now() - bar.known_at
    age_rounded_up = -(-age // MINUTE) * MINUTE
    largest_units = format_duration(age_rounded_up).split()[:2]
    return LastBar(
        time=format_moment(bar.time, tz),
        age=" ".join(largest_units),
        mode=bar.mode,
        overdue=len(pauses) > 2 and age > 2 * max(pauses),
    )


def _summarize_report(recorded: RecordedReconciliation, tz: str) -> ReportSummary:
    day = interval_day(recorded.start_time, recorded.end_time, tz)
    return ReportSummary(
        recorded.id, recorded.system, day, recorded.verdict, recorded.differing, recorded.folder
    )


def _calendar_day(day: dt.date, reports: list[ReportSummary]) -> Day:
    of_day = [report for report in reports if report.day == day]
    if not of_day:
        return Day(day, None, None)
    worst = max(of_day, key=lambda report: severity(report.verdict))
    return Day(day, worst.verdict, worst.id)


def _calendar_month(year: int, month: int, reports: list[ReportSummary]) -> Month:
    numbers = calendar.Calendar().itermonthdays(year, month)
    days = [
        _calendar_day(dt.date(year, month, number), reports) if number else None
        for number in numbers
    ]
    return Month(f"{calendar.month_name[month]} {year}", days)
