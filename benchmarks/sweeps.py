"""A sweep over costly features: shared work, a warm cache, and a second worker."""

import tempfile

import numpy as np
from measuring import medians, seconds
from reference import prices
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Tile, node, nodes, research
from dataflow_core.sources import Table

FRAME, calls = prices(4_000, 16), []


@node(window=50, per_entity=True)
def costly(x):
    """Python for each window, so it holds the GIL."""
    calls.append(x.index[-1])
    return x.rolling(50).apply(lambda window: np.quantile(window, 0.3), raw=True)


def build(alpha=1.0):
    dag = Dag()
    dag.add("price", Table(FRAME, freq="1min"))
    dag.add("costly", costly(), "price")
    dag.add("model", nodes.Model(Ridge(alpha), 1), "costly", "price")
    return dag


def main():
    grid = {"alpha": np.geomspace(1e-3, 1e3, 20)}
    with tempfile.TemporaryDirectory() as cache:
        # So that imports do not count as cold.
        research.backtest(build, end=FRAME.index[300], cache=cache)
        calls.clear()
        cold = seconds(lambda: research.sweep(build, grid, cache=cache))
        print(
            f"20 settings: the features ran {len(calls)} times, for the training and the test part"
        )
        warm = medians({"warm": lambda: research.sweep(build, grid, cache=cache)})["warm"]
        print(f"Cold {cold:.2f} s, warm {warm:.2f} s: {cold / warm:.1f} times faster")
    took = {}
    for workers in (1, 2):

        def work(workers=workers):
            build().predict(
                outputs="costly", tile=Tile(entities=2), executor="processes", workers=workers
            )

        work()
        took[workers] = medians({workers: work}, 3)[workers]
    print(f"Two processes give {took[1] / took[2]:.2f} times one")


if __name__ == "__main__":
    main()
