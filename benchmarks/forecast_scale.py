"""Measure how `Forecaster`'s time and memory grow with the number of daily series."""

import json
import sys
import time

import numpy as np
import pandas as pd
from measuring import in_new_process, peak_megabytes

DAYS, STEPS = 1_095, 28


def sales(count):
    """Return made-up sales and promotions, with a column for each series."""
    random, days = np.random.default_rng(0), np.arange(DAYS)[:, np.newaxis]
    promotions = (random.random((DAYS // 7 + 1, count)) < 0.1).repeat(7, axis=0)[:DAYS] * 1.0
    week = np.sin(days * 2 * np.pi / 7) * random.uniform(0, 0.4, count)
    year = np.sin(days * 2 * np.pi / 365 + random.normal(size=count)) * 0.2
    units = random.poisson(np.exp(random.normal(2.5, 1, count) + week + year + promotions / 2))
    index = pd.date_range("2021-01-01", periods=DAYS)
    return [
        pd.concat({name: pd.DataFrame(values * 1.0, index)}, axis=1)
        for name, values in (("units", units), ("promotion", promotions))
    ]


def measure(count):
    from dataflow_core import Dag, nodes
    from dataflow_core.sources import Table

    units, promotions = sales(count)
    began = time.perf_counter()
    dag = Dag()
    dag.add("units", Table(units, freq="1D"))
    dag.add("plan", Table(promotions, freq="1D", ahead=STEPS))
    forecaster = nodes.Forecaster(STEPS, quantiles=[0.1, 0.9], holidays="US")
    dag.add("forecast", forecaster, "units", ahead="plan")
    dag.fit()
    fitted = time.perf_counter()
    forecast = dag.predict(start=units.index[-1 - STEPS], end=units.index[-STEPS])["forecast"]
    assert forecast.notna().all(axis=None)
    return fitted - began, time.perf_counter() - fitted, peak_megabytes()


def main():
    fits = []
    for count in (3_000, 30_000):
        fit, predict, megabytes = in_new_process(__file__, count)
        fits.append(fit)
        print(
            f"{count:,} series: fit {fit:.1f} s, one forecast {predict:.1f} s, {megabytes:,.0f} MB"
        )
    print(f"Ten times the series take {fits[1] / fits[0]:.1f} times as long to fit")


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1])))) if sys.argv[1:] else main()
