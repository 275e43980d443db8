"""Opens the capture that a stream wrote, to read it as frames or to replay it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization.rows_file import load_rows
from dataflow_core.engine.serialization.state_file import load_state
from dataflow_core.engine.streaming.checkpoint import Checkpoint
from dataflow_core.engine.streaming.recorder import FORMAT, MANIFEST, part_name
from dataflow_core.engine.streaming.stream import Stream, start_replay
from dataflow_core.errors import DataFlowError, MissingKeyError, choices, require_known_format
from dataflow_core.graph.data import values
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.graph import Graph
from dataflow_core.sources.feed import ReaderSource
from dataflow_core.sources.readers.memory import VersionsReader
from dataflow_core.storage import Location
from dataflow_core.timeline.clocks import ReplayClock
from dataflow_core.timeline.moments import time_index


class Recording(Mapping[str, pd.DataFrame]):
    """The capture that `Dag.stream(capture=folder)` wrote, as a mapping from stream to frame.

    `recording[id]` is a long frame of time, entity, known_at and the fields. A value that a late
    row changed has one row for each version.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Location(os.fspath(folder))
        try:
            self._manifest = json.loads(self._read(MANIFEST))
            require_known_format(self._folder, "capture", self._manifest["format"], FORMAT)
            # The number of files that each stream was written in.
            self._parts: dict[str, int] = dict(self._manifest["streams"])
        except (ValueError, KeyError, TypeError) as error:
            raise DataFlowError(f"{self._folder / MANIFEST} is damaged ({error}).") from error

    def __iter__(self) -> Iterator[str]:
        return (name for name, parts in self._parts.items() if parts)

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __getitem__(self, id: str) -> pd.DataFrame:
        rows = self._read_rows(id)
        grid = rows.grid
        columns = {"time": time_index(grid.labels(rows.position), grid.tz, grid.unit)}
        if rows.entities is not None:
            columns["entity"] = np.array(rows.entities, object)[rows.entity]
        columns["known_at"] = time_index(rows.known_at, grid.tz)
        fields = {name: values.to_pandas(array) for name, array in rows.fields.items()}
        return pd.concat([pd.DataFrame(columns), pd.DataFrame(fields)], axis=1)

    def replay(
        self, dag: Dag, cut: str | Sequence[str] | None = None, *, speed: float | None = None
    ) -> Stream:
        """Return a stream that makes the recorded decisions again.

        The recording stands in for the nodes of the cut and all above them. A node that is not
        fitted gets the recorded state, and sinks are off.

        Args:
            cut: Recorded nodes. By default the topmost.
            speed: Keep the original timing, at this multiple of it. By default nothing waits.
        """
        graph = graph_of(dag).copy_for_fitting()
        outputs = [
            _skip_sink(graph, name) for name in graph.streams_named(self._manifest["outputs"])
        ]
        names = self._topmost_streams(graph) if cut is None else graph.streams_named(cut)
        # A node is cut out whole, with all of its outputs.
        ports = (port for name in names for port in graph.producers[name].streams)
        graph = graph.cut_at(
            {name: ReaderSource(VersionsReader(self._read_rows(name)), None) for name in ports}
        )
        saved = Checkpoint.load(self._read("checkpoint.zip"), self._folder.uri)
        plan = saved.with_its_edges(Plan.open(graph, list(dict.fromkeys(outputs))))
        state = self._folder / "state.zip"
        load_state(graph.subgraph(plan.unfitted), self._read("state.zip"), state.uri, exact=False)
        embargo, first, last = (self._manifest[key] for key in ("embargo", "first", "last"))
        stream = Stream(plan, (None, None), embargo, ReplayClock(speed=speed))
        start_replay(stream, replace(saved, decided=first - 1), last)
        return stream

    def _topmost_streams(self, graph: Graph) -> list[str]:
        """Return the recorded streams that cannot be computed from other recorded ones."""
        available: set[str] = set()
        cut: list[str] = []
        for step in graph.steps.values():
            if step.inputs and available.issuperset(step.inputs):
                available.update(step.streams)
            elif self._parts.get(step.streams[0]):
                available.update(step.streams)
                cut += step.streams
        return cut

    def _read_rows(self, id: str) -> Rows:
        """Return every recorded version of a stream's rows, from all of its files."""
        if not self._parts.get(id):
            raise MissingKeyError(f"{id!r} was not recorded. These were: {choices(id, self)}")
        number = list(self._parts).index(id)
        files = [part_name(number, part) for part in range(self._parts[id])]
        return Rows.merged([load_rows(self._read(f), (self._folder / f).uri)[0] for f in files])

    def _read(self, name: str) -> bytes:
        """Return the content of one file of the capture."""
        try:
            return (self._folder / name).read()
        except OSError as error:
            raise DataFlowError(
                f"{self._folder} is no whole capture. Cannot read {name}: {error}"
            ) from error


def read_recorded_outputs(recording: Recording, graph: Graph) -> dict[str, Rows]:
    """Return the recorded rows of each output, under the name that a replay of `graph` gives it."""
    names = graph.streams_named(recording._manifest["outputs"])  # noqa: SLF001
    return {_skip_sink(graph, name): recording._read_rows(name) for name in names}  # noqa: SLF001


def _skip_sink(graph: Graph, name: str) -> str:
    """Return the input of the sink with this name, or the name itself if it is no sink's."""
    step = graph.producers[name]
    return step.inputs[0] if step.is_sink else name
