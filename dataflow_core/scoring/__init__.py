"""Scores forecasts and signals against what then happened.

- `metrics.py` scores the forecasts of a backtest. Start here.
- `trading.py` scores a trading signal.
- `forecast_errors.py` scores a fitted graph's results, for the holdout gate, MLflow and reports.
- `missing_values.py` counts the empty values of a result, which no score shows.
"""
