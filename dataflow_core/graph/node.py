"""The contract between a node and the engine."""

from __future__ import annotations

import inspect
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import pandas as pd

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.data.block import Block, Entities, all_entities
from dataflow_core.graph.data.frames import from_frame, lent_frame
from dataflow_core.kernels.formula import Series
from dataflow_core.redaction import redact
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

# A stream's fields as formulas.
Traced: TypeAlias = Mapping[str, Series]


@dataclass(frozen=True)
class Call:
    """One piece of work for a node: the bars wanted, and inputs that include their warm-up."""

    node_id: str
    grid: Grid
    span: Span
    inputs: tuple[Block, ...]
    input_names: tuple[str | None, ...]
    # Sees each frame handed to a user's code, so that `check` can tell if it was written to.
    watch: Callable[[pd.DataFrame], None] | None = None

    def frames(self) -> list[pd.DataFrame]:
        frames = [lent_frame(block) for block in self.inputs]
        if self.watch:
            for frame in frames:
                self.watch(frame)
        return frames


@dataclass(frozen=True)
class Ports:
    """The inputs that a node takes: named ones, of which some are required, and maybe more."""

    names: tuple[str, ...]
    required: int
    more: bool = False
    more_by_name: bool = False

    @classmethod
    def of(cls, method: Callable[..., object]) -> Ports:
        parameters = inspect.signature(method).parameters.values()
        named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        return cls(
            names=tuple(p.name for p in named),
            required=sum(p.default is p.empty for p in named),
            more=any(p.kind is p.VAR_POSITIONAL for p in parameters),
        )

    def take(self, frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
        return frames if self.more else frames[: len(self.names)]


@dataclass(frozen=True)
class Forecast:
    """An output field looks `horizon` bars ahead, to `field` of input number `input`.

    `field` is None where the output is not on that field's scale, like a probability.
    """

    input: int
    field: str | None
    horizon: int


class Node:
    """A step of a graph. Subclass it for a step that learns; use `@node` for a plain function.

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
    """

    window: int = 1
    per_entity: bool = False
    per_field: bool = False
    outputs: Sequence[str] = ()

    # The names of the attributes that `fit` set; None until then.
    _learned: frozenset[str] | None = None
    _is_builtin: ClassVar[bool] = False
    _changes_grid: ClassVar[bool] = False
    # Its bars aggregate others, so the last may be unfinished where the data ends.
    _aggregates: ClassVar[bool] = False
    # It learns a field of its last input.
    _has_target: ClassVar[bool] = False

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={_brief(value)}" for name, value in self._settings().items())
        settings = redact(settings).replace("path_or_frame=", "")
        return f"{self._title}({settings})"

    @property
    def _title(self) -> str:
        return type(self).__name__

    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments that differ from their defaults."""
        parameters = inspect.signature(type(self).__init__).parameters
        return {
            name: value
            for name, parameter in parameters.items()
            if name in vars(self) and name not in (self._learned or ())
            for value in [vars(self)[name]]
            if not (type(value) is type(parameter.default) and value == parameter.default)
        }

    @property
    def _stateful(self) -> bool:
        return hasattr(self, "fit")

    def _state(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in sorted(self._learned or ())}

    def _restore(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state)
        self._learned = frozenset(state)

    def _method(self, name: str) -> Callable[..., Any]:
        method: Callable[..., Any] | None = getattr(self, name, None)
        if method is None:
            raise DataFlowError(f"{self._title} has no {name} method. Add `def {name}(self, x)`.")
        return method

    def _ports(self) -> Ports:
        # As in scikit-learn, fit may take a target that predict does not.
        methods = ["predict", "fit"] if self._stateful else ["predict"]
        return max((Ports.of(self._method(name)) for name in methods), key=lambda p: p.required)

    def _grid(self, grids: Sequence[Grid]) -> Grid:
        """The output's grid, given the inputs'."""
        for other in grids[1:]:
            if not grids[0].has_bars_of(other):
                raise DataFlowError(
                    f"Its inputs are on different grids: {grids[0]} and {other}. "
                    "Bring them onto one with nodes.Resample or nodes.AsOfJoin."
                )
        return grids[0]

    def _needs(self, span: Span, grid: Grid, input_grids: Sequence[Grid]) -> list[Span]:
        """The bars of each input that the output's `span` depends on."""
        return [Span(span.start - self.window + 1, span.stop)] * len(input_grids)

    def _entities(self, inputs: Sequence[Entities]) -> Entities:
        """The entities that a per-entity node works on."""
        return all_entities(inputs)

    def _forecasts(self) -> Mapping[str, Forecast]:
        return {}

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        """Its output as formulas, if it has such. It has run before, so its inputs fit."""
        return None

    def _learn(self, call: Call) -> None:
        fit = self._method("fit")
        fit(*Ports.of(fit).take(call.frames()))

    def _compute(self, call: Call) -> tuple[Block, ...]:
        """One block per output, on exactly the bars of `call.span`."""
        result = self._evaluate(call)
        like = next((b for b in call.inputs if b.entities is not None), call.inputs[0])
        results = _in_port_order(result, self.outputs) if self.outputs else [result]
        names = self.outputs or [call.node_id.rpartition("/")[2]]
        return tuple(
            from_frame(frame, like, name).over(call.span)
            for frame, name in zip(results, names, strict=True)
        )

    def _evaluate(self, call: Call) -> object:
        predict = self._method("predict")
        return predict(*Ports.of(predict).take(call.frames()))


class Builtin(Node):
    """A node of the library. It works on arrays, and its bits never depend on the tile."""

    _is_builtin = True
    _inputs: ClassVar[Ports] = Ports(("x",), 1)

    @property
    def _stateful(self) -> bool:
        return type(self)._learn is not Node._learn

    def _ports(self) -> Ports:
        return self._inputs

    def _compute(self, call: Call) -> tuple[Block, ...]:
        return (self._apply(call),)

    def _apply(self, call: Call) -> Block:
        raise NotImplementedError


def whole_number(value: object, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataFlowError(f"{what} is {value!r}, but must be a whole number, {least} or more.")
    return int(value)


def _in_port_order(result: object, ports: Sequence[str]) -> list[object]:
    if isinstance(result, Mapping) and set(result) == set(ports):
        return [result[port] for port in ports]
    if isinstance(result, tuple | list) and len(result) == len(ports):
        return list(result)
    got = f"the keys {listing(result)}" if isinstance(result, Mapping) else type(result).__name__
    raise DataFlowError(
        f"It declares the outputs {listing(ports)}, but returned {got}. "
        "Return a dict with those keys, or a tuple in that order."
    )


def _brief(value: object) -> str:
    if isinstance(value, pd.DataFrame | pd.Series):
        return f"<{type(value).__name__}>"
    text = " ".join(re.sub(r" at 0x[0-9a-f]+", "", repr(value)).split())
    return text if len(text) <= 80 else f"{text[:77]}..."
