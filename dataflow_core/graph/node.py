"""The contract between a node and the engine.

`Node` is the base of every node. Its members with a leading underscore are hooks, which built-in
nodes override; the underscore keeps them apart from the names in users' own subclasses. The rest
of DataFlow never calls a hook itself, but goes through `Step`.
"""

# ruff: noqa: SLF001 (`Step` calls the hooks that this file defines.)

from __future__ import annotations

import inspect
import os
import re
import types
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import pandas as pd

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.call import Call, Fallback, ForecastEffect, ForecastField, Ports
from dataflow_core.graph.data.block import Block, Entities, all_entities
from dataflow_core.graph.data.frames import from_frame
from dataflow_core.kernels.formula import Series
from dataflow_core.redaction import redact
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.issues import IssueGrid
from dataflow_core.timeline.span import Span

# A stream's fields as formulas, by name. See `Node._trace`.
Traced: TypeAlias = Mapping[str, Series]
_Dependency: TypeAlias = str | os.PathLike[str] | Mapping[str, object]
Dependencies: TypeAlias = _Dependency | Sequence[_Dependency]


class Node:
    """A computation in a graph. Subclass it for one that learns; use `@node` for a plain function.

    `predict` gets one frame per input and returns a frame with the same index. Each row may
    depend on the `window` input rows that end with it, and on nothing else. Whatever `fit`
    stores on the node is its state, which `Dag.save_state` keeps.

    >>> class Centre(Node):
    ...     per_entity = True
    ...
    ...     def fit(self, x):
    ...         self.mean_ = x.mean()
    ...
    ...     def predict(self, x):
    ...         return x - self.mean_[x.columns]

    Attributes:
        window: The number of input rows that the last output row needs.
        per_entity: Each entity's output depends on that entity alone.
        per_field: Each field's output keeps its name and depends on that field alone.
        outputs: Names for several outputs. `predict` then returns a dict or a tuple.
        depends_on: All that the node reads besides its inputs, so that it can be cached: a path, a
            dict of versions such as `{"prices": 3}`, or a list of these.
    """

    window: int = 1
    per_entity: bool = False
    per_field: bool = False
    outputs: Sequence[str] = ()
    depends_on: Dependencies | None = None

    # The names of the attributes that `fit` set; None until then.
    _learned: frozenset[str] | None = None
    # It is DataFlow's own, so the engine trusts what it declares and leaves its output unchecked.
    _is_builtin: ClassVar[bool] = False
    # `Source` and `Sink` set these two.
    _is_source: ClassVar[bool] = False
    _is_sink: ClassVar[bool] = False
    # An input may lie on another grid than its output. Override `_grid` and `_needs` with it.
    _changes_grid: ClassVar[bool] = False
    # Each output bar aggregates several input bars, so the last may be unfinished where the data
    # ends.
    _aggregates: bool = False
    # It takes the latest row of each input but the first, and so may pass others over.
    _joins_as_of: ClassVar[bool] = False
    # It learns to forecast a field of one input. Override `_forecasts` with it.
    _has_target: ClassVar[bool] = False
    # The index of that input.
    _target_input: ClassVar[int] = -1
    # The inputs, by name, of which its fit reads a window behind each bar. Only a window's last bar
    # is as it was at its own decision time, so a fit with an embargo gives both versions of these.
    _windowed_inputs: ClassVar[tuple[str, ...]] = ()
    # Attributes that are no settings, such as an open reader. A cache key leaves them out.
    _not_in_cache_key: ClassVar[frozenset[str]] = frozenset()

    def __repr__(self) -> str:
        settings = ", ".join(
            f"{name}={_short_repr(value)}" for name, value in self._settings().items()
        )
        settings = redact(settings).replace("path_or_frame=", "")
        return f"{self._title}({settings})"

    @property
    def _title(self) -> str:
        """The name by which reprs and messages call the node: by default, that of its class."""
        return type(self).__name__

    def _settings(self) -> dict[str, Any]:
        """Return the constructor's arguments that differ from their defaults.

        It finds those that are kept in attributes of the same names. Override it if yours are not.
        """
        settings, attributes = {}, _attributes_of(self)
        for name, parameter in inspect.signature(type(self).__init__).parameters.items():
            if name not in attributes or name in (self._learned or ()):
                continue
            value = attributes[name]
            if not (type(value) is type(parameter.default) and value == parameter.default):
                settings[name] = value
        return settings

    def _code_for_cache_key(self) -> object:
        """Return what holds the node's code: by default, its class."""
        return type(self)

    def _dependencies(self) -> Dependencies | None:
        """Return the files and versions that the node declares now, or None if it declares none."""
        return self.depends_on

    @property
    def _stateful(self) -> bool:
        """Whether the node must be fitted before it can predict."""
        return hasattr(self, "fit")

    def _state(self) -> dict[str, Any]:
        """Return what the node learned, by attribute name. It is empty before a fit."""
        attributes = _attributes_of(self)
        return {
            name: attributes[name] for name in sorted(attributes.keys() & (self._learned or ()))
        }

    def _restore(self, state: Mapping[str, Any]) -> None:
        """Set the attributes that `_state` returned, so that the node counts as fitted."""
        slots = _slots_of(type(self))
        for name, value in state.items():
            if name in slots:
                slots[name].__set__(self, value)
            else:
                vars(self)[name] = value
        self._learned = frozenset(state)

    def _method(self, name: str) -> Callable[..., Any]:
        """Return a user's `fit` or `predict` method, or raise an error that asks for it."""
        method: Callable[..., Any] | None = getattr(self, name, None)
        if method is None:
            raise DataFlowError(f"{self._title} has no {name} method. Add `def {name}(self, x)`.")
        return method

    def _ports(self) -> Ports:
        """Return the inputs that the node takes: by default, the parameters of its methods."""
        # As in scikit-learn, fit may take a target that predict does not.
        methods = ["predict", "fit"] if self._stateful else ["predict"]
        candidates = [Ports.from_signature(self._method(name)) for name in methods]
        return max(candidates, key=lambda ports: ports.required)

    def _grid(self, grids: Sequence[Grid]) -> Grid:
        """Return the output's grid, given the inputs', or raise if those do not fit together.

        By default all inputs must share one grid. It is also called while the graph is built, so
        it sees no data. A node that overrides it to allow other grids sets `_changes_grid`.
        """
        for other in grids[1:]:
            if not grids[0].has_bars_of(other):
                raise DataFlowError(
                    f"Its inputs are on different grids: {grids[0]} and {other}. "
                    "Bring them onto one with nodes.Resample or nodes.AsOfJoin."
                )
        return grids[0]

    def _needs(self, span: Span, grid: Grid, input_grids: Sequence[Grid]) -> list[Span]:
        """Return, for each input, the bars that the output's `span` depends on.

        By default that is `span` with `window - 1` bars of warm-up before it. `span` is on `grid`,
        and each result is on its input's grid. The blocks in `call.inputs` have exactly these bars.
        """
        return [Span(span.start - self.window + 1, span.stop)] * len(input_grids)

    def _entities(self, inputs: Sequence[Entities]) -> Entities:
        """Return the entities of a per-entity node's output, given those of its inputs.

        By default that is their union. The engine gives each input that has entities these, or a
        tile's share of them.
        """
        return all_entities(inputs)

    def _forecasts(self) -> Mapping[str, ForecastField]:
        """Return the target and horizon of each output field that is a forecast, by field name.

        Scoring uses them to pair each forecast with what then happened. By default there are none.
        """
        return {}

    def _features(self, call: Call) -> Sequence[Block]:
        """Return the fields of a fit's inputs from which the node learned to forecast."""
        return ()

    def _effect_on_forecasts(self) -> ForecastEffect:
        """Return what becomes of a forecast among the inputs' fields.

        With "keeps" it stays that forecast, and with "adjusts" too, though its unit may change.
        "sums" makes it a forecast of the same sums of the truth. With "ends" it is none any more.
        """
        return "ends" if self._is_builtin else "adjusts"

    def _output_field(self, field: str, keyword: str | None, output: int) -> str | None:
        """Return the name that an input's forecast has in the output with this index, or None.

        `keyword` is the one under which that input was given. By default the name stays.
        """
        return field

    def _fallbacks(self, call: Call) -> Iterable[Fallback]:
        """Return each way in which the fitted node falls back on a simpler method for this call."""
        return ()

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        """Return the output's fields as formulas of the inputs' fields, or None if it has none.

        This is optional. If every node has formulas, a stream compiles them into one fast program,
        so they must give the same bits as `_compute`. `names` has the keyword under which each
        input was given, or None. The node has run before, so its inputs need no checking.
        """
        return None

    def _learn(self, call: Call) -> None:
        """Fit the node on `call.inputs`, and keep what it learns in attributes.

        By default it calls the user's `fit`. A `Builtin` overrides it, which makes it stateful, and
        ends each learned attribute's name with an underscore, as in `coef_`.
        """
        fit = self._method("fit")
        fit(*Ports.from_signature(fit).take(call.frames()))

    def _compute(self, call: Call) -> tuple[Block, ...]:
        """Return one block for each output, on exactly the bars of `call.span`.

        By default it converts what `_evaluate` returns, and trims the warm-up. A `Builtin`
        overrides it only if it has several outputs, and else `_apply`.
        """
        result = self._evaluate(call)
        with_entities = (block for block in call.inputs if block.entities is not None)
        like = next(with_entities, call.inputs[0])
        results = _in_output_order(result, self.outputs) if self.outputs else [result]
        names = self.outputs or [call.node_id.rpartition("/")[2]]
        return tuple(
            from_frame(frame, like, name).over(call.span)
            for frame, name in zip(results, names, strict=True)
        )

    def _evaluate(self, call: Call) -> object:
        """Run the user's code on the inputs as frames, and return its result unchecked."""
        predict = self._method("predict")
        return predict(*Ports.from_signature(predict).take(call.frames()))


