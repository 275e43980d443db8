"""The model that `mlflow.pyfunc.load_model` loads.

Stored models name this module, so it never moves.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from dataflow_core.engine.batch.run import run_batch
from dataflow_core.engine.dag import graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.frames import to_frame
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.source import Source, open_on_frame
from dataflow_core.production.registry.bundle import Bundle, read_folder


class FittedSystem:
    """A model version as an MLflow pyfunc model, which predicts on the frames that it is given."""

    def __init__(self, bundle: Bundle) -> None:
        self._graph = graph_of(bundle.build_fitted_dag())
        self._outputs = bundle.definition.outputs(self._graph)

    def predict(
        self, data: pd.DataFrame | Mapping[str, pd.DataFrame], params: Any = None
    ) -> pd.DataFrame:
        """Run the fitted graph on `data` in place of its sources, and return a `results_table`.

        Args:
            data: The table of the only source, or a dict with each source's table by its id.
            params: Ignored. It is part of MLflow's interface.
        """
        steps = self._graph.upstream(self._outputs)
        sources = {step.id: step.node for step in steps if isinstance(step.node, Source)}
        tables = data if isinstance(data, Mapping) else {next(iter(sources)): data}
        if set(tables) != set(sources):
            raise DataFlowError(f"Give a dict with a frame for each source: {listing(sources)}.")
        readers = {}
        for id, source in sources.items():
            with blame_node(id):
                readers[id] = open_on_frame(source, tables[id])
        return results_table(run_batch(Plan.open(self._graph, self._outputs, readers), None, None))


def results_table(results: Mapping[str, Block]) -> pd.DataFrame:
    """Return the outputs as one flat table, with a row for each time and entity.

    With several outputs, the columns are named `output.field`.
    """
    frames = []
    for name, block in results.items():
        wide = to_frame(block)
        frame = (wide.stack("entity") if block.entities else wide).rename_axis(columns=None)
        frames.append(frame.add_prefix(f"{name}." if len(results) > 1 else "").reset_index())
    if len({frame["entity"].dtype for frame in frames if "entity" in frame}) > 1:
        # Numbered entities beside named ones, such as stores and their total.
        frames = [frame.astype({"entity": str}) if "entity" in frame else frame for frame in frames]
    table = frames[0]
    for frame in frames[1:]:
        keys = [key for key in ("time", "entity") if key in table and key in frame]
        table = table.merge(frame, "outer", keys)
    return table


def _load_pyfunc(path: str) -> FittedSystem:
    """Load the bundle in a folder. MLflow calls this function by its name."""
    files = read_folder(Path(path))
    return FittedSystem(Bundle.from_files(files, Path.cwd() / "system.yaml", "the model"))
