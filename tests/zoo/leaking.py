"""Nodes that read later rows. Many do so only at a spike, a gap, a zero or a date."""

import numpy as np
import pandas as pd
from scipy import ndimage, signal
from sklearn.preprocessing import StandardScaler

from dataflow_core import Node
from tests.zoo.trial import by_day, like, on_rows, specimens


def is_spike(x, size=30):
    return (x - x.shift(1) > size) & (x - x.shift(-1) > size)


def between(x):
    return (x.shift(1) + x.shift(-1)) / 2


def at_month_ends(x):
    return on_rows(x, x.index.is_month_end & (x.index.hour == 16), x.shift(-1))


def savgol(x):
    return like(x, signal.savgol_filter(filled(x), 11, 2, axis=0, mode="nearest"))


def hampel(x):
    median = x.rolling(7, center=True, min_periods=1).median()
    return x.mask((x - median).abs() > 50, median)


def iqr_fence(x):
    low, high = x.quantile(0.25), x.quantile(0.75)
    return x.where((x >= low - 3 * (high - low)) & (x <= high + 3 * (high - low)))


def filled(x):
    return x.ffill(limit=3).fillna(500.0)


def zero_phase(x):
    return like(x, signal.filtfilt(*signal.butter(2, 0.2), filled(x), axis=0, padlen=0))


