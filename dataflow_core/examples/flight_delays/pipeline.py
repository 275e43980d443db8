"""Forecast the next hour's mean departure delay at each airport.

A flight's delay is known only when the plane leaves, so an hour's mean keeps changing after the
hour has ended. `run.py` shows how that flatters a naive backtest.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.linear_model import Ridge

from dataflow_core import Dag, nodes
from dataflow_core.examples.data import nycflights13_file
from dataflow_core.sources import Events


def departures() -> pd.DataFrame:
    """Return a row for each flight, with when it was `scheduled` and when it `left`.

    More than half leave early. A cancelled flight never leaves, so it is never known.
    """
    columns = ["origin", "time_hour", "minute", "dep_delay"]
    flights = pd.read_csv(nycflights13_file("flights.csv.zip"), usecols=columns).dropna()
    scheduled = pd.to_datetime(flights["time_hour"]) + pd.to_timedelta(flights["minute"], "min")
    left = scheduled + pd.to_timedelta(flights["dep_delay"], "min")
    return flights.assign(scheduled=scheduled, left=left)


def build(config: Mapping[str, Any]) -> Dag:
    """Build the graph. `config` is the `dag` section of system.yaml."""
    # Events aggregates irregular rows into bars. A flight belongs to the bar of its scheduled
    # time, but counts only from `known_at` on.
    flights = Events(
        departures(),
        time="scheduled",
        entity="origin",
        known_at="left",
        freq="1h",
        tz="America/New_York",
        how={"delay": ("dep_delay", "mean")},
    )
    forecast = config["forecast"]
    model = nodes.Model(Ridge(forecast["alpha"]), forecast["horizon"], target="delay")
    dag = Dag()
    dag.add("flights", flights)
    dag.add("recent", nodes.RollingMean(**config["recent"]), "flights")
    dag.add("clock", nodes.Calendar(["day_sin", "day_cos"]), "flights")
    dag.add("features", nodes.Join(), "flights", "clock", recent="recent")
    dag.add("forecast", model, "features", "flights")
    return dag
