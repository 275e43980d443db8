"""Forecast tomorrow's hourly load in each zone, every day at 10:00. The data is made up."""

from collections.abc import Mapping
from typing import Any

from dataflow_core import Dag, nodes
from dataflow_core.sources import Table


def build(config: Mapping[str, Any]) -> Dag:
    """Build the graph. `config` is the `dag` section of system.yaml."""
    bars: dict[str, Any] = {"entity": "zone", "freq": "1h", "tz": "Europe/Berlin"}
    dag = Dag()
    dag.add("load", Table("load.csv", time="time", **bars))
    # Each hour gets the next 48 hours' temperatures, from the latest forecast issued by then.
    dag.add("weather", Table("weather.csv", time="valid", known_at="issued", ahead=48, **bars))
    dag.add("forecast", nodes.Forecaster(**config["forecast"]), "load", ahead="weather")
    return dag
