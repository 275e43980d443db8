"""Seeded random graphs, over random grids and gaps."""

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, node, nodes
from dataflow_core.sources import Table

GRIDS = [
    # The data's times, the Table's options, a longer bar, and a length of some bars.
    (
        pd.date_range("2024-01-01", periods=150, freq="5min", tz="UTC"),
        {"freq": "5min"},
        "20min",
        "1h",
    ),
    (
        pd.date_range("2024-03-08", periods=150, freq="1h", tz="America/New_York"),
        {"freq": "1h"},
        "1D",
        "30h",
    ),
    (pd.date_range("2023-10-01", periods=150), {"freq": "1D", "tz": "Europe/Paris"}, "W-FRI", "9D"),
    (pd.bdate_range("2023-10-02", periods=150), {"freq": "B"}, "MS", "40D"),
    (
        pd.DatetimeIndex(
            [
                f"2023-11-{day} {hour}:30"
                for day in (20, 21, 22, 27, 28, 29)
                for hour in range(10, 16)
            ]
        ),
        {"freq": "1h", "calendar": "XNYS"},
        "1D",
        "3D",
    ),
    (
        pd.to_datetime(np.random.default_rng(0).integers(1, 900, 150).cumsum(), unit="s", utc=True),
        {},
        "1h",
        "2h",
    ),
]


@node(window=3, per_entity=True, per_field=True)
def own_function(x):
    return x * 2 - x.shift(2)


@node(outputs=["up", "down"], per_entity=True)
def own_splitter(x):
    return x.where(x > 0), -x


def unary(random):
    w = int(random.integers(2, 12))
    least = int(random.integers(1, w + 1))
    kinds = [
        nodes.Lag(w),
        nodes.Diff(w),
        nodes.Returns(),
        nodes.Log(),
        nodes.Clip(-1, 120),
        nodes.ForwardFill(w),
        nodes.Fir(random.normal(size=3)),
        nodes.Ewma(0.6, 1e-3),
        nodes.VolatilityAdjusted(0.7, 1e-3),
        nodes.RollingQuantile(w, 0.4, least),
        nodes.Demean(),
        nodes.Rank(),
        nodes.ZScore(),
        nodes.Multiply(3),
        own_function(),
        own_splitter(),
        *(k(w, least) for k in (nodes.RollingSum, nodes.RollingMean, nodes.RollingStd)),
        *(k(w, least) for k in (nodes.RollingMin, nodes.RollingMax, nodes.RollingZScore)),
    ]
    return kinds[random.integers(len(kinds))]


def random_frame(random, times, entities):
    columns = pd.MultiIndex.from_product([["x", "y"], entities], names=["field", "entity"])
    values = 100 + random.normal(size=(len(times), len(columns))).cumsum(axis=0)
    values[random.random(values.shape) < random.choice([0, 0.05, 0.3])] = np.nan
    values[random.random(values.shape) < 0.003] = np.inf
    return pd.DataFrame(values, times.rename("time"), columns)


def grow(dag, random, sources, longer, tolerance):
    """Add random nodes below these sources, which share a grid and the fields x and y."""
    streams = list(sources)
    for number in range(random.integers(2, 8)):
        id, choice = f"n{number}", random.random()
        first, second = (
            streams[at]
            for at in (
                -1 if choice < 0.5 else random.integers(len(streams)),
                random.integers(len(streams)),
            )
        )
        if choice < 0.7:
            dag.add(id, unary(random), first)
        elif choice < 0.85:
            pairs = [nodes.Add(), nodes.Divide(), nodes.RollingCorr(5, 3), nodes.FactorResiduals()]
            dag.add(id, pairs[random.integers(len(pairs))], first, second)
        else:
            how = str(random.choice(["sum", "last", "std"]))
            dag.add(f"{id} bins", nodes.Resample(longer, how), first)
            dag.add(f"{id} change", nodes.Diff(), f"{id} bins")
            dag.add(f"{id} joined", nodes.AsOfJoin(tolerance, "slow_"), second, f"{id} change")
            dag.add(f"{id} slow", nodes.Select(["slow_x", "slow_y"]), f"{id} joined")
            dag.add(id, nodes.Rename({"slow_x": "x", "slow_y": "y"}), f"{id} slow")
            if random.random() < 0.5:
                dag.add(f"{id} slow end", nodes.Lag(1), f"{id} bins")
        streams += dag._graph.steps[id].streams
    if random.random() < 0.3:
        dag.add("model", nodes.Model(Ridge(), 1, target="x"), sources[0])
    return dag


def random_sources(seed):
    random = np.random.default_rng(seed)
    times, options, _, tolerance = GRIDS[seed % len(GRIDS)]
    dag = Dag()
    for id, entities in (
        ("one", list("dbca")),
        ("two", list(random.permutation(list("abce"))[:3])),
    ):
        kept = times[random.random(len(times)) > 0.05] if options else times
        dag.add(id, Table(random_frame(random, kept, entities), **options))
    return dag, random, times, tolerance


def random_graph(seed):
    dag, random, times, tolerance = random_sources(seed)
    longer = GRIDS[seed % len(GRIDS)][2]
    return grow(dag, random, ["one", "two"], longer, tolerance).fit(), random, times, tolerance


class LearnedLag(Node):
    """A user's node whose window, and so the warm-up of all above it, comes from its fit."""

    per_entity = per_field = True

    def __init__(self, most):
        self.most = most

    def fit(self, x):
        self.window = 2 + int(x.notna().to_numpy().sum()) % self.most

    def predict(self, x):
        return x + x.shift(self.window - 1)


def learning_graph(seed):
    """A random graph that is not fitted, with learned windows and at times a carry or a model."""
    dag, random, times, tolerance = random_sources(seed)
    longer = GRIDS[seed % len(GRIDS)][2]
    dag.add("above", own_function(), "one")
    dag.add("learned", LearnedLag(len(times) // 6), "above")
    last = dag.add("middle", nodes.RollingMean(3, 1), "learned")
    if random.random() < 0.5:
        last = dag.add("carry", nodes.ExactEwma(0.3, times[9]), last)
    dag.add("again", LearnedLag(len(times) // 16), last)
    dag.add("forecast", nodes.Model(Ridge(), 1, target="x"), "again", "one")
    return grow(dag, random, ["two", "again"], longer, tolerance), random, times, tolerance
