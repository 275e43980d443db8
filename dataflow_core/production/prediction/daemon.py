"""The long-running process behind `dataflow live`, which predicts each bar as it falls due."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dataflow_core.errors import DataFlowError, is_retryable, listing, plural
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.runs import record_run
from dataflow_core.production.prediction.due_bars import PredictRequest
from dataflow_core.production.prediction.publisher import Published, Publisher
from dataflow_core.production.settings import Settings
from dataflow_core.production.training.gates import require_same_system
from dataflow_core.timeline.clocks import WallClock, advance_clock

_log = get_logger(__name__)
_CHAMPION_CHECK_SECONDS = 1.0
_PAUSE_AFTER_FAILED_CHECK_SECONDS = 60
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.1, 10.0


def live(
    system: str | Path,
    stop: threading.Event,
    settings: Settings | None = None,
    on_published: Callable[[Published], None] | None = None,
) -> None:
    """Publish each bar at its decision time, until `stop` is set.

    All that it knows is in the ledger, so after a kill the next process goes on from there.
    """
    job = Job.open("predict", system, settings)
    with job.running("live"):
        _LiveLoop(job, stop, on_published).run()


class _LiveLoop:
    """The loop of `live`: publish what is due, then sleep until the next decision time."""

    def __init__(
        self, job: Job, stop: threading.Event, on_published: Callable[[Published], None] | None
    ) -> None:
        self._job, self._stop, self._on_published = job, stop, on_published
        self._publisher: Publisher | None = None
        self._champion_checked_at = 0.0
        self._last_failure: str | None = None

    def run(self) -> None:
        """Publish until stopped, and retry after a failure with ever longer pauses.

        Before the first success, an error that no retry can mend is raised instead.
        """
        pause, has_succeeded = _FIRST_RETRY_SECONDS, False
        while not self._stop.is_set():
            began = time.monotonic()
            try:
                result = self._current_publisher().publish(PredictRequest(), stop=self._stop)
            except DataFlowError as error:
                if not has_succeeded and not is_retryable(error):
                    raise
                self._record_failure(error)
                self._stop.wait(pause)
                pause = min(2 * pause, _LONGEST_RETRY_SECONDS)
                continue
            pause, has_succeeded, self._last_failure = _FIRST_RETRY_SECONDS, True, None
            if result.bars:
                self._announce(result, time.monotonic() - began)
            self._stop.wait(advance_clock(WallClock(), result.next_due))

    def _announce(self, result: Published, seconds: float) -> None:
        """Log a publication in one line, since there may be several a second, and pass it on."""
        _log.info(
            "Version %s published %s up to %s in %.3f s, as ledger run %s.",
            result.version,
            plural(result.bars.total(), "bar"),
            result.last,
            seconds,
            listing(result.runs),
        )
        if self._on_published:
            self._on_published(result)

    def _current_publisher(self) -> Publisher:
        """Return the champion's publisher, after loading a new champion if there is one.

        If MLflow is down or the new champion does not load, the one in hand goes on.
        """
        since_check = time.monotonic() - self._champion_checked_at
        if self._publisher and since_check < _CHAMPION_CHECK_SECONDS:
            return self._publisher
        self._champion_checked_at = time.monotonic()
        try:
            version = self._job.registry.require_champion()
            if self._publisher is None or version != self._publisher.version:
                require_same_system(self._job, version)
                self._publisher = Publisher(self._job, version, logging.DEBUG)
        except DataFlowError as error:
            if self._publisher is None:
                raise
            _log.warning("Version %s goes on. %s", self._publisher.version.number, error)
            # Each try at a server that is down would hold up a bar.
            self._champion_checked_at = time.monotonic() + _PAUSE_AFTER_FAILED_CHECK_SECONDS
        return self._publisher

    def _record_failure(self, error: DataFlowError) -> None:
        """Log and record a failure unless it repeats the last, so an outage is one failed run."""
        reason = self._job.workspace.redact(error)
        if reason != self._last_failure:
            _log.warning("%s Trying again; the bars missed will be caught up.", reason)
            with suppress(DataFlowError), self._job.database.transaction() as connection:
                record_run(connection, self._job.start_run(), reason)
        self._last_failure = reason
