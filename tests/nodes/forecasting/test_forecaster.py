"""Forecaster through the public API: what it learns, its exactness, and its settings."""

import sys

import holidays
import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from xgboost import XGBRegressor

from dataflow_core import Dag, DataFlowError, Tile, check, node, nodes
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, chain, only, panel, series

DAYS = pd.date_range("2022-01-03", periods=730, tz="UTC", name="time")
END = DAYS[600]
RANDOM = np.random.default_rng(0)
WEEK = np.array([0.0, 1, 2, 2, 4, 9, -6])[DAYS.day_of_week, None]


def wide(name, values):
    columns = pd.MultiIndex.from_product([[name], list("abcd")], names=["field", "entity"])
    return pd.DataFrame(values * np.ones((len(DAYS), 4)), DAYS, columns)


PROMOTION = wide("promotion", RANDOM.random((730, 4)) < 0.2)
NOISE = RANDOM.normal(size=(730, 4))
SALES = wide("sales", (100 + WEEK + 12 * PROMOTION.to_numpy() + NOISE) * [1, 10, 100, 1000])


def forecaster(target=SALES, steps=7, ahead=None, past=None, **settings):
    dag, inputs = Dag(), {}
    dag.add("y", Table(target, freq="1D"))
    if ahead is not None:
        inputs["ahead"] = dag.add("ahead", Table(ahead, freq="1D", ahead=7))
    if past is not None:
        inputs["past"] = dag.add("past", Table(past, freq="1D"))
    dag.add("f", nodes.Forecaster(steps, **settings), "y", **inputs)
    return dag


def error(dag, target=SALES, step=3):
    """The mean absolute error after the fit, in percent of each entity's level."""
    found = only(dag.fit(end=END).predict(END, DAYS[-8]))[f"sales+{step}"]
    return 100 * (abs(found - target["sales"].shift(-step)) / target["sales"].mean()).stack().mean()


@pytest.fixture(scope="module")
def fitted():
    return forecaster(ahead=PROMOTION, quantiles=[0.9, 0.1, 0.5], holidays="DE").fit(end=END)


def test_it_comes_near_the_noise_with_a_band_that_holds(fitted):
    found = only(fitted.predict(END, DAYS[-8]))
    assert list(found.columns.unique(0)[:5]) == [
        *("sales+1", "sales+1@0.1", "sales+1@0.5", "sales+1@0.9", "sales+2")
    ]
    errors, inside = [], []
    for step in range(1, 8):
        actual = SALES["sales"].shift(-step).loc[found.index]
        low, point, median, high = (found[f"sales+{step}{q}"] for q in ("@0.1", "", "@0.5", "@0.9"))
        assert ((low < point) & (point == median) & (median < high)).all(axis=None)
        errors.append(abs(point - actual) / [1, 10, 100, 1000])
        inside.append((low <= actual) & (actual <= high))
    assert np.mean(errors) < 1.25 * abs(NOISE).mean()
    assert 0.74 < np.mean(inside) < 0.86


def test_the_default_has_the_same_bits_however_it_is_run(fitted, tmp_path):
    interval = DAYS[650], DAYS[660]
    whole = fitted.predict(*interval)
    assert_same_bits(fitted.predict(*interval, tile=Tile(3, entities=1)), whole)
    assert_same_bits(fitted.predict(*interval, tile=4, executor="threads"), whole)
    assert_same_bits(fitted.simulate(*interval), whole)
    fitted.save_state(tmp_path)
    loaded = forecaster(ahead=PROMOTION, quantiles=[0.9, 0.1, 0.5], holidays="DE")
    assert_same_bits(loaded.load_state(tmp_path).predict(*interval), whole)


def test_neither_later_data_nor_the_order_of_entities_nor_quantiles_change_a_forecast(fitted):
    changed = SALES.iloc[:, ::-1].copy()
    changed.loc[DAYS[601] :] *= 3
    other = forecaster(changed, ahead=PROMOTION, holidays="DE").fit(end=END)
    found = only(other.predict(END, DAYS[601]))
    assert_same_bits(found, only(fitted.predict(END, DAYS[601]))[found.columns])


