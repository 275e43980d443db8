"""Writing and reading published bars and their cells. A cell is one entity's value of one field."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from dataflow_core.graph.data import arrow, values
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.production.ledger.cell_values import (
    decode_values,
    encode_values,
    rows_to_columns,
)
from dataflow_core.production.ledger.database import bulk_insert
from dataflow_core.production.ledger.queries import (
    MAX_IDS_PER_QUERY,
    fetch_all,
    fetch_first,
    select_fields,
)
from dataflow_core.production.ledger.run_details import PredictDetails
from dataflow_core.production.ledger.runs import predict_details
from dataflow_core.production.ledger.schema import bars, cells, runs
from dataflow_core.timeline.grid import OwnGrid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span

# How a bar was published: when it was due, later as history, or on a replayed clock.
Mode: TypeAlias = Literal["live", "backfill", "replay"]


@dataclass(frozen=True)
class Bar:
    """A bar to publish. Times are nanoseconds.

    Attributes:
        time: The bar's label.
        decided_at: Its decision time. It was computed from what was known then.
        known_at: When it counts as published.
        digests: A hash of each stream as it was at the decision, by the stream's name.
    """

    time: int
    decided_at: int
    known_at: int
    mode: Mode
    digests: Mapping[str, str]


class PublishedBar(NamedTuple):
    """A bar of one output as the ledger has it, with the run that published it.

    Attributes:
        time: The bar's label. Like the other times, it is in nanoseconds.
        known_at: When it counts as published.
        started_at: When its run began.
        finished_at: When its run ended.
    """

    id: int
    run_id: int
    output: str
    time: int
    decided_at: int
    known_at: int
    mode: Mode
    digests: Mapping[str, str]
    model_version: int
    mlflow_run: str
    started_at: int
    finished_at: int
    config_fingerprint: str
    code_fingerprint: str


class BarSummary(NamedTuple):
    """The first or the last bar that a system published."""

    run_id: int
    output: str
    time: int
    known_at: int
    mode: Mode


class PublishingRun(NamedTuple):
    """A predict run that published bars."""

    id: int
    model_version: int
    mlflow_run: str
    details: PredictDetails


@dataclass(frozen=True)
class Cells:
    """Published cells as columns of one length. `decode_values` reads `kind`, `bits` and `text`.

    Attributes:
        bar: Each cell's index into the bars that were asked for.
        target_time: The time that a forecast is for. None unless it was asked for.
    """

    bar: Ints
    field: Array
    entity: Array
    kind: Array
    bits: Ints
    text: Array
    target_time: Array | None


def publish(
    connection: sa.Connection,
    run_id: int,
    system: str,
    output: str,
    published: Sequence[Bar],
    block: Block,
    target_times: Mapping[str, Ints],
    steps: Mapping[str, Mask] | None = None,
) -> None:
    """Write one output's bars and their cells. The caller holds the system's lock.

    Args:
        block: The values, with one column for each of the `published` bars.
        target_times: For each field that is a forecast, the time that each bar's value is for.
        steps: The bars to store, for each field that some lack. See `step_masks`.
    """
    shared = {"run_id": run_id, "system": system, "output": output}
    insert = bars.insert().returning(bars.c.id, sort_by_parameter_order=True)
    ids = connection.execute(insert, [shared | vars(bar) for bar in published]).scalars().all()
    count = entity_count(block.entities)
    entities = pa.array([None] if block.entities is None else map(str, block.entities), pa.string())
    for field, array in block.fields.items():
        columns = {
            "bar_id": np.repeat(ids, count),
            "field": pa.repeat(field, array.size),
            "entity": entities.take(np.tile(np.arange(count), len(ids))),
            **encode_values(array.T.ravel()),
        }
        if field in target_times:
            columns["target_time"] = arrow.times_to_arrow(
                np.repeat(target_times[field], count), unit="us"
            )
        rows = pa.table(columns)
        if steps and field in steps:
            rows = rows.filter(np.repeat(steps[field], count))
        bulk_insert(connection, cells, rows)


def published_times(
    connection: sa.Connection, system: str, outputs: Sequence[str], first: int, last: int
) -> set[int]:
    """Return the labels in `first <= time <= last` at which any of the outputs has a bar."""
    query = sa.select(bars.c.time).where(
        bars.c.system == system, bars.c.output.in_(outputs), bars.c.time.between(first, last)
    )
    return set(connection.scalars(query))


def first_or_last_bar(
    connection: sa.Connection,
    system: str,
    edge: Literal["first", "last"],
    outputs: Sequence[str] | None = None,
    modes: Sequence[Mode] | None = None,
) -> BarSummary | None:
    """Return the system's first or last bar, among these outputs and modes if they are given."""
    order = bars.c.time if edge == "first" else bars.c.time.desc()
    query = select_fields(BarSummary, bars).where(bars.c.system == system).order_by(order)
    if outputs:
        query = query.where(bars.c.output.in_(outputs))
    if modes:
        query = query.where(bars.c.mode.in_(modes))
    return fetch_first(connection, BarSummary, query)


