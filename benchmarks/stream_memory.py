"""Measure memory over a million streamed bars: with built-ins, and with a carry and late rows."""

import json
import sys

import numpy as np
import pandas as pd
from measuring import in_new_process, peak_megabytes

from dataflow_core import Dag, nodes
from dataflow_core.sources import Feed

BARS, ENTITIES = 1_000_000, 20


def run(kind):
    dag = Dag()
    dag.add("prices", Feed("1s", "price", list(range(ENTITIES))))
    dag.add("returns", nodes.Diff(), "prices")
    dag.add("risk", nodes.RollingStd(60), "returns")
    if kind == "carry":
        dag.add("total", nodes.CumSum("2024-01-01"), "risk")
    stream, peaks = dag.stream(), []
    rows = np.random.default_rng(0).normal(size=(1000, ENTITIES))
    time, second = pd.Timestamp("2024-01-01", tz="UTC"), pd.Timedelta("1s")
    for bar in range(1, BARS + 1):
        stream.push("prices", time := time + second, rows[bar % 1000])
        if kind == "carry" and bar % 100 == 0:
            stream.push("prices", time - 5 * second, rows[0])
        stream.step()
        if bar in (BARS // 10, BARS):
            peaks.append(peak_megabytes())
    print(json.dumps(peaks))


if __name__ == "__main__":
    if sys.argv[1:]:
        run(sys.argv[1])
    else:
        for kind in ("built-ins", "carry"):
            early, late = in_new_process(__file__, kind)
            print(f"{kind:9}: {early:.1f} MB after 100,000 bars, {late:.1f} MB after a million")
