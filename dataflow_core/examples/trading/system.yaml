name: trading
description: A cross-sectional signal from a forecast of the next bar's return.
builder: pipeline.py:build

dag:
  # A folder with one file of date, open, high, low, close and volume for each asset, labelled by
  # opening time. Without one, the bars are made up, with a reversal that is easy to trade.
  bars: {folder: null, freq: 5min}
  risk: {alpha: 0.05, tolerance: 1e-3, min_periods: 20}
  lags: {lags: [0, 1, 2, 3]}
  forecast: {alpha: 1.0}

backtest:
  design: expanding
  train: 3D
  every: 1D
  signal: {output: signal, truth: returns, cost: 1e-4}