class Builtin(Node):
    """The base of the library's nodes, which work on arrays and give the same bits on any tile.

    A subclass sets `window`, `per_entity` and `per_field` as any node does, and overrides `_apply`.
    The other hooks are optional:

    - `_inputs`, if it takes anything but the one input `x`;
    - `_learn`, if it must be fitted, and `_has_target`, `_forecasts` and `_features` to forecast;
    - `_changes_grid`, `_grid` and `_needs`, if an input is on another grid than its output;
    - `_entities`, if its entities are not the union of its inputs';
    - `_effect_on_forecasts` and `_output_field`, if a forecast is still one after it;
    - `_fallbacks`, if a note must say where it makes do with a simpler method;
    - `_trace`, to let streams run it as a compiled formula.
    """

    _is_builtin = True
    # The inputs that it takes. Override `_ports` instead if they depend on its settings.
    _inputs: ClassVar[Ports] = Ports(("x",), 1)

    @property
    def _stateful(self) -> bool:
        return type(self)._learn is not Node._learn

    def _ports(self) -> Ports:
        return self._inputs

    def _compute(self, call: Call) -> tuple[Block, ...]:
        return (self._apply(call),)

    def _apply(self, call: Call) -> Block:
        """Return the output on exactly the bars of `call.span`, without the warm-up.

        The inputs' arrays are shared with other nodes, so never write to them. A bar's bits must
        not depend on where the span begins or ends.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Step:
    """A node at its place in a graph, and the engine's interface to that node.

    Attributes:
        inputs: The streams that it reads. A stream is named by its node's id, or `id.output` if
            that node has several outputs.
        input_names: The keyword under which each input was given, or None.
    """

    id: str
    node: Node
    inputs: tuple[str, ...] = ()
    input_names: tuple[str | None, ...] = ()

    @property
    def streams(self) -> tuple[str, ...]:
        """The names of the streams that it outputs."""
        return tuple(f"{self.id}.{port}" for port in self.node.outputs) or (self.id,)

    @property
    def title(self) -> str:
        """The name of the node's class or function."""
        return self.node._title

    @property
    def is_source(self) -> bool:
        """Whether the node is a `Source`."""
        return self.node._is_source

    @property
    def is_sink(self) -> bool:
        """Whether the node is a `Sink`."""
        return self.node._is_sink

    @property
    def is_builtin(self) -> bool:
        """Whether the node is DataFlow's own, so that its bits never depend on the tile."""
        return self.node._is_builtin

    @property
    def needs_fit(self) -> bool:
        """Whether the node must be fitted before it can predict."""
        return self.node._stateful

    @property
    def is_fitted(self) -> bool:
        """Whether the node has been fitted, or has loaded a fitted state."""
        return self.node._learned is not None

    @property
    def changes_grid(self) -> bool:
        """Whether the node's inputs may lie on another grid than its output."""
        return self.node._changes_grid

    @property
    def aggregates(self) -> bool:
        """Whether each output bar aggregates several input bars, as in `Resample`."""
        return self.node._aggregates

    @property
    def joins_as_of(self) -> bool:
        """Whether the node takes only the latest row of each input but the first."""
        return self.node._joins_as_of

    @property
    def has_target(self) -> bool:
        """Whether the node learns to forecast a field of one input."""
        return self.node._has_target

    @property
    def target_stream(self) -> str:
        """The input that holds the target, if the node has one."""
        return self.inputs[self.target_index]

    @property
    def target_index(self) -> int:
        """The position of that input."""
        return self.node._target_input % len(self.inputs)

    @property
    def windowed_streams(self) -> dict[str, str]:
        """The streams of `Node._windowed_inputs`, by those names."""
        streams = dict(zip(self.ports().names, self.inputs, strict=False))
        streams |= {n: s for n, s in zip(self.input_names, self.inputs, strict=True) if n}
        return {name: streams[name] for name in self.node._windowed_inputs if name in streams}

    @property
    def can_fall_back(self) -> bool:
        """Whether the node reports where it falls back on a simpler method."""
        return self.is_builtin and type(self.node)._fallbacks is not Node._fallbacks

    def fallbacks(self, call: Call) -> Iterable[Fallback]:
        """Return each way in which the node falls back for this call."""
        return self.node._fallbacks(call)

    def ports(self) -> Ports:
        """Return the inputs that the node takes."""
        return self.node._ports()

    def settings(self) -> dict[str, Any]:
        """Return the node's constructor arguments that differ from their defaults."""
        return self.node._settings()

    def code(self) -> object:
        """Return the class or function whose code the node runs, for a digest of it."""
        return self.node._code_for_cache_key()

    def methods(self, *names: str) -> list[object]:
        """Return the methods with these names of the node's class, and those that they override."""
        classes = type(self.node).__mro__
        return [vars(cls)[name] for cls in classes for name in names if name in vars(cls)]

    def dependencies(self) -> Dependencies | None:
        """Return the files and versions that the node declares now, or None if it declares none."""
        return self.node._dependencies()

    def attributes(self) -> dict[str, Any]:
        """Return all attributes that decide the node's output, except what it has learned."""
        left_out = {"_learned", *self.node._not_in_cache_key, *self.state()}
        return {n: value for n, value in _attributes_of(self.node).items() if n not in left_out}

    def forecasts(self) -> Mapping[str, ForecastField]:
        """Return the target and horizon of each output field that is a forecast."""
        return self.node._forecasts()

    def features(self, call: Call) -> Sequence[Block]:
        """Return the fields of a fit's inputs from which the node learned to forecast."""
        return self.node._features(call)

    def effect_on_forecasts(self) -> ForecastEffect:
        """Return what becomes of a forecast among the fields of the node's inputs."""
        return self.node._effect_on_forecasts()

    def output_field(self, field: str, keyword: str | None, output: int) -> str | None:
        """Return the name that an input's forecast has in one output, or None if it is dropped."""
        return self.node._output_field(field, keyword, output)

    def output_grid(self, input_grids: Sequence[Grid]) -> Grid:
        """Return the grid of the node's output, or raise if the inputs' grids do not fit."""
        if self.has_target and isinstance(grid := input_grids[self.target_index], IssueGrid):
            # Scores, the ledger and sinks would count its horizon in the bars of `grid.base`.
            raise DataFlowError(
                f"Its target has only the {grid}, where a forecast is issued, so a horizon could "
                "count issues or bars. Give it regular bars first, as nodes.Resample('1D', 'last') "
                "does."
            )
        return self.node._grid(input_grids)

    def input_spans(self, span: Span, grids: Mapping[str, Grid]) -> list[Span]:
        """Return the bars of each input that the output's `span` needs, warm-up included."""
        return self.node._needs(span, grids[self.streams[0]], [grids[n] for n in self.inputs])

    def entities(self, inputs: Sequence[Entities]) -> Entities:
        """Return the entities that a per-entity node works on, given those of its inputs."""
        return self.node._entities(inputs)

    def trace(self, inputs: Sequence[Traced]) -> Traced | None:
        """Return the node's output as formulas of its inputs, or None if it has no such form."""
        return self.node._trace(inputs, self.input_names)

    def compute(self, call: Call) -> tuple[Block, ...]:
        """Run the node, and return a block for each output on the bars of `call.span`."""
        return self.node._compute(call)

    def learn(self, call: Call) -> None:
        """Run the node's fit. The caller then names what it learned with `mark_fitted`."""
        self.node._learn(call)

    def mark_fitted(self, attributes: Iterable[str]) -> None:
        """Record that the node is fitted, and which of its attributes are its state."""
        self.node._learned = frozenset(attributes)

    def mark_unfitted(self) -> None:
        """Record that the node has no usable state."""
        self.node._learned = None

    def state(self) -> dict[str, Any]:
        """Return the attributes that the node learned, by name. It is empty before a fit."""
        return self.node._state()

    def restore(self, state: Mapping[str, Any]) -> None:
        """Give the node a state that `state` returned, so that it counts as fitted."""
        self.node._restore(state)


