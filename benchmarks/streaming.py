"""Time the reference work bar by bar, beside csp. The argument is the Python that has csp."""

import json
import sys
import time
import warnings

import numpy as np
from measuring import in_new_process
from reference import assert_agree, graph, in_pandas, prices

BARS, WARM_UP = 50_000, 1_000


def pushed(frame, emit):
    from dataflow_core.sources import Feed

    stream = graph(Feed("1min", "price", list(frame["price"]))).stream()
    for moment, row in list(zip(frame.index, np.ascontiguousarray(frame), strict=True)):
        stream.push("price", moment, row)
        emit(stream.step().array("signal"))


def polled(frame, emit):
    from dataflow_core import ReplayClock
    from dataflow_core.sources import Table

    for decision in graph(Table(frame[:10_000], freq="1min")).stream(clock=ReplayClock()):
        emit(decision.array("signal"))


def with_csp(frame, emit):
    import csp
    from csp.typing import Numpy1DArray, NumpyNDArray

    array = csp.ts[Numpy1DArray[float]]

    @csp.node
    def log_return(x: array) -> array:
        with csp.state():
            s_last = np.nan
        now = np.log(x)
        change = now - s_last
        s_last = now
        return change

    @csp.node
    def ratio(x: array, y: csp.ts[NumpyNDArray[float]]) -> array:
        if csp.ticked(y):
            csp.output(x / np.sqrt(y))

    @csp.node
    def demean(x: csp.ts[NumpyNDArray[float]]):
        emit(x - x.sum() / len(x))

    times = frame.index.tz_localize(None).to_pydatetime()
    rows = list(zip(times, np.ascontiguousarray(frame), strict=True))

    def wiring():
        r = log_return(csp.curve(Numpy1DArray[float], rows))
        demean(csp.stats.mean(ratio(r, csp.stats.var(r, 60)), 20))

    warnings.filterwarnings("ignore", "Not memoizing")
    csp.run(wiring, starttime=times[0], endtime=times[-1])


def measure(name):
    """Return the median and 99th percentile of the microseconds between two bars' results."""
    frame, stamps, last = prices(BARS), [], [None]

    def emit(row):
        last[0] = row
        stamps.append(time.perf_counter_ns())

    globals()[name](frame, emit)
    assert_agree(last[0], in_pandas(frame[: 10_000 if name == "polled" else None]).iloc[-1])
    return np.percentile(np.diff(stamps[WARM_UP:]) / 1000, [50, 99]).tolist()


def main(peers):
    ways = {"pushed": sys.executable, "with_csp": peers, "polled": sys.executable}
    rounds = [
        [in_new_process(__file__, "measure", name, python=python) for name, python in ways.items()]
        for _ in range(3)
    ]
    figures = np.median(rounds, axis=0)
    for name, (p50, p99) in zip(
        ("DataFlow, pushed", "csp", "DataFlow, polled"), figures, strict=True
    ):
        print(f"{name:17} p50 {p50:6.1f} us, p99 {p99:6.1f} us a bar")
    print(f"csp takes {figures[1, 0] / figures[0, 0]:.1f} times as long as a pushed stream.")


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[2]))) if sys.argv[1] == "measure" else main(sys.argv[1])
