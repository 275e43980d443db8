"""A backtest's scores and its table of forecasts are those that plain pandas gives."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

from dataflow_core import Dag, DataFlowError, node, nodes
from dataflow_core.errors import DataFlowWarning
from dataflow_core.research import Expanding, InSample, SingleOrigin, TrainTest, backtest
from dataflow_core.scoring import error_sums
from dataflow_core.sources import Table
from tests.frames import chain, only, panel, public_data, series

TZ = "Europe/Berlin"


def daily_pattern(days=30, entities="abc", start="2024-03-08"):
    random = np.random.default_rng(0)
    hours = pd.date_range(start, periods=24 * days, freq="1h", tz=TZ)
    wave = 10 + 5 * np.sin(np.arange(len(hours)) * np.pi / 12)
    noisy = {
        ("load", entity): size * (wave + random.normal(size=len(hours)))
        for size, entity in enumerate(entities, 1)
    }
    return pd.DataFrame(noisy, hours)


def forecaster(steps, **options):
    return nodes.Forecaster(steps, estimator=Ridge(), lags=24, **options)


LOAD = daily_pattern()


@pytest.fixture(scope="module")
def day_ahead():
    """Its test part holds a day of 23 hours."""
    model = forecaster("next day", at="10:00", quantiles=[0.1, 0.5, 0.9])
    return backtest(chain(LOAD, model, tz=TZ), Expanding(24 * 20, 24 * 4))


def load_at(table, times):
    return LOAD["load"].stack().reindex(list(zip(times, table["entity"], strict=True))).to_numpy()


def scored_rows(result):
    """The rows that have a truth, with each one's errors."""
    table = result.forecasts().dropna(subset="actual")
    fold = np.searchsorted(result.folds["test_first"], table["time"], side="right") - 1
    scales = [LOAD["load"][:last].diff(24).abs().mean() for last in result.folds["train_last"]]
    error = table["forecast"] - table["actual"]
    misses = {q: table["actual"] - table[f"q{q}"] for q in (0.1, 0.5, 0.9)}
    days_back = pd.to_timedelta(np.ceil(table["horizon"] / 24) * 24, "h")
    return table.assign(
        fold=fold,
        bias=error,
        mae=error.abs(),
        mape=error.abs() / table["actual"].abs(),
        smape=2 * error.abs() / (table["forecast"].abs() + table["actual"].abs()),
        scaled=error.abs() / [scales[f][e] for f, e in zip(fold, table["entity"], strict=True)],
        naive_mae=(load_at(table, table["time"]) - table["actual"]).abs(),
        day_ago=(load_at(table, table["target_time"] - days_back) - table["actual"]).abs(),
        week_ago=(
            load_at(table, table["target_time"] - pd.Timedelta("168h")) - table["actual"]
        ).abs(),
        pinball=sum(np.maximum(q * miss, (q - 1) * miss) for q, miss in misses.items()) / 3,
        coverage=table["actual"].between(table["q0.1"], table["q0.9"]),
    )


def expected_metrics(rows, seasonal):
    means = rows[["mae", "naive_mae", "mape", "smape", "bias", "pinball", "coverage"]].mean()
    baseline = min(means["naive_mae"], rows[seasonal].mean())
    return dict(means) | {
        "rmse": np.sqrt((rows["bias"] ** 2).mean()),
        "wape": rows["mae"].sum() / rows["actual"].abs().sum(),
        "mase": rows.groupby("entity")["scaled"].mean().mean(),
        "seasonal_mae": rows[seasonal].mean(),
        "baseline_mae": baseline,
        "skill": 1 - means["mae"] / baseline,
        "values": len(rows),
        "missing": 0,
    }


