"""What a Forecaster does with series that its models cannot forecast, and how it says so."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Tile, node, nodes, research
from dataflow_core.errors import DataFlowWarning
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, chain, only, series

DAYS = pd.date_range("2023-01-02", periods=300, tz="UTC", name="time")
RANDOM = np.random.default_rng(0)
AGE = np.arange(300)[::-1]
USUAL = 50 + 10 * (DAYS.day_of_week == 5) + RANDOM.normal(size=300)
SERIES = pd.DataFrame(
    {
        "usual": USUAL,
        "short": np.where(AGE < 5, 20.0 + AGE % 2, np.nan),
        "new": np.where(AGE < 40, USUAL * 2, np.nan),
        "constant": 0.1,
        "zero": 0.0,
        "sparse": RANDOM.poisson(0.3, 300) * 1.0,
        "ended": np.where(AGE > 100, USUAL, np.nan),
        "late": np.where(AGE > 1, USUAL, np.nan),
        "infinite": np.where(AGE == 3, np.inf, USUAL),
        "saturdays": np.where(DAYS.day_of_week == 5, USUAL, 0.0),
    },
    DAYS,
)


@pytest.fixture(scope="module")
def dag():
    forecaster = nodes.Forecaster(7, quantiles=[0.1, 0.9], estimator=Ridge())
    return chain(pd.concat({"x": SERIES}, axis=1), forecaster, freq="1D").fit(end=DAYS[250])


def test_each_awkward_series_gets_a_sensible_forecast(dag):
    last = only(dag.predict(DAYS[-1])).iloc[0].unstack()
    saturday, monday = last.loc["x+7"], last.loc["x+2"]
    assert last.drop(columns="ended").notna().all(axis=None)
    assert last["ended"].isna().all()
    assert (last["constant"] == 0.1).all()
    assert (last["zero"] == 0).all()
    assert monday["short"] == pytest.approx(20.5, abs=1)
    assert monday["sparse"] == pytest.approx(SERIES["sparse"].iloc[-100:].mean(), abs=0.1)
    assert last["sparse"][["x+1@0.1", "x+1@0.9"]].tolist() == [0, 1]
    for name, usual, peak in [
        *((name, 50, 60) for name in ("usual", "late", "infinite")),
        ("new", 100, 120),
        ("saturdays", 0, 60),
    ]:
        assert [monday[name], saturday[name]] == pytest.approx([usual, peak], abs=4), name


def test_the_notes_name_each_fallback_in_any_tiling(dag):
    assert dag.predict(DAYS[-1]).notes == [
        "'n0' falls back on the Theta method for 1 entity (short): the series is short, under 14 "
        "values.",
        "'n0' falls back on the recent mean for 1 entity (sparse): the series is mostly zero.",
        "'n0' fills a gap from earlier values for 1 entity (late): the target is missing at the "
        "time of issue.",
        "'n0' has no forecast for 1 entity (ended): the last 56 bars have no value.",
        "'n0' repeats the last value for 2 entities (constant, zero): the series is constant.",
        "'n0' uses the pooled model for 1 entity (new): the entity is new since the fit.",
    ]
    whole, tiled = (dag.predict(DAYS[200], tile=tile) for tile in (None, Tile(17, entities=4)))
    assert_same_bits(tiled, whole)
    assert tiled.notes == whole.notes


def test_a_backtest_merges_the_notes_of_its_folds(dag):
    notes = research.backtest(dag, research.Expanding(280, every=10)).notes
    assert sum("the series is constant" in note for note in notes) == 1


def test_the_notes_take_their_inputs_from_the_cache(tmp_path, capsys):
    @node(depends_on=[])
    def costly(x):
        print("computed")
        return x

    dag = chain(SERIES[["usual"]], costly(), nodes.Forecaster(2, estimator=Ridge()), freq="1D")
    dag.fit()
    for run in (
        lambda: dag.predict(cache=tmp_path),
        lambda: research.backtest(dag, cache=tmp_path, check=False),
    ):
        run()
        assert "computed" in capsys.readouterr().out
        run()
        assert not capsys.readouterr().out


@pytest.mark.parametrize("values", [[4.0], [4.0] * 100, [3.0, 5, 4, 3, 5, 4]])
@pytest.mark.parametrize("freq", ["1h", "MS", "YS"])
def test_too_little_to_learn_from_gives_a_forecast_and_a_warning(values, freq):
    dag = chain(series(values, freq=freq), nodes.Forecaster(3, quantiles=[0.1, 0.9]), freq=freq)
    with pytest.warns(DataFlowWarning, match="learned no model"):
        result = dag.fit().predict()
    assert only(result).notna().all(axis=None)
    np.testing.assert_allclose(only(result).iloc[-1][["x+1", "x+3"]], 4, atol=1)
    assert any("learned no model" in note for note in result.notes)


def with_plan(plan, ahead):
    dag = Dag()
    dag.add("y", Table(SERIES[["usual"]], freq="1D"))
    dag.add("plan", Table(plan.to_frame("price"), freq="1D", ahead=ahead))
    dag.add("f", nodes.Forecaster(7, estimator=Ridge()), "y", ahead="plan")
    return dag


def test_a_missing_issue_is_filled_and_noted():
    dag = with_plan(pd.Series(RANDOM.normal(size=300), DAYS), 7).fit()
    assert not dag.predict(DAYS[-9], DAYS[-7]).notes
    result = dag.predict(DAYS[-1])
    assert only(result)["usual+7"].iloc[0] == pytest.approx(60, abs=3)
    assert result.notes == [
        "'f' repeats earlier values of 'price': it is missing for some steps, as when an issue is "
        "late or the data ends."
    ]


def test_an_input_that_is_not_known_far_enough_ahead_is_named():
    with pytest.warns(DataFlowWarning, match="'price' after step 3.*ahead=7"):
        with_plan(pd.Series(RANDOM.normal(size=300), DAYS), 3).fit()


def test_a_wild_input_cannot_make_a_wilder_forecast():
    price = pd.Series(USUAL, DAYS).where(AGE > 20, 1e30)
    found = only(with_plan(price, 7).fit(end=DAYS[250]).predict(DAYS[270], DAYS[280]))
    assert (abs(found) < 1_000).all(axis=None)


def share_in_band(found, actual, step):
    actual = actual.shift(-step).reindex(found.index).dropna()
    low, high = (found[f"x+{step}@{quantile}"][actual.index] for quantile in (0.1, 0.9))
    return actual.between(low, high).mean()


def predict_band(values, fit_until, **settings):
    forecaster = nodes.Forecaster(3, quantiles=[0.1, 0.9], estimator=Ridge(), **settings)
    dag = chain(values.to_frame("x"), forecaster, freq="1D").fit(end=DAYS[fit_until])
    return only(dag.predict(DAYS[fit_until]))


def test_a_filled_gap_does_not_narrow_the_band():
    values = pd.Series(USUAL, DAYS).mask((AGE > 30) & (AGE < 80))
    assert share_in_band(predict_band(values, 200)[DAYS[270] :], values, 3) > 0.7


@pytest.mark.filterwarnings("ignore:.*learned no model")
def test_a_series_under_one_season_has_a_band_that_holds():
    values = pd.Series(np.random.default_rng(1).normal(size=300).cumsum(), DAYS)
    assert 0.6 < share_in_band(predict_band(values, 200, seasons=365), values, 3) < 0.95


def test_a_restless_window_gets_no_absurd_band():
    walk = pd.Series(np.random.default_rng(0).normal(size=300).cumsum(), DAYS)
    found = predict_band(walk, 200, seasons=[], lags=4)
    assert abs(found).max(axis=None) < 4 * abs(walk).max()


def test_the_band_of_rare_demand_holds_its_mean():
    with pytest.warns(DataFlowWarning, match="learned no model"):
        found = predict_band(pd.Series((AGE % 30 == 0) * 1.0, DAYS), 200)
    assert (found["x+1"] > 0).all()
    assert found["x+1"].between(found["x+1@0.1"], found["x+1@0.9"]).all()


def test_a_first_value_is_not_called_constant(dag):
    note = "'n0' repeats the last value for 1 entity (short): the last 56 bars have no other."
    assert note in dag.predict(DAYS[-5], DAYS[-4]).notes


def test_text_that_the_fit_never_saw_is_noted():
    dag = with_plan(pd.Series(np.where(AGE == 20, "radio", "none"), DAYS), 7).fit(end=DAYS[250])
    assert not dag.predict(DAYS[260], DAYS[272]).notes
    assert dag.predict(DAYS[272], DAYS[273]).notes == [
        "'f' goes without 'price': it has a value that the fit never saw."
    ]


def test_attributes_that_no_model_reads_are_noted():
    forecaster = nodes.Forecaster(1, static={"usual": "mall"})
    dag = chain(pd.concat({"x": SERIES[["usual"]]}, axis=1), forecaster, freq="1D")
    (note,) = dag.fit(end=DAYS[100]).predict(DAYS[-1]).notes
    assert note.startswith("'n0' makes no use of 'attribute' for 1 entity (usual): only the trees")


@pytest.mark.parametrize("glitch", [0.0, 5_000.0])
def test_a_lone_outlier_is_forecast_like_a_gap(dag, glitch):
    def forecast(value):
        data = pd.concat({"x": SERIES[["usual"]].copy()}, axis=1)
        data.iloc[-3] = value
        return only(chain(data, dag["n0"], freq="1D").predict(DAYS[-1]))

    assert_same_bits(forecast(glitch), forecast(np.nan))
