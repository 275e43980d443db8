"""`dataflow live`: the predict job in a process that stays."""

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
from dataflow_core.production.prediction.due_bars import Request
from dataflow_core.production.prediction.predict_job import Published, Publisher
from dataflow_core.production.settings import Settings
from dataflow_core.production.training.gates import require_same_system
from dataflow_core.timeline.clocks import WallClock, advance_clock

_log = get_logger(__name__)
_SECONDS_BETWEEN_LOOKS = 1.0
_FIRST_RETRY, _LONGEST_RETRY = 0.1, 10.0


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
        _Live(job, stop, on_published).run()


class _Live:
    def __init__(
        self, job: Job, stop: threading.Event, on_published: Callable[[Published], None] | None
    ) -> None:
        self._job, self._stop, self._on_published = job, stop, on_published
        self._publisher: Publisher | None = None
        self._looked_at = 0.0
        self._failure: str | None = None

    def run(self) -> None:
        pause, has_run = _FIRST_RETRY, False
        while not self._stop.is_set():
            began = time.monotonic()
            try:
                done = self._champion().publish(Request(), stop=self._stop)
            except DataFlowError as error:
                if not has_run and not is_retryable(error):
                    raise
                self._note(error)
                self._stop.wait(pause)
                pause = min(2 * pause, _LONGEST_RETRY)
                continue
            pause, has_run, self._failure = _FIRST_RETRY, True, None
            if done.bars:
                self._announce(done, time.monotonic() - began)
            self._stop.wait(advance_clock(WallClock(), done.next_due))

    def _announce(self, done: Published, seconds: float) -> None:
        """Log a publication in one line, since there may be several a second, and pass it on."""
        _log.info(
            "Version %s published %s up to %s in %.3f s, as ledger run %s.",
            done.version,
            plural(done.bars.total(), "bar"),
            done.last,
            seconds,
            listing(done.runs),
        )
        if self._on_published:
            self._on_published(done)

    def _champion(self) -> Publisher:
        """If MLflow is down or the new champion does not load, the one in hand goes on."""
        if self._publisher and time.monotonic() - self._looked_at < _SECONDS_BETWEEN_LOOKS:
            return self._publisher
        self._looked_at = time.monotonic()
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
            self._looked_at = time.monotonic() + 60
        return self._publisher

    def _note(self, error: DataFlowError) -> None:
        """An outage is one failed run, however often it is tried."""
        reason = self._job.workspace.redact(error)
        if reason != self._failure:
            _log.warning("%s Trying again; the bars missed will be caught up.", reason)
            with suppress(DataFlowError), self._job.database.writing() as connection:
                record_run(connection, self._job.begin(), reason)
        self._failure = reason
