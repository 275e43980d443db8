"""Backtests, sweeps and profiles.

Start at `sweeps.py`, which has `backtest` and `sweep`. A backtest goes through these files:
`setup.py` reads its options, `designs.py` cuts its folds, `experiment.py` turns the folds into
tasks with `as_known.py`, `scored_forecasts.py` scores them for `result.py`, and `node_checks.py`
looks for leaks. `reports/` makes the summary and the HTML pages, and `result_folder.py` stores a
result. `profiler.py` times a graph's nodes.

To add a design, subclass `Design` in `designs.py`, and name it in `setup.py` and below.
"""

from dataflow_core.research.designs import (
    CrossValidation,
    Expanding,
    InSample,
    Rolling,
    SingleOrigin,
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
    "SingleOrigin",
    "Sweep",
    "TrainTest",
    "TrainValidateTest",
    "backtest",
    "profile",
    "sweep",
]
