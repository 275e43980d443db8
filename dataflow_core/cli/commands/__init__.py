"""The commands, one function each. A function's docstring is its `--help`.

Start with `graphs.py` (show, check), which has the plainest. The others are in `files.py`
(inspect, init, ingest), `research.py` (backtest, sweep, adopt, diff, profile), `jobs.py` (fit,
save-state, predict, reconcile, live), `records.py` (runs, predictions, models, prune, db upgrade),
`forecasts.py`, `replay.py`, and `quickstart.py` (demo, up, doctor). `cli/__init__.py` says how to
add one.
"""
