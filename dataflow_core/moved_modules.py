"""Keep the module paths of earlier releases importable, so that their pickles and state load.

A pickle or a skops file names each class by its module. When a class that users can store moves
or is renamed, add it here. `tests/formats/pickles` holds what each release wrote.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "dataflow_core."

# From the old module to today's. Both are inside `dataflow_core`.
_MOVED_MODULES = {
    "sources._reading": "sources.files",
    "engine.tiling": "engine.tiles",
    "graph.block": "graph.data.block",
    "graph.function": "graph.function_node",
    "nodes._across": "nodes.cross_section",
    "nodes._arithmetic": "nodes.arithmetic",
    "nodes._asof": "nodes.asof_join",
    "nodes._calendar": "nodes.calendar",
    "nodes._columns": "nodes.columns",
    "nodes._filters": "nodes.filters",
    "nodes._model": "nodes.models.model",
    "nodes._pointwise": "nodes.pointwise",
    "nodes._prices": "nodes.prices",
    "nodes._resample": "nodes.resample",
    "nodes._rolling": "nodes.rolling",
    "nodes._shifts": "nodes.shifts",
    "nodes._transform": "nodes.models.transform",
    "nodes._unbounded": "nodes.cumulative",
    "production.browsing": "production.monitoring.history",
    "production.filing": "production.report.archive",
    "production.fitting": "production.training.fit_job",
    "production.gates": "production.training.gates",
    "production.predicting": "production.prediction.predict_job",
    "production.reconciling": "production.reconciliation.reconcile_job",
    "research._backtest": "research.result",
    "research._designs": "research.designs",
    "research._profiling": "research.profiler",
    "research._runners": "research.runners",
    "research._scoring": "scoring.metrics",
    "research._setup": "research.setup",
    "research._sweeping": "research.sweeps",
    "sources._bars": "sources.parsers.bars",
    "sources._columns": "sources.parsers.columns",
    "sources._database": "sources.readers.database",
    "sources._events": "sources.events",
    "sources._feed": "sources.feed",
    "sources._input": "sources.input",
    "sources._readers": "sources.readers.memory",
    "sources._reading.options": "sources.parsers.options",
    "sources._sinks": "sources",
    "sources._sql": "sources.sql",
    "sources._synthetic": "sources.synthetic",
    "sources._table": "sources.table",
    "verify.checking": "verify.contract.check",
}

# Names that did not go with the rest of their module, or that were renamed.
_MOVED_NAMES = {
    "nodes._unbounded.OnlineModel": "nodes.OnlineModel",
    "research._scoring.Aim": "scoring.metrics.ForecastTarget",
    "research._setup.Setup": "research.setup.BacktestSetup",
    "research._sweeping.Entry": "research.experiment_runner.SweepEntry",
}


class _MovedModuleImporter:
    """An import hook that makes each old module as an alias of the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MOVED_MODULES:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)

        def look_up(name: str) -> Any:
            # Tools probe every loaded module for names such as `__file__`.
            if name.startswith("__"):
                raise AttributeError(name)
            moved = _MOVED_NAMES.get(f"{old}.{name}", f"{_MOVED_MODULES[old]}.{name}")
            home, _, attribute = moved.rpartition(".")
            return getattr(importlib.import_module(_PREFIX + home), attribute)

        vars(module)["__getattr__"] = look_up


def install() -> None:
    """Add the import hook. It comes last, so it is asked only for modules that do not exist."""
    sys.meta_path.append(_MovedModuleImporter())