def test_holidays_describe_the_target_day():
    is_holiday = np.array([day in holidays.DE(years=day.year) for day in DAYS.date])
    sales = wide("sales", 100 + NOISE - 30 * is_holiday[:, None])
    dag = forecaster(sales, holidays="DE", estimator=Ridge()).fit(end=END)
    found = only(dag.predict("2023-09-30", "2023-10-01")).iloc[0]
    assert (found["sales+3"] < 80).all()
    assert (found["sales+2"] > 95).all()


def test_a_past_input_is_used_up_to_the_time_of_issue():
    leader = wide("orders", RANDOM.normal(size=(730, 4)) * 5)
    sales = wide("sales", 100 + NOISE + leader.shift(3, fill_value=0).to_numpy())
    assert error(forecaster(sales, past=leader, estimator=Ridge()), sales) < 1.5
    assert error(forecaster(sales, past=leader, estimator=Ridge()), sales, step=4) > 3


@pytest.mark.parametrize("transform", [None, "log", "difference", ["log", "scale"]])
def test_each_transform_is_undone(transform):
    sales = wide("sales", (100 + WEEK + NOISE) * 1e9)
    assert error(forecaster(sales, transform=transform, estimator=Ridge()), sales) < 1


def test_an_estimator_that_overfits_does_little_harm():
    walk = panel(200, seed=1)
    dag = chain(walk, nodes.Forecaster(1, estimator=Ridge())).fit(end=walk.index[140])
    missed = only(dag.predict(walk.index[140]))["x+1"] - walk["x"].shift(-1)
    assert abs(missed).mean(axis=None) < 1.5 * abs(walk["x"].diff()).mean(axis=None)


def test_each_entity_can_have_its_own_model():
    sales = wide("sales", 100 + NOISE + PROMOTION.to_numpy() * [10, -10, 10, -10])
    settings = {"ahead": PROMOTION, "estimator": Ridge(), "lags": 14}
    assert error(forecaster(sales, pooled=False, **settings), sales) < 1.3
    assert error(forecaster(sales, **settings), sales) > 2


