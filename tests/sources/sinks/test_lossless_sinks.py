"""A sink keeps every value, or says what it would round or overwrite."""

import pytest
import sqlalchemy as sa

from dataflow_core import DataFlowError
from dataflow_core.errors import DataFlowWarning
from dataflow_core.sources import ParquetSink, Sql, SqlSink, Table
from dataflow_core.sources.readers.database import Address
from tests.frames import assert_same_bits, chain, panel, series, through

pytestmark = pytest.mark.filterwarnings("error::dataflow_core.errors.DataFlowWarning")
LARGE = series([2**53 + 1, 0, 1 - 2**63]).astype("Int64").replace(0, None)


def execute(url, statement):
    with Address.parse(url).transaction() as connection:
        result = connection.execute(sa.text(statement))
        return result.all() if result.returns_rows else None


def test_large_integers_come_back_from_both_sinks(database_url, tmp_path):
    chain(LARGE, ParquetSink(tmp_path / "out")).predict()
    chain(LARGE, SqlSink(database_url, "out")).predict()
    for source in (
        Table(tmp_path / "out", "time", freq="1h"),
        Sql(database_url, "out", "time", freq="1h"),
    ):
        assert_same_bits(through(source), through(LARGE))


def test_a_column_of_floats_takes_only_the_integers_that_it_can_hold(database_url):
    execute(database_url, "CREATE TABLE out (time TIMESTAMP, x DOUBLE PRECISION)")
    chain(series([1, 2**60]), SqlSink(database_url, "out")).predict()
    with pytest.raises(DataFlowError, match="'x'.*rounds the integer 9007199254740993.*BIGINT"):
        chain(LARGE, SqlSink(database_url, "out")).predict()
    assert execute(database_url, "SELECT x FROM out ORDER BY x") == [(1,), (2**60,)]


@pytest.mark.parametrize("column_type", ["REAL", "NUMERIC(10, 2)"])
def test_a_column_that_rounds_floats_is_warned_of(column_type, database_url):
    execute(database_url, f"CREATE TABLE out (time TIMESTAMP, x {column_type})")
    chain(series([0.25, 1.5]), SqlSink(database_url, "out")).predict()
    thirds = chain(series([1 / 3]), SqlSink(database_url, "out"))
    if database_url.startswith("sqlite"):
        # It keeps every bit, whatever the column's type says.
        thirds.predict()
        assert execute(database_url, "SELECT min(x) FROM out WHERE x < 1") == [(1 / 3,)]
    else:
        with pytest.warns(DataFlowWarning, match="'x'.*rounds the field's floats"):
            thirds.predict()


def test_a_column_of_dates_does_not_take_hours(database_url):
    execute(database_url, "CREATE TABLE out (time DATE, x DOUBLE PRECISION)")
    with pytest.raises(DataFlowError, match="would drop the bars' time of day"):
        chain(series([1.0, 2.0]), SqlSink(database_url, "out")).predict()


@pytest.mark.parametrize("kind", ["parquet", "sql"])
def test_writing_over_other_entities_or_fields_is_warned_of(kind, database_url, tmp_path):
    def write(frame):
        sink = SqlSink(database_url, "out") if kind == "sql" else ParquetSink(tmp_path / "out")
        chain(frame, sink).predict()

    frame = panel(4, "ab", ("x", "y"))
    write(frame[:2])
    write(frame[:2])
    write(frame[2:][[("x", "a")]])
    with pytest.warns(DataFlowWarning, match="loses the values that it held for the fields y"):
        write(frame[["x"]])
    with pytest.warns(DataFlowWarning, match="loses the values that it held for the entities b"):
        write(frame[[("x", "a")]])


def test_sqlite_may_hold_booleans_as_words(tmp_path):
    url = f"sqlite:///{tmp_path}/test.db"
    chain(series([True] * 3), SqlSink(url, "out")).predict()
    execute(url, "UPDATE out SET x = 'false' WHERE rowid = 2")
    assert through(Sql(url, "out", "time", freq="1h"))["x"].tolist() == [True, False, True]
    execute(url, "UPDATE out SET x = 'no' WHERE rowid = 3")
    with pytest.raises(DataFlowError, match="Field 'x' holds mixed"):
        through(Sql(url, "out", "time", freq="1h"))