def test_the_table_has_each_hour_of_each_next_day_once(day_ahead):
    table = day_ahead.forecasts()
    assert " ".join(table) == "entity time target_time horizon field forecast q0.1 q0.5 q0.9 actual"
    assert (set(table["field"]), set(table["time"].dt.hour)) == ({"load"}, {10})
    assert (table["target_time"] - table["time"] == pd.to_timedelta(table["horizon"], "h")).all()
    np.testing.assert_array_equal(table["actual"], load_at(table, table["target_time"]))
    hours = table.loc[table["entity"] == "b", "target_time"]
    assert hours.tolist() == list(pd.date_range("2024-03-29 01:00", "2024-04-08", freq="1h", tz=TZ))
    row = table.iloc[100]
    assert (
        row["q0.9"]
        == only(day_ahead.predictions).loc[
            row["time"], (f"load+{row['horizon']}@0.9", row["entity"])
        ]
    )


@pytest.mark.parametrize(
    "by",
    [
        [],
        ["entity"],
        ["horizon"],
        ["fold", "entity"],
        ["entity", "hour"],
        ["weekday"],
        ["day"],
        ["month", "horizon"],
    ],
    ids=str,
)
def test_each_metric_in_each_group(day_ahead, by, monkeypatch):
    monkeypatch.setattr(error_sums, "_CELLS_PER_CHUNK", 200)
    rows = scored_rows(day_ahead)
    times = rows["target_time"].dt.tz_localize(None).dt
    rows = rows.assign(
        hour=times.hour,
        weekday=times.day_of_week,
        day=times.to_period("D"),
        month=times.to_period("M"),
    )
    seasonal = rows[["day_ago", "week_ago"]].mean().idxmin()
    found = day_ahead.errors(by).query("values > 0")
    groups = list(rows.assign(forecast="n0.load").groupby(["forecast", *by]))
    assert found.index.tolist() == [key if by else key[0] for key, _ in groups]
    for (_, row), (_, group) in list(zip(found.iterrows(), groups, strict=True))[::5]:
        assert dict(row) == pytest.approx(expected_metrics(group, seasonal))
    if not by:
        assert day_ahead.metrics == dict(found.iloc[0])


def test_the_sizes_of_a_design_count_the_targets_bars(day_ahead):
    assert day_ahead.folds["train_last"].tolist() == LOAD.index[[479, 575, 671]].tolist()
    with pytest.raises(DataFlowError, match="no forecast is issued then"):
        backtest(chain(LOAD, forecaster(3, at="10:00"), tz=TZ), TrainTest(5))
    with pytest.raises(DataFlowError, match="Did you mean 'month'"):
        day_ahead.errors("months")


def test_a_pickled_result_has_the_same_scores(day_ahead):
    copy = pickle.loads(pickle.dumps(day_ahead))
    assert (str(copy), copy.errors("week").equals(day_ahead.errors("week"))) == (
        str(day_ahead),
        True,
    )


def test_a_single_origin_gives_the_mase_of_the_m4_competition():
    result = backtest(chain(LOAD, forecaster(48), tz=TZ), SingleOrigin(48))
    train, test = LOAD[:-48], LOAD["load"][-48:]
    last = only(chain(train, forecaster(48), tz=TZ).fit().predict(train.index[-1])).iloc[0]
    errors = (last.unstack().loc[[f"load+{h}" for h in range(1, 49)]] - test.to_numpy()).abs()
    scales = train["load"].diff(24).abs().mean()
    assert result.metrics["values"] == 3 * 48
    assert result.metrics["mase"] == pytest.approx((errors.mean() / scales).mean())


@pytest.mark.slow
def test_the_published_scores_of_the_seasonal_naive_forecast_on_m4_hourly():
    parts = [
        pd.read_csv(public_data(f"m4_hourly/{n}.csv.gz"), index_col=0) for n in ("train", "test")
    ]
    backwards = {
        ("y", id): pd.Series(row.dropna().to_numpy()[::-1])
        for id, row in pd.concat(parts, axis=1).iterrows()
    }
    frame = pd.DataFrame(backwards)[::-1]
    frame.index = pd.date_range("2020-01-01", periods=len(frame), freq="1h", tz="UTC")

    @node(window=24)
    def yesterday(x):
        return pd.concat({f"y+{h}": x["y"].shift(-h % 24) for h in range(1, 49)}, axis=1)

    forecast = {"output": "n0", "truth": "data"}
    metrics = backtest(
        chain(frame, yesterday()), SingleOrigin(48), forecast=forecast, check=False
    ).metrics
    assert (round(metrics["mase"], 3), round(100 * metrics["smape"], 3)) == (1.193, 13.912)
    assert metrics["skill"] == pytest.approx(0)


