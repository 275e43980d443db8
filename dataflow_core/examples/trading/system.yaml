name: trading
description: A cross-sectional signal from a forecast of the next bar's return.
builder: pipeline.py:build

dag:
  # A folder with one file of date, open, high, low, close and volume for each asset, labelled by
  # opening time. Without one, the bars are made up.
  bars: {folder: null, freq: 5min}
  risk: {alpha: 0.05, tolerance: 1e-3, min_periods: 20}
  lags: {lags: [0, 1, 2, 3]}
  forecast: {alpha: 1.0}
