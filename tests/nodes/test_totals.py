"""`SumBy` reads groups in each form, and never gives a total that is too small."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from dataflow_core import DataFlowError, ReplayClock, Tile, nodes, research
from dataflow_core.errors import DataFlowWarning
from tests.frames import assert_same_bits, chain, only, panel, through
from tests.site import at

X = panel(40, "dacb", gaps=0.1, seed=3)
A, B, C, D = (X["x"][entity] for entity in "abcd")
REGIONS = {"a": "north", "b": "south", "c": "north", "d": "north"}


def assert_totals(found, **expected):
    assert list(found["x"]) == list(expected)
    np.testing.assert_array_equal(found["x"], pd.DataFrame(expected))


@pytest.mark.parametrize(
    "groups",
    [
        REGIONS,
        {"south": ["b"], "north": {"d", "c", "a"}},
        pd.Series(REGIONS, dtype="category"),
        pd.DataFrame({"region": REGIONS}),
        pd.DataFrame({"entity": list(REGIONS), "region": REGIONS.values()}),
    ],
)
def test_members_are_added_in_sorted_order_and_a_gap_leaves_no_total(groups):
    assert_totals(through(X, nodes.SumBy(groups)), north=A + C + D, south=B)


def test_without_groups_there_is_one_total():
    assert_totals(through(X, nodes.SumBy()), total=A + B + C + D)


def test_levels_and_members_have_the_same_bits_in_tiles_and_in_a_stream():
    dag = chain(X, nodes.SumBy([REGIONS, "all"], keep_members=True), nodes.Multiply(1))
    whole = only(dag.predict())
    assert_totals(whole, d=D, a=A, c=C, b=B, north=A + C + D, south=B, all=A + B + C + D)
    assert_same_bits(only(dag.predict(tile=Tile(7, entities=1))), whole)
    ticks = dag.stream(X.index[0], X.index[-1], clock=ReplayClock())
    assert_same_bits(pd.concat([tick["n1"] for tick in ticks]), whole[:-1])


def test_an_entity_in_no_group_is_refused_unless_it_is_left_out():
    for group in ({}, {"d": np.nan}):
        with pytest.raises(DataFlowError, match=r"has 'd', which none of the groups north, south"):
            through(X, nodes.SumBy({"a": "north", "b": "south", "c": "north"} | group))
    assert_totals(through(X, nodes.SumBy(REGIONS | {"d": None})), north=A + C, south=B)


def test_a_member_that_the_input_lacks_leaves_no_total():
    with pytest.warns(DataFlowWarning, match="no total for 'south', since its input lacks 'e'"):
        found = through(X, nodes.SumBy(REGIONS | {"e": "south"}))
    assert_totals(found, north=A + C + D, south=B * np.nan)


def test_entities_match_as_numbers_or_as_text():
    x = X.rename(columns={"a": "1", "b": "2", "c": "3", "d": "4"})
    found = through(x, nodes.SumBy(pd.Series([7, 7, 8, 8], [1, 2, 3, 4])))
    np.testing.assert_array_equal(found["x"], pd.DataFrame({7: A + B, 8: C + D}))
    assert list(found["x"]) == [7, 8]


def test_large_integers_are_summed_exactly():
    x = panel(1, "abc").astype("int64") * 0 + [2**53 + 1, 1, -(2**53)]
    assert through(x, nodes.SumBy()).to_numpy().tolist() == [[2]]


def test_a_forecasts_quantiles_are_not_summed():
    band = X.rename(columns={"x": "x+1@0.1"})
    with pytest.warns(DataFlowWarning, match=r"drops x\+1@0.1"):
        found = through(pd.concat([X, band], axis=1), nodes.SumBy())
    assert list(found) == [("x", "total")]
    with pytest.raises(DataFlowError, match="put a Forecaster after the sum"):
        through(band, nodes.SumBy())


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        ({}, "SumBy takes"),
        ([], "SumBy takes"),
        ({"a": "north", "south": ["b"]}, "SumBy takes"),
        ([REGIONS, "north"], "several groups named north"),
        (pd.Series(["north", "south"], ["a", "a"]), "both 'north' and 'south'"),
        ("a", "an entity and a group that are both named a"),
    ],
)
def test_groups_that_are_unclear_are_refused(groups, words):
    with pytest.raises(DataFlowError, match=words):
        through(X, nodes.SumBy(groups, keep_members=True))


@pytest.mark.slow
def test_production_gives_no_total_at_a_bar_that_a_member_has_no_row_for(site):
    site.write_code(rest='dag.add("total", nodes.SumBy(), "data")')
    site.write_config(outputs="total")
    site.write_data(site.rows[~at(site.rows, "2024-01-08 01:00", "b")])
    site.fit()
    for hour in (0, 1):
        site.predict(f"2024-01-08 0{hour}:00", f"2024-01-08 0{hour}:30")
    first = site.rows[site.rows["time"] == pd.Timestamp("2024-01-08", tz="UTC")]
    assert site.published()["value"].dropna().tolist() == pytest.approx([first["x"].sum()])


def test_summed_forecasts_are_scored_against_the_summed_truth():
    dag = chain(X, nodes.Model(Ridge(), 1), nodes.SumBy(REGIONS))
    result = research.backtest(dag, research.TrainTest(20))
    misses = result.predictions["n1"]["x"].shift() - pd.DataFrame({"north": A + C + D, "south": B})
    assert result.metrics["mae"] == pytest.approx(misses.stack().abs().mean())


def test_a_frame_of_stores_is_read_by_its_ids_and_not_by_its_row_numbers():
    days = pd.date_range("2024-01-01", periods=2)
    sales = pd.concat({"x": pd.DataFrame([[1.0, 10, 100]] * 2, days)}, axis=1)
    stores = pd.DataFrame({"region": [7.0, 7.0, 8.0], "store": [2, 0, 1]})
    found = only(chain(sales, nodes.SumBy(stores), freq="1D").predict())
    assert found["x"].iloc[0].to_dict() == {7: 101, 8: 10}


def test_a_file_is_not_taken_for_the_name_of_a_total():
    with pytest.raises(DataFlowError, match="reads no file"):
        nodes.SumBy("stores.csv")
