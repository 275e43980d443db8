"""Does a graph still give what a capture recorded?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.recording import Recording
from dataflow_core.engine.streaming.decision import blocks_of, decision_time
from dataflow_core.errors import plural
from dataflow_core.sources.readers.memory import VersionsReader
from dataflow_core.timeline.moments import format_moment
from dataflow_core.verify.compare import CLOSE, compare


@dataclass
class Replayed:
    """`differing` counts the values whose bits differ, and `example` describes the first."""

    decisions: int = 0
    values: int = 0
    differing: int = 0
    example: str | None = None

    def __str__(self) -> str:
        done = f"{plural(self.decisions, 'decision')} replayed"
        if not self.differing:
            return f"{done}: all {plural(self.values, 'value')} have the recorded bits."
        return (
            f"{done}: {self.differing:,} of {plural(self.values, 'value')} differ. {self.example}"
        )


def replay_and_compare(
    dag: Dag,
    recording: Recording,
    cut: str | Sequence[str] | None = None,
    speed: float | None = None,
) -> Replayed:
    outputs = recording._manifest["outputs"]
    recorded = {
        Recording._unsunk(graph_of(dag), name): VersionsReader(recording._rows(name))
        for name in graph_of(dag).streams_named(outputs)
    }
    result = Replayed()
    for decision in recording.replay(dag, cut, speed=speed):
        result.decisions += 1
        for name, block in blocks_of(decision).items():
            comparison = compare(
                recorded[name].read_all(block.span, decision_time(decision)), block
            )
            result.values += int(comparison.counts[1:].sum())
            result.differing += int(comparison.counts[CLOSE:].sum())
            for cell in () if result.example else comparison.cells(CLOSE):
                column = cell.field if cell.entity is None else (cell.field, cell.entity)
                result.example = (
                    f"At {format_moment(cell.label, block.grid.tz)}, {column!r} of {name!r} was "
                    f"{cell.left!r} and is now {cell.right!r}."
                )
                break
    return result