def _slots_of(cls: type) -> dict[str, types.MemberDescriptorType]:
    """Return a class's `__slots__`, such as `dataclass(slots=True)` makes, by name."""
    members = (m for base in cls.__mro__ if "__slots__" in vars(base) for m in vars(base).items())
    return {name: m for name, m in members if isinstance(m, types.MemberDescriptorType)}


def _attributes_of(node: Node) -> dict[str, Any]:
    """Return a node's attributes, with those in slots."""
    filled = {name: getattr(node, name) for name in _slots_of(type(node)) if hasattr(node, name)}
    return vars(node) | filled


def _in_output_order(result: object, ports: Sequence[str]) -> list[object]:
    """Return the dict or tuple that a node returned as a list, in the order of its outputs."""
    if isinstance(result, Mapping) and set(result) == set(ports):
        return [result[port] for port in ports]
    if isinstance(result, tuple | list) and len(result) == len(ports):
        return list(result)
    got = f"the keys {listing(result)}" if isinstance(result, Mapping) else type(result).__name__
    raise DataFlowError(
        f"It declares the outputs {listing(ports)}, but returned {got}. "
        "Return a dict with those keys, or a tuple in that order."
    )


def _short_repr(value: object) -> str:
    """Return a setting's repr on one short line, without memory addresses or a frame's values."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return f"<{type(value).__name__}>"
    text = " ".join(re.sub(r" at 0x[0-9a-f]+", "", repr(value)).split())
    return text if len(text) <= 80 else f"{text[:77]}..."
