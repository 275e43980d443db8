"""Keeping a running stream's checkpoint and capture up to date."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.checkpoint import Checkpoint, dump_checkpoint
from dataflow_core.engine.streaming.recorder import Recorder
from dataflow_core.engine.streaming.stream_engine import StreamEngine
from dataflow_core.errors import DataFlowError
from dataflow_core.storage import Location


def load_checkpoint(path: str | os.PathLike[str]) -> Checkpoint | None:
    """Return the checkpoint that an earlier run left, or None if there is none."""
    file = Location(os.fspath(path))
    try:
        return Checkpoint.load(file.read(), file.uri)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise DataFlowError(f"Cannot read {file}: {error.strerror or error}.") from error


class Autosave:
    """The writer of a stream's checkpoint and capture. The arguments are those of `Dag.stream`.

    Attributes:
        is_enabled: The stream has a checkpoint, a capture or both.
    """

    def __init__(
        self,
        plan: Plan,
        checkpoint: str | os.PathLike[str] | None,
        capture: str | os.PathLike[str] | None,
        record: str | Sequence[str] | None,
    ) -> None:
        self.is_enabled = checkpoint is not None or capture is not None
        self._file = None if checkpoint is None else Location(os.fspath(checkpoint))
        self._recorder = None if capture is None else Recorder(plan, capture, record)
        self._engine: StreamEngine | None = None
        self._saved_at = time.monotonic()
        self._last_saved_decision = 0

    def attach(self, engine: StreamEngine) -> None:
        """Follow an engine that has just started, and begin the capture."""
        if self._recorder:
            self._recorder.attach(engine)
        self._engine, self._last_saved_decision = engine, engine.last_decision_time

    def save(self, unless_within: float = 0) -> None:
        """Write what is new, unless the last save was within so many seconds.

        Call it only between bars, so that a checkpoint holds only bars that the caller has had.
        """
        engine = self._engine
        if engine is None or not self.is_enabled:
            return
        has_new_bars = engine.last_decision_time != self._last_saved_decision
        # Rows may have been pushed since the last bar. Only a save that cannot wait minds those.
        may_have_new_rows = engine.inboxes and not unless_within
        is_due = time.monotonic() - self._saved_at >= unless_within
        if not (is_due and (has_new_bars or may_have_new_rows)):
            return
        decided = engine.last_decision_time
        try:
            if self._recorder:
                self._recorder.flush(decided)
            if self._file:
                content = dump_checkpoint(engine.plan, decided, engine.carries, engine.inboxes)
                self._file.write(content)
        except OSError as error:
            raise DataFlowError(f"Cannot write the checkpoint or the capture: {error}") from error
        self._saved_at, self._last_saved_decision = time.monotonic(), decided