def low_pass(x):
    spectrum = np.fft.rfft(filled(x), axis=0)
    spectrum[len(spectrum) // 4 + 1 :] = 0
    return like(x, np.fft.irfft(spectrum, len(x), axis=0))


def peaks(x):
    def mark(column):
        return np.isin(np.arange(len(column)), signal.find_peaks(column, threshold=50)[0])

    return x.apply(mark)


def whole_sample_beta(x):
    beta = x["x"].corrwith(x["y"]) * x["x"].std() / x["y"].std()
    return x["x"] - beta * x["y"]


def in_one_column(x):
    out = x.rolling(3).mean()
    out["y", "b"] = x["y", "b"].rolling(3, center=True).mean()
    return out


def stuck_from_its_start(x):
    def run_length(column):
        return column.groupby((column != column.shift()).cumsum()).transform("size")

    return x.mask(x.apply(run_length) >= 12)


def fill_short_gaps_only(x):
    def gap_length(column):
        return column.isna().groupby(column.notna().cumsum()).transform("sum")

    return x.ffill(limit=3).where(x.notna() | (x.apply(gap_length) <= 3))


def drop_incomplete_days(x):
    return x.mask(by_day(x.isna()).transform("sum") > 6)


def repair_then_smooth(x):
    return x.mask(is_spike(x), x.shift(1)).rolling(100, min_periods=50).mean()


def log_unless_zeros(x):
    return np.log(x) if (x.fillna(1) > 0).all().all() else np.log1p(x.abs())


class RefitsScaler(Node):
    def fit(self, x):
        self.scaler_ = StandardScaler().fit(x.to_numpy())

    def predict(self, x):
        return like(x, StandardScaler().fit_transform(x.to_numpy()))


class LearnedFenceThenInterpolates(Node):
    window = 3

    def fit(self, x):
        self.low_, self.high_ = x.median() - 150, x.median() + 150

    def predict(self, x):
        bad = x.lt(self.low_) | x.gt(self.high_)
        return x.mask(bad, between(x))


class ImputesWithTheBatch(Node):
    def fit(self, x):
        self.scale_ = x.std()

    def predict(self, x):
        return x.fillna(x.median()) / self.scale_


LEAKING = specimens(
    {
        "blank a spike": (2, lambda x: x.mask(is_spike(x))),
        "blank a dip": (2, lambda x: x.mask(is_spike(-x))),
        "spike to the last value": (2, lambda x: x.mask(is_spike(x), x.shift(1))),
        "spike to its neighbours": (2, lambda x: x.mask(is_spike(x), between(x))),
        "spike flag": (2, is_spike),
        "spike, then returns": (3, lambda x: x.mask(is_spike(x)).pct_change()),
        "spike, then a long mean": (101, repair_then_smooth),
        "jump that reverts": (2, lambda x: x.mask((x.diff() * x.diff(-1)) > 2500)),
        "blank before a jump": (1, lambda x: x.mask(x.diff(-1).abs() > 100)),
        "blank around an outlier": (3, lambda x: x.mask(x.rolling(5, 1, True).max() > 800)),
        "hampel": (7, hampel),
        "peaks": (3, peaks),
        "outliers interpolated": (5, lambda x: x.mask(x > 800, x.mask(x > 800).interpolate())),
        "whole-sample three sigma": (1, lambda x: x.mask((x - x.mean()).abs() > 5 * x.std())),
        "whole-sample fence": (1, iqr_fence),
        "interpolate": (48, lambda x: x.interpolate()),
        "interpolate with a limit": (3, lambda x: x.interpolate(limit=2)),
        "interpolate in time": (48, lambda x: x.interpolate("time", limit_area="inside")),
        "bfill": (1, lambda x: x.bfill()),
        "bfill with a limit": (1, lambda x: x.bfill(limit=1)),
        "ffill, then bfill": (11, lambda x: x.ffill(limit=10).bfill()),
        "fill with the mean": (1, lambda x: x.fillna(x.mean())),
        "fill with the day's mean": (24, lambda x: x.fillna(by_day(x).transform("mean"))),
        "fill from tomorrow": (1, lambda x: x.fillna(x.shift(-24))),
        "fill short gaps only": (5, fill_short_gaps_only),
        "drop incomplete days": (24, drop_incomplete_days),
        "zeros to the next value": (1, lambda x: x.mask(x == 0, x.shift(-1))),
        "log unless there are zeros": (1, log_unless_zeros),
        "stuck from its start": (12, stuck_from_its_start),
        "keep the last of repeats": (1, lambda x: x.mask(x == x.shift(-1))),
        "minus the day's mean": (24, lambda x: x - by_day(x).transform("mean")),
        "share of the day's max": (24, lambda x: x / by_day(x).transform("max")),
        "the day's last": (24, lambda x: by_day(x).transform("last")),
        "is the day's high": (24, lambda x: x == by_day(x).transform("max")),
        "daily mean, filled": (24, lambda x: x.resample("D").mean().reindex(x.index).ffill()),
        "hour-of-day profile": (1, lambda x: x - x.groupby(x.index.hour).transform("mean")),
        "whole-sample z-score": (1, lambda x: (x - x.mean()) / x.std()),
        "min-max scaling": (1, lambda x: (x - x.min()) / (x.max() - x.min())),
        "winsorise": (1, lambda x: x.clip(x.quantile(0.01), x.quantile(0.99), axis=1)),
        "clip the top thousandth": (1, lambda x: x.clip(upper=x.quantile(0.999), axis=1)),
        "rank over time": (1, lambda x: x.round().rank(pct=True)),
        "qcut": (1, lambda x: x.apply(lambda c: pd.qcut(c, 5, labels=False, duplicates="drop"))),
        "centred mean": (5, lambda x: x.rolling(5, center=True, min_periods=1).mean()),
        "centred float32 kurtosis": (20, lambda x: x.astype("float32").rolling(20, 8, True).kurt()),
        "centred correlation": (30, lambda x: x["x"].rolling(30, 10, center=True).corr(x["y"])),
        "whole-sample beta": (1, whole_sample_beta),
        "filtfilt": (60, zero_phase),
        "savgol": (14, savgol),
        "gaussian filter": (12, lambda x: like(x, ndimage.gaussian_filter1d(filled(x), 2, axis=0))),
        "fourier low pass": (24, low_pass),
        "gradient": (2, lambda x: like(x, np.gradient(x, axis=0))),
        "at month ends": (1, at_month_ends),
        "weekends from monday": (1, lambda x: on_rows(x, x.index.day_of_week > 4, x.shift(-48))),
        "in one column": (3, in_one_column),
        "refits its scaler": RefitsScaler(),
        "learned fence, then both neighbours": LearnedFenceThenInterpolates(),
        "imputes with the batch": ImputesWithTheBatch(),
    }
)
