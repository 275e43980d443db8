"""A `Forecaster`'s static features: a table with one row of attributes for each entity."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from dataflow_core.errors import DataFlowError, describe_error, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Entities
from dataflow_core.graph.source import resolve_path


def parse_static(static: Any) -> pd.DataFrame | str | None:
    """Return a user's table as a frame of its own, or the absolute path of its file."""
    if static is None or isinstance(static, str | os.PathLike):
        return static and resolve_path(os.fspath(static))
    if isinstance(static, Mapping):
        is_nested = all(isinstance(row, Mapping) for row in static.values())
        static = pd.DataFrame.from_dict(static, "index") if is_nested else pd.Series(static)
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
    table = _read_file(static) if isinstance(static, str) else static
    has_index = table.index.name is not None or not isinstance(table.index, pd.RangeIndex)
    table = table.rename(columns=str).reset_index(drop=not has_index, allow_duplicates=True)
    if table.columns.has_duplicates:
        raise DataFlowError(f"static repeats a column: {listing(table.columns)}.")
    names = set(map(str, entities))
    found = {column: len(names.intersection(table[column].astype(str))) for column in table}
    key = max(found, key=found.__getitem__, default=None)
    if key is None or not found[key]:
        raise DataFlowError(
            f"Neither the index nor a column of static names an entity, such as {entities[0]!r}. "
            f"Its columns are: {listing(table.columns)}."
        )
    table = table.set_index(table[key].astype(str)).drop(columns=key).rename_axis(None)
    if len(repeated := table.index[table.index.duplicated()].unique()):
        raise DataFlowError(f"static has several rows for {listing(repeated)}. Keep one for each.")
    if table.columns.empty:
        raise DataFlowError(f"static has no column but {key!r}, which names the entities.")
    columns = {name: _as_feature(table[name], isinstance(static, str)) for name in table}
    return pd.DataFrame(columns, table.index)


def _read_file(path: str) -> pd.DataFrame:
    try:
        if path.endswith((".parquet", ".pq")):
            return pd.read_parquet(path)
        # As text, so that the entity "007" or "NA" keeps its spelling.
        options = {"dtype": str, "keep_default_na": False, "na_values": "", "encoding": "utf-8-sig"}
        return pd.read_csv(path, sep=None, engine="python", skipinitialspace=True, **options)
    except Exception as error:
        raise DataFlowError(
            f"static could not be read from {path}. {describe_error(error)} "
            "Give a CSV file in UTF-8, a Parquet file, or a DataFrame."
        ) from error


def _as_feature(column: pd.Series, is_from_file: bool) -> Any:
    """Return a column as floats, or as text if it holds anything else or is categorical."""
    if is_from_file and pd.api.types.is_string_dtype(column):
        numbers = pd.to_numeric(column, errors="coerce")
        column = numbers if numbers.count() == column.count() else column
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=float("nan"))
    return values.to_pandas(column.astype("str").to_numpy(object, na_value=None))