def last_publishing_run_before(
    connection: sa.Connection, system: str, time: int, output: str | None = None
) -> PublishingRun | None:
    """Return the run that published the last bar before `time`, of one output or of any."""
    query = select_fields(PublishingRun, runs).join(bars).order_by(bars.c.time.desc())
    query = query.where(bars.c.system == system, bars.c.time < time)
    if output is not None:
        query = query.where(bars.c.output == output)
    return fetch_first(connection, PublishingRun, query)


def last_publishing_run_of(
    connection: sa.Connection, system: str, mlflow_run: str | None = None
) -> PublishingRun | None:
    """Return the newest run that published bars, with one model version or with any."""
    query = select_fields(PublishingRun, runs).order_by(runs.c.id.desc())
    query = query.where(runs.c.system == system, runs.c.details["bars"].as_integer() > 0)
    if mlflow_run is not None:
        query = query.where(runs.c.mlflow_run == mlflow_run)
    return fetch_first(connection, PublishingRun, query)


def live_publication_times(connection: sa.Connection, system: str, max_bars: int) -> list[int]:
    """Return the distinct moments at which the last live bars were published, in order."""
    query = sa.select(bars.c.known_at).filter_by(system=system, mode="live").limit(max_bars)
    return sorted(set(connection.scalars(query.order_by(bars.c.time.desc()))))


def read_time_zone(connection: sa.Connection, system: str) -> str:
    """Return the time zone of the system's last bar, or UTC if it has published none."""
    if (last := first_or_last_bar(connection, system, "last")) is None:
        return "UTC"
    return predict_details(connection, last.run_id)["tz"]


def bars_between(
    connection: sa.Connection,
    system: str,
    start: int | None,
    end: int | None,
    as_of: int | None = None,
    *,
    only_last: bool = False,
) -> list[PublishedBar]:
    """Return the bars with `start <= time < end` that were published by `as_of`, in time order.

    A limit that is None does not apply. With `only_last`, it gives each output's last such bar.
    """
    conditions = [bars.c.system == system]
    if start is not None:
        conditions.append(bars.c.time >= start)
    if end is not None:
        conditions.append(bars.c.time < end)
    if as_of is not None:
        conditions.append(bars.c.known_at <= as_of)
    if only_last:
        last = sa.select(bars.c.output, sa.func.max(bars.c.time)).where(*conditions)
        last = last.group_by(bars.c.output).correlate(None)
        conditions.append(sa.tuple_(bars.c.output, bars.c.time).in_(last))
    query = select_fields(PublishedBar, bars, runs).join_from(bars, runs).where(*conditions)
    return fetch_all(connection, PublishedBar, query.order_by(bars.c.time, bars.c.id))


def read_cells(
    connection: sa.Connection, published: Sequence[PublishedBar], with_target_time: bool = False
) -> Cells:
    """Return the cells of these bars."""
    ids = [bar.id for bar in published]
    names = ["bar_id", "field", "entity", "kind", "text"]
    if with_target_time:
        names.append("target_time")
    query = sa.select(*(cells.c[name] for name in names), sa.func.coalesce(cells.c.bits, 0))
    rows: list[Any] = []
    for first in range(0, len(ids), MAX_IDS_PER_QUERY):
        wanted = cells.c.bar_id.in_(ids[first : first + MAX_IDS_PER_QUERY])
        rows += connection.execute(query.where(wanted)).all()
    columns = rows_to_columns(rows, [*names, "bits"])
    return Cells(
        bar=pd.Index(ids).get_indexer(columns["bar_id"].astype(np.int64)),
        field=columns["field"],
        entity=columns["entity"],
        kind=columns["kind"],
        bits=columns["bits"].astype(np.int64),
        text=columns["text"],
        target_time=columns.get("target_time"),
    )


def read_block(connection: sa.Connection, published: Sequence[PublishedBar], tz: str) -> Block:
    """Return the cells of some bars of one output, in time order. Entities come back as text."""
    stored = read_cells(connection, published)
    entity_index, names = pd.factorize(stored.entity)
    entities = tuple(names) if len(names) else None
    fields = {}
    for field, mask in pd.Series(stored.field).groupby(stored.field, sort=False).indices.items():
        decoded = decode_values(stored.kind[mask], stored.bits[mask], stored.text[mask], field)
        fields[field] = values.blank(
            (entity_count(entities), len(published)), values.kind_of(decoded)
        )
        # Without entities the index is -1, and the block has one row.
        fields[field][np.maximum(entity_index[mask], 0), stored.bar[mask]] = decoded
    grid = OwnGrid(np.array([bar.time for bar in published], np.int64), tz)
    return Block(grid, Span(0, len(published)), entities, fields)
