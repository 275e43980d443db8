"""Scores forecasts and signals against what then happened.

One scorer serves backtests, sweeps, the holdout gate, MLflow and the daily report. Start at
`scores.py`. A forecast goes through these files:

- `pairing.py` puts it beside its truth, and `forecast_table.py` lays both out as a table.
- `error_sums.py` sums its errors and those of `baselines.py`, for the metrics in `metrics.py`.
- `verdicts.py` puts the scores into words, and `timing.py` says if it comes too late to be of use.
- `ranking.py` compares it with the forecasts of other configs.
- `runs.py` scores a fitted graph outside a backtest.

`trading.py` scores a trading signal. `missing_values.py` counts the empty values of any result.
"""
