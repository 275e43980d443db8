"""Time a linear model that is refitted for each of 20 bars, beside mlforecast.

The argument is the Python that has mlforecast.
"""

import json
import sys

import numpy as np
from measuring import in_new_process, medians
from reference import assert_agree, prices
from sklearn.linear_model import Ridge

BARS, REFITS, LAGS = 2_000, 20, [1, 2, 3, 24]


def ours(frame):
    from dataflow_core import Dag, nodes, research
    from dataflow_core.sources import Table

    dag = Dag()
    dag.add("y", Table(frame, freq="1min"))
    dag.add("lags", nodes.Lags(LAGS), "y")
    dag.add("last", nodes.Lag(1), "y")
    dag.add("mean", nodes.RollingMean(24), "last")
    dag.add("features", nodes.Join(), "lags", "mean")
    dag.add("model", nodes.Model(Ridge(), 0), "features", "y")
    design = research.Expanding(BARS - REFITS, every=1)
    return lambda: research.backtest(dag, design).predictions["model"].to_numpy()


def mlforecast(frame):
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean

    rows = (
        frame["price"]
        .tz_localize(None)
        .rename_axis("ds")
        .melt(var_name="unique_id", value_name="y", ignore_index=False)
    )
    rows = rows.reset_index()

    def work():
        model = MLForecast([Ridge()], "1min", LAGS, {1: [RollingMean(24)]}, num_threads=2)
        result = model.cross_validation(rows, REFITS, h=1, refit=True)
        return result.pivot(index="ds", columns="unique_id", values="Ridge").to_numpy()

    return work


def measure(name):
    work = globals()[name](prices(BARS))
    return np.asarray(work()).tolist(), medians({name: work})[name]


def main(peers):
    mine, took = in_new_process(__file__, "measure", "ours")
    theirs, they_took = in_new_process(__file__, "measure", "mlforecast", python=peers)
    assert_agree(mine, theirs)
    print(
        f"{REFITS} refits: DataFlow {took:.2f} s, "
        f"mlforecast {they_took:.2f} s ({they_took / took:.1f} times ours)"
    )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[2]))) if sys.argv[1] == "measure" else main(sys.argv[1])
