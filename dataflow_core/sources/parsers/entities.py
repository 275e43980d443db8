"""These functions read entities' names from a source's arguments and from a table's columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Entities, Entity, require_one_spelling, sorted_entities
from dataflow_core.graph.data.frames import entity_names
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.moments import Ints


def parse_entity_list(names: Sequence[str | int]) -> tuple[Entity, ...]:
    """Check a source's `entities=`, and return each name once, in the order given."""
    if isinstance(names, str) or not len(names):
        raise DataFlowError(f"entities is {names!r}, but must list one or more names.")
    return tuple(dict.fromkeys(entity_names(names)))


def factorize_entities(column: pd.Series, origin: Origin) -> tuple[Ints, tuple[Entity, ...]]:
    """Return each row's index into the column's names, and those names. Raise if one is empty."""
    codes, names = pd.factorize(column)
    entities = entity_names(names)
    # The extra "" is what the code -1, of a missing cell, indexes.
    nameless = (codes < 0) | np.array([name == "" for name in (*entities, "")])[codes]
    if nameless.any():
        raise origin.error(f"column {column.name!r} is empty. Fill it in.", int(nameless.argmax()))
    require_one_spelling(entities)
    return codes, entities


def join_entity_columns(parts: Sequence[pd.Series], origin: Origin) -> pd.Series:
    """Join several columns into one, with names such as `Leeds|tea`."""
    texts = []
    for column in parts:
        codes, names = factorize_entities(column, origin)
        for code, name in enumerate(names):
            if "|" in str(name):
                raise origin.error(
                    f"{name!r} in column {column.name!r} has a |, which joins the columns of "
                    "entity=. Rename it.",
                    int((codes == code).argmax()),
                )
        texts.append(pd.Series(pd.array([*map(str, names)], "str")[codes], column.index))
    return texts[0].str.cat(texts[1:], sep="|")


def encode_entities(
    column: pd.Series, origin: Origin, entities: Entities = None
) -> tuple[Ints, tuple[Entity, ...]]:
    """Return each row's index into `entities`, or -1 if it is of none of them, and the entities.

    By default they are the column's own, sorted.
    """
    codes, names = factorize_entities(column, origin)
    entities = sorted_entities(set(names)) if entities is None else entities
    index_of = {str(entity): index for index, entity in enumerate(entities)}
    return np.array([index_of.get(str(name), -1) for name in names], np.int64)[codes], entities
