"""What people read of a backtest, a sweep or a profile.

`summary.py` writes a backtest's text. `pages.py` fills `templates/` to make the HTML pages, with
the pictures of `forecast_charts.py`.
"""
