"""Parquet and SQL are written and read a tile at a time, and a killed run resumes."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest
import sqlalchemy as sa
from pyarrow import parquet

from dataflow_core import DataFlowError, Tile, node, nodes
from dataflow_core.sources import ParquetSink, Sql, SqlSink, Table
from dataflow_core.sources.readers.database import Address, SqlScan
from tests.frames import assert_same_bits, chain, long, only, panel, series

WIDE = panel(24 * 40, ["007", "NA", "a'; --"], ("x", "y"), gaps=0.1, tz="America/New_York")
LONG = {"time": "time", "entity": "entity", "freq": "1h", "tz": "America/New_York"}
MIXED = series([1, 2, 3, 4]).assign(up=[True, False, True, True], word=list("abcd"), f=0.1)


def test_parquet_comes_back_bit_for_bit_however_it_was_tiled(folder_uri):
    chain(WIDE * 0, ParquetSink(folder_uri)).predict(tile=500)
    assert chain(WIDE, ParquetSink(folder_uri)).predict(tile=Tile("7D", 2)) == {}
    for tile in (None, Tile(300, 1, 1)):
        assert_same_bits(only(chain(Table(folder_uri, **LONG)).predict(tile=tile)), WIDE)


def test_sql_comes_back_bit_for_bit_however_it_was_tiled(database_url):
    chain(WIDE * 0, SqlSink(database_url, "my results")).predict(tile=500)
    chain(WIDE, SqlSink(database_url, "my results")).predict(tile="7D")
    source = Sql(database_url, "my results", **LONG)
    for tile in (None, Tile(300, 1, 1)):
        assert_same_bits(only(chain(source).predict(tile=tile)), WIDE)
    assert "s3cret" not in repr(source) + chain(source).draw()


@pytest.mark.parametrize("kind", ["types", "dates"])
def test_types_and_dates_survive_both_sinks(kind, database_url, tmp_path):
    data, freq = MIXED.drop(MIXED.index[2]), "1h"
    if kind == "dates":
        data, freq = series([1.0, 2, 3], freq="1D", tz=None), "1D"
    dag = chain(data, freq=freq)
    dag.add("files", ParquetSink(tmp_path / "out"), "data")
    dag.add("table", SqlSink(database_url, "out"), "data")
    dag.predict()
    for source in (
        Table(tmp_path / "out", "time", freq=freq),
        Sql(database_url, "out", "time", freq=freq),
    ):
        for as_of in (None, "2024-01-02 12:00"):
            expected = dag.predict(outputs="data", as_of=as_of)
            assert_same_bits(chain(source).predict(tile=1, as_of=as_of), expected)


def test_the_folder_is_hive_partitioned(tmp_path):
    chain(WIDE, ParquetSink(tmp_path)).predict()
    files = sorted(str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*.*"))
    assert files == ["time_month=2024-01/data.parquet", "time_month=2024-02/data.parquet"]
    assert len(pd.read_parquet(tmp_path)) == len(WIDE) * 3


def test_parquet_reads_only_the_tiles_row_groups_and_fields(tmp_path):
    path = tmp_path / "data.parquet"
    long(WIDE).to_parquet(path, row_group_size=72 * 5, compression=None)
    # Corrupt all that the run should not read, so that reading it fails.
    metadata, content = parquet.read_metadata(path), bytearray(path.read_bytes())
    for group in range(metadata.num_row_groups):
        for column in map(metadata.row_group(group).column, range(4)):
            if column.path_in_schema == "y" or (group > 1 and column.path_in_schema != "entity"):
                first, size = column.dictionary_page_offset, column.total_compressed_size
                content[first : first + size] = b"\xff" * size
    path.write_bytes(content)
    dag = chain(Table(path, fields="x", **LONG))
    assert_same_bits(only(dag.predict(end="2024-01-09", tile="2D")), WIDE[["x"]][:"2024-01-08"])
    with pytest.raises(DataFlowError, match="Cannot read"):
        dag.predict()


def test_an_entity_can_be_a_partition_and_others_are_not_read(tmp_path):
    long(WIDE).to_parquet(tmp_path, partition_cols=["entity"])
    assert_same_bits(only(chain(Table(tmp_path, **LONG)).predict()), WIDE)
    chosen = only(chain(Table(tmp_path, entities=["007"], **LONG)).predict())
    assert_same_bits(chosen, WIDE[[("x", "007"), ("y", "007")]])


def test_sql_fetches_only_the_tiles_rows(database_url, monkeypatch):
    chain(WIDE, SqlSink(database_url, "t")).predict()
    shapes, select = [], SqlScan.select

    def recording_select(*arguments):
        frame = select(*arguments)
        shapes.append(frame.shape)
        return frame

    monkeypatch.setattr(SqlScan, "select", recording_select)
    chain(Sql(database_url, "t", **LONG)).predict("2024-01-05", "2024-01-06", tile=Tile(None, 1, 1))
    assert len(shapes) == 6
    assert all(24 <= rows <= 32 and columns == 3 for rows, columns in shapes)


def test_revisions_in_a_users_own_table(database_url):
    rows = pd.DataFrame({"t": pd.to_datetime(["2024-01-01 10:00"] * 2), "x": [1.0, 2]})
    rows["known"] = pd.to_datetime(["2024-01-01 10:01", "2024-01-01 12:00"])
    rows.to_sql(
        "readings",
        sa.create_engine(Address.parse(database_url).url, poolclass=sa.NullPool),
        index=False,
    )
    dag = chain(Sql(database_url, "readings", "t", known_at="known", freq="1h", tz="Europe/Paris"))
    seen = [
        only(dag.predict(as_of=f"2024-01-01 {t}"))["x"].tolist()
        for t in ("10:00", "11:00", "12:30")
    ]
    assert seen == [[], [1], [2]]
    with pytest.raises(DataFlowError, match="Did you mean 'readings'"):
        chain(Sql(database_url, "reading", "t")).predict()


KILLED = """
import os, signal, sys
from dataflow_core import Dag, node
from dataflow_core.sources import ParquetSink, Synthetic

