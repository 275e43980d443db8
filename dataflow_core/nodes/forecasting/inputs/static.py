"""A `Forecaster`'s static features: a table with one row of attributes for each entity."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Entities, Entity
from dataflow_core.graph.source import resolve_path
from dataflow_core.nodes.forecasting.inputs.static_file import parse_numbers, read_file


def parse_static(static: Any) -> pd.DataFrame | str | None:
    """Return a user's table as a frame of its own, or the absolute path of its file."""
    if static is None or isinstance(static, str | os.PathLike):
        return static and resolve_path(os.fspath(static))
    if isinstance(static, Mapping):
        is_nested = all(isinstance(row, Mapping) for row in static.values())
        static = pd.DataFrame.from_dict(static, "index") if is_nested else pd.Series(static)
        static = static.rename_axis("entity")
    if isinstance(static, pd.Series):
        static = static.to_frame(static.name or "attribute")
    if not isinstance(static, pd.DataFrame):
        raise DataFlowError(
            f"static is a {type(static).__name__}. Give a DataFrame with a row for each entity, "
            "a dict by entity, or the path of a CSV or Parquet file."
        )
    return static.copy()


def read_static(static: pd.DataFrame | str, entities: Entities) -> pd.DataFrame:
    """Return the attributes as floats and text, indexed by each entity's name as text.

    The entities are in the index, or in the column that names most of them.
    """
    if entities is None:
        raise DataFlowError("static describes entities, but its target has none. Leave it out.")
    table = read_file(static) if isinstance(static, str) else static
    table = table.rename(columns=str)
    if table.columns.has_duplicates:
        raise DataFlowError(f"static repeats a column: {listing(table.columns)}.")
    key, names = _find_entities(table, entities)
    table = table.drop(columns=[] if key is None else key).set_axis(pd.Index(names.array))
    table = table[table.index.notna()]
    if len(repeated := table.index[table.index.duplicated()].unique()):
        raise DataFlowError(f"static has several rows for {listing(repeated)}. Keep one for each.")
    if table.columns.empty:
        raise DataFlowError("static names the entities, but has no column of attributes.")
    table = parse_numbers(table) if isinstance(static, str) else table
    return pd.DataFrame({name: _as_feature(table[name]) for name in table}, table.index)


def _find_entities(table: pd.DataFrame, entities: Sequence[Entity]) -> tuple[str | None, pd.Series]:
    """Return the column that names the entities, or None for the index, and each row's name.

    Numbered entities also turn up in a column such as a store's floors, so one without repeats
    is preferred. An index of integers without a name may only number the rows, so it counts half.
    """
    wanted, index = set(map(str, entities)), pd.Series(table.index.to_flat_index())
    names: dict[str | None, pd.Series] = {c: _name_rows(table[c], wanted) for c in table}
    is_doubtful = table.index.name is None and pd.api.types.is_integer_dtype(index)
    is_numbering = is_doubtful and set(index) == set(range(len(index)))
    if not is_numbering or set(_name_rows(index, wanted)) == wanted:
        own = {None: _name_rows(index, wanted)}
        names = names | own if is_doubtful else own | names

    def rank(key: str | None) -> tuple[bool, float]:
        found = len(wanted.intersection(names[key])) / (2 if key is None and is_doubtful else 1)
        return found > 0 and names[key].dropna().is_unique, found

    key = max(names, key=rank, default=None)
    if not names or not rank(key)[1]:
        raise DataFlowError(
            f"Neither the index nor a column of static names an entity, such as {entities[0]!r}. "
            f"Its columns are: {listing(table.columns)}."
        )
    return key, names[key]


def _name_rows(column: pd.Series, wanted: set[str]) -> pd.Series:
    """Return a column as entities' names. A gap makes floats of whole numbers, so 1.0 is "1"."""
    names = column.astype("str")
    return names.where(names.isin(wanted), names.str.replace(r"^(\d+)\.0$", r"\1", regex=True))


def _as_feature(column: pd.Series) -> Any:
    """Return a column as floats, or as text if it holds anything else or is categorical."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=float("nan"))
    return values.to_pandas(column.astype("str").to_numpy(object, na_value=None))
