"""Turn price bars into a trading signal.

The graph scales each asset's returns by their volatility, forecasts the next one, and ranks the
forecasts across the assets. `run.py` trades the signal.
"""

from collections.abc import Mapping
from typing import Any

from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, nodes
from dataflow_core.sources import Synthetic, Table

FIELDS = ["open", "high", "low", "close", "volume"]


def bars(folder: str | None, freq: str) -> Node:
    """Return the source of prices: a folder with one file for each asset, or made-up bars."""
    if folder is None:
        return Synthetic("2024-01-01", "2024-01-08", freq, 8, FIELDS, volatility=2e-3, noise=1e-3)
    return Table(folder, "date", fields=FIELDS, freq=freq, label="start", entity_from_name=True)


def build(config: Mapping[str, Any]) -> Dag:
    """Build the graph. `config` is the `dag` section of system.yaml."""
    dag = Dag()
    dag.add("bars", bars(**config["bars"]))
    dag.add("close", nodes.Select("close"), "bars")
    dag.add("returns", nodes.Returns(log=True), "close")
    dag.add("risk", nodes.VolatilityAdjusted(**config["risk"]), "returns")
    dag.add("tamed", nodes.Clip(-5, 5), "risk")
    dag.add("lags", nodes.Lags(**config["lags"]), "tamed")
    dag.add("forecast", nodes.Model(Ridge(**config["forecast"]), horizon=1), "lags", "tamed")
    dag.add("ranked", nodes.GaussianRank(), "forecast")
    dag.add("signal", nodes.Rename({"close": "signal"}), "ranked")
    return dag
