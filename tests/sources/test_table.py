"""`Table` reads long and wide data alike, and shows each row only once it is known."""

import numpy as np
import pandas as pd
import pytest

from dataflow_core import DataFlowError
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, chain, long, only, panel, series


def read(data, as_of=None, **options):
    return only(chain(Table(data, **options)).predict(as_of=as_of))


def write_csv(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    return tmp_path / "data.csv"


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "feather"])
def test_a_long_file_gives_the_wide_frames_bits(tmp_path, suffix):
    wide, path = panel(fields=("x", "y"), gaps=0.1), tmp_path / f"data.{suffix}"
    rows = long(wide).sample(frac=1, random_state=0).reset_index(drop=True)
    getattr(rows, f"to_{suffix.split('.')[0]}")(path)
    assert_same_bits(read(path, time="time", entity="entity", fields=["x", "y"], freq="1h"), wide)


def test_a_frame_indexed_by_time_is_not_copied():
    wide = panel()
    reader = Table(wide, freq="1h")._open()
    assert np.shares_memory(reader.read_all(reader.extent(None), None).fields["x"], wide.to_numpy())


def test_a_revision_is_seen_only_once_it_is_known(tmp_path):
    first = "time,known,x\n2024-01-01T10:00,2024-01-01T10:01,1\n"
    options = {"time": "time", "known_at": "known", "freq": "1h"}
    path = write_csv(tmp_path, first)
    dag = chain(Table(path, **options))
    assert only(dag.predict(as_of="2024-01-01 11:00"))["x"].tolist() == [1]
    path.write_text(first + "2024-01-01T10:00,2024-01-01T12:00,2\n")
    assert only(dag.predict(as_of="2024-01-01 11:00"))["x"].tolist() == [1]
    assert only(dag.predict(as_of="2024-01-01 12:30"))["x"].tolist() == [2]


def test_a_revision_can_withdraw_a_value(tmp_path):
    text = "t,k,x\n2024-01-01T10:00,2024-01-01T10:01,1.5\n2024-01-01T10:00,2024-01-01T12:00,\n"
    assert read(write_csv(tmp_path, text), time="t", known_at="k", freq="1h")["x"].isna().all()


def test_a_delay_hides_a_row_until_it_has_passed():
    data = series([1.0, 2, 3])
    assert read(data, "2024-01-01 02:09", freq="1h", delay="10min")["x"].tolist() == [1, 2]
    assert read(data, "2024-01-01 02:10", freq="1h", delay="10min")["x"].tolist() == [1, 2, 3]


def test_a_date_keeps_its_label_and_is_known_when_its_day_ends(tmp_path):
    path = write_csv(tmp_path, "day,x\n2024-01-01,1\n2024-01-02,2\n")
    frame = read(path, "2024-01-02 23:59", time="day", freq="1D")
    assert list(frame.index) == [pd.Timestamp("2024-01-01", tz="UTC")]


def test_opening_times_move_to_the_bars_end():
    assert read(series([1.0]), freq="1h", label="start").index[0].hour == 1


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("2024-01-01T10:00,1\n2024-01-01T10:00,2\n", {}, "line 3.*another value in line 2"),
        ("2024-01-01T10:00,1\n2024-01-01T10:20,2\n", {}, "line 3.*not on the grid"),
        ("2024-01-01T10:00,1\n,2\n", {}, "line 3.*is empty"),
        ("2024-01-01T10:00,1\n", {"fields": ["tmp"]}, "Did you mean 'temp'"),
    ],
)
def test_bad_rows_are_named(tmp_path, rows, options, message):
    with pytest.raises(DataFlowError, match=message):
        read(write_csv(tmp_path, f"time,temp\n{rows}"), time="time", freq="1h", **options)
