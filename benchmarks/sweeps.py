"""Time what a sweep of costly features gains from shared work, a cache and a second worker."""

import functools
import tempfile

import numpy as np
from joblib.externals.loky import get_reusable_executor
from measuring import medians
from reference import prices
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Tile, node, nodes, research
from dataflow_core.sources import Table

FRAME, calls = prices(4_000, 16), []


def costly(x):
    """Compute a slow feature. It calls Python for each window, so it holds the GIL."""
    calls.append(x.index[-1])
    return x.rolling(50).apply(lambda window: np.quantile(window, 0.3), raw=True)


def build(alpha=1.0):
    dag = Dag()
    dag.add("price", Table(FRAME, freq="1min"))
    dag.add("costly", node(window=50, per_entity=True)(costly)(), "price")
    dag.add("model", nodes.Model(Ridge(alpha), 1), "costly", "price")
    return dag


def main():
    grid = {"alpha": np.geomspace(1e-3, 1e3, 20)}
    with tempfile.TemporaryDirectory() as folder:

        def sweep(cache):
            research.sweep(build, grid, cache=cache, check=False)

        sweep(kept := f"{folder}/kept")
        print(f"20 settings: the features ran {len(calls)} times, for training and for the test")
        took = medians(
            {"cold": lambda: sweep(tempfile.mkdtemp(dir=folder)), "warm": lambda: sweep(kept)}
        )
    cold, warm = took["cold"], took["warm"]
    print(f"Cold {cold:.2f} s, warm {warm:.2f} s: {cold / warm:.1f} times faster")

    def spread(workers):
        tile = Tile(entities=2)
        build().predict(outputs="costly", tile=tile, executor="processes", workers=workers)

    def plain(workers):
        pairs = [FRAME.iloc[:, at : at + 2] for at in range(0, FRAME.shape[1], 2)]
        list(get_reusable_executor(workers, timeout=300).map(costly, pairs))

    took = medians({(w, n): functools.partial(w, n) for n in (1, 2) for w in (spread, plain)})
    ours, theirs = (took[work, 1] / took[work, 2] for work in (spread, plain))
    print(f"Two processes give {ours:.2f} times one; a plain pool gains {theirs:.2f} times")


if __name__ == "__main__":
    main()
