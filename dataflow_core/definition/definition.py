"""A config and its code, from which a graph is built."""

from __future__ import annotations

import hashlib
import inspect
import json
import re
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from dataflow_core import nodes, sources
from dataflow_core.definition import spec
from dataflow_core.definition.code import Code
from dataflow_core.definition.factories import make, modules_used
from dataflow_core.definition.importer import Package
from dataflow_core.definition.overrides import overridden
from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import SYSTEM_PACKAGE, DataFlowError, choices, listing, user_code_location
from dataflow_core.graph.config import Config, ConfigUsage, flatten
from dataflow_core.graph.graph import Graph
from dataflow_core.graph.source import Reader, paths_relative_to


@dataclass(frozen=True)
class Definition:
    """`path` is where `system.yaml` stands today. `label` names a registered version."""

    path: Path
    content: Mapping[str, Any]
    code: Code
    label: str = ""

    @classmethod
    def load(cls, path: str | Path, overrides: Mapping[str, Any] | None = None) -> Definition:
        file = spec.system_file(path)
        return cls._of(file, overridden(spec.read_content(file), overrides or {}), str(file))

    @classmethod
    def _of(cls, file: Path, content: dict[str, Any], origin: str) -> Definition:
        builder = spec.validate(content, origin).builder
        return cls(file, content, Code.gather(builder, file.parent, modules_used(content)))

    def changed(self, overrides: Mapping[str, Any]) -> Definition:
        if not overrides:
            return self
        origin = f"{self.path} with {dict(overrides)}"
        return self._of(self.path, overridden(self.content, overrides), origin)

    def made(self, section: Mapping[str, Any], path: str) -> Any:
        """The object that a section with `use:` stands for."""
        above, _, key = path.rpartition(".")
        return Config({key: section}, above, ConfigUsage(partial(make, Package(self.code))))[key]

    @cached_property
    def spec(self) -> spec.Spec:
        return spec.validate(dict(self.content), self.label or str(self.path))

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def settings(self) -> dict[str, Any]:
        """The keys that decide what is computed, by their whole paths."""
        outputs = self.spec.production.outputs
        chosen = {} if outputs is None else {"production.outputs": outputs}
        return flatten(self.spec.dag, "dag.") | chosen

    @property
    def config_fingerprint(self) -> str:
        return _digest(sorted(self.settings.items()))

    @property
    def code_fingerprint(self) -> str:
        return _digest([self.code.module, self.code.function, self.code.files])

    def build(self, strict: bool = False) -> Dag:
        """If `strict`, a key that the builder does not read is refused."""
        package = Package(self.code, self.label)
        config = Config(self.spec.dag, "dag", ConfigUsage(partial(make, package)))
        try:
            with paths_relative_to(self.path.parent):
                dag = self._builder(package)(config)
            if strict and isinstance(dag, Dag):
                config.refuse_unused()
        except (Exception, SystemExit) as error:
            package.forget()
            reason = error if isinstance(error, DataFlowError) else _with_hint(error, self.settings)
            raise DataFlowError(
                f"In {user_code_location(error) or self.spec.builder}: {reason}"
            ) from error
        if not isinstance(dag, Dag):
            package.forget()
            raise DataFlowError(
                f"The builder {self.spec.builder} returned {type(dag).__name__}. Return the Dag."
            )
        weakref.finalize(graph_of(dag), package.forget)
        return dag

    def outputs(self, graph: Graph) -> list[str]:
        """The streams that production publishes."""
        chosen = self.spec.production.outputs
        if chosen is None:
            return graph.final_streams()
        streams = graph.streams_named(chosen)
        if sinks := [name for name in streams if graph.producers[name].is_sink]:
            raise DataFlowError(f"production.outputs names the sink {sinks[0]!r}. Name its input.")
        return streams

    def plan(self, dag: Dag | None = None, readers: Mapping[str, Reader] | None = None) -> Plan:
        """What production publishes of its graph, which is built unless it is given."""
        graph = graph_of(dag or self.build())
        return Plan.open(graph, self.outputs(graph), readers)

    def _builder(self, package: Package) -> Any:
        members = vars(package.load(self.code.module))
        if not callable(members.get(self.code.function)):
            own = [
                name
                for name, member in members.items()
                if str(getattr(member, "__module__", "")).startswith(SYSTEM_PACKAGE)
            ]
            raise DataFlowError(
                f"There is no function {self.code.function!r}. "
                f"The module has: {choices(self.code.function, own)}"
            )
        return members[self.code.function]


def _with_hint(error: BaseException, keys: Iterable[str]) -> str:
    found = re.match(r"(\w+)\.__init__\(\) got an unexpected keyword argument '(\w+)'", str(error))
    classes = [c for m in (nodes, sources) for n in m.__all__ for c in getattr(m, n).__mro__]
    for known in (c for c in classes if found and c.__name__ == found[1]):
        assert found is not None
        offered = choices(found[2], inspect.signature(known).parameters)
        stated = [key for key in keys if key.endswith(f".{found[2]}")]
        where = f" (in the config: {listing(stated)})" if stated else ""
        return f"The node has no setting {found[2]!r}{where}. It has: {offered}"
    return f"{type(error).__name__}: {error}"


def load_system(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Dag:
    """Build the graph of a `system.yaml`, or of the folder that holds one. It is not fitted.

    Args:
        overrides: Values by the whole paths of their keys, as in `{"dag.smooth.window": 12}`.
    """
    return Definition.load(path, overrides).build(strict=True)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()[:16]
