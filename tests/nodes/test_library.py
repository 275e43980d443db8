"""Compare every built-in node with an independent computation, and check and tile it.

A new node needs only an entry in `CASES`.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge, SGDRegressor

from dataflow_core import Dag, Tile, check, nodes
from dataflow_core.sources import Table
from tests.frames import assert_close, assert_same_bits, long, panel

X = panel(300, "dacbe", ("p", "volume"), gaps=0.04, seed=1)
Y = panel(300, "dacbe", ("p", "volume"), gaps=0.04, seed=2)
END = "2024-01-08"


def by_field(function):
    """Turn a function of one field's frame into a function of the whole panel."""
    return lambda x: pd.concat({f: function(x[f]) for f in ("p", "volume")}, axis=1)


def field(name, frame):
    """Label a frame of entities as the one field `name`."""
    return pd.concat({name: frame}, axis=1)


def bins(frame):
    return frame.resample("6h", closed="right", label="right")


def whole_bins(frame):
    """Drop the last bin, which the data does not complete."""
    return frame.iloc[:-1]


def ewma(x, alpha=0.3, horizon=26):
    weights = (1 - alpha) ** np.arange(horizon)
    lags = np.stack([x.shift(age) for age in range(horizon)], axis=-1)
    with np.errstate(invalid="ignore"):
        mean = np.nansum(lags * weights, -1) / (~np.isnan(lags) * weights).sum(-1)
    return pd.DataFrame(mean, x.index, x.columns)


def residuals(x, y):
    out = x * np.nan
    for name in ("p", "volume"):
        for time in x.index:
            rows = pd.concat([x.loc[time, name], y.loc[time].unstack(0)], axis=1).dropna()
            design = np.column_stack([np.ones(len(rows)), rows.iloc[:, 1:]])
            fitted = design @ np.linalg.lstsq(design, rows.iloc[:, 0])[0]
            out.loc[time, [(name, e) for e in rows.index]] = rows.iloc[:, 0].to_numpy() - fitted
    return out


def predict_wide(x, fit):
    """Call `fit` on a long table of the complete samples, and return its output as a panel."""
    table = long(x).set_index(["time", "entity"])[["p", "volume"]]
    table["target"] = table.groupby("entity")["p"].shift(-2)
    known = table.dropna(subset=["p", "volume"])
    wide = fit(known).reindex(table.index).unstack("entity")
    return wide.reindex(columns=list("dacbe"), level=1)


def ridge_forecast(known):
    train = known[known.index.get_level_values(0) < pd.Timestamp("2024-01-07 22:00Z")].dropna()
    model = Ridge().fit(train[["p", "volume"]], train["target"])
    return pd.DataFrame({"p": model.predict(known[["p", "volume"]])}, known.index)


def pca_scores(known):
    train = known[known.index.get_level_values(0) < pd.Timestamp(END, tz="UTC")]
    scores = PCA(2).fit(train[["p", "volume"]]).transform(known[["p", "volume"]])
    return pd.DataFrame(scores, known.index, ["pca0", "pca1"])


LEARNER = SGDRegressor(learning_rate="constant", eta0=1e-5, shuffle=False)


def online_forecast(x):
    model, out = clone(LEARNER), x[["p"]] * np.nan
    bars = [row.unstack(0).sort_index()[["p", "volume"]] for _, row in x["2024-01-12":].iterrows()]
    for then, now, time in zip(bars, bars[2:], x["2024-01-12":].index[2:], strict=False):
        known = then.assign(target=now["p"]).dropna()
        model.partial_fit(known[["p", "volume"]], known["target"])
        out.loc[time, [("p", e) for e in now.dropna().index]] = model.predict(now.dropna())
    return out


def ohlcv(x):
    p = bins(x["p"])
    parts = {"open": p.first(), "high": p.max(), "low": p.min(), "close": p.last()}
    return whole_bins(pd.concat(parts | {"volume": bins(x["volume"]).sum(min_count=1)}, axis=1))


def vwap(x):
    paid = x["p"] * x["volume"]
    return field("vwap", whole_bins(bins(paid).sum() / bins(x["volume"] + 0 * paid).sum()))


