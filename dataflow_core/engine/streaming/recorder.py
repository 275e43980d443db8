"""Writing a capture: a record of what a stream's nodes gave, and when.

A capture is a folder, which `Recording` reads. It holds:

- `capture.json`: see `CaptureManifest`.
- `stream-N/part-M.parquet`: a recorded stream's rows, in the format of `rows_file.py`. A row's
  knowledge time is that of the decision that first read that value.
- `state.zip` and `checkpoint.zip`: the fitted state and the carries at the start.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization.rows_file import dump_rows
from dataflow_core.engine.serialization.state_file import dump_state
from dataflow_core.engine.streaming.checkpoint import dump_checkpoint
from dataflow_core.engine.streaming.stream_engine import StreamEngine
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block, all_entities, entity_count
from dataflow_core.graph.data.rows import Rows
from dataflow_core.storage import Location
from dataflow_core.timeline.span import Span

FORMAT = 1
MANIFEST = "capture.json"


class CaptureManifest(TypedDict):
    """The content of a capture's `capture.json`. Times and the embargo are in nanoseconds.

    Attributes:
        format: The version of the folder's format.
        outputs: The outputs of the stream that was recorded.
        first: The first decision time.
        last: The last decision time that has been written.
        streams: The number of parts of each recorded stream. A stream's place in this dict is its
            number in the names of its files.
    """

    format: int
    embargo: int
    outputs: Sequence[str]
    first: int
    last: int
    streams: dict[str, int]


def part_name(stream: int, part: int) -> str:
    """Return the path of a stream's part within the capture. Both are numbered from 0."""
    return f"stream-{stream}/part-{part}.parquet"


class Recorder:
    """The writer of one capture. It gathers rows at each decision, and writes them at `flush`.

    It records the nodes in `record` (by default the sources), their inputs, and the plan's outputs.
    """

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
        ids = {graph.producers[name].id for name in (*inputs, *chosen, *plan.outputs)}
        self._streams = [name for step in plan.steps if step.id in ids for name in step.streams]
        # Each stream's latest recorded values, on the bars that a decision may read again.
        self._recorded: dict[str, Block] = {}
        self._unwritten: dict[str, list[Rows]] = {name: [] for name in self._streams}
        self._part_counts = dict.fromkeys(self._streams, 0)

    def attach(self, engine: StreamEngine) -> None:
        """Write the state and carries of an engine that has just started, and record from now."""
        plan, self._engine = engine.plan, engine
        graph = plan.graph.subgraph(plan.steps)
        try:
            (self._folder / "state.zip").write(dump_state(graph))
            checkpoint = dump_checkpoint(plan, engine.last_decision_time, engine.carries)
            (self._folder / "checkpoint.zip").write(checkpoint)
        except OSError as error:
            raise DataFlowError(f"Cannot write in {self._folder}: {error}") from error
        self._first_decision_time = engine.next_decision_time
        engine.on_decide = self._record_decision

    def flush(self, last_decision_time: int) -> None:
        """Write each stream's new rows as one more part, and then the manifest that counts them."""
        for number, name in enumerate(self._streams):
            if self._unwritten[name]:
                content = dump_rows(Rows.merged(self._unwritten[name]), {})
                (self._folder / part_name(number, self._part_counts[name])).write(content)
                self._unwritten[name].clear()
                self._part_counts[name] += 1
        manifest = CaptureManifest(
            format=FORMAT,
            embargo=self._engine.embargo,
            outputs=self._engine.plan.outputs,
            first=self._first_decision_time,
            last=last_decision_time,
            streams=self._part_counts,
        )
        (self._folder / MANIFEST).write(json.dumps(manifest, indent=1).encode())

    def _record_decision(self, streams: Mapping[str, Block], moment: int) -> None:
        for name in self._streams:
            if name in streams:
                self._record_changes(name, streams[name], moment)

    def _record_changes(self, name: str, block: Block, moment: int) -> None:
        """Keep the block's rows that differ from what was recorded, as known at `moment`.

        An empty row needs no record. If the stream's fields have changed, every row is kept.
        """
        recorded = self._recorded.get(name)
        is_first = recorded is None
        fields_changed = recorded is not None and recorded.kinds != block.kinds
        if recorded is None or fields_changed:
            recorded = Block.blank(block.grid, block.span, block.entities, block.kinds)
        entities = all_entities([recorded.entities, block.entities])
        oldest = self._engine.oldest_needed_bar(self._engine.plan.graph.producers[name].id)
        span = (recorded.span | block.span) & Span(min(oldest, block.span.start), block.grid.stop)
        recorded = recorded.for_entities(entities).over(span).map(np.copy)
        block = block.for_entities(entities)

        changed = np.full((entity_count(entities), len(block.span)), fields_changed)
        for field, array in block.fields.items():
            old = recorded.fields[field][:, block.span.slice_in(span)]
            if array.dtype == np.float64:
                # Bits are compared, so that NaN equals NaN and -0.0 differs from 0.0.
                changed |= old.view(np.int64) != array.view(np.int64)
            else:
                changed |= old != array
            recorded.fields[field][:, block.span.slice_in(span)] = array
        offsets, rows = np.nonzero(changed.T)
        # The first block is kept even with no rows, so that the capture knows the columns.
        if len(offsets) or is_first:
            fields = {field: array[rows, offsets] for field, array in block.fields.items()}
            bars, known_at = offsets + block.span.start, np.full(len(offsets), moment)
            self._unwritten[name].append(Rows(block.grid, entities, bars, rows, known_at, fields))
        self._recorded[name] = recorded
