"""Fits that share an object outside their node give the numbers of separate ones, or an error."""

import functools
import pickle
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar
from sklearn.base import clone
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dataflow_core import Dag, DataFlowError, Node, node, nodes, research
from dataflow_core.errors import DataFlowWarning
from dataflow_core.sources import Table
from tests.frames import chain, only, series

FRAME = series(np.random.default_rng(0).normal(size=200).cumsum())
DESIGN = research.Expanding(40, every=20)


def lightgbm():
    from lightgbm import LGBMRegressor

    return LGBMRegressor(n_estimators=5, min_child_samples=2, verbose=-1, n_jobs=1)


ESTIMATORS = {"pipeline": lambda: make_pipeline(StandardScaler(), Ridge()), "lightgbm": lightgbm}


def train(estimator, x):
    estimator.fit(x.to_numpy()[:-1], x["x"].to_numpy()[1:])
    # Lets another fold's fit begin.
    time.sleep(0.002)
    return estimator


def forecast(estimator, x):
    return pd.DataFrame({"x": estimator.predict(x.to_numpy())}, x.index)


def cloning(shared):
    class Learner(Node):
        def fit(self, x):
            self.model = train(clone(shared), x)

        def predict(self, x):
            return forecast(self.model, x)

    return Learner()


def keeping(shared):
    class Learner(Node):
        def fit(self, x):
            self.model = train(shared, x)

        def predict(self, x):
            return forecast(self.model, x)

    return Learner()


def keeping_on_first_use(estimator):
    shared = {}

    class Learner(Node):
        def fit(self, x):
            self.model = train(shared.setdefault("model", estimator), x)

        def predict(self, x):
            return forecast(self.model, x)

    return Learner()


def keeping_from_a_memo(estimator):
    template = pickle.dumps(estimator)
    shared = functools.cache(lambda: pickle.loads(template))

    class Learner(Node):
        def fit(self, x):
            self.model = train(shared(), x)

        def predict(self, x):
            return forecast(self.model, x)

    return Learner()


def keeping_a_wrapper(estimator):
    class Wrapper:
        def learn(self, x):
            self.model = train(clone(estimator), x)
            time.sleep(0.002)
            return self

    shared = Wrapper()

    class Learner(Node):
        def fit(self, x):
            self.wrapper = shared.learn(x)

        def predict(self, x):
            return forecast(self.wrapper.model, x)

    return Learner()


def in_a_variable(shared):
    class Learner(Node):
        def fit(self, x):
            train(shared, x)

        def predict(self, x):
            return forecast(shared, x)

    return Learner()


def in_its_class(estimator):
    class Learner(Node):
        shared = estimator

        def fit(self, x):
            train(self.shared, x)

        def predict(self, x):
            return forecast(self.shared, x)

    return Learner()


def in_a_dict(estimator):
    shared = {}

    class Learner(Node):
        def fit(self, x):
            shared["model"] = train(clone(estimator), x)

        def predict(self, x):
            return forecast(shared["model"], x)

    return Learner()


def rebinding(estimator):
    shared = None

    class Learner(Node):
        def fit(self, x):
            nonlocal shared
            shared = train(clone(estimator), x)

        def predict(self, x):
            return forecast(shared, x)

    return Learner()


def predictions(learner, design=DESIGN, **options):
    result = research.backtest(chain(FRAME, learner), design, check=False, **options)
    return result.predictions["n0"]


@pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)
@pytest.mark.parametrize(
    "style", [keeping, keeping_on_first_use, keeping_from_a_memo, keeping_a_wrapper]
)
def test_a_node_that_keeps_a_shared_estimator_gets_its_own_in_each_fold(style, make, tmp_path):
    expected, learner = predictions(cloning(make()), workers=1), style(make())
    for cache in (None, None, tmp_path, tmp_path):
        assert predictions(learner, workers=4, cache=cache).equals(expected)


@pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)
@pytest.mark.parametrize("style", [in_a_variable, in_its_class, in_a_dict, rebinding])
def test_state_outside_the_node_gives_the_serial_result_or_names_the_object(style, make, tmp_path):
    expected = predictions(cloning(make()), workers=1)
    for cache in (None, tmp_path, tmp_path):
        assert predictions(style(make()), workers=1, cache=cache).equals(expected)
    with pytest.raises(DataFlowError, match=r"Node 'n0' .* changed (Learner.)?shared"):
        predictions(style(make()), workers=4)


@pytest.mark.slow
@pytest.mark.parametrize("style", [keeping, in_a_variable, in_its_class, in_a_dict])
def test_processes_give_the_serial_result_or_the_error_too(style):
    design = research.Expanding(100, every=50)
    expected = predictions(cloning(Ridge()), design, workers=1)
    try:
        assert predictions(style(Ridge()), design, executor="processes", workers=2).equals(expected)
    except DataFlowError as error:
        assert style is not keeping
        assert "shared" in str(error)  # noqa: PT017


def test_one_fold_may_keep_its_state_outside():
    design = research.TrainTest()
    assert predictions(in_a_variable(Ridge()), design).equals(predictions(cloning(Ridge()), design))


def test_a_fit_says_that_state_outside_the_node_will_not_be_saved():
    with pytest.warns(DataFlowWarning, match="node 'n0' changed shared, outside the node"):
        chain(FRAME, in_a_variable(Ridge())).fit()


def test_a_later_fit_of_a_shared_estimator_leaves_a_fitted_graph_as_it_was():
    shared = Ridge()
    expected = only(chain(FRAME, cloning(shared)).fit().predict())
    # The second fit gives the estimator the values that it has already.
    graphs = [chain(FRAME, keeping(shared)).fit() for _ in range(2)]
    chain(FRAME[::-1].set_axis(FRAME.index) * 9, keeping(shared)).fit()
    assert all(only(graph.predict()).equals(expected) for graph in graphs)


def test_two_nodes_that_were_given_one_estimator_are_refused():
    class Learner(Node):
        def __init__(self, model):
            self.model = model

        def fit(self, x):
            train(self.model, x)

        def predict(self, x):
            return forecast(self.model, x)

    dag = chain(FRAME, Learner(shared := Ridge()), Learner(shared))
    with pytest.raises(DataFlowError, match="'n0' and 'n1' share one Ridge as 'model'"):
        dag.fit()


def test_a_fit_that_hands_a_variable_to_another_node_is_refused_on_threads():
    means = {}

    class Note(Node):
        def fit(self, x):
            means["x"] = x.mean()

        def predict(self, x):
            return x

    dag = chain(FRAME, Note(), node(lambda x: x - means["x"])())
    with pytest.raises(DataFlowError, match="'n0' changes means, which node 'n1' reads"):
        research.backtest(dag, DESIGN, workers=2)


def test_logs_counters_caches_and_tables_that_load_on_first_use_are_no_fault():
    class Tracker:
        def __init__(self):
            self.lines = []

        def log(self, line):
            self.lines.append(line)

    log, counts, tracker = defaultdict(list), {"fit": 0, "predict": 0}, Tracker()
    calendar, table, seconds = USFederalHolidayCalendar(), pd.Series(), 0.0

    def factor():
        nonlocal table
        if table.empty:
            table = pd.Series([2.0])
        return table[0] + 0 * len(calendar.holidays("2024-01-01", "2024-02-01"))

    class Centre(Node):
        def fit(self, x):
            nonlocal seconds
            log["rows"].append(len(x))
            counts["fit"] += 1
            seconds = seconds + 0.5
            tracker.log(len(log))
            self.mean_ = x.mean() * factor()

        def predict(self, x):
            counts["predict"] += 1
            tracker.log("predict")
            return x - self.mean_ / factor()

    result = predictions(Centre(), workers=4)
    assert result["x"].iloc[-1] == FRAME["x"].iloc[-1] - FRAME["x"].iloc[:180].mean()
    assert set(log["rows"]) >= set(range(40, 200, 20))


