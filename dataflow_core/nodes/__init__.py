"""The node library. Each node states what it does with missing values."""

from dataflow_core.nodes._across import Demean
from dataflow_core.nodes._columns import Join, Select
from dataflow_core.nodes._filters import Ewma
from dataflow_core.nodes._model import Model
from dataflow_core.nodes._pointwise import Log
from dataflow_core.nodes._resample import Resample
from dataflow_core.nodes._rolling import (
    RollingMax,
    RollingMean,
    RollingMin,
    RollingStd,
    RollingSum,
)
from dataflow_core.nodes._shifts import Diff, Lag

__all__ = [
    "Demean",
    "Diff",
    "Ewma",
    "Join",
    "Lag",
    "Log",
    "Model",
    "Resample",
    "RollingMax",
    "RollingMean",
    "RollingMin",
    "RollingStd",
    "RollingSum",
    "Select",
]
