"""A backtest checks the user's nodes, leads with what it finds, and is otherwise unchanged."""

import json
import pickle
import threading

import mlflow
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from dataflow_core import DataFlowError, Node, node, nodes, research
from dataflow_core.errors import DataFlowWarning
from dataflow_core.research import node_checks
from tests.frames import assert_same_bits, chain, panel
from tests.site import command

pytestmark = pytest.mark.filterwarnings("error::dataflow_core.errors.DataFlowWarning")
DATA = panel(60, "a")


@node(window=2)
def shifted(x, by=1):
    return x.shift(by).fillna(x)


def forecast_from(feature, data=DATA, estimator=None):
    dag = chain(data, feature)
    dag.add("model", nodes.Model(estimator or Ridge(), 1), "n0", "data")
    return dag


def build(by=1, alpha=1.0):
    return forecast_from(shifted(by=by), estimator=Ridge(alpha))


@pytest.fixture
def probed(monkeypatch):
    """The first output of each plan that is probed."""
    names, probe = [], node_checks._probe
    monkeypatch.setattr(
        node_checks,
        "_probe",
        lambda plan, *rest: names.append(plan.outputs[0]) or probe(plan, *rest),
    )
    return names


def test_a_backtest_leads_with_the_finding_and_keeps_its_bits(tmp_path):
    with pytest.warns(DataFlowWarning, match="future_peeking. Node 'n0' reads later bars"):
        result = research.backtest(build(-1))
    assert repr(result).startswith("<FAILS check (future_peeking in 'n0')")
    assert result.notes[0].startswith("Do not trust the scores")
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("future_peeking") < page.index("Mean absolute error")
    unchecked = research.backtest(build(-1), check=False)
    assert unchecked.check is None
    assert_same_bits(result.predictions, unchecked.predictions)
    with pytest.raises(DataFlowError, match="check is 'no'"):
        research.backtest(build(), check="no")


def test_a_leak_at_one_spike_of_the_training_part_is_found():
    data = panel(1000, "a")
    data.iloc[321] += 80
    despike = node(window=2)(lambda x: x.mask((x.diff() > 30) & (x.diff(-1) > 30)))
    with pytest.warns(DataFlowWarning, match="2024-01-14 09:00"):
        research.backtest(forecast_from(despike(), data))


@pytest.mark.parametrize(("bars", "entities", "most_calls"), [(3000, 4, 150), (600, 400, 60)])
def test_the_check_costs_about_one_more_run_and_fewer_calls_on_a_wide_panel(
    bars, entities, most_calls
):
    cells = []
    double = node(per_entity=True)(lambda x: cells.append(x.size) or 2 * x)
    data = panel(bars, [f"e{number}" for number in range(entities)])
    assert research.backtest(chain(data, double()), research.TrainTest(10)).check.ok
    assert sum(cells) < 1.6 * data.size
    assert len(cells) < most_calls


def test_a_leak_in_one_entity_of_a_wide_panel_is_found_and_tested_on_that_entity():
    data, widths = panel(300, [f"e{number}" for number in range(400)]), []
    data.iloc[123, 234] += 80

    @node(window=2, per_entity=True)
    def despike(x):
        widths.append(x.shape[1] if len(x) > 100 else 0)
        return x.mask((x.diff() > 30) & (x.diff(-1) > 30))

    with pytest.warns(DataFlowWarning, match="future_peeking.*2024-01-06 03:00"):
        research.backtest(chain(data, despike()), research.TrainTest(10))
    assert widths.count(400) < 6


def test_built_in_nodes_are_probed_only_if_they_hold_a_users_code(probed):
    def scaled_by(scaler):
        return forecast_from(nodes.Lag(1), estimator=make_pipeline(scaler, Ridge()))

    assert research.backtest(scaled_by(StandardScaler())).check is None
    assert not probed
    with pytest.warns(DataFlowWarning, match="Node 'model' reads later bars"):
        research.backtest(scaled_by(FunctionTransformer(lambda x: x - x.mean(axis=0))))


