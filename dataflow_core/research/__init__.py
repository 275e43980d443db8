"""Backtests, sweeps and profiles."""

from dataflow_core.research.designs import (
    CrossValidation,
    Expanding,
    InSample,
    Rolling,
    TrainTest,
    TrainValidateTest,
)
from dataflow_core.research.profiler import Profile, profile
from dataflow_core.research.result import Backtest
from dataflow_core.research.runners import (
    FitPredictDagRunner,
    RealTimeDagRunner,
    RollingFitPredictDagRunner,
)
from dataflow_core.research.sweeps import Sweep, backtest, sweep

__all__ = [
    "Backtest",
    "CrossValidation",
    "Expanding",
    "FitPredictDagRunner",
    "InSample",
    "Profile",
    "RealTimeDagRunner",
    "Rolling",
    "RollingFitPredictDagRunner",
    "Sweep",
    "TrainTest",
    "TrainValidateTest",
    "backtest",
    "profile",
    "sweep",
]