def universe(x):
    out = x * np.nan
    out.loc["2024-01-03":, (slice(None), "a")] = x.loc["2024-01-03":, (slice(None), "a")]
    out.loc[:"2024-01-04", (slice(None), "b")] = x.loc[:"2024-01-04", (slice(None), "b")]
    return out


REGIONS = {"a": "north", "b": "south", "c": "north", "d": "north", "e": "south", "z": "south"}


def regional_sums(x):
    return x.T.groupby(REGIONS).sum(min_count=1).T


def side_by_side(*frames):
    return pd.concat(frames, axis=1)


def rename_fields(frame, pattern):
    return frame.rename(columns=pattern.format, level=0)


def pairwise(method):
    def expected(x, y):
        columns = {c: getattr(x[c].rolling(9, 4), method)(y[c]) for c in x}
        return pd.DataFrame(columns)

    return expected


# Each node, with a function that computes the same from the frames X (and Y) without DataFlow.
CASES = [
    (nodes.Add(), lambda x, y: x + y),
    (nodes.Add(2), lambda x: x + 2),
    (
        nodes.AsOfJoin("3h", prefix="y_"),
        lambda x, y: side_by_side(x, rename_fields(y.ffill(limit=3), "y_{}")),
    ),
    (
        nodes.Calendar(["hour", "weekday", "day_cos"]),
        lambda x: pd.DataFrame(
            {
                "hour": x.index.hour,
                "weekday": x.index.day_of_week,
                "day_cos": np.cos(x.index.hour * np.pi / 12),
            }
        ),
    ),
    (nodes.Clip(95, 101), lambda x: x.clip(95, 101)),
    (nodes.Demean(), by_field(lambda x: x.sub(x.mean(axis=1), axis=0))),
    (nodes.Diff(3), lambda x: x.diff(3)),
    (nodes.Divide(), lambda x, y: x / y),
    (nodes.Ewma(0.3, 1e-4), ewma),
    (nodes.EwVolatility(0.3, 1e-4), lambda x: ewma(x**2) ** 0.5),
    (nodes.FactorResiduals(), residuals),
    (nodes.Fir([0.5, -2, 3]), lambda x: 0.5 * x - 2 * x.shift() + 3 * x.shift(2)),
    # Its parts are compared with independent computations in forecasting/.
    (nodes.Forecaster(2, target="p", quantiles=[0.2], lags=6, seasons=3, estimator=Ridge()), None),
    (nodes.ForwardFill(1), lambda x: x.ffill(limit=1)),
    (
        nodes.GaussianRank(),
        by_field(lambda x: (x.rank(axis=1) - 0.5).div(x.count(axis=1), axis=0).map(stats.norm.ppf)),
    ),
    (nodes.Join(), lambda x: x),
    (nodes.Lag(2), lambda x: x.shift(2)),
    (
        nodes.Lags([0, 5]),
        lambda x: side_by_side(
            *(field(f"{f}_lag{n}", x[f].shift(n)) for f in ("p", "volume") for n in (0, 5))
        ),
    ),
    (nodes.Log(), np.log),
    (nodes.Model(Ridge(), 2, target="p"), lambda x: predict_wide(x, ridge_forecast)),
    (nodes.Multiply(), lambda x, y: x * y),
    (nodes.Ohlcv("6h"), ohlcv),
    (nodes.CumSum("2024-01-02"), lambda x: x["2024-01-02":].cumsum().reindex(x.index)),
    (nodes.ExactEwma(0.02, "2024-01-01"), lambda x: x.ewm(alpha=0.02).mean()),
    (nodes.OnlineModel(LEARNER, 2, "2024-01-12", target="p"), online_forecast),
    (nodes.Rank(), by_field(lambda x: x.rank(axis=1))),
    (nodes.Rank(share=True), by_field(lambda x: x.rank(axis=1, pct=True))),
    (nodes.Rename({"p": "q"}), lambda x: x.rename(columns={"p": "q"}, level=0)),
    *(
        (nodes.Resample("6h", how), lambda x, how=how: whole_bins(getattr(bins(x), how)()))
        for how in ("sum", "mean", "median", "min", "max", "std", "var", "count", "first", "last")
    ),
    (nodes.Returns(2), lambda x: x.pct_change(2)),
    (nodes.Returns(log=True), lambda x: np.log(x).diff()),
    (nodes.RollingCorr(9, 4), pairwise("corr")),
    (nodes.RollingCov(9, 4), pairwise("cov")),
    (nodes.RollingMax(7), lambda x: x.rolling(7).max()),
    (nodes.RollingMean(7, 2), lambda x: x.rolling(7, 2).mean()),
    (nodes.RollingMedian(6, 1), lambda x: x.rolling(6, 1).median()),
    (nodes.RollingMin(7, 3), lambda x: x.rolling(7, 3).min()),
    (nodes.RollingQuantile(11, 0.3, 5), lambda x: x.rolling(11, 5).quantile(0.3)),
    (nodes.RollingStd(13, 5), lambda x: x.rolling(13, 5).std()),
    (nodes.RollingSum(5), lambda x: x.rolling(5).sum()),
    (nodes.RollingVar(8), lambda x: x.rolling(8).var()),
    (nodes.RollingZScore(8), lambda x: (x - x.rolling(8).mean()) / x.rolling(8).std()),
    (nodes.Select("volume"), lambda x: x[["volume"]]),
    (nodes.Split(first="p", second=["volume"]), lambda x: x[["p"]]),
    (nodes.Subtract(), lambda x, y: x - y),
    (nodes.SumBy(REGIONS, skip_missing=True), by_field(regional_sums)),
    (nodes.Transform(PCA(2)), lambda x: predict_wide(x, pca_scores)),
    (nodes.Twap("6h"), lambda x: field("twap", whole_bins(bins(x["p"]).mean()))),
    (nodes.Universe({"a": ("2024-01-03", None), "b": [(None, "2024-01-05")]}), universe),
    (nodes.VolatilityAdjusted(0.3, 1e-4), lambda x: x / ewma(x**2).shift() ** 0.5),
    (nodes.Vwap("6h"), vwap),
    (nodes.ZScore(), by_field(lambda x: x.sub(x.mean(axis=1), axis=0).div(x.std(axis=1), axis=0))),
]


