"""Time three overheads: `simulate` over batch, a graph around users' functions, and start-up."""

import compileall
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import medians
from reference import assert_agree, graph, prices

from dataflow_core import Dag, node
from dataflow_core.sources import Table


def simulation(frame):
    rows = (
        frame["price"]
        .rename_axis(index="time", columns="entity")
        .stack()
        .rename("price")
        .reset_index()
    )
    late = np.random.default_rng(0).choice(frame.index, len(frame) // 1000, replace=False)
    rows["known_at"] = rows["time"] + rows["time"].isin(late).astype(int) * pd.Timedelta("3min")
    long = graph(Table(rows, "time", "entity", known_at="known_at", freq="1min"))
    wide = graph(Table(frame, freq="1min"))
    simulated = long.simulate(embargo="0s")["signal"]
    assert simulated.loc[late].isna().all(axis=None)
    took = medians(
        {
            "simulate": lambda: long.simulate(embargo="0s"),
            "batch": long.predict,
            "wide": wide.predict,
        }
    )
    print(
        f"simulate, 0.1% of bars late: {1000 * took['simulate']:.0f} ms, which is "
        f"{took['simulate'] / took['batch']:.2f} times batch on the same rows, and "
        f"{took['simulate'] / took['wide']:.2f} times batch on a wide frame"
    )


def users_functions(frame):
    functions = {
        2: lambda x: np.log(x).diff(),
        60: lambda r: r / r.rolling(60).std(),
        20: lambda z: z.rolling(20).mean(),
        1: lambda m: m.sub(m.mean(axis=1), axis=0),
    }

    def outside():
        result = frame
        for function in functions.values():
            result = function(result)
        return result

    def inside():
        dag = Dag()
        last = dag.add("price", Table(frame, freq="1min"))
        for window, function in functions.items():
            last = dag.add(f"n{window}", node(window=window)(function)(), last)
        return dag.predict()[last]

    assert_agree(inside(), outside())
    took = medians({"inside": inside, "outside": outside}, 15)
    print(
        f"Users' functions: {1000 * took['inside']:.0f} ms in a graph, "
        f"{took['inside'] / took['outside']:.2f} times as long as called directly"
    )


def starting():
    # Compile to bytecode first, as installing the package does.
    compileall.compile_dir(Path(__file__).parents[1] / "dataflow_core", quiet=1)

    def run(*line):
        return lambda: subprocess.run(line, stdout=subprocess.DEVNULL, check=True)

    usual = "from dataflow_core import Dag, check, node, nodes, sources"
    first = f"{usual}; d = Dag(); d.add('a', sources.Feed('1h', 'x')); d.add('b', nodes.Log(), 'a')"
    first += "; d.predict('2024-01-01', '2024-01-02')"
    codes = {"pandas": "import pandas", "usual": usual, "first": first}
    works = {name: run(sys.executable, "-c", code) for name, code in codes.items()}
    took = medians(works | {"help": run(Path(sys.executable).with_name("dataflow"), "--help")}, 7)
    print(f"dataflow --help: {took['help']:.2f} s")
    print(f"{usual}: {took['usual'] - took['pandas']:.2f} s more than importing pandas")
    print(f"A first run, loading cached kernels: {took['first'] - took['usual']:.2f} s more")


if __name__ == "__main__":
    simulation(prices())
    users_functions(prices())
    starting()
