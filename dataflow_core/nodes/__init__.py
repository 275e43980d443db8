"""The node library. Each node states what it does with missing values."""

from dataflow_core.nodes._across import Demean, FactorResiduals, GaussianRank, Rank, ZScore
from dataflow_core.nodes._arithmetic import Add, Divide, Multiply, Subtract
from dataflow_core.nodes._asof import AsOfJoin
from dataflow_core.nodes._calendar import Calendar, Universe
from dataflow_core.nodes._columns import Join, Rename, Select, Split
from dataflow_core.nodes._filters import Ewma, EwVolatility, Fir, VolatilityAdjusted
from dataflow_core.nodes._model import Model
from dataflow_core.nodes._pointwise import Clip, Log
from dataflow_core.nodes._prices import Ohlcv, Twap, Vwap
from dataflow_core.nodes._resample import Resample
from dataflow_core.nodes._rolling import (
    RollingCorr,
    RollingCov,
    RollingMax,
    RollingMean,
    RollingMedian,
    RollingMin,
    RollingQuantile,
    RollingStd,
    RollingSum,
    RollingVar,
    RollingZScore,
)
from dataflow_core.nodes._shifts import Diff, ForwardFill, Lag, Lags, Returns
from dataflow_core.nodes._transform import Transform
from dataflow_core.nodes._unbounded import CumSum, ExactEwma, OnlineModel

__all__ = [
    "Add",
    "AsOfJoin",
    "Calendar",
    "Clip",
    "CumSum",
    "Demean",
    "Diff",
    "Divide",
    "EwVolatility",
    "Ewma",
    "ExactEwma",
    "FactorResiduals",
    "Fir",
    "ForwardFill",
    "GaussianRank",
    "Join",
    "Lag",
    "Lags",
    "Log",
    "Model",
    "Multiply",
    "Ohlcv",
    "OnlineModel",
    "Rank",
    "Rename",
    "Resample",
    "Returns",
    "RollingCorr",
    "RollingCov",
    "RollingMax",
    "RollingMean",
    "RollingMedian",
    "RollingMin",
    "RollingQuantile",
    "RollingStd",
    "RollingSum",
    "RollingVar",
    "RollingZScore",
    "Select",
    "Split",
    "Subtract",
    "Transform",
    "Twap",
    "Universe",
    "VolatilityAdjusted",
    "Vwap",
    "ZScore",
]
