"""The job `reconcile`, which compares production with research and mails the report."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.single_bar import require_regular_grids
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups
from dataflow_core.errors import DataFlowError
from dataflow_core.production.job import Job, set_run_model
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.predictions import first_or_last_bar
from dataflow_core.production.prediction.edges import has_fixed_edges
from dataflow_core.production.reconciliation.audit import Audit
from dataflow_core.production.reconciliation.interval import choose_interval
from dataflow_core.production.report.archive import Reconciliation, report_failure, store_report
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.report.content import build_content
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
    patience_ns = duration_ns(patience, "patience")
    # Checked before the job begins, so that a mistyped time is not mailed as a failure.
    start_ns = moment_ns(start, "UTC", "start") if start else None
    end_ns = moment_ns(end, "UTC", "end") if end else None
    if start_ns is not None and end_ns is not None and start_ns >= end_ns:
        raise DataFlowError(f"start ({start}) must lie before end ({end}).")
    with job.running():
        stored = _audit_and_store(job, start, end, patience_ns, mail)
        return stored.mailed(job) if mail else stored


def _audit_and_store(
    job: Job, start: Moment | None, end: Moment | None, patience: int, mail: bool
) -> Reconciliation:
    """Audit the interval and store its report. If that raises, store and mail the failure."""
    interval = None
    try:
        with job.recording_failure() as run:
            # Which bars are due depends on the edges that production has now.
            definition = replace(Definition.load(job.path), fixed_edges=has_fixed_edges(job))
            set_run_model(run, definition)
            plan = definition.plan()
            require_regular_grids(plan.readers)
            interval = choose_interval(job, plan, start, end)
            _log.info(
                "It covers the bars from %s to before %s.",
                format_moment(interval.start, interval.tz),
                format_moment(interval.end, interval.tz),
            )
            _wait_for_newest_bar(job, plan, interval, patience)
            run.as_of = WallClock().now()
            audit = Audit(job, definition, plan.at(run.as_of), interval).run()
            content = build_content(job, audit)
            _log.info("The verdict is %s. %s", content["verdict"], content["headline"])
            for finding in content["findings"]:
                _log.info("%s: %s", finding["title"], finding["summary"])
            return store_report(job, run, interval, content, audit.comparisons, mail)
    except NothingDueError:
        raise
    except Exception as error:
        report_failure(job, interval, error, mail)
        raise


def _wait_for_newest_bar(job: Job, plan: Plan, interval: ReconcileInterval, patience: int) -> None:
    """Wait until the interval's last bar is published, or `patience` past its decision time.

    At midnight, this job and the one that predicts the day's last bar start together.
    """
    for output_group in output_groups(plan):
        grid = output_group.grid
        bars = interval.bars(grid)
        deadline = grid.completion(bars.stop - 1) + interval.embargo + patience
        is_waiting = False
        while bars and WallClock().now() < deadline:
            with job.database.connect() as connection:
                last = first_or_last_bar(connection, job.name, "last", output_group.outputs)
            if last and last.time >= grid.label(bars.stop - 1):
                break
            if not is_waiting:
                _log.info("Waiting for the bar %s to be published.", grid.name_bar(bars.stop - 1))
                is_waiting = True
            time.sleep(1)
