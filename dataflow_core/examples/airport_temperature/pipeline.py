"""Forecast each airport's temperature for the coming hours, with a band."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dataflow_core import Dag, node, nodes
from dataflow_core.sources import Table


@node(window=lambda hours: hours, per_entity=True)
def dryness(weather: pd.DataFrame, hours: int = 3) -> pd.DataFrame:
    """Return how far the dew point has lain below the temperature. Dry air warms and cools faster.

    `@node` turns a pandas function into a node. `window` is the number of rows that one output row
    needs, so that the engine loads enough history.
    """
    return (weather["temp"] - weather["dewp"]).rolling(hours, min_periods=1).max()


def build(config: Mapping[str, Any]) -> Dag:
    """Build the graph. `config` is the `dag` section of system.yaml."""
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
    dag.add("dryness", dryness(**config["dryness"]), "weather")
    # It builds its features from the target's history, and from that of the input `past`.
    forecaster = nodes.Forecaster(target="temp", **config["forecast"])
    dag.add("forecast", forecaster, "weather", past="dryness")
    return dag