@node(depends_on=[])
def work(x):
    print(x.index[0].day, flush=True)
    if x.index[0].day == 4 and os.environ["FATE"] == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    return x

dag = Dag()
dag.add("data", Synthetic("2024-01-01", "2024-01-07"))
dag.add("work", work(), "data")
dag.add("out", ParquetSink(sys.argv[1]), "work")
dag.predict(tile="1D")
"""


@pytest.mark.slow
def test_a_killed_run_resumes_at_its_unfinished_tiles(tmp_path):
    def run(fate):
        line = [sys.executable, "-c", KILLED, tmp_path]
        process = subprocess.run(line, capture_output=True, env=os.environ | {"FATE": fate})
        assert process.returncode == (-signal.SIGKILL if fate == "die" else 0), process.stderr
        return process.stdout.decode().split()

    assert run("die") == list("1234")
    assert run("live") == list("456")
    resumed = pd.read_parquet(tmp_path)
    assert run("live") == list("123456")
    pd.testing.assert_frame_equal(resumed, pd.read_parquet(tmp_path), check_exact=True)


@pytest.mark.parametrize("change", ["source", "sink", "node", "unknown"])
def test_a_resumed_run_redoes_what_has_changed_since(change, tmp_path, monkeypatch, capsys):
    @node(depends_on=None if change == "unknown" else [])
    def work(x):
        print(x.index[0].day, end="")
        return 1 / 0 if x.index[0].day == 3 and "FAIL" in os.environ else x

    data = panel(96)
    with monkeypatch.context() as patch, pytest.raises(DataFlowError):  # noqa: PT012
        patch.setenv("FAIL", "yes")
        chain(data, work(), nodes.Add(0), ParquetSink(tmp_path, "day")).predict(tile="1D")
    if change == "source":
        data.iloc[30] = 1
    if change == "sink":
        (tmp_path / "time_day=2024-01-02" / "data.parquet").unlink()
    more = nodes.Add(int(change == "node"))
    chain(data, work(), more, ParquetSink(tmp_path, "day")).predict(tile="1D")
    assert capsys.readouterr().out == "123" + ("1234" if change in ("node", "unknown") else "234")