@pytest.mark.parametrize(
    "estimator",
    [
        HistGradientBoostingRegressor(max_iter=30, learning_rate=0.3),
        LGBMRegressor(n_estimators=30, learning_rate=0.3, n_jobs=1, verbose=-1),
        XGBRegressor(n_estimators=30, n_jobs=1),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.slow
def test_text_in_static_and_ahead_reaches_the_estimator(estimator):
    sales = wide("sales", 100 + NOISE + PROMOTION.to_numpy() * [10, -10, 10, -10])
    offers = PROMOTION.map(lambda is_on: "coupon" if is_on else "none")
    static = pd.DataFrame({"store": list("dcba"), "type [x]": ["mall", "street"] * 2})
    assert error(forecaster(sales, ahead=offers, static=static, estimator=estimator), sales) < 1.5


def test_a_static_file_is_read_at_the_fit_and_kept(tmp_path):
    path = tmp_path / "stores.csv"
    path.write_text("store;size;type\na;1.5;mall\nb;;NA\nc;3;mall\n")
    dag = forecaster(static=path, estimator=Ridge()).fit(end=END)
    path.unlink()
    result = dag.predict(DAYS[-1], cache=tmp_path)
    assert only(result).notna().all(axis=None)
    assert result.notes == ["'f' goes without attributes for 1 entity (d): static has no row."]
    with pytest.raises(DataFlowError, match="stores.csv"):
        dag.fit()


@pytest.mark.parametrize(
    "estimator",
    [
        HistGradientBoostingRegressor(loss="quantile", quantile=0.99, max_iter=10),
        LGBMRegressor(objective="quantile", n_estimators=10, n_jobs=1, verbose=-1),
        XGBRegressor(objective="reg:quantileerror", quantile_alpha=0.99, n_estimators=10, n_jobs=1),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.slow
def test_an_estimator_with_a_quantile_loss_gives_the_quantiles(estimator):
    sales = wide("sales", 100 + NOISE)
    dag = forecaster(sales, 1, estimator=estimator, quantiles=[0.2, 0.8]).fit(end=END)
    found, actual = only(dag.predict(END, DAYS[-1])), sales["sales"].shift(-1)[END : DAYS[-2]]
    below = [(actual < found[f"sales+1{q}"]).mean(axis=None) for q in ("@0.2", "", "@0.8")]
    np.testing.assert_allclose(below, [0.2, 0.5, 0.8], atol=0.1)
    assert not dag["f"]._fitted_.recipes[None].offsets


@pytest.mark.parametrize(("lower", "least"), [("auto", 0), (3, 3), (None, None)])
def test_a_lower_bound_holds_a_falling_series(lower, least):
    falling = series(np.linspace(200, 1, 200), freq="1D")
    dag = chain(falling, nodes.Forecaster([30], lower=lower, quantiles=[0.1]), freq="1D").fit()
    found = only(dag.predict()).iloc[-1]
    assert (found < -10).all() if least is None else (found == least).all()


def test_the_automatic_bound_yields_once_a_series_is_negative():
    falling = series(np.linspace(200, -20, 220), freq="1D")
    dag = chain(falling, nodes.Forecaster(1), freq="1D").fit(end="2024-06-01")
    assert only(dag.predict())["x+1"].iloc[-1] == pytest.approx(-21, abs=0.5)


def daily_wave(times, zone="Europe/Berlin"):
    """A wave by the time at which each bar begins, on the clock of this zone."""
    begins = (times - times.freq).tz_convert(zone)
    return pd.DataFrame({"x": np.sin((begins.hour + begins.minute / 60) * np.pi / 12)}, times)


@pytest.mark.parametrize(("day", "hours"), [("2024-03-30", 23), ("2024-10-26", 25)])
def test_the_next_day_is_issued_once_with_each_of_its_hours(day, hours):
    times = pd.date_range(end=f"{day} 10:00", periods=24 * 30, freq="1h", tz="Europe/Berlin")
    forecaster = nodes.Forecaster("next day", at="10:00", estimator=Ridge())
    found = only(chain(daily_wave(times), forecaster).fit().predict())
    assert found.index.equals(times[times.hour == 10].rename("time"))
    assert found.iloc[-2:].count(axis=1).tolist() == [24, hours]
    tomorrow = pd.date_range(times[-1], periods=15 + hours, freq="1h")[15:]
    np.testing.assert_allclose(found.iloc[-1].dropna(), daily_wave(tomorrow)["x"], atol=1e-3)


@pytest.mark.parametrize(
    ("zone", "freq", "start"),
    [
        ("Europe/Berlin", "1h", "2024-03-01"),
        ("Europe/Berlin", "30min", "2024-09-25"),
        ("UTC", "1h", "2024-03-01"),
    ],
)
def test_a_pattern_keeps_to_the_clock_or_to_the_sun_across_a_change(zone, freq, start):
    times = pd.date_range(start, "2024-11-02", freq=freq, tz="Europe/Berlin")
    wave = daily_wave(times, zone)
    dag = chain(wave, nodes.Forecaster(30, lags=48, estimator=Ridge()), freq=freq)
    dag.fit(end="2024-10-20")
    found = dag.predict("2024-10-25", "2024-10-31")
    assert_same_bits(dag.predict("2024-10-25", "2024-10-31", tile=13), found)
    for step in (3, 12, 30):
        errors = (only(found)[f"x+{step}"] - wave["x"].shift(-step)).dropna()
        # A forecast that is one bar off misses by 0.13 or more.
        assert abs(errors).max() < 0.05


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 0}, "steps is 0, but must be a whole number"),
        ({"steps": 10**9}, "up to 5,000 steps"),
        ({"steps": []}, "steps is empty"),
        ({"steps": "tomorrow"}, "'next day', 'next week' or 'next month'"),
        ({"quantiles": [10, 90]}, "between 0 and 1"),
        ({"holidays": "Germany"}, "Did you mean 'DE'"),
        ({"holidays": "DE-XX"}, "DE has the subdivisions: BB"),
        ({"transform": "logs"}, "Did you mean 'log'"),
        ({"lower": "zero"}, "Give a number, None or 'auto'"),
        ({"seasons": 1}, "2 or more"),
        ({"estimator": Ridge}, "takes a regressor"),
        ({"estimator": "lightgbm"}, "in system.yaml is {use: "),
        ({"estimator": LogisticRegression()}, "use nodes.Model"),
        ({"estimator": PoissonRegressor()}, "learns errors of both signs"),
        ({"static": [1, 2]}, "static is a list"),
        ({"static": {"x": "mall"}}, "names an entity, such as 'a'"),
        ({"static": pd.DataFrame({"id": ["a", "a"], "x": 1})}, "several rows for a"),
        ({"target": -SALES, "transform": "log"}, "needs a target of 0 or more"),
        ({"target": SALES.join(PROMOTION)}, "Say which field"),
        ({"target": SALES["sales"][["a"]], "past": PROMOTION}, "but its target has none"),
        ({"ahead": PROMOTION.rename(columns=str.upper, level=1)}, "entities spelt alike"),
        ({"at": "10:00"}, "a weekday for daily bars"),
    ],
)
def test_a_bad_setting_or_input_is_refused_with_its_repair(settings, message):
    with pytest.raises(DataFlowError, match=message):
        forecaster(**settings).fit()