def test_a_node_gets_no_padding_that_the_backtest_would_not_give_it():
    has_gaps = []
    mean = node(window=5)(lambda x: has_gaps.append(x.isna().any().any()) or x.rolling(5).mean())
    result = research.backtest(chain(DATA, mean()))
    assert (result.check.ok, result.check.covered) == (True, "'n0' on 56 bars")
    assert not any(has_gaps)


def test_a_node_that_cannot_run_on_the_training_bars_is_checked_on_the_tested_ones():
    @node
    def strict(x):
        assert x.index[0] > DATA.index[9]
        return x

    result = research.backtest(chain(DATA, strict()), research.TrainTest(20))
    assert (result.check.ok, result.check.covered) == (True, "'n0' on 20 bars")


def test_a_check_that_cannot_run_says_so_and_spares_the_result():
    calls = []
    once = node(lambda x: calls.append(1) or (x if len(calls) == 1 else 1 / 0))
    (note,) = research.backtest(chain(DATA, once())).notes
    assert note.startswith("Node 'n0' could not be checked")
    assert "ZeroDivisionError" in note


def test_the_check_leaves_no_trace_in_the_graph_or_in_the_global_generator():
    class Counts(Node):
        def __init__(self):
            self.calls, self.lock = 0, threading.Lock()

        def predict(self, x):
            self.calls += 1
            return x + 0 * np.random.random()

    def traces(check):
        np.random.seed(0)
        dag = chain(DATA, Counts())
        research.backtest(dag, check=check)
        return dag["n0"].calls, np.random.random()

    assert traces(True) == traces(False)


def test_a_sweep_ranks_a_peeking_config_last_and_checks_each_node_once(tmp_path, probed):
    grid = {"by": [-1, 0], "alpha": [0.1, 1.0]}
    for _ in ("cold", "warm"):
        with pytest.warns(DataFlowWarning, match="check failed for 2 of 4 configs"):
            swept = research.sweep(build, grid, cache=tmp_path)
        assert probed == ["n0", "n0"]
        assert swept.leaderboard["by"].tolist() == [0, 0, -1, -1]
        assert swept.leaderboard["check"].notna().tolist() == [False, False, True, True]
    unchecked = research.sweep(build, grid, check=False)
    assert (unchecked.best["by"], "check" in unchecked.leaderboard) == (-1, False)
    assert research.backtest(build, research.TrainValidateTest(grid)).config["by"] == 0


def test_a_cached_verdict_does_not_outlive_its_data(tmp_path):
    fill, gappy = node(lambda x: x.bfill()), DATA.copy()
    gappy.iloc[30] = np.nan
    assert research.backtest(chain(DATA, fill()), cache=tmp_path).check.ok
    with pytest.warns(DataFlowWarning, match="future_peeking"):
        research.backtest(chain(gappy, fill()), cache=tmp_path)


def test_a_result_that_was_pickled_without_a_check_opens():
    result = research.backtest(forecast_from(nodes.Lag(1)))
    del result.check
    assert pickle.loads(pickle.dumps(result)).check is None


def test_the_commands_lead_with_the_finding_and_store_it(site, mlflow_file):
    site.write_code("return x.shift(-1)")
    done = site.command("backtest", "--out", out := site.folder / "out")
    assert (done.code, done.out.startswith("Do not trust the scores")) == (0, True)
    stored = json.loads((out / "result.json").read_text())["check"]
    assert [(one["node"], one["kind"]) for one in stored["findings"]] == [("own", "future_peeking")]
    assert command("backtest", out, "--no-check", "--json").json["check"] is None
    for resumed in (False, True):
        swept = site.command("sweep", "--grid", "dag.smooth.window=[2, 3]", "--json").json
        best = swept["leaderboard"][0]
        assert (best["resumed"], best["check"]["ok"]) == (resumed, False)
    tags = mlflow.MlflowClient(mlflow_file).get_run(swept["mlflow_run"]).data.tags
    assert tags["dataflow.check"] == "future_peeking in 'own'"
    assert tags["mlflow.note.content"].startswith("check failed for 2 of 2 configs")
