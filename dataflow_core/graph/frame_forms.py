"""Call a user's function with its frames in the form that it asked for: wide, by entity or long.

Whatever the form, the result comes back wide, with columns (field, entity).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block, Entity, all_entities
from dataflow_core.graph.data.integers import protect_from_pandas

Form: TypeAlias = Literal["wide", "entity", "long"]
FrameFunction: TypeAlias = Callable[[Sequence[pd.DataFrame]], Any]


def _call_wide(function: FrameFunction, call: Call) -> Any:
    """Call the function once, on frames with columns (field, entity)."""
    return function(call.frames())


def _call_by_entity(function: FrameFunction, call: Call) -> Any:
    """Call the function once for each entity, on frames with a column for each field."""
    entities = all_entities(block.entities for block in call.inputs)
    if entities is None:
        return _call_wide(function, call)
    results = {}
    for entity in entities:
        inputs = tuple(_single_entity(block, entity) for block in call.inputs)
        results[entity] = function(replace(call, inputs=inputs).frames())

    def side_by_side(parts: Sequence[Any]) -> pd.DataFrame:
        frames = [_as_frame(part, call) for part in parts]
        if not all(frame.index.equals(frames[0].index) for frame in frames):
            frames = [protect_from_pandas(frame) for frame in frames]
        return pd.concat(frames, axis=1, keys=entities, sort=False).swaplevel(axis=1)

    return _combine_each_output(list(results.values()), side_by_side)


def _call_long(function: FrameFunction, call: Call) -> Any:
    """Call the function once, on frames indexed by (time, entity) with a column for each field."""
    if all(block.entities is None for block in call.inputs):
        return _call_wide(function, call)
    # `watch` must see the long frames that the function gets, and not the wide ones.
    wide_frames = replace(call, watch=None).frames()
    frames = [wide.stack("entity") if wide.columns.nlevels > 1 else wide for wide in wide_frames]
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
        return protect_from_pandas(frame).unstack("entity")

    return _combine_each_output([function(frames)], widen)


def _single_entity(block: Block, entity: Entity) -> Block:
    """Return one entity's values as a block without entities."""
    return replace(block.for_entities((entity,)), entities=None)


def _as_frame(result: object, call: Call) -> pd.DataFrame:
    """Return a function's result as a frame. A Series without a name takes the node's."""
    if isinstance(result, pd.Series):
        named = isinstance(result.name, str)
        return result.to_frame(result.name if named else call.node_id.rpartition("/")[2])
    if not isinstance(result, pd.DataFrame):
        raise DataFlowError(f"It returned {type(result).__name__}. Return a DataFrame or a Series.")
    return result


def _combine_each_output(
    results: Sequence[Any], combine: Callable[[Sequence[Any]], pd.DataFrame]
) -> Any:
    """Combine the results of several calls, separately for each output if there are several."""
    first = results[0]
    if isinstance(first, Mapping):
        return {port: combine([result[port] for result in results]) for port in first}
    if isinstance(first, tuple | list):
        return [combine(parts) for parts in zip(*results, strict=True)]
    return combine(results)


# For each `form=` of `@node`, the function that calls a user's function in that form.
FORMS: dict[str, Callable[[FrameFunction, Call], Any]] = {
    "wide": _call_wide,
    "entity": _call_by_entity,
    "long": _call_long,
}
