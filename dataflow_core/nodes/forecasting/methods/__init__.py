"""The methods by which a `Forecaster` forecasts, and how they are fitted.

Start with `recipe.py`, which joins `regression.py`, `correction.py` (the trees on its errors) and
`intervals.py` (the quantiles). A fit draws its windows in `sampling.py`, and chooses its settings
in `trial.py`. `fallbacks.py` has the simpler methods for what the recipe cannot forecast.
"""
