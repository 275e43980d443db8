"""Time the reference work from DataFrame to DataFrame, beside pandas, Polars and bottleneck."""

import json
import sys
import warnings

import numpy as np
from measuring import in_new_process, medians, peak_megabytes
from reference import assert_agree, graph, in_pandas, prices

SHAPES = {
    "reference": ({}, {}),
    "one series": ({"bars": 10_000_000, "entities": 1}, {"demean": False}),
    "5,000 entities": ({"bars": 2_000, "entities": 5_000}, {}),
    "window 1,440": ({}, {"window": 1_440}),
    "5% gaps": ({"gaps": 0.05}, {"least": (30, 10)}),
    "10 times the history": ({"bars": 1_000_000}, {}),
}


def ours(frame, **options):
    from dataflow_core.sources import Table

    return lambda: next(iter(graph(Table(frame, freq="1min"), **options).predict().values()))


def pandas(frame, **options):
    return lambda: in_pandas(frame, **options)


def polars(frame, window=60, least=(None, None), demean=True):
    import polars as pl

    table = pl.DataFrame(
        {name: frame["price", name].to_numpy() for _, name in frame}, nan_to_null=True
    )

    def work():
        each = pl.all()
        lazy = table.lazy().select(each.log().diff())
        lazy = lazy.select(each / each.rolling_std(window, min_samples=least[0]))
        lazy = lazy.select(each.rolling_mean(20, min_samples=least[1]))
        if demean:
            lazy = lazy.with_columns(pl.mean_horizontal(each).alias("mean"))
            lazy = lazy.select(pl.exclude("mean") - pl.col("mean"))
        # Quicker here than its default engine, which does not finish on 5,000 columns.
        return lazy.collect(engine="in-memory")

    return work


def bottleneck(frame, window=60, least=(None, None), demean=True):
    import bottleneck as bn

    values = frame.to_numpy().T

    def work():
        r = np.diff(np.log(values), prepend=np.nan)
        r /= bn.move_std(r, window, least[0], ddof=1)
        m = bn.move_mean(r, 20, least[1])
        if demean:
            with warnings.catch_warnings(action="ignore"):
                m -= np.nanmean(m, axis=0) if least[0] else m.mean(axis=0)
        return m.T

    return work


TOOLS = {"DataFlow": ours, "pandas": pandas, "Polars": polars, "bottleneck": bottleneck}


def timings(shape):
    data, options = SHAPES[shape]
    frame = prices(**data)
    works = {name: tool(frame, **options) for name, tool in TOOLS.items()}
    expected = works["DataFlow"]().to_numpy()
    for work in works.values():
        result = work()
        assert_agree(expected[-100_000:], np.asarray(result[-100_000:]))
        del result
    del expected
    return medians(works, 7 if frame.size <= 1e7 else 3)


def peak(tool):
    work = TOOLS[tool](prices())
    work()
    return peak_megabytes()


def main():
    print(f"{'ms (times ours)':22}" + "".join(f"{name:>17}" for name in TOOLS))
    times = {shape: in_new_process(__file__, "timings", shape) for shape in SHAPES}
    for shape, row in times.items():
        cells = (f"{1000 * took:,.0f} ({took / row['DataFlow']:.1f})" for took in row.values())
        print(f"{shape:22}" + "".join(f"{cell:>17}" for cell in cells))
    peaks = (in_new_process(__file__, "peak", tool) for tool in TOOLS)
    print(f"{'peak MB, reference':22}" + "".join(f"{megabytes:17,.0f}" for megabytes in peaks))
    growth = times["10 times the history"]["DataFlow"] / times["reference"]["DataFlow"]
    print(f"Ten times the history takes {growth:.1f} times as long.")


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2]))) if sys.argv[1:] else main()
