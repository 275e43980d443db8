"""The ledger's tables. Their names begin with `dataflow_`, so that they can share a database.

The migrations create them, and the view `dataflow_predictions` that users query.
"""

from __future__ import annotations

import datetime as dt
from typing import Any

import sqlalchemy as sa
from typing_extensions import override

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_MICROSECOND = dt.timedelta(microseconds=1)


class Moment(sa.TypeDecorator[int]):
    """A time column: nanoseconds in Python, and whole microseconds of UTC in the database."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    @override
    def process_bind_param(self, value: int | None, dialect: sa.Dialect) -> dt.datetime | None:
        # Rounded up, so that nothing counts as known before it was.
        return None if value is None else _EPOCH + -(-int(value) // 1000) * _MICROSECOND

    @override
    def process_result_value(self, value: dt.datetime | None, dialect: sa.Dialect) -> int | None:
        if value is None:
            return None
        return (value.replace(tzinfo=value.tzinfo or dt.UTC) - _EPOCH) // _MICROSECOND * 1000


# SQLite counts up by itself only in a column of exactly this type.
Id = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
metadata = sa.MetaData()


def _required(name: str, *definition: Any) -> sa.Column[Any]:
    return sa.Column(name, *definition, nullable=False)


# One row for each run of a job, written when it ends. See runs.py.
runs = sa.Table(
    "dataflow_runs",
    metadata,
    sa.Column("id", Id, primary_key=True),
    _required("system", sa.Text),
    _required("job", sa.Text),
    _required("status", sa.Text),
    _required("started_at", Moment),
    _required("finished_at", Moment),
    sa.Column("as_of", Moment),
    sa.Column("model_version", sa.Integer),
    sa.Column("mlflow_run", sa.Text),
    sa.Column("config_fingerprint", sa.Text),
    sa.Column("code_fingerprint", sa.Text),
    sa.Column("airflow_run", sa.Text),
    _required("operator", sa.Text),
    sa.Column("error", sa.Text),
    _required("details", sa.JSON),
    sa.Index("dataflow_runs_by_system", "system", "id"),
)

# One row for each published bar of each output. See predictions.py.
bars = sa.Table(
    "dataflow_bars",
    metadata,
    sa.Column("id", Id, primary_key=True),
    _required("run_id", Id, sa.ForeignKey(runs.c.id)),
    _required("system", sa.Text),
    _required("output", sa.Text),
    _required("time", Moment),
    _required("decided_at", Moment),
    _required("known_at", Moment),
    _required("mode", sa.Text),
    _required("digests", sa.JSON),
    sa.UniqueConstraint("system", "output", "time", name="dataflow_bars_once"),
    sa.Index("dataflow_bars_by_time", "system", "time"),
)

# One row for each entity and field of a published bar. cell_values.py encodes the value.
# `bar_id` has no foreign key, whose check would take longer than the write.
cells = sa.Table(
    "dataflow_cells",
    metadata,
    _required("bar_id", sa.BigInteger),
    sa.Column("bits", sa.BigInteger),
    sa.Column("value", sa.Double),
    sa.Column("target_time", Moment),
    _required("kind", sa.Text),
    _required("field", sa.Text),
    sa.Column("entity", sa.Text),
    sa.Column("text", sa.Text),
    sa.Index("dataflow_cells_by_bar", "bar_id"),
)

# One row for each file of source rows that a run stored. See captures.py.
# A `lane` is the first output of an output group (outputs that share a grid), and names that group.
captures = sa.Table(
    "dataflow_captures",
    metadata,
    sa.Column("id", Id, primary_key=True),
    _required("run_id", Id, sa.ForeignKey(runs.c.id)),
    _required("system", sa.Text),
    _required("lane", sa.Text),
    _required("source", sa.Text),
    _required("file", sa.Text),
    _required("base", sa.Text),
    sa.Column("parent", sa.Text),
    _required("depth", sa.Integer),
    _required("sha256", sa.Text),
    _required("rows", sa.BigInteger),
    sa.Index("dataflow_captures_by_run", "run_id"),
    sa.Index("dataflow_captures_by_base", "base"),
    sa.Index("dataflow_captures_by_source", "system", "lane", "source", "id"),
)

# One row for each verdict on an interval. See reconciliations.py, for the next two tables too.
reconciliations = sa.Table(
    "dataflow_reconciliations",
    metadata,
    sa.Column("id", Id, primary_key=True),
    _required("run_id", Id, sa.ForeignKey(runs.c.id)),
    _required("system", sa.Text),
    _required("key", sa.Text),
    _required("start_time", Moment),
    _required("end_time", Moment),
    _required("verdict", sa.Text),
    _required("cells", sa.BigInteger),
    _required("differing", sa.BigInteger),
    _required("folder", sa.Text),
    _required("recipients", sa.JSON),
    sa.Index("dataflow_reconciliations_by_time", "system", "start_time"),
)

# One row for each cause and node that a reconciliation found.
findings = sa.Table(
    "dataflow_findings",
    metadata,
    sa.Column("id", Id, primary_key=True),
    _required("reconciliation_id", Id, sa.ForeignKey(reconciliations.c.id)),
    _required("cause", sa.Text),
    sa.Column("node", sa.Text),
    _required("content", sa.JSON),
)

# One row for each attempt to mail a reconciliation's report to one recipient.
deliveries = sa.Table(
    "dataflow_deliveries",
    metadata,
    sa.Column("id", Id, primary_key=True),
    _required("reconciliation_id", Id, sa.ForeignKey(reconciliations.c.id)),
    _required("recipient", sa.Text),
    _required("status", sa.Text),
    _required("attempted_at", Moment),
    sa.Column("error", sa.Text),
    sa.Index("dataflow_deliveries_by_reconciliation", "reconciliation_id"),
)

# One row for each ingest that added rows to a dataset. See observations.py.
batches = sa.Table(
    "dataflow_batches",
    metadata,
    sa.Column("id", Id, primary_key=True),
    _required("run_id", Id, sa.ForeignKey(runs.c.id)),
    _required("dataset", sa.Text),
    _required("shape", sa.JSON),
    sa.Index("dataflow_batches_by_dataset", "dataset", "id"),
)

# One row for each field of each version of an ingested row. Values are kept as in `cells`.
observations = sa.Table(
    "dataflow_observations",
    metadata,
    _required("batch_id", sa.BigInteger),
    _required("dataset", sa.Text),
    _required("time", Moment),
    _required("known_at", Moment),
    _required("field", sa.Text),
    _required("kind", sa.Text),
    sa.Column("entity", sa.Text),
    sa.Column("bits", sa.BigInteger),
    sa.Column("value", sa.Double),
    sa.Column("text", sa.Text),
    sa.Index("dataflow_observations_by_time", "dataset", "time"),
)
