"""The kernels of `Forecaster`, whose arrays have a row for each window instead of each entity.

`seasonal.py` fills, scales and weighs windows, and `theta.py` forecasts from one without training.
"""
