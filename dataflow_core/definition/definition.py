"""Hold a system's config and code as a `Definition`, and build its graph from them."""

from __future__ import annotations

import hashlib
import inspect
import json
import re
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from dataflow_core import nodes, sources
from dataflow_core.definition import spec
from dataflow_core.definition.code import Code
from dataflow_core.definition.factories import make_object, modules_used
from dataflow_core.definition.importer import SystemPackage
from dataflow_core.definition.overrides import apply_overrides
from dataflow_core.engine.dag import Dag, dag_of, graph_of
from dataflow_core.engine.embargoes import graph_embargo, with_embargo
from dataflow_core.engine.plan import Plan, with_fixed_edges
from dataflow_core.errors import SYSTEM_PACKAGE, DataFlowError, choices, listing, user_code_location
from dataflow_core.graph.config import Config, ConfigUsage, flatten
from dataflow_core.graph.graph import Graph
from dataflow_core.graph.source import Reader, paths_relative_to
from dataflow_core.timeline.moments import duration_ns


@dataclass(frozen=True)
class Definition:
    """A system's config and the text of its code, from which its graph is built.

    Attributes:
        path: Where `system.yaml` is today, for a stored version too. Relative paths to data start
            at its folder.
        content: The config as parsed, with any overrides applied. `spec` is its validated form.
        code: The source text of the builder and of the local modules that the system uses.
        label: For a registered version or a stored result, its name in errors and tracebacks.
        fixed_edges: Build the graph with the edges of release 0.1. See timeline/edges.py.
    """

    path: Path
    content: Mapping[str, Any]
    code: Code
    label: str = ""
    fixed_edges: bool = False

    @classmethod
    def load(cls, path: str | Path, overrides: Mapping[str, Any] | None = None) -> Definition:
        """Read a `system.yaml`, given it or its folder, and the code that it names."""
        file = spec.system_file(path)
        content = apply_overrides(spec.read_content(file), overrides or {})
        return cls._from_content(file, content, str(file))

    @classmethod
    def _from_content(cls, file: Path, content: dict[str, Any], origin: str) -> Definition:
        """Validate a config, and read its code from disk. `origin` names it in errors."""
        builder = spec.validate(content, origin).builder
        return cls(file, content, Code.gather(builder, file.parent, modules_used(content)))

    def with_overrides(self, overrides: Mapping[str, Any]) -> Definition:
        """Return the definition with config keys overridden by their dotted paths.

        Given any override, the code is read from disk again, since it may name other modules.
        """
        if not overrides:
            return self
        origin = f"{self.path} with {dict(overrides)}"
        return self._from_content(self.path, apply_overrides(self.content, overrides), origin)

    def with_embargo(self, embargo: str | None) -> Definition:
        """Return the definition with this `production.embargo`, and the same code."""
        if embargo == self.spec.production.embargo:
            return self
        production = {**(self.content.get("production") or {}), "embargo": embargo}
        return replace(self, content={**self.content, "production": production})

    def make_object(self, section: Mapping[str, Any], path: str) -> Any:
        """Make the object that a section names under `use:`. `path` names the section in errors."""
        parent, _, key = path.rpartition(".")
        usage = ConfigUsage(partial(make_object, SystemPackage(self.code)))
        return Config({key: section}, parent, usage)[key]

    @cached_property
    def spec(self) -> spec.Spec:
        """The validated config, with defaults filled in."""
        return spec.validate(dict(self.content), self.label or str(self.path))

    @property
    def name(self) -> str:
        """The system's name, which also names its Airflow DAGs and its MLflow model."""
        return self.spec.name

    @property
    def settings(self) -> dict[str, Any]:
        """The config values that decide what is computed, by their dotted paths."""
        settings = flatten(self.spec.dag, "dag.")
        if self.spec.production.outputs is not None:
            settings["production.outputs"] = self.spec.production.outputs
        return settings

    @property
    def config_fingerprint(self) -> str:
        """A short hash of `settings`. Other keys, such as the schedules, do not change it."""
        return _digest(sorted(self.settings.items()))

    @property
    def code_fingerprint(self) -> str:
        """A short hash of the builder's name and the code's exact text, comments included."""
        return _digest([self.code.module, self.code.function, self.code.files])

    def build(self, strict: bool = False) -> Dag:
        """Import the code afresh, call the builder with the `dag` section, and return its graph.

        Args:
            strict: Raise if that section has a key that the builder does not read.
        """
        package = SystemPackage(self.code, self.label)
        config = Config(self.spec.dag, "dag", ConfigUsage(partial(make_object, package)))
        try:
            with paths_relative_to(self.path.parent):
                dag = self._load_builder(package)(config)
            if strict and isinstance(dag, Dag):
                config.require_all_read()
        except (Exception, SystemExit) as error:
            package.unload()
            location = user_code_location(error) or self.spec.builder
            reason = _describe_build_error(error, self.settings)
            raise DataFlowError(f"In {location}: {reason}") from error
        if not isinstance(dag, Dag):
            package.unload()
            raise DataFlowError(
                f"The builder {self.spec.builder} returned {type(dag).__name__}. Return the Dag."
            )
        if self.fixed_edges:
            dag = dag_of(with_fixed_edges(graph_of(dag)))
        dag = self._apply_embargo(dag)
        # Keep the modules in sys.modules while the graph lives, to save and load its state.
        weakref.finalize(graph_of(dag), package.unload)
        return dag

    def outputs(self, graph: Graph) -> list[str]:
        """Return the streams to publish: `production.outputs`, or else the graph's final ones."""
        chosen = self.spec.production.outputs
        if chosen is None:
            return graph.final_streams()
        streams = graph.streams_named(chosen)
        if sinks := [name for name in streams if graph.producers[name].is_sink]:
            raise DataFlowError(f"production.outputs names the sink {sinks[0]!r}. Name its input.")
        return streams

    def plan(self, dag: Dag | None = None, readers: Mapping[str, Reader] | None = None) -> Plan:
        """Open the plan that computes the published outputs. Without `dag`, build the graph."""
        graph = graph_of(dag or self.build())
        return Plan.open(graph, self.outputs(graph), readers)

    def _apply_embargo(self, dag: Dag) -> Dag:
        """Return the graph whose sources with `ahead=` are read with this system's embargo."""
        graph, stated = graph_of(dag), self.spec.production.embargo
        embargo = graph_embargo(graph) if stated is None else duration_ns(stated, "embargo")
        bound = with_embargo(graph, embargo)
        return dag if bound is graph else dag_of(bound)

    def _load_builder(self, package: SystemPackage) -> Any:
        members = vars(package.load(self.code.module))
        if not callable(members.get(self.code.function)):
            defined = [
                name
                for name, member in members.items()
                if str(getattr(member, "__module__", "")).startswith(SYSTEM_PACKAGE)
            ]
            raise DataFlowError(
                f"There is no function {self.code.function!r}. "
                f"The module has: {choices(self.code.function, defined)}"
            )
        return members[self.code.function]


