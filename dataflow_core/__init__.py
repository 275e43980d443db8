"""Time-series models that give the same numbers in a backtest and in production.

Users start with `Dag`. A maintainer starts with graph/__init__.py, which defines the words that
all the code uses, and then follows `Dag.predict` from engine/dag.py. The layers, from the bottom,
are timeline, kernels, graph, nodes, sources, engine, definition, scoring, verify, research,
production and cli. Each imports only those below it, and its `__init__.py` says where to start
reading. docs/architecture.md has the whole map.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from dataflow_core import moved_modules

if TYPE_CHECKING:
    from dataflow_core import nodes, research, sources
    from dataflow_core.definition.definition import load_system
    from dataflow_core.engine.dag import Dag
    from dataflow_core.engine.recording import Recording
    from dataflow_core.engine.system import System
    from dataflow_core.engine.tiles import Tile
    from dataflow_core.errors import DataFlowError
    from dataflow_core.graph.function_node import node
    from dataflow_core.graph.node import Node
    from dataflow_core.timeline.clocks import ReplayClock, StaticClock, WallClock
    from dataflow_core.verify.contract.check import check

__all__ = [
    "Dag",
    "DataFlowError",
    "Node",
    "Recording",
    "ReplayClock",
    "StaticClock",
    "System",
    "Tile",
    "WallClock",
    "check",
    "load_system",
    "node",
    "nodes",
    "research",
    "sources",
]

moved_modules.install()

# Names load on first use, so that `dataflow --help` and Airflow's parser do not wait for pandas.
_MODULE_OF_NAME = {
    "Dag": "engine.dag",
    "DataFlowError": "errors",
    "Node": "graph.node",
    "Recording": "engine.recording",
    "ReplayClock": "timeline.clocks",
    "StaticClock": "timeline.clocks",
    "System": "engine.system",
    "Tile": "engine.tiles",
    "WallClock": "timeline.clocks",
    "check": "verify.contract.check",
    "load_system": "definition.definition",
    "node": "graph.function_node",
}


def __getattr__(name: str) -> Any:
    """Import a public name or subpackage when it is first used."""
    if name in _MODULE_OF_NAME:
        return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF_NAME[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
