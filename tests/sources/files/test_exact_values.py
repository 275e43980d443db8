"""Every format keeps its numbers or refuses them, and no reading option is passed over silently."""

import json
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from dataflow_core import DataFlowError
from dataflow_core.errors import DataFlowWarning
from dataflow_core.sources import Table
from tests.frames import series, through

BIG = 2**53
TIMES = pd.date_range("2024-01-01", periods=3, freq="1h")


def save(form, cells, folder):
    """Save a column of Python values beside `TIMES`, and return what `Table` takes."""
    path, frame = folder / f"data.{form}", pd.DataFrame({"time": TIMES})
    frame["x"] = pd.Series(cells, dtype=object)
    if form == "csv":
        frame.to_csv(path, index=False)
    elif form == "json":
        rows = [{"time": str(time), "x": x} for time, x in zip(TIMES, cells, strict=True)]
        path.write_text(json.dumps(rows))
    elif form == "xlsx":
        # Excel keeps a number as a float, so large integers come as text.
        frame["x"] = frame["x"].map(str, na_action="ignore")
        frame.to_excel(path, index=False)
    elif form != "frame":
        getattr(frame, f"to_{form}")(path)
    return frame if form == "frame" else path


def read(data, **options):
    column = through(Table(data, "time", freq="1h", **options))["x"]
    return [None if pd.isna(value) else value for value in column.tolist()]


FORMS = ["csv", "json", "xlsx", "parquet", "feather", "frame"]


@pytest.mark.parametrize("form", FORMS)
def test_large_integers_beside_a_gap_are_read_exactly(form, tmp_path):
    cells = [BIG + 1, None, 1 - 2**63]
    assert read(save(form, cells, tmp_path)) == cells


def test_the_word_nan_does_not_turn_large_integers_into_floats(tmp_path):
    assert read(save("csv", [BIG + 1, "nan", 1], tmp_path)) == [BIG + 1, None, 1]


@pytest.mark.parametrize(
    ("form", "large"),
    [
        *((form, BIG + 1) for form in ("csv", "json", "xlsx", "frame")),
        *(("csv", text) for text in (f"{BIG + 1}.00", f"-{2**64 + 1}", f"${BIG + 1:,}", "1e400")),
        ("json", 10**400 + 1),
    ],
    ids=lambda value: str(value)[:25],
)
def test_an_integer_that_a_column_of_floats_would_change_is_refused(form, large, tmp_path):
    with pytest.raises(DataFlowError, match="column 'x' is too large|'x'.*would round"):
        read(save(form, [large, 1.5, 2], tmp_path))


@pytest.mark.parametrize("form", ["csv", "json", "frame"])
def test_a_large_float_may_be_written_without_an_exponent(form, tmp_path):
    cells = [10**23, 1.2345678901234567e19, 2**60]
    assert read(save(form, cells, tmp_path)) == [1e23, 1.2345678901234567e19, 2.0**60]


@pytest.mark.parametrize("large", [f"{BIG + 1}.0", "1e400"])
def test_json_does_not_change_a_large_number_with_a_point_or_an_exponent(large, tmp_path):
    (tmp_path / "a.json").write_text(f'{{"time": "2024-01-01", "x": {large}}}')
    with pytest.raises(DataFlowError, match=f"line 1: '{large}' in column 'x' is too large"):
        read(tmp_path / "a.json")


@pytest.mark.parametrize("form", ["csv", "json", "frame"])
def test_a_large_integer_may_mark_a_gap_among_floats(form, tmp_path):
    assert read(save(form, [2**63 - 1, 1.5, 2], tmp_path), missing=2**63 - 1) == [None, 1.5, 2]


def test_json_keeps_the_sign_of_zero(tmp_path):
    assert str(read(save("json", [0.0, -0.0, None], tmp_path))) == "[0.0, -0.0, None]"


def test_a_nested_key_does_not_overwrite_one_of_the_same_name(tmp_path):
    (tmp_path / "a.json").write_text('{"time": "2024-01-01", "a.b": 1, "a": {"b": 2}}')
    with pytest.raises(DataFlowError, match="'a.b' appears twice"):
        read(tmp_path / "a.json")


@pytest.mark.parametrize("options", [{}, {"duplicates": "last"}], ids=["scanned", "whole"])
def test_files_that_give_a_field_different_types_round_nothing(options, tmp_path):
    def write(name, times, cells):
        parquet.write_table(pa.table({"time": times, "x": cells}), tmp_path / f"{name}.parquet")

    write("a", TIMES[:1], [BIG + 1])
    write("b", TIMES[1:], pa.array([1, 2], pa.uint64()))
    assert read(tmp_path, **options) == [BIG + 1, 1, 2]
    write("b", TIMES[1:], [0.5, 2])
    with pytest.raises(DataFlowError, match=str(BIG + 1)):
        read(tmp_path, **options)


