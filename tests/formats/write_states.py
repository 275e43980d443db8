"""Add a sample of saved state that holds estimators, distributions and pandas objects.

Run `python -m tests.formats.write_states NAME`.
"""

import contextlib
import sys
from pathlib import Path

import pandas as pd

from dataflow_core import load_system

PIPELINE = """\
import numpy as np
import pandas as pd
from scipy import stats
from sklearn import ensemble, model_selection, neighbors, pipeline, preprocessing
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, node, nodes, sources

SHARE = 0.5


@node(window=2)
def damped(x, lag=1):
    return x - SHARE * x.shift(lag)


class Bell(Node):
    def fit(self, x):
        self.mean_, self.last_, self.day_ = x.mean(), x.tail(2), x.index[-1].date()
        self.cdf_ = stats.norm(0, 10)

    def predict(self, x):
        x = x - self.mean_ + self.last_.std() + self.day_.day
        return x.apply(self.cdf_.cdf)


def build(config):
    search = model_selection.RandomizedSearchCV(
        Ridge(), {"alpha": stats.loguniform(0.1, 9)}, n_iter=2, cv=2, random_state=0
    )
    estimators = {
        "search": pipeline.make_pipeline(preprocessing.FunctionTransformer(np.log1p), search),
        "neighbours": neighbors.KNeighborsRegressor(algorithm="kd_tree"),
        "trees": ensemble.GradientBoostingRegressor(n_estimators=2, random_state=0),
    }
    dag = Dag()
    dag.add("data", sources.Synthetic("2024-01-01", "2024-01-02", entities=2))
    dag.add("smooth", nodes.RollingMean(config["window"]), "data")
    dag.add("damped", damped(), "smooth")
    dag.add("bell", Bell(), "damped")
    for name, estimator in estimators.items():
        dag.add(name, nodes.Model(estimator, 1), "bell", "data")
    dag.add("sales", sources.Table(sales(), freq="1D", fields="units"))
    dag.add("plan", sources.Table(sales(), freq="1D", fields="price", ahead=2))
    static = {"a": {"kind": "mall"}, "b": {"kind": "street"}}
    forecaster = nodes.Forecaster([1, 2], at="Mon", quantiles=[0.2], holidays="DE", static=static)
    dag.add("forecast", forecaster, "sales", past="sales", ahead="plan")
    return dag


def sales():
    days = pd.date_range("2023-01-01", periods=400)
    noise, price = np.random.RandomState(0).randint(0, 9, (2, 400, 2))
    fields = {"units": 50 + noise + 20 * (price == 3), "price": price}
    return pd.concat({k: pd.DataFrame(v, days, ["a", "b"]) for k, v in fields.items()}, axis=1)
"""


def predictions(dag):
    """Return all outputs as text, with every digit."""
    return pd.concat(dict(dag.predict()), axis=1, sort=True).to_csv()


def write(sample):
    sample.mkdir(parents=True)
    with contextlib.chdir(sample):
        Path("pipeline.py").write_text(PIPELINE)
        Path("system.yaml").write_text(
            "name: sample\nbuilder: pipeline.py:build\ndag: {window: 2}\n"
        )
        dag = load_system(".").fit()
        dag.save_state("state.zip")
        Path("expected.csv").write_text(predictions(dag))


if __name__ == "__main__":
    write(Path(__file__).absolute().parent / "states" / sys.argv[1])
