"""The temperature some hours ahead, from its last day."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.linear_model import Ridge

from dataflow_core import Dag, node, nodes
from dataflow_core.sources import Table


@node(window=lambda limit: limit + 1, per_entity=True)
def fill_gaps(weather: pd.DataFrame, limit: int = 3) -> pd.DataFrame:
    return weather.ffill(limit=limit)


def build(config: Mapping[str, Any]) -> Dag:
    horizon = config["forecast"]["horizon"]
    weather = Table(
        config["weather"]["path"],
        time="time_hour",
        entity="origin",
        fields=["temp", "dewp"],
        known_at="known_at",
        freq="1h",
        tz="UTC",
    )
    dag = Dag()
    dag.add("weather", weather)
    dag.add("filled", fill_gaps(**config["filled"]), "weather")
    dag.add("recent", nodes.Diff(config["recent"]["lag"]), "filled")
    dag.add("day_ago", nodes.Lag(24), "filled")
    dag.add("target_day_ago", nodes.Lag(24 - horizon), "filled")
    dag.add("day_mean", nodes.RollingMean(**config["day_mean"]), "filled")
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
    dag.add("forecast", model, "features", "weather")
    return dag
