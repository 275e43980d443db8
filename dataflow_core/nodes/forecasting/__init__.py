"""`Forecaster`, which maps a series to its future and builds its own features.

Start with `forecaster.py`, the node. `fitted.py` fits it and sends each forecast to its method,
and `notes.py` says where that was a fallback. `inputs/` turns the node's inputs into features, and
`methods/` turns those into forecasts.

An *origin* is the bar from which a forecast is made, and a *step* counts bars from there.
A forecast must have the same bits in any batch, so it takes its sums, and functions such as `log`,
from `kernels`. Only a fit may use BLAS. Saved state names the classes here, with their attributes.
"""
