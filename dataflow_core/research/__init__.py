"""Backtests, sweeps and profiles."""

from dataflow_core.research._backtest import Backtest
from dataflow_core.research._designs import (
    CrossValidation,
    Expanding,
    InSample,
    Rolling,
    TrainTest,
    TrainValidateTest,
)
from dataflow_core.research._profiling import Profile, profile
from dataflow_core.research._runners import (
    FitPredictDagRunner,
    RealTimeDagRunner,
    RollingFitPredictDagRunner,
)
from dataflow_core.research._sweeping import Sweep, backtest, sweep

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
