"""Measure the peak memory of a Parquet-to-Parquet run, on 30 days of history and on 300."""

import json
import os
import sys
import tempfile

import pandas as pd
from measuring import in_new_process, peak_megabytes, seconds

from dataflow_core import Dag, nodes
from dataflow_core.sources import ParquetSink, Synthetic, Table

ENTITIES, DAYS = 100, 30


def write_prices(folder, days):
    dag = Dag()
    end = pd.Timestamp("2024-01-01") + pd.Timedelta(days=days)
    dag.add("prices", Synthetic("2024-01-01", end, "1min", ENTITIES, volatility=0.001))
    dag.add("stored", ParquetSink(folder), "prices")
    dag.predict(tile="1D")


def run(folder, tile):
    dag = Dag()
    dag.add("prices", Table(f"{folder}/in", time="time", entity="entity", freq="1min"))
    dag.add("returns", nodes.Returns(log=True), "prices")
    dag.add("score", nodes.RollingZScore(60), "returns")
    dag.add("signal", nodes.Demean(), "score")
    dag.add("stored", ParquetSink(f"{folder}/out"), "signal")
    took = seconds(lambda: dag.predict(tile=None if tile == "whole" else tile))
    print(json.dumps({"megabytes": peak_megabytes(), "seconds": took}))


def main():
    results = {}
    for days, tiles in ((DAYS, ["1D", "1D", "whole"]), (10 * DAYS, ["1D"])):
        with tempfile.TemporaryDirectory() as folder:
            os.environ["DATAFLOW_HOME"] = folder
            write_prices(f"{folder}/in", days)
            # The first run may compile kernels, so it is repeated.
            for tile in tiles:
                results[days, tile] = in_new_process(__file__, folder, tile)
    for (days, tile), result in results.items():
        rows, (megabytes, took) = days * 1440 * ENTITIES, result.values()
        print(f"{rows:>11,} rows, tile {tile:5}: {megabytes:6.0f} MB, {took:.1f} s")
    ratio = results[10 * DAYS, "1D"]["megabytes"] / results[DAYS, "1D"]["megabytes"]
    print(f"Ten times the history takes {ratio:.2f} times the memory.")


if __name__ == "__main__":
    run(*sys.argv[1:]) if sys.argv[1:] else main()
