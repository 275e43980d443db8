"""Nodes that keep their contract. Many round in a way that depends on where their input begins."""

import numpy as np
import pandas as pd
from scipy import signal
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

from dataflow_core import Node
from tests.zoo.trial import by_day, like, on_rows, specimens


def single(x):
    return x.astype("float32")


def z_score(x, window=24):
    return (x - x.rolling(window).mean()) / x.rolling(window).std()


def trailing_hampel(x):
    median = x.rolling(7, min_periods=1).median()
    return x.mask((x - median).abs() > 50, median)


def confirmed_spike(x):
    before = x.shift(1)
    return before.mask((before - x.shift(2) > 30) & (before - x > 30))


def trailing_winsor(x):
    past = x.rolling(48, min_periods=10)
    return x.clip(past.quantile(0.05), past.quantile(0.95))


def beta(x):
    return x["x"].rolling(30).cov(x["y"]) / x["y"].rolling(30).var()


def slope_from_sums(x):
    time = pd.Series(np.arange(len(x), dtype=float), x.index)
    return x.rolling(12).cov(time) / 13


def rsi(x):
    up, down = x.diff().clip(lower=0), -x.diff().clip(upper=0)
    return 100 - 100 / (1 + up.rolling(14).mean() / down.rolling(14).mean())


def mean_from_cumsum(x):
    total = x.fillna(0).cumsum()
    return (total - total.shift(10)) / 10


def variance_from_squares(x):
    return np.sqrt(((x**2).rolling(10).mean() - x.rolling(10).mean() ** 2).clip(lower=0))


def causal_fft_filter(x):
    weights = np.hanning(9)[:, None] / 4
    return like(x, signal.fftconvolve(single(x).fillna(0), single(weights), axes=0)[: len(x)])


def trailing_savgol(x):
    weights = signal.savgol_coeffs(11, 2, pos=10)
    return like(x, signal.lfilter(weights, 1, x.fillna(500), axis=0))


def yesterdays_high(x):
    highs = by_day(x).max().shift(1, freq="D")
    return highs.reindex(x.index.normalize()).set_axis(x.index)


def halves_across_columns(x):
    ranks = x.round().rank(axis=1, pct=True)
    return np.ceil(ranks * 2)


def refuses_bad_values(x):
    if (x < 0).any().any():
        raise ValueError("A price is negative.")
    return np.log1p(x)


class Scales(Node):
    def fit(self, x):
        self.scaler_ = StandardScaler().fit(x.to_numpy())

    def predict(self, x):
        return like(x, self.scaler_.transform(x.to_numpy()))


class LearnedClip(Node):
    def fit(self, x):
        self.low_, self.high_ = x.quantile(0.01), x.quantile(0.99)

    def predict(self, x):
        return x.clip(self.low_, self.high_, axis=1)


class LearnedQuantiles(Node):
    def fit(self, x):
        self.edges_ = pd.qcut(x["x", "a"], 5, retbins=True)[1][1:-1]

    def predict(self, x):
        return like(x, np.digitize(x, self.edges_)).where(x.notna())


class HourlyProfile(Node):
    def fit(self, x):
        self.profile_ = x.groupby(x.index.hour).mean()

    def predict(self, x):
        return x - self.profile_.reindex(x.index.hour).to_numpy()


class SinglePrecisionComponents(Node):
    def fit(self, x):
        self.pca_ = PCA(2).fit(single(x).dropna().to_numpy())

    def predict(self, x):
        scores = self.pca_.transform(single(x).fillna(500).to_numpy())
        return pd.DataFrame(scores, x.index, ["first", "second"])