def test_a_fit_may_fit_other_graphs_on_threads_of_its_own():
    shared = Ridge()

    class Outer(Node):
        def fit(self, x):
            with ThreadPoolExecutor(1) as pool:
                inner = pool.submit(lambda: predictions(cloning(shared), workers=2))
                self.rows_ = len(inner.result(timeout=60))

        def predict(self, x):
            return x * 0 + self.rows_

    assert (predictions(Outer(), research.TrainTest(), workers=2)["x"] == 160).all()


def test_a_generator_that_all_fits_draw_from_is_refused_on_threads():
    shared = np.random.default_rng(0)

    class Noisy(Node):
        def fit(self, x):
            self.offset_ = shared.normal()

        def predict(self, x):
            return x + self.offset_

    with pytest.raises(DataFlowError, match="Its fit changed shared"):
        predictions(Noisy(), workers=2)


def test_fits_that_clone_a_shared_estimator_still_run_side_by_side():
    shared, met = Ridge(), threading.Event()
    running = threading.BoundedSemaphore(1)

    class Learner(Node):
        def fit(self, x):
            if running.acquire(blocking=False):
                met.wait(0.05)
                running.release()
            else:
                met.set()
            self.model = train(clone(shared), x)

        def predict(self, x):
            return forecast(self.model, x)

    predictions(Learner(), workers=4)
    assert met.is_set()


def test_a_builder_that_changes_what_its_configs_share_fails_those_configs():
    shared, factor = Ridge(), None

    def build(alpha=1.0, k=1.0):
        nonlocal factor
        factor = k
        dag = Dag()
        dag.add("data", Table(FRAME, freq="1h"))
        dag.add("scaled", node(lambda x: x * factor)(), "data")
        dag.add("model", nodes.Model(shared.set_params(alpha=alpha), 1), "scaled", "data")
        return dag

    errors = research.sweep(build, {"k": [1.0, 0.001]}).leaderboard["error"]
    assert "Node 'scaled' uses factor, which changed when a later config was built" in errors[0]
    assert pd.isna(errors[1])
    errors = research.sweep(build, {"alpha": [1.0, 1e6]}).leaderboard["error"]
    assert "Node 'model' uses its estimator" in errors[0]


def refitting(shared):
    @node(window=10)
    def refit(x):
        return forecast(train(shared, x.fillna(0)), x.fillna(0))

    return refit()


def seeding(shared):
    class Noisy(Node):
        def fit(self, x):
            self.offset_ = self.draw()

        def predict(self, x):
            return x + self.offset_ + self.draw()

        def draw(self):
            np.random.seed(0)
            time.sleep(0.002)
            return np.random.normal()

    return Noisy()


def keeping_a_draft(shared):
    class Drafting(Node):
        def predict(self, x):
            self.draft = x * 2
            time.sleep(0.002)
            return self.draft

    return Drafting()


@pytest.mark.parametrize("mode", ["batch", "simulate"])
@pytest.mark.parametrize("style", [refitting, seeding, keeping_a_draft])
def test_calls_that_refit_a_shared_estimator_or_set_the_global_seed_take_turns(style, mode):
    serial = predictions(style(Ridge()), workers=1, mode=mode)
    assert predictions(style(Ridge()), workers=4, mode=mode).equals(serial)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_fold_does_not_go_on_from_a_fit_on_all_the_data(method):
    class Learner(Node):
        def __init__(self):
            self.model = SGDRegressor(max_iter=2, tol=None, warm_start=True, random_state=0)

        def fit(self, x):
            getattr(self.model, method)(x.to_numpy()[:-1], x["x"].to_numpy()[1:])

        def predict(self, x):
            return forecast(self.model, x)

    fitted = Learner()
    chain(FRAME, fitted).fit()
    assert predictions(fitted).equals(predictions(Learner()))
