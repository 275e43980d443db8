"""The zoo's inputs: fields x and y of two entities, in which each oddity is rare."""

import numpy as np
import pandas as pd


def smooth(bars=1500, seed=0, freq="1h", entities=2, tz="UTC"):
    """Random walks near 500, with a cycle of 24 bars."""
    random = np.random.default_rng(seed)
    names = ["a", "b", *(f"e{number}" for number in range(2, entities))]
    columns = pd.MultiIndex.from_product([["x", "y"], names], names=["field", "entity"])
    walks = 500 * np.exp(random.normal(0, 0.002, (bars, len(columns))).cumsum(axis=0))
    cycle = 2 * np.sin(np.arange(bars) * np.pi / 12)[:, None]
    index = pd.date_range("2024-01-01", periods=bars, freq=freq, tz=tz, name="time")
    return pd.DataFrame(walks + cycle, index, columns)


def spiky(bars=1500, seed=0, **shape):
    """The same in ticks of 0.1, so with ties, and with two spikes, a zero and a stuck sensor."""
    frame, random = smooth(bars, seed, **shape).round(1), np.random.default_rng(seed + 1)
    up, down, zero, stuck = random.integers(50, bars - 50, 4)
    frame.iloc[up, 0] += 400
    frame.iloc[down, 1] -= 200
    frame.iloc[zero, 2] = 0.0
    frame.iloc[stuck : stuck + 30, 0] = frame.iloc[stuck, 0]
    return frame


def gappy(bars=1500, seed=0, **shape):
    """The same with a few gaps of 1 to 30 bars, and two bars that no column has."""
    frame, random = smooth(bars, seed, **shape), np.random.default_rng(seed + 2)
    for length in (1, 1, 2, 5, 30):
        first = random.integers(50, bars - 50)
        frame.iloc[first : first + length, random.integers(4)] = np.nan
    frame.iloc[random.integers(50, bars - 50, 2)] = np.nan
    return frame


INPUTS = {"smooth": smooth, "spiky": spiky, "gappy": gappy}
