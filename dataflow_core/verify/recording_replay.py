"""Replays a stream's capture through a graph, and compares the outputs with the recorded ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.recording import Recording, read_recorded_outputs
from dataflow_core.engine.streaming.decision import blocks_of, decision_time
from dataflow_core.errors import plural
from dataflow_core.sources.readers.memory import VersionsReader
from dataflow_core.timeline.moments import format_moment
from dataflow_core.verify.compare import CLOSE, EQUAL, compare


@dataclass
class ReplayReport:
    """How a replay compared with its recording. The fields are the keys of `replay --json`.

    Attributes:
        values: The number of cells that hold a value on either side.
        differing: The number of those whose bits differ, even within tolerance.
        example: A sentence that describes the first difference.
    """

    decisions: int = 0
    values: int = 0
    differing: int = 0
    example: str | None = None

    def __str__(self) -> str:
        replayed = f"{plural(self.decisions, 'decision')} replayed"
        values = plural(self.values, "value")
        if not self.differing:
            return f"{replayed}: all {values} have the recorded bits."
        return f"{replayed}: {self.differing:,} of {values} differ. {self.example}"


def replay_and_compare(
    dag: Dag,
    recording: Recording,
    cut: str | Sequence[str] | None = None,
    speed: float | None = None,
) -> ReplayReport:
    """Make the recorded decisions again, and count the output values whose bits have changed.

    `cut` and `speed` are those of `Recording.replay`.
    """
    readers = {
        name: VersionsReader(rows)
        for name, rows in read_recorded_outputs(recording, graph_of(dag)).items()
    }
    report = ReplayReport()
    for decision in recording.replay(dag, cut, speed=speed):
        report.decisions += 1
        for name, block in blocks_of(decision).items():
            recorded = readers[name].read_all(block.span, decision_time(decision))
            comparison = compare(recorded, block)
            report.values += int(comparison.counts[EQUAL:].sum())
            report.differing += int(comparison.counts[CLOSE:].sum())
            if not report.example and (cell := next(comparison.cells(CLOSE), None)):
                report.example = (
                    f"At {format_moment(cell.label, block.grid.tz)}, {cell.column!r} of {name!r} "
                    f"was {cell.left!r} and is now {cell.right!r}."
                )
    return report
