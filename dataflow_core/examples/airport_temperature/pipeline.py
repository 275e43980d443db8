"""Forecast each airport's temperature some hours ahead, from the last day of readings."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.linear_model import Ridge

from dataflow_core import Dag, node, nodes
from dataflow_core.sources import Table


@node(window=lambda limit: limit + 1, per_entity=True)
def fill_gaps(weather: pd.DataFrame, limit: int = 3) -> pd.DataFrame:
    """Carry the last reading forward over at most `limit` missing bars.

    `@node` turns a pandas function into a node. `window` is the number of rows that one output row
    needs, so that the engine loads enough history.
    """
    return weather.ffill(limit=limit)


def build(config: Mapping[str, Any]) -> Dag:
    """Build the graph. `config` is the `dag` section of system.yaml."""
    horizon = config["forecast"]["horizon"]
    weather = Table(
        config["weather"]["path"],
        time="time_hour",
        entity="origin",
        fields=["temp", "dewp"],
        known_at="known_at",  # The column that says when each reading arrived.
        freq="1h",
        tz="UTC",
    )
    dag = Dag()
    dag.add("weather", weather)
    dag.add("filled", fill_gaps(**config["filled"]), "weather")
    dag.add("recent", nodes.Diff(config["recent"]["lag"]), "filled")
    dag.add("day_ago", nodes.Lag(24), "filled")
    # The reading one day before the hour that is forecast.
    dag.add("target_day_ago", nodes.Lag(24 - horizon), "filled")
    dag.add("day_mean", nodes.RollingMean(**config["day_mean"]), "filled")
    # Join puts the fields side by side. A keyword becomes a prefix, as in `recent_temp`.
    dag.add(
        "features",
        nodes.Join(),
        "filled",
        recent="recent",
        day_ago="day_ago",
        target_day_ago="target_day_ago",
        mean="day_mean",
    )
    model = nodes.Model(Ridge(alpha=config["forecast"]["alpha"]), horizon, target="temp")
    # The model takes its features from "features", and its target from "weather".
    dag.add("forecast", model, "features", "weather")
    return dag
