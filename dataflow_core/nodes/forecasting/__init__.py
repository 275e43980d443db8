"""`Forecaster`, which maps a series to its future and builds its own features.

Start with `forecaster.py`, the node. A forecast then passes through these modules in order:

- `layout.py` decides the steps, seasons and lags, from the grid and the node's arguments.
- `panel.py` lays the inputs out as arrays, with `calendar.py` and `static.py`.
- `windows.py` cuts one window for each entity and origin, fills its gaps and scales it.
- `features.py` turns windows into features.
- `fitted.py` sends each window to the models, or to a simpler method of `fallbacks.py`.
- `recipe.py` holds the models: `regression.py`, and `correction.py` for the trees on its errors.
- `intervals.py` adds the quantiles, and `notes.py` says where anything fell back.

A fit draws its windows in `sampling.py`, and chooses its settings in `trial.py`.

An *origin* is the bar from which a forecast is made, and a *step* counts bars from there.
Whatever a forecast computes must have the same bits in any batch, so it takes its sums and its
functions such as `log` from `kernels`. Only a fit may use BLAS.
"""