CORRECT = specimens(
    {
        "float32 kurtosis": (20, lambda x: single(x).rolling(20).kurt()),
        "float32 skew": (20, lambda x: single(x).rolling(20).skew()),
        "float32 deviation": (5, lambda x: single(x).rolling(5).std()),
        "float32 z-score": (24, lambda x: single(z_score(single(x)))),
        "float32 result": (10, lambda x: single(x.rolling(10).var())),
        "float32 mean from a cumsum": (11, lambda x: mean_from_cumsum(single(x))),
        "float32 causal fft filter": (9, causal_fft_filter),
        "kurtosis": (20, lambda x: x.rolling(20).kurt()),
        "kurtosis of five": (5, lambda x: x.rolling(5).kurt()),
        "skew": (10, lambda x: x.rolling(10).skew()),
        "skew of returns": (31, lambda x: x.pct_change().rolling(30).skew()),
        "deviation of two": (2, lambda x: x.rolling(2).std()),
        "standard error": (12, lambda x: x.rolling(12).sem()),
        "z-score": (24, z_score),
        "z-score of three": (3, lambda x: z_score(x, 3)),
        "variance from squares": (10, variance_from_squares),
        "mean from a cumsum": (11, mean_from_cumsum),
        "correlation": (30, lambda x: x["x"].rolling(30).corr(x["y"])),
        "correlation of five": (5, lambda x: x["x"].rolling(5).corr(x["y"])),
        "covariance": (12, lambda x: x["x"].rolling(12).cov(x["y"])),
        "rolling beta": (30, beta),
        "rolling slope": (12, slope_from_sums),
        "rolling rank": (20, lambda x: x.round().rolling(20).rank(pct=True)),
        "rank of rolling means": (24, lambda x: x.round(1).rolling(5).mean().rolling(20).rank()),
        "rank of deviations": (14, lambda x: x.round().rolling(5).std().rolling(10).rank()),
        "ranks across columns": (1, lambda x: x.round(-1).rank(axis=1, method="min")),
        "momentum ranks": (6, lambda x: x.round(1).diff().rolling(5).mean().rank(axis=1)),
        "halves across columns": (1, halves_across_columns),
        "rounded mean": (4, lambda x: x.round(1).rolling(4).mean().round(1)),
        "crossover": (6, lambda x: np.sign(x.rolling(3).mean() - x.rolling(6).mean())),
        "above its mean": (3, lambda x: x > x.rolling(3).mean()),
        "is stuck": (6, lambda x: x.rolling(6).std() == 0),
        "rsi": (15, rsi),
        "trailing hampel": (7, trailing_hampel),
        "spike, a bar late": (3, confirmed_spike),
        "jump to the last value": (2, lambda x: x.mask(x.diff().abs() > 30, x.shift(1))),
        "outliers by z-score": (24, lambda x: x.mask(z_score(x).abs() > 3)),
        "trailing winsor": (48, trailing_winsor),
        "fixed clip": (1, lambda x: x.clip(450, 550)),
        "ffill with a limit": (4, lambda x: x.ffill(limit=3)),
        "zeros filled forward": (3, lambda x: x.replace(0, np.nan).ffill(limit=2)),
        "fill from yesterday": (25, lambda x: x.fillna(x.shift(24))),
        "fill with a trailing mean": (12, lambda x: x.fillna(x.rolling(12, min_periods=1).mean())),
        "today's sum so far": (25, lambda x: by_day(x).cumsum()),
        "since today's first": (25, lambda x: x - by_day(x).transform("first")),
        "yesterday's high": (49, yesterdays_high),
        "trailing savgol": (11, trailing_savgol),
        "a long enough decay": (150, lambda x: x.fillna(500).ewm(span=8).mean()),
        "a week's mean": (168, lambda x: x.rolling(168, min_periods=24).mean()),
        "weekends from before": (49, lambda x: on_rows(x, x.index.day_of_week > 4, x.shift(48))),
        "refuses bad values": (1, refuses_bad_values),
        "scales": Scales(),
        "learned clip": LearnedClip(),
        "learned quantiles": LearnedQuantiles(),
        "hourly profile": HourlyProfile(),
        "float32 components": SinglePrecisionComponents(),
    }
)