def test_an_input_that_is_not_known_ahead_or_has_no_frequency_is_refused():
    dag = Dag()
    dag.add("y", Table(SALES, freq="1D"))
    dag.add("f", nodes.Forecaster(1), "y", ahead="y")
    with pytest.raises(DataFlowError, match="Give the source ahead=N"):
        dag.fit()
    with pytest.raises(DataFlowError, match="target, past, ahead. Did you mean 'past'"):
        dag.add("g", nodes.Forecaster(1), "y", pst="y")
    with pytest.raises(DataFlowError, match="Give the source a freq="):
        chain(SALES, nodes.Forecaster(1), freq=None).fit()


@pytest.mark.filterwarnings("ignore::dataflow_core.errors.DataFlowWarning")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 5}, "fitted with steps=7"),
        ({"ahead": None}, r"fitted on 'promotion\+7'"),
        ({"past": PROMOTION}, "fitted without promotion of past="),
    ],
)
def test_a_state_of_other_settings_or_inputs_is_refused(fitted, tmp_path, changes, message):
    fitted.save_state(tmp_path)
    settings = {"ahead": PROMOTION, "quantiles": [0.9, 0.1, 0.5], "holidays": "DE", **changes}
    with pytest.raises(DataFlowError, match=message):
        forecaster(**settings).load_state(tmp_path).predict(DAYS[-1])


def test_check_runs_a_forecaster_on_few_bars_and_what_feeds_it_on_all(monkeypatch):
    @node
    def peeks_early(x):
        return x.mask((x.index < DAYS[100])[:, None] & x.notna(), x.shift(-1))

    monkeypatch.setattr(sys.modules[check.__module__], "_MAX_FORECASTS", 800)
    dag = chain(SALES, peeks_early(), nodes.Forecaster(2, lags=14, estimator=Ridge()), freq="1D")
    report = check(dag, effort=64)
    assert [(found.node, found.kind) for found in report.findings] == [("n0", "future_peeking")]
    assert f"the bars {DAYS[-100]:%Y-%m-%d}" in str(report.covered)
