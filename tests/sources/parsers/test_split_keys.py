"""A time or an entity that is split over several columns is read as if it were in one."""

import pandas as pd
import pytest

from dataflow_core import DataFlowError
from dataflow_core.sources import Sql
from tests.frames import assert_same_bits, through
from tests.site import command


def save_as(frame, tmp_path, form):
    """Return what `Table` should read: the frame itself, or the path of a file of this form."""
    if form == "frame":
        return frame
    getattr(frame, f"to_{form}")(path := tmp_path / f"a.{form}", index=False)
    return path


FORMS = pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
PARTS = {
    "MS": {"Year": "%Y", "Month": "%m"},
    "2MS": {"year": "%Y", "month": "%B"},
    "1D": {"year": "%Y", "month": "%b", "day": "%d"},
    "1h": {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"},
    "15min": {"year": "%Y.0", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"},
}


@FORMS
@pytest.mark.parametrize("freq", [*PARTS, "QS"])
def test_a_date_in_parts_gives_the_whole_dates_result(freq, form, tmp_path):
    times = pd.date_range("2019-01-01", periods=40, freq=freq)
    parts = {"year": times.year, "quarter": times.quarter}
    if freq in PARTS:
        parts = {name: times.strftime(code) for name, code in PARTS[freq].items()}
    data = save_as(pd.DataFrame(parts).assign(x=range(40)), tmp_path, form)
    whole = through(pd.DataFrame({"t": times, "x": range(40)}), time="t", freq=freq)
    assert_same_bits(through(data, time=list(parts), freq=freq), whole)
    if form == "csv" and freq != "2MS":
        assert command("inspect", data, "--json").json["arguments"] == {
            "time": list(parts),
            "freq": freq,
        }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,week,x\n2019,1,5\n2019,2,6", "'year' names no day"),
        ("month,day,x\n2019-01,1,5\n2019-01,2,6", "'month' names no day"),
        ("year,month,x\n2019,12,5\n2019,13,6", "line 3: '13' in column 'month' is no month"),
        ("year,month,hour,x\n2019,1,1,5\n2019,1,2,6", "'year' names no day"),
        ("year,month,day,x\n2019,2,28,5\n2019,2,29,6", "line 3.*is no date"),
        ("date,hour,sec,x\n2019-01-01,1,0,5\n2019-01-01,1,5,6", "'sec' is one too many"),
        ("date,hour,min,x\n2019-01-01,1,0,5\n2019-01-01,1,60,6", "line 3: '60' in column 'min'"),
        ("fiscal_year,month,x\n2019,12,5\n2019,1,6", "counts in fiscal years"),
    ],
)
def test_no_other_part_is_taken_for_an_hour_or_dropped(text, message, tmp_path):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(DataFlowError, match=message):
        through(path, time=text.split(",x")[0].split(","), freq="1h")


def test_inspect_prefers_a_date_and_takes_no_part_of_a_time_for_an_entity(tmp_path):
    days = pd.date_range("2015-01-05", periods=200, freq="W-MON")
    rows = pd.DataFrame({"year": days.year, "week": days.isocalendar()["week"], "x": 1.5})
    result = command("inspect", save_as(rows, tmp_path, "csv"))
    assert (result.code, "'week' seems to be a part of the time" in result.err) == (2, True)
    result = command("inspect", save_as(rows.assign(date=days), tmp_path, "csv"), "--json")
    assert result.json["arguments"]["time"] == "date"


def test_numbered_entities_are_found_and_ingest_keeps_their_order(site, tmp_path):
    numbers = {"NA": 1, "B": 2, "tea": 7, "jam": 8}
    path = save_as(sales().replace(numbers), tmp_path, "csv")
    assert command("inspect", path, "--json").json["arguments"]["entity"] == ["store", "item"]
    start = "ingest", "sales", path, "--time", "day", "--freq", "1D", "--entity"
    assert command(*start, "store", "--entity", "item").code == 0
    assert "has '1|7', and these rows '7|1'" in command(*start, "item", "--entity", "store").err


def sales():
    """Return daily rows in which it takes both the store and the item to name a series."""
    days = pd.date_range("2024-01-01", periods=20)
    keys = pd.MultiIndex.from_product(
        [days, ["NA", "B"], ["tea", "jam"]], names=["day", "store", "item"]
    )
    return keys.to_frame(index=False).assign(sold=range(80))


@FORMS
def test_two_columns_name_the_entity(form, tmp_path):
    rows = sales()
    data = save_as(sales(), tmp_path, form)
    joined = rows.assign(store=rows["store"] + "|" + rows.pop("item"))
    expected = through(joined, time="day", entity="store", freq="1D")
    assert_same_bits(through(data, time="day", entity=["store", "item"], freq="1D"), expected)
    if form != "csv":
        return
    for given in ([], ["--entity", "store", "--entity", "item"]):
        assert command("inspect", data, *given, "--json").json["entities"] == [
            "B|jam",
            "B|tea",
            "NA|jam",
            "NA|tea",
        ]


def test_parts_of_an_entity_are_never_confused_or_left_out():
    with pytest.raises(DataFlowError, match="one more column in entity="):
        through(sales(), time="day", entity="store", freq="1D")
    for name, message in (("a|b", "joins the columns"), (None, "'item' is empty")):
        with pytest.raises(DataFlowError, match=message):
            through(sales().replace({"jam": name}), time="day", entity=["store", "item"], freq="1D")
    with pytest.raises(DataFlowError, match="one column"):
        Sql("sqlite://", "sales", "day", ["store", "item"])
