"""The job `predict`, which has the champion publish every bar that is due."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from dataflow_core.errors import plural
from dataflow_core.production.job import Job, set_run_model
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.prediction.due_bars import PredictRequest
from dataflow_core.production.prediction.publisher import Published, Publisher
from dataflow_core.production.scheduled import ScheduledRun
from dataflow_core.production.settings import Settings
from dataflow_core.production.training.gates import require_same_system
from dataflow_core.timeline.moments import Moment

__all__ = ["Published", "predict"]

_log = get_logger(__name__)


def predict(
    system: str | Path,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    replay: bool = False,
    allow_in_sample: bool = False,
    settings: Settings | None = None,
    scheduled: ScheduledRun | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Published:
    """Publish every bar that is due, each once, from what was known at its decision time.

    Without `start` it goes on from the last live bar. With one, past bars are a backfill.

    Args:
        replay: Run on a replayed clock: each bar counts as published at its decision time.
        allow_in_sample: Also publish bars that lie before the end of the model's training.
        progress: Called with the number of bars done and of bars to do.
    """
    job = Job.open("predict", system, settings, scheduled)
    # `run` reaches the ledger only on a failure. The publisher records the runs that succeed.
    with job.running(), job.recording_failure() as run:
        champion = job.registry.require_champion()
        require_same_system(job, champion)
        publisher = Publisher(job, champion)
        set_run_model(run, publisher.bundle.definition, champion)
        result = publisher.publish(PredictRequest(start, end, replay, allow_in_sample), progress)
        if result.skipped:
            _log.info("Left out %s that had been published before.", plural(result.skipped, "bar"))
        elif not result.bars:
            _log.info("No bar is due.")
        return result