def cases(chosen):
    return pytest.mark.parametrize(("node", "expected"), chosen, ids=[repr(n) for n, _ in chosen])


each_case = cases(CASES)


def fitted_dag(node, frames=(X, Y)):
    """Return a fitted graph of the node on as many frames as it takes, and those frames."""
    dag = Dag()
    count = max(node._ports().required, 1)
    inputs = [dag.add(f"in{i}", Table(frames[i], freq="1h")) for i in range(count)]
    dag.add("node", node, *inputs)
    return dag.fit(end=END), frames[:count]


def test_every_built_in_has_a_case_and_states_what_it_does_with_missing_values():
    assert {type(node).__name__ for node, _ in CASES} == set(nodes.__all__)
    passes_values_on = {"Rename", "Select", "Split"}
    for name in set(nodes.__all__) - passes_values_on:
        assert any(word in getattr(nodes, name).__doc__ for word in ("NaN", "issing")), name


@cases([case for case in CASES if case[1]])
def test_it_agrees_with_an_independent_computation(node, expected):
    dag, frames = fitted_dag(node)
    actual, reference = next(iter(dag.predict().values())), expected(*frames)
    assert list(actual.columns) == list(reference.columns)
    assert_close(actual, reference, rtol=1e-7, atol=1e-8)


@each_case
def test_it_passes_check_bit_for_bit_and_any_tiling(node, expected):
    dag, _ = fitted_dag(node)
    report = check(dag, effort=64, tolerance=0)
    assert report.ok, report
    assert not report.rounding
    whole = dag.predict()
    for tile in (Tile(37, entities=2), Tile("2D", fields=1), Tile(None, [["e", "a"]], 1)):
        assert_same_bits(dag.predict(tile=tile), whole)


@each_case
def test_an_entity_without_values_changes_no_other(node, expected):
    def with_empty_entity(frame):
        return frame.reindex(columns=pd.MultiIndex.from_product([("p", "volume"), list("dazcbe")]))

    before = fitted_dag(node)[0].predict()
    after = fitted_dag(node, (with_empty_entity(X), with_empty_entity(Y)))[0].predict()
    assert_same_bits({name: after[name][frame.columns] for name, frame in before.items()}, before)


@each_case
def test_it_is_cached(node, expected, tmp_path):
    dag, _ = fitted_dag(node)
    dag.predict(cache=tmp_path)
    assert not dag.predict(cache=tmp_path).cache["misses"].any()
