"""What could be read two ways is refused, with the file, the line and the option."""

import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dataflow_core import DataFlowError
from dataflow_core.sources import Events, Table
from tests.frames import chain, public_data, through
from tests.site import command


@pytest.fixture
def read(tmp_path):
    """A function that saves text or bytes as data.csv, and returns what `Table` reads."""

    def read(content, time="t", **options):
        content = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "data.csv").write_bytes(content)
        return through(Table(tmp_path / "data.csv", time, **options))

    return read


def csv_of_times(*times):
    """Return a CSV with these times in `t`, and their row numbers in `x`."""
    return "t,x\n" + "".join(f"{time},{number}\n" for number, time in enumerate(times))


def csv_of_values(*texts, separator=","):
    """Return a CSV with these cells in `x`, and consecutive days in `t`."""
    rows = [("t", "x"), *((f"2024-01-{day:02}", text) for day, text in enumerate(texts, 1))]
    return "".join(separator.join(row) + "\n" for row in rows)


def labels(frame):
    return [str(time) for time in frame.index]


def test_epochs_of_two_units_in_one_column(read):
    found = read(csv_of_times(1735689540000, 1735689600000000))
    assert labels(found) == ["2024-12-31 23:59:00+00:00", "2025-01-01 00:00:00+00:00"]


def test_one_row_shows_that_the_day_comes_first(read):
    assert read(csv_of_times("05/11/2019", "21/11/2019")).index.day.tolist() == [5, 21]
    assert read(csv_of_times("11/05/2019", "11/21/2019")).index.day.tolist() == [5, 21]
    unclear = csv_of_times("05/11/2019", "06/11/2019")
    with pytest.raises(DataFlowError, match="data.csv, line 2: '05/11/2019'.*dayfirst="):
        read(unclear)
    assert read(unclear, dayfirst=True).index.month.tolist() == [11, 11]
    assert read(unclear, dayfirst=False).index.month.tolist() == [5, 6]


def autumn_night(*hours):
    """Return a CSV with these times on a night when Europe's clocks go back."""
    return csv_of_times(*(f"2024-10-27 {hour}" for hour in hours))


def test_the_repeated_autumn_hour_follows_the_files_direction(read):
    berlin = {"tz": "Europe/Berlin", "freq": "1h"}
    assert read(autumn_night("01:00", "02:00", "02:00", "03:00"), **berlin)["x"].tolist() == [
        0,
        1,
        2,
        3,
    ]
    assert read(autumn_night("03:00", "02:00", "02:00", "01:00"), **berlin)["x"].tolist() == [
        3,
        2,
        1,
        0,
    ]
    halves = autumn_night("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")
    assert read(halves, tz="Europe/Berlin", freq="30min")["x"].tolist() == [*range(6)]
    assert labels(read(autumn_night("01:00", "02:00"), **berlin))[1] == "2024-10-27 02:00:00+02:00"
    with pytest.raises(DataFlowError, match="line 3: daylight saving repeats.*not in order"):
        read(autumn_night("03:00", "02:00", "01:00", "02:00", "04:00"), **berlin)
    once = autumn_night("01:00", "02:00", "03:00")
    with pytest.raises(DataFlowError, match="line 3: .*only once.*repeated_hour="):
        read(once, **berlin)
    assert read(once, repeated_hour="second", **berlin)["x"].isna().tolist() == [0, 1, 0, 0]