@pytest.mark.parametrize("is_truth_fitted", [False, True])
@pytest.mark.parametrize("mode", ["batch", "simulate"])
def test_a_forecast_is_scored_whichever_fold_its_truth_lies_in(mode, is_truth_fitted):
    scaled = [nodes.Transform(StandardScaler())] * is_truth_fitted
    dag = chain(series(np.arange(40.0)), *scaled, nodes.Model(Ridge(1e-9), 3))
    result = backtest(dag, Expanding(20, every=4), mode=mode)
    assert result.errors("fold")["values"].tolist() == [4, 4, 4, 4, 1]
    assert result.metrics["mae"] < 1e-6


def test_a_test_part_without_any_truth_says_so():
    result = backtest(chain(series(np.arange(40.0)), nodes.Model(Ridge(), 3)), TrainTest(3))
    assert "the truth of none of its forecasts is known" in str(result)


def test_the_headline_covers_all_horizons_and_each_keeps_its_own_metrics():
    frame = panel()
    result = backtest(chain(frame, nodes.Model(Ridge(), [1, 12])))
    predicted = only(result.predictions)
    errors = {
        h: (predicted[f"x+{h}"] - frame["x"].shift(-h)).abs().stack().dropna() for h in (1, 12)
    }
    assert result.metrics["mae"] == pytest.approx(pd.concat(errors).mean())
    assert result.metrics["n0.x+12.mae"] == pytest.approx(errors[12].mean())
    assert result.errors("entity").loc[("n0.x+1", "b"), "mae"] == pytest.approx(
        errors[1][:, "b"].mean()
    )


def test_a_model_that_last_years_value_beats_is_said_to_lose():
    noise = np.random.default_rng(0).normal(0, 0.05, 260)
    weeks = series(
        np.tile(np.random.default_rng(1).normal(size=52), 5) + noise, "2010-01-03", freq="W-SUN"
    )
    result = backtest(chain(weeks, nodes.Model(Ridge(), 1), freq="W-SUN"), TrainTest(52))
    assert result.metrics["seasonal_mae"] == pytest.approx(weeks["x"].diff(52)[-51:].abs().mean())
    assert result.metrics["skill"] < 0 < result.metrics["naive_mae"] - result.metrics["mae"]
    assert "loses to the better baseline, the value a year earlier" in str(result)
    assert "loses to the value a year earlier" in repr(result)


def test_a_baseline_uses_no_value_that_is_unknown_at_the_decision():
    dag = Dag()
    dag.add("late", Table(series(np.arange(20.0)), freq="1h", delay="2h"))
    dag.add("early", Table(series(np.ones(20)), freq="1h"))
    dag.add("model", nodes.Model(DummyRegressor(), 1), "early", "late")
    assert backtest(dag, embargo="0s").metrics["naive_mae"] == 3
    assert backtest(dag, embargo="2h").metrics["naive_mae"] == 1


def test_neither_a_missing_baseline_nor_an_infinite_value_leaves_a_forecast_out():
    def scored(guesses):
        dag = Dag()
        dag.add("truth", Table(series([np.nan, 1, 3, 3]), freq="1h"))
        dag.add("guess", Table(series(guesses), freq="1h"))
        return backtest(
            dag, InSample(), forecast={"output": "guess", "truth": "truth", "horizon": 1}
        )

    metrics = scored([11.0, 3, 4, 0]).metrics
    assert (metrics["mae"], metrics["naive_mae"], metrics["skill"]) == (11 / 3, 1, 0.5)
    infinite = scored([1, np.inf, 3, 0])
    assert (infinite.metrics["mae"], infinite.metrics["smape"]) == (np.inf, 2 / 3)
    assert "1 infinite value" in str(infinite)


@node
def without_a(x):
    return x.drop(columns="a", level="entity")


