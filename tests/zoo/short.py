"""Nodes that read further back than their window. Many also round, or depend on exact ties."""

import numpy as np

from tests.zoo.trial import by_day, specimens


def bars_since(events):
    count = events.cumsum()
    return count.apply(lambda column: column.groupby(column).cumcount()).where(count > 0)


def rank_of_means(x):
    return x.round(1).rolling(5).mean().rolling(20, min_periods=1).rank()


SHORT = specimens(
    {
        "mean, by one row": (19, lambda x: x.rolling(20, min_periods=1).mean()),
        "mean near a million": (19, lambda x: (x + 1e6).rolling(20, min_periods=1).mean()),
        "max, by one row": (47, lambda x: x.rolling(48, min_periods=1).max()),
        "float32 kurtosis, by one row": (19, lambda x: x.astype("float32").rolling(20, 5).kurt()),
        "float32 mean, by one row": (199, lambda x: x.astype("float32").rolling(200, 1).mean()),
        "correlation, by one row": (29, lambda x: x["x"].rolling(30, 10).corr(x["y"])),
        "tied ranks, by one row": (19, lambda x: x.round(-1).rolling(20, min_periods=1).rank()),
        "rank of means, by one row": (23, rank_of_means),
        "above its mean, by one row": (9, lambda x: x > x.rolling(10, min_periods=1).mean()),
        "returns, then a window": (20, lambda x: x.pct_change().rolling(20, min_periods=2).std()),
        "ewm": (20, lambda x: x.ewm(span=20).mean()),
        "ewm with a faint tail": (90, lambda x: x.ewm(span=20, adjust=False).mean()),
        "float32 ewm": (40, lambda x: x.astype("float32").ewm(span=20).mean().astype("float32")),
        "cumsum": (24, lambda x: x.cumsum()),
        "a trace of a cumsum": (5, lambda x: x.rolling(5).mean() + 1e-8 * x.cumsum()),
        "expanding mean": (100, lambda x: x.expanding().mean()),
        "drawdown": (100, lambda x: x / x.cummax() - 1),
        "ffill": (10, lambda x: x.ffill()),
        "ffill, by one row": (3, lambda x: x.ffill(limit=3)),
        "zeros filled forward": (1, lambda x: x.replace(0, np.nan).ffill()),
        "length of a stuck run": (10, lambda x: bars_since(x != x.shift())),
        "bars since a round number": (24, lambda x: bars_since(x == 500)),
        "count of zeros": (24, lambda x: (x == 0).cumsum()),
        "today's sum, by half a day": (12, lambda x: by_day(x).cumsum()),
        "weekday of a running count": (1, lambda x: x.round().cumsum() % 7),
        "sine of a cumsum": (1, lambda x: np.sin(x.cumsum())),
        "volume clock": (2, lambda x: (x.cumsum() // 3100).diff()),
        "a count from a large number": (1, lambda x: 1e8 + x.notna().cumsum()),
        "rows, not bars": (5, lambda x: x.dropna().rolling(5).mean()),
    }
)