FAULTS = [
    (autumn_night("01:00", "02:00", "02:00"), {}, "line 4: .*in line 3. .*set tz=.*duplicates="),
    (csv_of_times("2024-03-31 02:30"), {"tz": "Europe/Berlin"}, "line 2: daylight saving skips"),
    (csv_of_times("2024-01-01 00:00", "2024-01-01 00:20"), {"freq": "1h"}, "line 3: .*grid.*freq="),
    (csv_of_times("13/01/2024", "01/14/2024"), {}, "line 3: .*the other way round"),
    (csv_of_times("24/01/02", "24/01/03"), {}, "line 2: .*begin with its year"),
    (csv_of_times("31/02/2024"), {}, "line 2: .*is no date"),
    (csv_of_times("2024-01-01", "Total"), {}, "line 3: 'Total'.*footer=1"),
    (csv_of_times("2024-0x-01", "2024-01-02", "2024-01-03"), {}, "line 2: '2024-0x-01'"),
    (csv_of_times("2024-01-01", ""), {}, "line 3: column 't' is empty"),
    (csv_of_times(45292, 45293), {}, "line 2: '45292'.*'excel'"),
    (csv_of_times(2024010100), {}, "line 2: .*may be an epoch"),
    (csv_of_times("1.67763E+12"), {}, "line 2: .*time_format="),
    (csv_of_times("2024-01-01 10:00 CST"), {}, "line 2: .*time_format="),
    (
        csv_of_values("1", '"1,234"'),
        {},
        "line 3: '1,234'.* is 1234 with decimal='.', and 1.234 with",
    ),
    (csv_of_values("1.234", "12", separator=";"), {}, "line 2: '1.234'.*decimal="),
    (csv_of_values("1,5", "2.5", separator=";"), {}, "line 3: '2.5'.*decimal mark is ','"),
    (csv_of_values("1", "2", "3x"), {}, "line 4: '3x' in column 'x'.*missing=.*text="),
    (csv_of_values("1", "2", "0x10"), {}, "line 4: '0x10'"),
    (csv_of_values("$1", "€2"), {}, "line 3: '€2'.*another currency"),
    ("Title\n\n" + csv_of_values('"a\nb"', "c") + "\n2024-01-02,d\n", {}, "line 8: .*in line 6"),
    (
        csv_of_values("1", "2") + "2024-01-0",
        {},
        "line 4: it has 1 cell for 2 columns. Is the file whole",
    ),
    (csv_of_values("1", "2,5", "3"), {}, "line 3: it has 3 cells for 2 columns"),
    (csv_of_values("1", '"2', "3"), {}, "line 3: a quotation mark"),
    (csv_of_values("Köln").encode("cp1252"), {}, "line 2: .*'Köln'.*encoding='cp1252'"),
    (csv_of_values("Köln").encode("cp1252"), {"encoding": "utf-8"}, "line 2: this is not utf-8"),
    ("2024-01-01,1\nt,x\n2024-01-02,2\n", {}, "line 1 looks like data.*header=2"),
    ("t,x,x\n2024-01-01,1,2\n", {}, "two columns are named 'x'"),
    ("t x\n2024-01-01 1\n", {}, "separator="),
    ('{"t": "2024-01-01", "x": 1}\n\n{"t": "2024-', {}, "line 3: .*JSON"),
    (gzip.compress(csv_of_values("1").encode(), mtime=0)[:-9], {}, "Is the file whole"),
    (b"\xd0\xcf\x11\xe0\0\0", {}, "xlsx"),
    ("t,x\n", {}, "no rows"),
    (
        csv_of_times("2024-01-01 00:00:01", "1970-01-01 00:00:00", "2024-01-01 00:00:02"),
        {"freq": "1s"},
        "line 3: the time 1970-01-01.*1,704,067,203 of 1s bars.*freq=",
    ),
]


@pytest.mark.parametrize(("content", "options", "message"), FAULTS, ids=range(len(FAULTS)))
def test_a_fault_is_named(content, options, message, read):
    with pytest.raises(DataFlowError, match=f"data.csv.*{message}|{message}.*data.csv"):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (csv_of_values('"1,234"', "2"), {"decimal": "."}, [1234, 2]),
        (csv_of_values('"1,234"', "2"), {"decimal": ","}, [1.234, 2]),
        (csv_of_values("1.234", "0,5", separator=";"), {}, [1234, 0.5]),
        (csv_of_values("1.234", "2"), {}, [1.234, 2]),
        ("t;x;y\n2024-01-01;1.234;0,5\n", {"fields": "x"}, [1234]),
        (csv_of_values('"12,34,567"', "\u22125", "7-", "+1"), {}, [1234567, -5, -7, 1]),
        (csv_of_values("12.5%", "1e3", "-inf"), {}, [0.125, 1000, -np.inf]),
        (csv_of_values("9007199254740993"), {}, [2**53 + 1]),
        (csv_of_values("1" * 25), {}, ["1" * 25]),
        (csv_of_values("007", "12"), {}, ["007", "12"]),
        (csv_of_values("1", "2", "3x"), {"text": "x"}, ["1", "2", "3x"]),
        (csv_of_values("NA", "DE", "FR"), {}, ["NA", "DE", "FR"]),
        (csv_of_values("TRUE", "false"), {}, [True, False]),
        (csv_of_values("Łódź").encode("cp1250"), {"encoding": "cp1250"}, ["Łódź"]),
    ],
)
def test_values_are_what_their_writer_meant(content, options, expected, read):
    assert read(content, **options)["x"].tolist() == expected


@pytest.mark.parametrize(
    ("written", "options", "expected"),
    [
        ("5 Nov 2019", {}, "2019-11-05"),
        ("05-Nov-62", {}, "1962-11-05"),
        ("20191105", {}, "2019-11-05"),
        ("2019Q4", {}, "2019-10-01"),
        ("2019-11-05 24:00", {}, "2019-11-06"),
        ("11/25/2019 12:05 AM", {}, "2019-11-25 00:05"),
        ("1572912000.000000001", {}, "2019-11-05 00:00:00.000000001"),
        ("60", {"time_format": "s"}, "1970-01-01 00:01"),
        ("43774.5", {"time_format": "excel"}, "2019-11-05 12:00"),
        ("2019-11-05 23:00 - 00:00", {"freq": "1h"}, "2019-11-06"),
        ("2019-11-05 23:00 - 00:00", {"freq": "1h", "label": "start"}, "2019-11-06"),
    ],
)
def test_times_are_what_their_writer_meant(written, options, expected, read):
    assert read(csv_of_times(written), **options).index[0] == pd.Timestamp(expected, tz="UTC")


