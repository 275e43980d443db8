"""Every way of running executes one plan, so each node gets the same frames."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge, SGDRegressor

from dataflow_core import Dag, DataFlowError, Node, Tile, node, nodes, research
from dataflow_core.engine import planner
from dataflow_core.research import Expanding, InSample, TrainTest, backtest, sweep
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, chain, only, panel, series
from tests.random_graphs import learning_graph

# Random graphs divide by zero.
pytestmark = pytest.mark.filterwarnings("ignore:.*hold an infinite value")


class LongSum(Node):
    def __init__(self, learns=400):
        self.learns = learns

    def fit(self, x):
        self.window = self.learns

    def predict(self, x):
        return x.rolling(self.window, min_periods=1).sum()


@node
def strict(x):
    if x.isna().any(axis=None):
        raise ValueError("a value is missing")
    return x


def recorder(calls, **declared):
    """A node that notes the bars and columns of each frame that it gets."""

    def spy(x, name):
        calls.append((name, x.index[0], x.index[-1], tuple(x.columns)))
        return x

    return lambda name: node(**declared)(spy)(name=name)


def random_tile(random, length):
    return Tile(
        time=[None, int(random.integers(30, 60)), length][random.integers(3)],
        entities=[None, 2, 3, [["e", "b"], ["a"]]][random.integers(4)],
        fields=[None, 1][random.integers(2)],
    )


def check_every_way(seed, folder, executor):
    dag, random, times, length = learning_graph(seed)
    split = times[len(times) * 2 // 3]
    # Each task on another process costs milliseconds, so those get few tiles.
    length = length if executor == "threads" else 70
    tile = random_tile(random, length)
    ways = [
        {"workers": 1},
        {"tile": tile, "executor": executor, "cache": folder},
        {"tile": tile, "executor": executor, "cache": folder},
        {"tile": tile, "executor": executor, "mode": "simulate"},
    ]
    results = [backtest(dag, TrainTest(split), **way) for way in ways]
    fold, names = results[0].folds.iloc[0], list(results[0].predictions)
    dag.fit(fold["train_first"], fold["test_first"], fold["fitted_at"])
    whole = dag.predict(outputs=names)
    for result in results:
        assert any(len(frame) for frame in result.predictions.values())
        for name, frame in result.predictions.items():
            assert_same_bits(frame, whole[name].loc[frame.index])
    assert results[2].cache["misses"].sum() == 0
    tile = random_tile(random, length)
    for options in ({}, {"executor": executor}, {"cache": folder}, {"cache": folder}):
        assert_same_bits(dag.predict(tile=tile, outputs=names, **options), whole)
    assert_same_bits(dag.simulate(tile=tile, outputs=names), whole)


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs_give_the_same_bits_in_every_way_of_running(seed, tmp_path):
    check_every_way(seed, tmp_path, "threads")


@pytest.mark.parametrize("seed", range(13, 15))
@pytest.mark.parametrize("executor", ["processes", "dask"])
def test_random_graphs_give_the_same_bits_on_other_processes(seed, executor, tmp_path, request):
    address = request.getfixturevalue("cluster")[0] if executor == "dask" else executor
    check_every_way(seed, tmp_path, address)


@pytest.mark.parametrize("mode", ["batch", "simulate", "streaming"])
def test_a_window_that_fit_sets_holds_in_a_backtest(mode, tmp_path):
    dag = chain(series(np.ones(1000)), LongSum())
    for cache in (None, tmp_path, tmp_path):
        result = backtest(dag, TrainTest(3), mode=mode, cache=cache)
        assert only(result.predictions)["x"].tolist() == [400, 400, 400]
    assert dag["n0"].window == 1


def test_each_fold_and_config_has_its_own_learned_window_and_each_fit_runs_once():
    fits = []

    class Half(Node):
        def fit(self, x):
            fits.append(len(x))
            self.window = len(x) // 2

        predict = LongSum.predict

    def build(second):
        return chain(series(np.ones(400)), Half(), LongSum(second))

    forecast = {"output": "n1", "truth": "data", "horizon": 1}
    done = sweep(build, {"second": [1, 7]}, Expanding(300, 50), forecast=forecast)
    assert sorted(fits) == [300, 350]
    for second, result in zip([1, 7], done.results, strict=True):
        assert result.predictions["n1"]["x"].tolist() == [150 * second] * 50 + [175 * second] * 50


def test_a_fit_may_shorten_the_window_or_stop_working_by_entity():
    class Share(Node):
        window, per_entity = 30, True

        def fit(self, x):
            self.window, self.per_entity = 1, False

        def predict(self, x):
            return x.div(x.sum(axis=1), axis=0)

    dag = chain(panel(60), Share())
    result = backtest(dag, TrainTest(5), tile=Tile(entities=1))
    assert_same_bits(result.predictions, dag.fit().predict("2024-01-03 07:00"))


@pytest.mark.parametrize("run", [Dag.fit, backtest])
def test_a_fit_that_sets_no_usable_window_is_named(run):
    with pytest.raises(DataFlowError, match="'n0' failed to fit.*window that it set is 2.5"):
        run(chain(series(np.ones(50)), LongSum(2.5)))


def test_a_profile_times_the_fit_and_the_run_with_its_window():
    calls = []
    dag = chain(series(np.ones(1000)), recorder(calls)("above"), LongSum())
    assert "n1 (fit)" in research.profile(dag, "2024-02-01", workers=1).nodes.index
    assert min(first for _, first, _, _ in calls) == pd.Timestamp("2024-01-15 09:00Z")


@pytest.mark.parametrize("design", [TrainTest(), InSample(), Expanding(20, 10)], ids=repr)
def test_a_backtest_hands_a_function_no_padding(design):
    dag = chain(series(np.arange(50.0)), strict(), nodes.Model(Ridge(), 1))
    assert backtest(dag, design).metrics["mae"] < 0.1


def test_a_sweep_that_shares_a_warm_up_fails_only_the_configs_that_fail_alone():
    def build(window):
        return chain(series(np.arange(50.0)), strict(), nodes.RollingMean(window))

    forecast = {"output": "n1", "truth": "data", "horizon": 1}
    done = sweep(build, {"window": [1, 3, 45]}, forecast=forecast)
    assert [result and result.metrics["mae"] for result in done.results] == [1, 2, None]
    assert "a value is missing" in done.leaderboard["error"][2]


def test_a_fold_has_the_bits_of_fit_and_predict_even_where_pandas_rounds_by_the_first_row():
    def build(alpha=1.0):
        spread = node(window=20)(lambda x: x.rolling(20).std())
        return chain(panel(600), spread(), nodes.Model(Ridge(alpha), 1))

    expected = build().fit(end="2024-01-20").predict("2024-01-20")
    assert not only(expected).equals(only(build().fit(end="2024-01-20").predict())["2024-01-20":])
    assert_same_bits(backtest(build, TrainTest("2024-01-20")).predictions, expected)
    done = sweep(build, {"alpha": [1.0, 9.0]}, TrainTest("2024-01-20"))
    assert_same_bits(done.results[0].predictions, expected)


TILES = [
    Tile(fields=1),
    Tile(fields=[["z", "x"]]),
    Tile(11, 2, 2),
    Tile("1D", [["e", "a"], ["sum 1"]], 1),
]


@pytest.mark.parametrize("tile", TILES, ids=repr)
def test_every_executor_hands_each_node_the_same_tiles(tile):
    calls = []
    spy = recorder(calls, window=2, per_entity=True, per_field=True)

    @node
    def made_up(x):
        return pd.concat({("x", f"sum {n}"): x["x"].sum(axis=1) + n for n in range(5)}, axis=1)

    dag = chain(
        panel(40, "dbcae", ("x", "y", "z")),
        spy("first"),
        nodes.CumSum("2024-01-01"),
        spy("carried"),
    )
    dag.add("other", Table(panel(40, "fa", ("x", "w")), freq="1h"))
    dag.add("of other", spy("other"), "other")
    dag.add("single", Table(series(np.ones(40)), freq="1h"))
    dag.add("of single", spy("single"), "single")
    dag.add("totals", made_up(), "n2")
    dag.add("of totals", spy("totals"), "totals")

    def tiles_of(run, **options):
        calls.clear()
        run(tile=tile, **options)
        return sorted(calls)

    expected = tiles_of(dag.predict)
    assert tiles_of(dag.predict, executor="threads") == expected
    assert tiles_of(dag.simulate) == expected
    for mode in ("batch", "simulate"):
        assert (
            tiles_of(lambda **o: backtest(dag, InSample(), check=False, **o), mode=mode) == expected
        )
    for name, _, _, columns in expected:
        fields, entities = map(set, zip(*columns, strict=True)) if name != "single" else ("x", "")
        assert len(fields) <= (tile.fields if isinstance(tile.fields, int) else 2)
        assert len(entities) <= (tile.entities if isinstance(tile.entities, int) else 5)


def test_a_carry_catches_up_in_the_same_stretches_everywhere(monkeypatch):
    monkeypatch.setattr(planner, "_CELLS_PER_CARRY_STRETCH", 30)
    calls, frame = [], panel(60)
    dag = chain(frame, recorder(calls)("above"), nodes.CumSum("2024-01-01"), nodes.Lag(2))
    for options in ({}, {"workers": 2}):
        calls.clear()
        result = dag.predict("2024-01-03", tile=6, **options)
        assert_same_bits(only(result), frame.cumsum().shift(2)["2024-01-03":])
        hours = [(last - first) // pd.Timedelta("1h") + 1 for _, first, last, _ in sorted(calls)]
        assert hours == [10, 10, 10, 10, 10, 4, 6]


def test_an_unfinished_bin_below_a_carry_stays_missing_past_the_datas_end():
    def joined(*above):
        dag = chain(series(np.ones(9)), *above)
        dag.add("bins", nodes.Resample("6h", "count"), f"n{len(above) - 1}")
        dag.add("both", nodes.AsOfJoin("0s", "bin_"), "data", "bins")
        return dag

    expected = only(joined(nodes.Lag(0)).predict(end="2024-01-02"))
    for options in ({}, {"workers": 2}):
        result = joined(nodes.CumSum("2024-01-01")).predict(end="2024-01-02", **options)
        assert_same_bits(only(result), expected)


def test_an_online_model_goes_on_from_the_cache(tmp_path):
    def run(frame, **options):
        model = nodes.OnlineModel(SGDRegressor(eta0=1e-6), 1, "2024-01-01", target="x")
        result = chain(frame, model).predict(tile="1D", cache=tmp_path, **options)
        assert_same_bits(result, chain(frame, model).predict())
        return result.cache.loc["n0", ["hits", "misses"]].tolist()

    frame = panel(96)
    revised = frame.copy()
    revised.iloc[30, 0] = 1.0
    assert [run(frame[:72]), run(frame, workers=2), run(revised)] == [[0, 3], [3, 1], [1, 3]]


@pytest.mark.parametrize("options", [{}, {"workers": 1}])
def test_a_carry_consumes_each_bar_once_though_a_longer_bar_reaches_back_over_many_tiles(options):
    calls = []
    first = nodes.CumSum("2024-01-01"), nodes.Lag(1), nodes.Resample("2D", "last")
    dag = chain(series(np.ones(192), "2024-01-01 01:00"), recorder(calls)("above"), *first)
    dag.add("second", nodes.CumSum("2024-01-01"), "n3")
    outputs = ["n2", "second"]
    result = dag.predict(tile=2, outputs=outputs, **options)
    assert sum((last - first) // pd.Timedelta("1h") + 1 for _, first, last, _ in calls) < 200
    assert_same_bits(result, dag.predict(outputs=outputs))


def test_a_backtest_computes_no_bar_before_its_start_or_beyond_an_outputs_own_data():
    values = np.arange(100.0)
    values[:10] = np.nan
    dag = chain(series(values), strict(), nodes.Model(Ridge(), 1))
    assert len(only(backtest(dag, InSample(), start="2024-01-01 10:00").predictions)) == 90

    dag = chain(series(np.ones(100)), nodes.Lag(1))
    dag.add("short", Table(series(np.ones(80)), freq="1h"))
    dag.add("strict", strict(), "short")
    dag.add("days", nodes.Resample("1D", "count"), "data")
    assert_same_bits(backtest(dag, Expanding(72, 10)).predictions, dag.predict("2024-01-04"))


@pytest.mark.parametrize("horizon", [0, 1])
def test_the_truth_moves_no_tile_of_a_backtest(horizon):
    dag = chain(panel(300), node(window=20)(lambda x: x.rolling(20).std())())
    forecast = {"output": "n0", "truth": "data", "horizon": horizon}
    result = backtest(dag, TrainTest("2024-01-09"), tile=30, forecast=forecast)
    assert_same_bits(result.predictions, dag.predict("2024-01-09", tile=30))
    assert result.metrics["values"] == 3 * (108 - horizon)


@pytest.mark.parametrize("mode", ["batch", "simulate", "streaming"])
def test_no_mode_of_a_backtest_reads_a_row_known_after_as_of(mode):
    rows = series(np.arange(12.0)).rename_axis("time").reset_index()
    revised = rows.assign(known=rows["time"] + pd.Timedelta("90min"))
    rows = pd.concat([rows.assign(x=-1.0, known=rows["time"]), revised])
    dag = chain(rows, nodes.Lag(0), time="time", known_at="known")
    result = backtest(dag, TrainTest(3), embargo="2h", as_of="2024-01-01 10:10", mode=mode)
    assert only(result.predictions)["x"].tolist() == [8, -1, -1]
    dag.add("total", nodes.CumSum("2024-01-01"), "n0")
    result = backtest(dag, TrainTest(1), embargo="2h", as_of="2024-01-01 10:10", mode=mode)
    assert only(result.predictions)["x"].tolist() == [sum(range(9)) - 2]


@pytest.mark.parametrize("options", [{}, {"workers": 1}])
def test_entities_made_from_a_single_series_are_split_too(options):
    calls = []
    fan = node(per_entity=True)(lambda x: pd.concat({("x", e): x["x"] for e in "abc"}, axis=1))
    dag = chain(series(np.ones(9)), fan(), recorder(calls, per_entity=True)("below"))
    dag.predict(tile=Tile(entities=1), **options)
    assert [columns for *_, columns in calls] == [(("x", entity),) for entity in "abc"]
