"""The job `reconcile`."""

from __future__ import annotations

import time
from pathlib import Path

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.single_bar import require_regular_grids
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups
from dataflow_core.errors import DataFlowError
from dataflow_core.production.job import Job, note_model
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.predictions import edge_bar
from dataflow_core.production.reconciliation.audit import Audit
from dataflow_core.production.reconciliation.interval import covered_by
from dataflow_core.production.report.archive import Reconciliation, file_failure, file_report
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.report.content import content_of
from dataflow_core.production.scheduled import NothingDueError, ScheduledRun
from dataflow_core.production.settings import Settings
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import Duration, Moment, duration_ns, format_moment, moment_ns

_log = get_logger(__name__)


def reconcile(
    system: str | Path,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    mail: bool = True,
    patience: Duration = "0s",
    settings: Settings | None = None,
    scheduled: ScheduledRun | None = None,
) -> Reconciliation:
    """Compare what production published with research, find each cause, and mail the report.

    Without an interval it covers the bars decided in the day up to the last midnight. If it
    cannot run, it mails that, and raises.

    Args:
        patience: How long after its decision time to wait for the newest bar's predict job.
    """
    job = Job.open("reconcile", system, settings, scheduled)
    waiting = duration_ns(patience, "patience")
    stated = [m and moment_ns(m, "UTC", what) for m, what in ((start, "start"), (end, "end"))]
    if start and end and stated[0] >= stated[1]:  # type: ignore[operator]
        raise DataFlowError(f"start ({start}) must lie before end ({end}).")
    with job.running():
        filed = _reconcile_and_file(job, start, end, waiting, mail)
        return filed.mailed(job) if mail else filed


def _reconcile_and_file(
    job: Job, start: Moment | None, end: Moment | None, patience: int, mail: bool
) -> Reconciliation:
    """Audit the interval and store its report. If that raises, file and mail the failure."""
    covered = None
    try:
        with job.recording_failure() as run:
            definition = Definition.load(job.path)
            note_model(run, definition)
            plan = definition.plan()
            require_regular_grids(plan.readers)
            covered = covered_by(job, plan, start, end)
            _log.info(
                "It covers the bars from %s to before %s.",
                format_moment(covered.start, covered.tz),
                format_moment(covered.end, covered.tz),
            )
            _wait_for_newest(job, plan, covered, patience)
            run.as_of = WallClock().now()
            audit = Audit(job, definition, plan.at(run.as_of), covered).run()
            content = content_of(job, audit)
            _log.info("The verdict is %s. %s", content["verdict"], content["headline"])
            for finding in content["findings"]:
                _log.info("%s: %s", finding["title"], finding["summary"])
            return file_report(job, run, covered, content, audit.comparisons, mail)
    except NothingDueError:
        raise
    except Exception as error:
        file_failure(job, covered, error, mail)
        raise


def _wait_for_newest(job: Job, plan: Plan, covered: ReconcileInterval, patience: int) -> None:
    """At midnight, this job and the one that predicts the day's last bar start together."""
    for lane in output_groups(plan):
        grid = lane.grid
        bars = covered.bars(grid)
        deadline = grid.completion(bars.stop - 1) + covered.embargo + patience
        is_waiting = False
        while bars and WallClock().now() < deadline:
            with job.database.reading() as connection:
                last = edge_bar(connection, job.name, "last", lane.outputs)
            if last and last.time >= grid.label(bars.stop - 1):
                break
            if not is_waiting:
                _log.info("Waiting for the bar %s to be published.", grid.name_bar(bars.stop - 1))
                is_waiting = True
            time.sleep(1)