def test_a_knowledge_date_among_times_is_that_days_end():
    rows = pd.DataFrame(
        {"t": "2024-01-01 00:00", "k": ["2024-01-01 01:00", "2024-01-02"], "x": [1, 2]}
    )
    dag = chain(rows, time="t", known_at="k", tz="Europe/Berlin")
    seen = [dag.predict(as_of=at)["data"]["x"].iloc[0] for at in ("2024-01-02 23:00", "2024-01-03")]
    assert seen == [1, 2]


def test_tables_of_one_file_that_differ_deep_in_a_long_list_stay_apart(tmp_path):
    (tmp_path / "a.csv").write_text("t,e,x\n2024-01-01,a,1\n2024-01-01,b,2\n")
    others = [f"e{number}" for number in range(200)]
    lists = [pd.Index([*others[:100], name, *others[100:]]) for name in "ab"]
    tables = [Table(tmp_path / "a.csv", "t", "e", entities=names) for names in lists]
    assert [through(table).sum(axis=None) for table in tables] == [1, 2]


def test_a_fault_in_a_folder_names_both_files(tmp_path):
    (tmp_path / "a.csv").write_text(csv_of_values("1", "2"))
    (tmp_path / "b.csv").write_text(csv_of_values("1", "3"))
    with pytest.raises(DataFlowError, match="b.csv, line 3: .*another value in .*a.csv, line 3"):
        through(Table(tmp_path, "t"))
    with pytest.raises(DataFlowError, match="no file like"):
        through(Table(tmp_path / "*.tsv", "t"))


def test_a_workbook_with_two_tables_or_a_formula_never_computed(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for value, tab in enumerate([book.active, book.create_sheet("New")]):
        tab.append(["t", "x"])
        tab.append(["2024-01-01", value])
    book.save(path)
    with pytest.raises(DataFlowError, match="Sheet, New. Choose one with sheet="):
        Table(path, "t")._open()
    assert through(Table(path, "t", sheet="new"))["x"].tolist() == [1]
    book["New"]["B2"] = "=1+1"
    book.save(path)
    with pytest.raises(DataFlowError, match="B2 was never computed"):
        Table(path, "t", sheet="New")._open()


def test_a_stray_date_among_many_entities_is_refused():
    index = pd.to_datetime(["1970-01-01 00:00", "2024-01-01 00:00", "2024-01-01 00:01"], utc=True)
    frame = pd.DataFrame(1.0, index, pd.MultiIndex.from_product([["x"], range(100)]))
    with pytest.raises(DataFlowError, match="the time 1970-01-01.* stretches the grid"):
        Table(frame, freq="1min")


def test_events_are_read_as_tables_are(tmp_path):
    (tmp_path / "a.csv").write_text("t;x\n01/02/2024 10:05;1,5\n01/02/2024 10:07;2\n")
    found = through(Events(tmp_path / "a.csv", "t", freq="1h", how={"x": "sum"}, dayfirst=True))
    assert found["x"].to_dict() == {pd.Timestamp("2024-02-01 11:00Z"): 3.5}


EXPORTS = {
    "yfinance_NVDA.csv": {"time": "Date"},
    "binance_header_BTCUSDT-1h-2023-03.csv": {"time": "open_time"},
    "fred_DGS10.csv": {"time": "DATE"},
    "smard_prices_2024.csv": {"time": "Datum von", "tz": "Europe/Berlin"},
    "AirQualityUCI.xlsx": {"time": ["Date", "Time"], "missing": -200},
    "nab_machine_temperature.csv": {"time": "timestamp", "duplicates": "first"},
}


@pytest.mark.parametrize("name", EXPORTS)
def test_publishers_exports(name):
    path, options = public_data("exports") / name, EXPORTS[name]
    expected = json.loads(path.with_name("expected.json").read_text())[name]
    found = through(Table(path, **options))[expected["column"]].squeeze()
    dropped = expected["extra_rows_with_repeated_time"] * ("duplicates" in options)
    assert len(found) == expected["rows"] - dropped
    ends = [str(time) for time in found.index.tz_localize(None)[[0, -1]]]
    assert ends == [expected["first_row_time"], expected["last_row_time"]]
    figures = [found.iloc[0], found.isna().sum(), found.min(), found.max()]
    assert figures == [expected[key] for key in ("first_value", "missing", "min", "max")]
    if dropped:
        later = through(Table(path, **options | {"duplicates": "last"}))[expected["column"]]
        found = pd.concat([found, later[later != found]])
    assert found.sum() == pytest.approx(expected["sum"], abs=1e-6)

    marks = ["--set", "missing=-200"] * ("missing" in options)
    seen = command("inspect", path, "--json", *marks).json
    assert seen["arguments"]["time"] == options["time"]
    assert [seen["rows"], seen["duplicates"], seen["backward_steps"]] == [
        expected[key] for key in ("rows", "extra_rows_with_repeated_time", "backward_steps")
    ]
