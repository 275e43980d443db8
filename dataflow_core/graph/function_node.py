"""The `@node` decorator, which makes a node of a plain pandas function."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, overload

import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing, require_whole_number
from dataflow_core.graph.call import Call, Ports
from dataflow_core.graph.frame_forms import FORMS, Form
from dataflow_core.graph.node import Dependencies, Node

# A window, or a function that computes it from the node's settings.
Window: TypeAlias = int | Callable[..., int]
# Files and versions, or a function that gives them from the node's settings at each run.
DependsOn: TypeAlias = Dependencies | Callable[..., Dependencies] | None
# What `@node` turns a function into. Called with settings, it builds the node.
NodeFactory: TypeAlias = Callable[..., Node]


@dataclass(frozen=True)
class _Declaration:
    """A decorated function, with the arguments that `@node` was given."""

    function: Callable[..., Any]
    window: Window
    per_entity: bool
    per_field: bool
    outputs: tuple[str, ...]
    form: Form
    depends_on: DependsOn = None

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.function).parameters


class FunctionNode(Node):
    """The node that calling a `@node` function builds: the function with its settings.

    Its inputs are the parameters that have neither a default nor a setting.
    """

    _not_in_cache_key = frozenset({"_declaration"})

    def __init__(self, declaration: _Declaration, settings: Mapping[str, Any]) -> None:
        self._declaration = declaration
        self._given = dict(settings)
        parameters = declaration.parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            self._require_known_settings([p.name for p in named])
        unbound = [p for p in named if p.default is p.empty and p.name not in settings]
        if unset := [p.name for p in unbound if p.kind is p.KEYWORD_ONLY]:
            raise DataFlowError(f"{declaration.name}() needs a value for: {listing(unset)}.")
        more = any(p.kind is p.VAR_POSITIONAL for p in parameters)
        self._inputs = Ports(tuple(p.name for p in unbound), len(unbound), more)
        self._defaults = {p.name: p.default for p in named if p.default is not p.empty}
        self._positional = tuple(p.name for p in named if p.kind is not p.KEYWORD_ONLY)
        what = f"The window of {self._title}()"
        self.window = require_whole_number(self._apply_to_settings(declaration.window, what), what)
        self.per_entity = declaration.per_entity or declaration.form == "entity"
        self.per_field = declaration.per_field
        self.outputs = declaration.outputs

    def _require_known_settings(self, names: list[str]) -> None:
        """Raise if a setting is not one of these parameter names."""
        for name in self._given:
            if name not in names:
                raise DataFlowError(
                    f"{self._title}() has no parameter {name!r}. It has: {choices(name, names)}"
                )

    def _apply_to_settings(self, declared: Any, what: str) -> Any:
        """Return what `@node` was given or, if that is a function, its result for the settings."""
        if not callable(declared):
            return declared
        settings, wanted = self._defaults | self._given, inspect.signature(declared).parameters
        if unset := [n for n, p in wanted.items() if n not in settings and p.default is p.empty]:
            raise DataFlowError(
                f"{what} depends on {listing(unset)}, which has no value. "
                f"Write {self._title}({unset[0]}=...)."
            )
        return declared(**{name: settings[name] for name in wanted if name in settings})

    def _dependencies(self) -> Dependencies | None:
        declared = self._declaration.depends_on if self.depends_on is None else self.depends_on
        dependencies: Dependencies | None = self._apply_to_settings(declared, "Its depends_on")
        return dependencies

    @property
    def _title(self) -> str:
        return self._declaration.name

    def _code_for_cache_key(self) -> object:
        return type(self), self._declaration

    def _settings(self) -> dict[str, Any]:
        return dict(self._given)

    def _ports(self) -> Ports:
        return self._inputs

    def _evaluate(self, call: Call) -> object:
        return FORMS[self._declaration.form](self._invoke, call)

    def _invoke(self, frames: Sequence[pd.DataFrame]) -> object:
        """Call the user's function with the frames as its inputs, and its settings for the rest."""
        names = self._inputs.names
        arguments = self._defaults | self._given | dict(zip(names, frames, strict=False))
        leading = [arguments.pop(name) for name in self._positional]
        return self._declaration.function(*leading, *frames[len(names) :], **arguments)


@overload
def node(function: Callable[..., Any], /) -> NodeFactory: ...
@overload
def node(
    *,
    window: Window = 1,
    per_entity: bool = False,
    per_field: bool = False,
    outputs: Sequence[str] = (),
    form: Literal["wide", "entity", "long"] = "wide",
    depends_on: DependsOn = None,
) -> Callable[[Callable[..., Any]], NodeFactory]: ...
def node(
    function: Callable[..., Any] | None = None,
    /,
    *,
    window: Window = 1,
    per_entity: bool = False,
    per_field: bool = False,
    outputs: Sequence[str] = (),
    form: Form = "wide",
    depends_on: DependsOn = None,
) -> Any:
    """Declare a pandas function of one or more frames as a node.

    >>> @node(window=lambda lag: lag + 1)
    ... def change(x, lag=24):
    ...     return x - x.shift(lag)
    >>> change(lag=3), change(lag=3).window
    (change(lag=3), 4)

    Args:
        window: The number of input rows that the last output row needs, or a function that
            computes it from the node's settings.
        per_entity: Each entity's output depends on that entity alone.
        per_field: Each field's output keeps its name and depends on that field alone.
        outputs: Names for several outputs. The function then returns a dict or a tuple.
        form: What the function gets. "wide": columns (field, entity). "entity": one entity's
            fields, once per entity. "long": an index of (time, entity) and a column per field.
        depends_on: All that the function reads besides its inputs, so that it can be cached: a
            path, a dict of versions such as `{"prices": 3}`, or a list of these. A function that
            returns them is called at each run, with the node's settings that it names.
    """
    if form not in FORMS:
        raise DataFlowError(f"form is {form!r}, but must be one of: {choices(form, FORMS)}")

    def declare(function: Callable[..., Any]) -> NodeFactory:
        if not callable(function):
            raise DataFlowError(f"@node takes keywords only. Write @node(window={function!r}).")
        names = (outputs,) if isinstance(outputs, str) else tuple(outputs)
        declaration = _Declaration(function, window, per_entity, per_field, names, form, depends_on)

        @functools.wraps(function)
        def build(*frames: object, **settings: Any) -> Node:
            if frames:
                raise DataFlowError(
                    f"{declaration.name}() builds a node and takes settings by keyword only. Its "
                    f"inputs are named in the graph: dag.add(id, {declaration.name}(), input)."
                )
            return FunctionNode(declaration, settings)

        return build

    return declare if function is None else declare(function)