def load_system(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Dag:
    """Build the graph of a `system.yaml`, or of the folder that holds one. It is not fitted.

    Args:
        overrides: Values by the whole paths of their keys, as in `{"dag.smooth.window": 12}`.
    """
    return Definition.load(path, overrides).build(strict=True)


def _describe_build_error(error: BaseException, config_keys: Iterable[str]) -> str:
    """Describe why a builder failed. If a built-in node lacks an argument, list its own."""
    if isinstance(error, DataFlowError):
        return str(error)
    match = re.match(r"(\w+)\.__init__\(\) got an unexpected keyword argument '(\w+)'", str(error))
    node_class = _find_builtin_class(match[1]) if match else None
    if match is None or node_class is None:
        return f"{type(error).__name__}: {error}"
    setting = match[2]
    offered = choices(setting, inspect.signature(node_class).parameters)
    matching_keys = [key for key in config_keys if key.endswith(f".{setting}")]
    where = f" (in the config: {listing(matching_keys)})" if matching_keys else ""
    return f"The node has no setting {setting!r}{where}. It has: {offered}"


def _find_builtin_class(name: str) -> type | None:
    """Find a built-in node or source by name, or a base class that one inherits `__init__` from."""
    for module in (nodes, sources):
        for public_name in module.__all__:
            for candidate in inspect.getmro(getattr(module, public_name)):
                if candidate.__name__ == name:
                    return candidate
    return None


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()[:16]
