"""Nodes that select, rename, join and split fields. No value changes, not even a missing one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call, ForecastEffect, Ports
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array
from dataflow_core.graph.node import Builtin, Traced


def parse_field_names(fields: str | Sequence[str], what: str) -> list[str]:
    """Return an argument that names one or more fields as a list, or raise if it is invalid.

    `what` names the argument in the error.
    """
    names = [fields] if isinstance(fields, str) else list(fields)
    if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
        raise DataFlowError(f"{what} is {fields!r}, but must name one or more fields, each once.")
    return names


def collect_fields(named_fields: Sequence[tuple[str, Array]], repair: str) -> dict[str, Array]:
    """Return (name, array) pairs as a dict. If a name repeats, raise with the advice `repair`."""
    fields: dict[str, Array] = {}
    for name, array in named_fields:
        if name in fields:
            raise DataFlowError(f"Its output would have the field {name!r} twice. {repair}")
        fields[name] = array
    return fields


class Select(Builtin):
    """Keep only the named fields, in the order given."""

    per_entity = True

    def __init__(self, fields: str | Sequence[str]) -> None:
        self.fields = parse_field_names(fields, "Select's fields")

    def _effect_on_forecasts(self) -> ForecastEffect:
        return "keeps"

    def _output_field(self, field: str, keyword: str | None, output: int) -> str | None:
        return field if field in self.fields else None

    def _apply(self, call: Call) -> Block:
        return call.inputs[0].select(self.fields)

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {name: inputs[0][name] for name in self.fields}


class Join(Builtin):
    """Put the fields of several streams on one grid side by side.

    An input given by name has that name put before its fields: with
    `dag.add("both", Join(), "weather", mean="smooth")` they are `temp` and `mean_temp`. An entity
    that an input lacks is missing there, and an input without entities serves all.
    """

    per_entity = True
    _inputs = Ports((), 0, more=True, more_by_name=True)

    def _effect_on_forecasts(self) -> ForecastEffect:
        return "keeps"

    def _output_field(self, field: str, keyword: str | None, output: int) -> str | None:
        return f"{keyword}_{field}" if keyword else field

    def _apply(self, call: Call) -> Block:
        entities = self._entities([block.entities for block in call.inputs])
        named_fields = [
            (f"{prefix}_{name}" if prefix else name, array)
            for prefix, block in zip(call.input_names, call.inputs, strict=True)
            for name, array in block.for_entities(entities).fields.items()
        ]
        repair = "Name the inputs, as in dag.add(id, Join(), fast='a', slow='b')."
        return Block(call.grid, call.span, entities, collect_fields(named_fields, repair))

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {
            f"{prefix}_{name}" if prefix else name: series
            for prefix, stream in zip(names, inputs, strict=True)
            for name, series in stream.items()
        }


class Rename(Builtin):
    """Rename fields, by a mapping from old names to new, or with a `prefix` for all."""

    per_entity = True

    def __init__(self, names: Mapping[str, str] | None = None, prefix: str = "") -> None:
        self.names, self.prefix = dict(names or {}), prefix
        if None in (prefix, *self.names.values()):
            raise DataFlowError("Rename takes text, not None. To drop fields, use nodes.Select.")

    def _effect_on_forecasts(self) -> ForecastEffect:
        return "keeps"

    def _output_field(self, field: str, keyword: str | None, output: int) -> str | None:
        return self._new_name(field)

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        x.select(self.names)  # Raises if a field to rename is absent.
        renamed = [(self._new_name(name), array) for name, array in x.fields.items()]
        return x.with_fields(collect_fields(renamed, "Give each field its own name."))

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {self._new_name(name): series for name, series in inputs[0].items()}

    def _new_name(self, name: str) -> str:
        return f"{self.prefix}{self.names.get(name, name)}"


class Split(Builtin):
    """Split a stream into several outputs, one for each named group of fields.

    After `dag.add("parts", Split(prices=["bid", "ask"], sizes="volume"), "quotes")`, nodes read
    `"parts.prices"` and `"parts.sizes"`.
    """

    per_entity = True

    def __init__(self, **groups: str | Sequence[str]) -> None:
        if not groups:
            raise DataFlowError("Split needs its outputs, as in Split(prices=['bid', 'ask']).")
        self.groups = {name: parse_field_names(fields, name) for name, fields in groups.items()}
        self.outputs = tuple(groups)

    def _settings(self) -> dict[str, Any]:
        return dict(self.groups)

    def _effect_on_forecasts(self) -> ForecastEffect:
        return "keeps"

    def _output_field(self, field: str, keyword: str | None, output: int) -> str | None:
        return field if field in self.groups[self.outputs[output]] else None

    def _compute(self, call: Call) -> tuple[Block, ...]:
        return tuple(call.inputs[0].select(fields) for fields in self.groups.values())
