"""Nodes that pick, name and gather fields. Values pass through unchanged, missing ones too."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call, Ports
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array
from dataflow_core.graph.node import Builtin, Traced


def field_names(fields: str | Sequence[str], what: str) -> list[str]:
    names = [fields] if isinstance(fields, str) else list(fields)
    if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
        raise DataFlowError(f"{what} is {fields!r}, but must name one or more fields, each once.")
    return names


def gather(named_fields: Sequence[tuple[str, Array]], repair: str) -> dict[str, Array]:
    fields: dict[str, Array] = {}
    for name, array in named_fields:
        if name in fields:
            raise DataFlowError(f"Its output would have the field {name!r} twice. {repair}")
        fields[name] = array
    return fields


class Select(Builtin):
    """The named fields, in this order."""

    per_entity = True

    def __init__(self, fields: str | Sequence[str]) -> None:
        self.fields = field_names(fields, "Select's fields")

    def _apply(self, call: Call) -> Block:
        return call.inputs[0].select(self.fields)

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {name: inputs[0][name] for name in self.fields}


class Join(Builtin):
    """The fields of several streams on one grid, side by side.

    An input given by name has that name put before its fields: with
    `dag.add("both", Join(), "weather", mean="smooth")` they are `temp` and `mean_temp`.
    An entity that an input lacks is missing there, and an input without entities serves all.
    """

    per_entity = True
    _inputs = Ports((), 0, more=True, more_by_name=True)

    def _apply(self, call: Call) -> Block:
        entities = self._entities([block.entities for block in call.inputs])
        named_fields = [
            (f"{prefix}_{name}" if prefix else name, array)
            for prefix, block in zip(call.input_names, call.inputs, strict=True)
            for name, array in block.for_entities(entities).fields.items()
        ]
        repair = "Name the inputs, as in dag.add(id, Join(), fast='a', slow='b')."
        return Block(call.grid, call.span, entities, gather(named_fields, repair))

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        pairs = zip(names, inputs, strict=True)
        return {f"{p}_{name}" if p else name: x for p, one in pairs for name, x in one.items()}


class Rename(Builtin):
    """The same fields under other names: by a mapping from old to new, or a `prefix` for all."""

    per_entity = True

    def __init__(self, names: Mapping[str, str] | None = None, prefix: str = "") -> None:
        self.names, self.prefix = dict(names or {}), prefix

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        x.select(self.names)
        named = [(f"{self.prefix}{self.names.get(f, f)}", array) for f, array in x.fields.items()]
        return x.with_fields(gather(named, "Give each field its own name."))

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {f"{self.prefix}{self.names.get(f, f)}": x for f, x in inputs[0].items()}


class Split(Builtin):
    """One output for each group of fields.

    After `dag.add("parts", Split(prices=["bid", "ask"], sizes="volume"), "quotes")`, nodes read
    `"parts.prices"` and `"parts.sizes"`.
    """

    per_entity = True

    def __init__(self, **groups: str | Sequence[str]) -> None:
        if not groups:
            raise DataFlowError("Split needs its outputs, as in Split(prices=['bid', 'ask']).")
        self.groups = {name: field_names(fields, name) for name, fields in groups.items()}
        self.outputs = tuple(groups)

    def _settings(self) -> dict[str, Any]:
        return dict(self.groups)

    def _compute(self, call: Call) -> tuple[Block, ...]:
        return tuple(call.inputs[0].select(fields) for fields in self.groups.values())