def test_each_entity_without_a_score_is_counted_and_named():
    frame = panel(100, "abcde")
    frame.iloc[60:, 1] = np.nan
    frame.iloc[80, 2] = np.nan
    result = backtest(chain(frame, nodes.Model(Ridge(), 1), without_a()))
    counts = result.errors("entity").loc["n0.x", ["values", "missing"]]
    assert counts.T.to_dict("list") == {
        "a": [0, 29],
        "b": [0, 0],
        "c": [27, 1],
        "d": [29, 0],
        "e": [29, 0],
    }
    assert "no forecast, and so no score, for 1 of 5 entities: a." in str(result)
    assert "no truth, and so no score, for 1 of 5 entities: b." in str(result)


@pytest.mark.parametrize(
    ("below", "change"),
    [
        (nodes.Clip(upper=100), lambda x: x.clip(upper=100)),
        (node(lambda x: x.round())(), lambda x: x.round()),
        (nodes.Rank(), lambda x: x),
        (node(lambda x: x > 100)(), lambda x: x),
        (node(lambda x: x["x"].mean(axis=1).rename("x"))(), lambda x: x),
    ],
)
def test_what_is_published_is_scored_unless_it_is_no_longer_the_forecast(below, change):
    frame = panel()
    result = backtest(chain(frame, nodes.Model(Ridge(), 2), below), check=False)
    errors = (change(result.predictions["n0"]) - frame.shift(-2)).abs()
    assert result.errors()["mae"].to_dict() == {"n0.x": pytest.approx(np.nanmean(errors))}


def test_totals_are_scored_against_the_same_totals_of_the_truth():
    groups = {"ab": ["a", "b"], "rest": ["c"]}
    with pytest.warns(DataFlowWarning, match="quantiles"):
        result = backtest(
            chain(LOAD, forecaster(2, quantiles=[0.1, 0.9]), nodes.SumBy(groups), tz=TZ)
        )
    table = result.forecasts().query("entity == 'ab'")
    assert "q0.1" not in table
    totals = LOAD["load"][["a", "b"]].sum(axis=1)
    np.testing.assert_allclose(table["actual"], totals.reindex(table["target_time"]))


def test_a_change_of_unit_is_noted_and_the_option_forecast_mends_it():
    frame = panel()
    dag = chain(
        frame,
        node(lambda x: np.log1p(x))(),
        nodes.Model(Ridge(1e-6), [1, 2]),
        node(lambda x: np.expm1(x))(),
    )
    with pytest.warns(DataFlowWarning, match="'n2' seems to change its unit .* the model's output"):
        assert backtest(dag, check=False).metrics["mae"] < 0.02
    with pytest.warns(DataFlowWarning, match="If 'n1' changes its unit"):
        kilo = backtest(chain(frame, nodes.Model(Ridge(), 1), nodes.Multiply(1000)))
    assert "is far off its truth" in str(kilo)
    surprise = chain(frame, nodes.Model(Ridge(), 1))
    surprise.add("surprise", node(lambda forecast, now: forecast - now)(), "n0", "data")
    with pytest.warns(DataFlowWarning, match="'surprise' seems to change"):
        assert backtest(surprise, check=False).metrics["mae"] < 2
    mended = backtest(dag, forecast={"output": "n2", "truth": "data"}, check=False)
    assert mended.metrics["mae"] < 2
    assert mended.forecasts()["name"].unique().tolist() == ["n2.x", "n1.x"]
    table = mended.forecasts("n2").query("entity == 'a'")
    np.testing.assert_array_equal(table["actual"], frame["x", "a"].reindex(table["target_time"]))


@pytest.mark.parametrize(
    "made", [nodes.Model(Ridge(), [3]), nodes.Model(Ridge(), 3), nodes.Rename({"x": "x+3"})]
)
def test_a_horizon_that_contradicts_the_field_is_refused(made):
    with pytest.raises(DataFlowError, match="horizon is 1, but the field .* for horizon 3"):
        backtest(chain(panel(), made), forecast={"output": "n0", "truth": "data", "horizon": 1})