def test_a_field_that_one_entity_lacks_keeps_its_integers():
    frame = pd.DataFrame({("x", "a"): BIG + 1, ("y", "b"): 0.5}, series([0]).index)
    assert through(frame, missing=-1)["x", "a"].tolist() == [BIG + 1]


@pytest.mark.parametrize(
    ("cells", "missing", "kept"),
    [
        (np.float32([-999.9, 1, 2]), -999.9, [1, 2]),
        (pd.array([-999.9, 1, 2], "Float32"), -999.9, [1, 2]),
        ([Decimal("-999.90"), Decimal(1), Decimal(2)], -999.9, [1, 2]),
        (pd.Categorical([-200, 1, 2]), -200, [1, 2]),
        (pd.Series([-200, 1.5, 2], dtype=object), "-200", [1.5, 2]),
        ([BIG + 1, BIG, BIG + 2], [BIG + 1, 0.5], [BIG, BIG + 2]),
        (np.uint64([2**64 - 1, 1, BIG + 1]), 2**64 - 1, [1, BIG + 1]),
        (pd.array([-200, 1, 2], "int64[pyarrow]"), -200, [1, 2]),
        (pd.array([-999.9, 1, 2], "float[pyarrow]"), -999.9, [1, 2]),
        (pd.array([Decimal(-9), 1, 2], pd.ArrowDtype(pa.decimal128(5, 2))), -9, [1, 2]),
        (pd.arrays.SparseArray([-9, 1, 2]), -9, [1, 2]),
        (np.int8([-1, 1, 2]), [-1, 9999], [1, 2]),
        ([-(2**63), 1, 2], -(2**63), [1, 2]),
    ],
)
def test_a_mark_for_missing_is_found_in_a_column_of_any_type(cells, missing, kept):
    assert read(pd.DataFrame({"time": TIMES, "x": cells}), missing=missing) == [None, *kept]


# Each option that depends on the format, with a harmless value, and the forms that follow it.
OPTIONS = {
    "header": (1, {"csv", "xlsx"}),
    "footer": (1, {"csv", "xlsx"}),
    "entity_from_name": (True, set(FORMS) - {"frame"}),
    "separator": (",", {"csv"}),
    "sheet": ("Sheet1", {"xlsx"}),
    "encoding": ("cp1252", {"csv", "json"}),
    "decimal": (",", {"csv", "xlsx", "json"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_option_is_followed_refused_or_warned_of(form, tmp_path):
    data = save(form, [1, 2, 3], tmp_path)
    for option, (value, followers) in OPTIONS.items():

        def values(option=option, value=value):
            source = Table(data, "time", freq="1h", **{option: value})
            return through(source).iloc[:, 0].tolist()

        if form in followers:
            with warnings.catch_warnings(action="error", category=DataFlowWarning):
                assert values() == ([1, 2] if option == "footer" else [1, 2, 3])
        elif option in ("header", "footer", "entity_from_name"):
            with pytest.raises(DataFlowError, match=f"{option}= has no effect"):
                values()
        else:
            with pytest.warns(DataFlowWarning, match=f"{option}= has no effect"):
                assert values() == [1, 2, 3]


def test_an_option_that_some_files_of_a_folder_follow_is_accepted(tmp_path):
    save("json", [1, 2, 3], tmp_path)
    (tmp_path / "more.csv").write_text("time,x\n2024-01-01 03:00:00,4\nTotal,4\n")
    assert read(tmp_path, footer=1) == [1, 2, 3, 4]


@pytest.mark.parametrize("option", [{"dayfirst": False}, {"time_format": "ms"}])
def test_a_form_of_time_is_warned_of_where_the_times_are_typed(option, tmp_path):
    with pytest.warns(DataFlowWarning, match="has no effect, since its times are not text"):
        assert read(save("parquet", [1, 2, 3], tmp_path), **option) == [1, 2, 3]


def test_text_for_a_column_that_is_not_there_is_warned_of(tmp_path):
    with pytest.warns(DataFlowWarning, match="no effect for 'xx'.*Did you mean 'x'"):
        assert read(save("csv", [1, 2, 3], tmp_path), text="xx") == [1, 2, 3]


@pytest.mark.parametrize("form", FORMS)
def test_entities_need_a_column_in_every_format(form, tmp_path):
    with pytest.raises(DataFlowError, match="entities= needs an entity= column"):
        read(save(form, [1, 2, 3], tmp_path), entities=["a"])


def test_wide_does_not_overwrite_the_entities_of_a_header():
    frame = pd.DataFrame({("x", "a"): 1, ("y", "b"): 2}, series([0]).index)
    with pytest.raises(DataFlowError, match="Remove wide="):
        through(frame, wide="price")


def test_marks_for_missing_may_be_any_collection_but_a_mapping(tmp_path):
    path = save("csv", [-200, -9, 1], tmp_path)
    assert read(path, missing={-200, -9}) == [None, None, 1]
    assert read(path, missing=np.array([-200, -9])) == [None, None, 1]
    with pytest.raises(DataFlowError, match="missing is {'x': -200}"):
        read(path, missing={"x": -200})
