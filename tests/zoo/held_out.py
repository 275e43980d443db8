"""A second batch of nodes, written after `check` had been tuned on the first."""

import numpy as np
import pandas as pd
from scipy import ndimage, signal, stats
from sklearn.impute import SimpleImputer
from sklearn.neural_network import MLPRegressor

from dataflow_core import Node
from tests.zoo.trial import by_day, like, on_rows, specimens


def doubled_and_back(x):
    return x.mask((x > 1.5 * x.shift(1)) & (x > 1.5 * x.shift(-1)) & (x > 40), x.shift(1))


def two_bar_burst(x):
    return x.mask((x > 1.5 * x.shift(1)) & (x.shift(-2) < 0.7 * x) & (x > 40))


def flat_ahead(x):
    return x.mask(x.rolling(6, center=True).max() == x.rolling(6, center=True).min())


def drop_the_largest(x):
    return x.mask(x.eq(x.max()))


def trailing_gap_left_open(x):
    return x.ffill(limit=2).where(x.bfill(limit=2).notna())


def months_last_bar(x):
    return x.groupby(x.index.month).transform("last").where(x.notna())


def stochastic(x):
    low, high = x.rolling(14).min(), x.rolling(14).max()
    return (100 * (x - low) / (high - low)).rolling(3).mean()


def bollinger_breach(x):
    return x > x.rolling(20).mean() + 2 * x.rolling(20).std()


def r_squared(x):
    return (x["x"].astype("float32").rolling(8).corr(x["y"].astype("float32")) ** 2).round(3)


def least_squares_slope(x):
    weights = (np.arange(10, dtype="float32") - 4.5) / 82.5
    padded = np.pad(x.to_numpy("float32"), ((9, 0), (0, 0)), constant_values=np.nan)
    return like(x, np.lib.stride_tricks.sliding_window_view(padded, 10, axis=0) @ weights)


def trend_word(x):
    change = x.rolling(4).mean().diff()
    return like(x, np.where(change > 0, "up", np.where(change < 0, "down", "flat")))


class ImputesAgain(Node):
    def fit(self, x):
        self.imputer_ = SimpleImputer().fit(x.to_numpy())

    def predict(self, x):
        return like(x, SimpleImputer(keep_empty_features=True).fit_transform(x.to_numpy()))


class LearnedThresholdOnBothSides(Node):
    window = 2

    def fit(self, x):
        self.jump_ = 6 * x.diff().abs().median()

    def predict(self, x):
        return x.mask(x.diff().gt(self.jump_) & x.diff(-1).gt(self.jump_))


class SinglePrecisionNetwork(Node):
    def fit(self, x):
        self.mean_, self.scale_ = x.mean(), x.std()
        rows = self._rows(x)
        self.network_ = MLPRegressor(hidden_layer_sizes=16, max_iter=5, random_state=0)
        self.network_.fit(rows, rows[:, 0])

    def predict(self, x):
        return pd.Series(self.network_.predict(self._rows(x)), x.index, float) * 3.7

    def _rows(self, x):
        return ((x - self.mean_) / self.scale_).fillna(0).to_numpy("float32")


MORE_LEAKING = specimens(
    {
        "doubled and back": (2, doubled_and_back),
        "two-bar burst": (2, two_bar_burst),
        "despiked, then today's sum": (100, lambda x: by_day(doubled_and_back(x)).cumsum()),
        "despiked, then ranks": (30, lambda x: doubled_and_back(x).rolling(24, 3).rank()),
        "despiked, then float32 skew": (
            22,
            lambda x: doubled_and_back(x).astype("f4").rolling(20).skew(),
        ),
        "flat ahead": (6, flat_ahead),
        "drop the largest": (1, drop_the_largest),
        "trailing gap left open": (3, trailing_gap_left_open),
        "zeros interpolated": (24, lambda x: x.replace(0, np.nan).interpolate(limit=3)),
        "nearer of both sides": (4, lambda x: x.ffill(limit=1).bfill(limit=1)),
        "gaps from a centred median": (5, lambda x: x.fillna(x.rolling(5, 1, True).median())),
        "the month's last bar": (1, months_last_bar),
        "clip to the day's quantile": (
            100,
            lambda x: x.clip(upper=by_day(x).transform("quantile", 0.99)),
        ),
        "rank within the day": (100, lambda x: by_day(x).rank()),
        "bars left in the day": (1, lambda x: x.add(by_day(x).cumcount(ascending=False), axis=0)),
        "median filter": (
            3,
            lambda x: like(x, ndimage.median_filter(x.fillna(0), (3, 1), mode="nearest")),
        ),
        "detrend": (1, lambda x: like(x, signal.detrend(x.fillna(0), axis=0))),
        "scipy z-score": (1, lambda x: like(x, stats.zscore(x, nan_policy="omit"))),
        "equal-width bins": (1, lambda x: (4 * (x - x.min()) / (x.max() - x.min())).round()),
        "backward ewm": (1, lambda x: x[::-1].ewm(alpha=0.9).mean()[::-1]),
        "friday's close": (
            1,
            lambda x: on_rows(
                x, (x.index.day_of_week == 4) & (x.index.hour == 17), x.shift(-3).fillna(x)
            ),
        ),
        "imputes again": ImputesAgain(),
        "learned threshold on both sides": LearnedThresholdOnBothSides(),
    }
)
MORE_CORRECT = specimens(
    {
        "stochastic oscillator": (16, stochastic),
        "bollinger breach": (20, bollinger_breach),
        "float32 r squared": (8, r_squared),
        "float32 least squares": (10, least_squares_slope),
        "trend as a word": (5, trend_word),
        "coefficient of variation": (6, lambda x: x.rolling(6).std() / x.rolling(6).mean()),
        "sharpe ratio": (9, lambda x: x.diff().rolling(8).mean() / x.diff().rolling(8).std()),
        "log variance": (4, lambda x: np.log(x.rolling(4).var() + 1e-12)),
        "kurtosis of four": (4, lambda x: x.rolling(4).kurt()),
        "float32 kurtosis of changes": (13, lambda x: x.astype("f4").diff().rolling(12).kurt()),
        "autocorrelation": (13, lambda x: x.rolling(12).corr(x.shift())),
        "weighted by the other field": (
            6,
            lambda x: (x["x"] * x["y"]).rolling(6).sum() / x["y"].rolling(6).sum(),
        ),
        "rank of sums": (14, lambda x: (x / 10).rolling(3).sum().rolling(12).rank(pct=True)),
        "rank of z-scores": (
            14,
            lambda x: (
                ((x - x.rolling(3).mean()) / x.rolling(3).std()).rolling(12).rank(method="max")
            ),
        ),
        "mean at its high": (
            12,
            lambda x: x.rolling(3).mean() >= x.rolling(3).mean().rolling(10).max(),
        ),
        "volatility rises": (6, lambda x: x.rolling(5).std().diff() > 0),
        "whole part of a mean": (10, lambda x: np.floor((x / 10).rolling(10).mean() * 10)),
        "float16": (8, lambda x: (x / 100).rolling(8).mean().astype("float16").astype(float)),
        "median deviation": (17, lambda x: (x - x.rolling(9).median()).abs().rolling(9).median()),
        "share of zeros": (12, lambda x: (x == 0).rolling(12).mean()),
        "today's mean so far": (100, lambda x: by_day(x).cumsum() / by_day(x.notna()).cumsum()),
        "despiked a bar late": (3, lambda x: doubled_and_back(x).shift(1)),
        "float32 network": SinglePrecisionNetwork(),
    }
)
