"""The shapes in which a user's function can get its frames. Each gives a wide result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block, Entity, all_entities

Form: TypeAlias = Literal["wide", "entity", "long"]
Function: TypeAlias = Callable[[Sequence[pd.DataFrame]], Any]


def _wide(function: Function, call: Call) -> Any:
    return function(call.frames())


def _by_entity(function: Function, call: Call) -> Any:
    entities = all_entities(block.entities for block in call.inputs)
    if entities is None:
        return _wide(function, call)
    results = {}
    for entity in entities:
        inputs = tuple(_only(block, entity) for block in call.inputs)
        results[entity] = function(replace(call, inputs=inputs).frames())

    def side_by_side(parts: Sequence[Any]) -> pd.DataFrame:
        frames = [_as_frame(part, call) for part in parts]
        return pd.concat(frames, axis=1, keys=entities, sort=False).swaplevel(axis=1)

    return _each_output(list(results.values()), side_by_side)


def _long(function: Function, call: Call) -> Any:
    if all(block.entities is None for block in call.inputs):
        return _wide(function, call)
    frames = [f.stack("entity") if f.columns.nlevels > 1 else f for f in _unwatched(call)]
    if call.watch:
        for frame in frames:
            call.watch(frame)

    def widen(parts: Sequence[Any]) -> pd.DataFrame:
        frame = _as_frame(parts[0], call)
        if set(frame.index.names) != {"time", "entity"} or frame.index.has_duplicates:
            raise DataFlowError(
                "It returned a frame that is not indexed by (time, entity), once each. Keep the "
                "input's index; after groupby, use transform or group_keys=False."
            )
        return frame.unstack("entity")

    return _each_output([function(frames)], widen)


def _unwatched(call: Call) -> list[pd.DataFrame]:
    return replace(call, watch=None).frames()


def _only(block: Block, entity: Entity) -> Block:
    return replace(block.for_entities((entity,)), entities=None)


def _as_frame(result: object, call: Call) -> pd.DataFrame:
    if isinstance(result, pd.Series):
        named = isinstance(result.name, str)
        return result.to_frame(result.name if named else call.node_id.rpartition("/")[2])
    if not isinstance(result, pd.DataFrame):
        raise DataFlowError(f"It returned {type(result).__name__}. Return a DataFrame or a Series.")
    return result


def _each_output(results: Sequence[Any], combine: Callable[[Sequence[Any]], pd.DataFrame]) -> Any:
    first = results[0]
    if isinstance(first, Mapping):
        return {port: combine([result[port] for result in results]) for port in first}
    if isinstance(first, tuple | list):
        return [combine(parts) for parts in zip(*results, strict=True)]
    return combine(results)


FORMS: dict[str, Callable[[Function, Call], Any]] = {
    "wide": _wide,
    "entity": _by_entity,
    "long": _long,
}
