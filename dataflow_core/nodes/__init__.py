"""The node library. Each node states what it does with missing values."""

from dataflow_core.nodes.arithmetic import Add, Divide, Multiply, Subtract
from dataflow_core.nodes.asof_join import AsOfJoin
from dataflow_core.nodes.calendar import Calendar, Universe
from dataflow_core.nodes.columns import Join, Rename, Select, Split
from dataflow_core.nodes.cross_section import Demean, FactorResiduals, GaussianRank, Rank, ZScore
from dataflow_core.nodes.cumulative import CumSum, ExactEwma
from dataflow_core.nodes.filters import Ewma, EwVolatility, Fir, VolatilityAdjusted
from dataflow_core.nodes.models.model import Model
from dataflow_core.nodes.models.online_model import OnlineModel
from dataflow_core.nodes.models.transform import Transform
from dataflow_core.nodes.pointwise import Clip, Log
from dataflow_core.nodes.prices import Ohlcv, Twap, Vwap
from dataflow_core.nodes.resample import Resample
from dataflow_core.nodes.rolling import (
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
from dataflow_core.nodes.shifts import Diff, ForwardFill, Lag, Lags, Returns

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