@pytest.mark.parametrize(
    ("own_delay", "horizon", "expected"),
    [
        ("0s", 1, "embargo of 5h, the delay of 'slow', step 1 is decided 4h after its target"),
        ("0s", 5, "step 5 is decided only when its target is known"),
        ("0s", 6, None),
        ("5h", 1, None),
    ],
)
def test_a_forecast_that_is_decided_after_its_target_is_known(own_delay, horizon, expected):
    dag = chain(panel(), delay=own_delay)
    dag.add("slow", Table(panel(seed=1), freq="1h", delay="5h"))
    dag.add("model", nodes.Model(Ridge(), horizon), "slow", "data")
    notes = backtest(dag).notes
    assert expected in notes[0] if expected else not notes


def test_a_second_forecast_without_any_test_bar_leaves_the_first_alone(tmp_path):
    dag = chain(panel(200), nodes.Model(Ridge(), 1))
    dag.add("days", nodes.Resample("1D"), "data")
    dag.add("daily", nodes.Model(Ridge(), [1, 2]), "days")
    result = backtest(dag, TrainTest(5))
    assert (result.metrics["values"], result.metrics["daily.x.values"]) == (12, 0)
    assert (
        set(result.forecasts()["name"])
        == set(result.errors("day").reset_index()["forecast"])
        == {"n0.x"}
    )
    result.report(tmp_path / "report.html")
    assert "daily.x is not scored" in (tmp_path / "report.html").read_text()


def test_simulating_the_training_bars_warns(recwarn):
    dag = chain(panel(), nodes.Model(Ridge(), 1)).fit(end="2024-01-05")
    dag.simulate("2024-01-05")
    assert not recwarn
    with pytest.warns(DataFlowWarning, match="in-sample.*'n0' was fitted on the bars 2024-01-04"):
        dag.simulate("2024-01-04")


def test_without_a_frequency_no_target_time_is_made_up(tmp_path):
    frame = panel(60, "a").iloc[np.arange(60) % 7 != 3]
    result = backtest(chain(frame, nodes.Model(Ridge(), 2), freq=None))
    table = result.forecasts()
    expected = frame.index.to_series().shift(-2)[table["time"]]
    assert expected.isna().sum() == 2
    assert table["target_time"].tolist() == expected.tolist()
    result.report(tmp_path / "report.html")


def test_a_quantile_that_is_published_alone_has_its_pinball_loss():
    dag = chain(LOAD, forecaster(1, quantiles=[0.1, 0.9]), nodes.Select("load+1@0.9"), tz=TZ)
    result = backtest(dag)
    table = result.forecasts("n0").dropna()
    miss = table["actual"] - table["q0.9"]
    assert result.metrics["mae"] == pytest.approx(
        (table["forecast"] - table["actual"]).abs().mean()
    )
    assert result.metrics["n1.load.pinball"] == pytest.approx((miss * (0.9 - (miss < 0))).mean())
    assert "It has only quantiles" in str(result)
    assert not result.notes


def test_the_summary_of_many_notes_fits_on_a_screen_and_names_unscored_entities():
    frame = panel(100, "abcdefgh")
    frame.loc[frame.index[50] :, ("x", "h")] = np.nan
    dag = chain(frame)
    for number in range(7):
        dag.add(f"model{number}", nodes.Model(Ridge(), [1, 2, 3, 4]), "data")
    result = backtest(dag, embargo="5h")
    summary = str(result)
    assert len(result.notes) == 14
    assert "embargo of 5h" in summary
    assert "1 of 8 entities: h." in summary
    assert sum(len(line) // 100 + 1 for line in summary.splitlines()) <= 36


def test_a_daily_series_that_follows_the_dates_is_compared_with_last_years_date():
    days = pd.date_range("2021-01-01", "2023-12-31", tz="UTC")
    pattern = np.random.default_rng(0).normal(100, 10, 365)
    frame = pd.DataFrame({"x": np.tile(pattern, 3) + np.repeat([0, 1, 2], 365)}, days)
    result = backtest(chain(frame, nodes.Model(Ridge(), 1), freq="1D"))
    assert result.metrics["baseline_mae"] == pytest.approx(1)
    assert "loses to the better baseline, the value a year earlier" in str(result)
