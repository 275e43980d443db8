"""The built-in nodes: rolling statistics, lags, resampling, joins, models and more.

Each module holds one family of nodes, and `models/` and `forecasting/` those that learn. Start with
`Diff` and `Lag` in `shifts.py`, and then read `fieldwise.py`. The hooks that nodes override are
defined in `graph/node.py`. For a node in your own project, use `@node` or subclass `Node` instead.

To add a built-in node:

1. Choose its base class, and override that class's hooks.

   - `Fieldwise` (`fieldwise.py`), if each field is a formula of its own recent values. Override
     `_formula`, and set `window`. Prefer this: the engine fuses formulas in a batch run, and runs
     them tick by tick in a stream. Example: `Diff`. For a rolling statistic, subclass
     `_Rolling` in `rolling.py`, which checks `window` and `min_periods`, and build the formula
     from `kernels/sliding.py`.
   - `Builtin` (`graph/node.py`), for other work on arrays. Override `_apply`, which gets inputs
     with their warm-up and returns the bars of `call.span`. Set `window`, `per_entity` and
     `per_field` where they apply, and `_inputs` for several inputs. `_trace` may give the same
     result as formulas, for faster streams. Example: `Lag`. A node that changes the grid sets
     `_changes_grid` and overrides `_grid` and `_needs`, as `AsOfJoin` does.
   - `CarryNode` (`graph/carry.py`), if it remembers every bar since an origin. Call `_set_origin`
     in `__init__`, and override `_consume`. Example: `CumSum`.
   - `Learning` (`models/base.py`), if it fits a scikit-learn estimator. Call `_set_estimator` in
     `__init__`, and override `_learn` and `_apply`. Example: `Transform`.

2. Keep each constructor argument in an attribute of the same name. The result must have the same
   bits in every tiling, so take sums from `kernels`, not from pandas or BLAS. Read numbers
   with `Block.floats`, which refuses an integer that a float would round.
3. Write its docstring, which is the user's reference: first what it computes, and then what it does
   with missing values.
4. Import it below, and list it in `__all__`.
5. Add it to `CASES` in `tests/nodes/test_library.py`, with an independent computation, usually in
   plain pandas. The tests there then compare, check and tile it, and
   `tests/engine/batch/test_fast_paths.py` streams it: `pytest -k YourNode` runs them all. Add a
   node of one input to `unary` in `tests/random_graphs.py` too, and any node to
   `tests/nodes/test_large_integers.py`.
6. Run `make references`, which rewrites `docs/nodes.md` and `tests/public_names.txt`.
"""

from dataflow_core.nodes.arithmetic import Add, Divide, Multiply, Subtract
from dataflow_core.nodes.asof_join import AsOfJoin
from dataflow_core.nodes.calendar import Calendar, Universe
from dataflow_core.nodes.columns import Join, Rename, Select, Split
from dataflow_core.nodes.cross_section import Demean, FactorResiduals, GaussianRank, Rank, ZScore
from dataflow_core.nodes.cumulative import CumSum, ExactEwma
from dataflow_core.nodes.filters import Ewma, EwVolatility, Fir, VolatilityAdjusted
from dataflow_core.nodes.forecasting.forecaster import Forecaster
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
from dataflow_core.nodes.totals import SumBy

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
    "Forecaster",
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
    "SumBy",
    "Transform",
    "Twap",
    "Universe",
    "VolatilityAdjusted",
    "Vwap",
    "ZScore",
]
