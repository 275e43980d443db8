"""Recording what a stream's nodes gave, and when.

A capture is a folder. `capture.json` has the format's version, the embargo, the outputs, the
first and last decision time and each recorded stream's number of parts. A part is a file of rows,
as in `rows_file`; a row's knowledge time is the decision that first read that value. `state.zip`
and `checkpoint.zip` hold the fitted state and the carries at the start.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization.rows_file import dump_rows
from dataflow_core.engine.serialization.state_file import dump_state
from dataflow_core.engine.streaming.checkpoint import dump_checkpoint
from dataflow_core.engine.streaming.stream_engine import StreamEngine
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block, all_entities, width
from dataflow_core.graph.data.rows import Rows
from dataflow_core.storage import Location
from dataflow_core.timeline.span import Span

FORMAT = 1
MANIFEST = "capture.json"


def part_name(stream: int, part: int) -> str:
    return f"stream-{stream}/part-{part}.parquet"


class Recorder:
    def __init__(
        self, plan: Plan, folder: str | os.PathLike[str], record: str | Sequence[str] | None
    ) -> None:
        self._folder = Location(os.fspath(folder))
        if (self._folder / MANIFEST).info().is_file:
            raise DataFlowError(f"{self._folder} already holds a capture. Choose another folder.")
        graph = plan.graph
        chosen = list(plan.readers) if record is None else graph.streams_named(record)
        if unused := [name for name in chosen if name not in plan.grids]:
            raise DataFlowError(
                f"{unused[0]!r} cannot be recorded: no output of the stream needs it."
            )
        inputs = [name for stream in chosen for name in graph.producers[stream].inputs]
        steps = {graph.producers[name].id for name in (*inputs, *chosen, *plan.outputs)}
        self._streams = [name for step in plan.steps if step.id in steps for name in step.streams]
        self._last: dict[str, Block] = {}
        self._rows: dict[str, list[Rows]] = {name: [] for name in self._streams}
        self._parts = dict.fromkeys(self._streams, 0)

    def begin(self, engine: StreamEngine) -> None:
        plan, self._engine = engine.plan, engine
        fitted = plan.graph.subgraph(plan.steps)
        try:
            (self._folder / "state.zip").write(dump_state(fitted))
            carries = dump_checkpoint(plan, engine.decided, engine.carries)
            (self._folder / "checkpoint.zip").write(carries)
        except OSError as error:
            raise DataFlowError(f"Cannot write in {self._folder}: {error}") from error
        self._manifest: dict[str, Any] = {
            "format": FORMAT,
            "embargo": engine.embargo,
            "outputs": plan.outputs,
            "first": engine.moment,
        }
        engine.watch = self._watch

    def _watch(self, streams: Mapping[str, Block], moment: int) -> None:
        for name in self._streams:
            if name in streams:
                self._note(name, streams[name], moment)

    def _note(self, name: str, block: Block, moment: int) -> None:
        """Keep the rows that differ from what was recorded. An empty row needs no record."""
        last = self._last.get(name)
        if last is None or last.kinds != block.kinds:
            last = Block.blank(block.grid, block.span, block.entities, block.kinds)
            forced = name in self._last
        else:
            forced = False
        entities = all_entities([last.entities, block.entities])
        oldest = self._engine.needed_from(self._engine.plan.graph.producers[name].id)
        span = (last.span | block.span) & Span(min(oldest, block.span.start), block.grid.stop)
        last, block = (
            last.for_entities(entities).over(span).map(np.copy),
            block.for_entities(entities),
        )
        changed = np.full((width(entities), len(block.span)), forced)
        for field, array in block.fields.items():
            old = last.fields[field][:, block.span.within(span)]
            is_float = array.dtype == np.float64
            changed |= old.view(np.int64) != array.view(np.int64) if is_float else old != array
            last.fields[field][:, block.span.within(span)] = array
        bars, rows = np.nonzero(changed.T)
        if len(bars) or name not in self._last:
            fields = {field: array[rows, bars] for field, array in block.fields.items()}
            known_at = np.full(len(bars), moment)
            self._rows[name].append(
                Rows(block.grid, entities, bars + block.span.start, rows, known_at, fields)
            )
        self._last[name] = last

    def flush(self, decided: int) -> None:
        for number, name in enumerate(self._streams):
            if self._rows[name]:
                content = dump_rows(Rows.merged(self._rows[name]), {})
                (self._folder / part_name(number, self._parts[name])).write(content)
                self._rows[name].clear()
                self._parts[name] += 1
        manifest = self._manifest | {"last": decided, "streams": self._parts}
        (self._folder / MANIFEST).write(json.dumps(manifest, indent=1).encode())
