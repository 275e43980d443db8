"""Integers beyond 2 ** 53 give the exact answer, the float nearest to it, or an error.

The answers come from Python's integers and fractions. A new node needs an entry in `ANSWERS` or
in `REFUSED`.
"""

import math
import statistics
from decimal import Context, Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.preprocessing import StandardScaler

from dataflow_core import Dag, DataFlowError, Tile, node, nodes
from dataflow_core.engine.batch import strips
from dataflow_core.errors import DataFlowWarning
from dataflow_core.sources import Events, Feed, Table
from tests.engine.batch.test_simulate import joined
from tests.frames import assert_same_bits, chain, only, panel, series, through

BIG = 2**53
NANOSECONDS = 1_704_067_200_000_000_001
BARS, ENTITIES = 13, "cab"
MANY_DIGITS = Context(prec=80)


def integers(seed, level=NANOSECONDS):
    """A panel of integers that lie just above `level`, with a few gaps."""
    like = panel(BARS, ENTITIES, gaps=0.08, seed=seed)
    steps = np.random.default_rng(seed).integers(0, 90, like.shape)
    return pd.DataFrame(level + steps, like.index, like.columns).astype("Int64").mask(like.isna())


X, Y = integers(1), integers(2)


def cells(frame):
    """Each column as a list of fractions, with None for a gap."""
    return [[None if pd.isna(v) else Fraction(v) for v in frame[c].tolist()] for c in frame]


def root(x):
    return Fraction(math.isqrt(x.numerator * 4**200 // x.denominator), 2**200)


def log(x):
    return Fraction(MANY_DIGITS.ln(MANY_DIGITS.divide(x.numerator, x.denominator)))


def rolling(window, statistic, least=None):
    """Apply `statistic` to each input's values in a window, of the bars at which all have one."""

    def at(bar, columns):
        rows = list(zip(*columns, strict=True))[max(bar + 1 - window, 0) : bar + 1]
        rows = [row for row in rows if None not in row]
        return statistic(*zip(*rows, strict=True)) if len(rows) >= (least or window) else None

    return lambda *inputs: [
        [at(bar, columns) for bar in range(BARS)] for columns in zip(*inputs, strict=True)
    ]


def across(statistic):
    """Apply `statistic` to each value and all the values of its bar."""

    def answer(x):
        bars = [[v for v in bar if v is not None] for bar in zip(*x, strict=True)]
        return [[v and statistic(v, bar) for v, bar in zip(c, bars, strict=True)] for c in x]

    return answer


def binned(statistic, least=1):
    """Apply `statistic` to bins of three hours, which are closed on the right."""
    return lambda x: [column[::3] for column in rolling(3, statistic, least)(x)]


def covariance(x, y):
    mean_x, mean_y = statistics.mean(x), statistics.mean(y)
    return sum((a - mean_x) * (b - mean_y) for a, b in zip(x, y, strict=True)) / (len(x) - 1)


def deviation(x):
    return root(statistics.variance(x))


def z_score(value, among):
    return (value - statistics.mean(among)) / deviation(among) if len(set(among)) > 1 else None


def rank(value, among):
    return sum(v < value for v in among) + Fraction(among.count(value) + 1, 2)


def ewma(power, lag=0):
    """The mean of a power of the values, weighted by 1, 1/2 and 1/4, as of `lag` bars before."""

    def at(column, bar):
        past = enumerate(reversed(column[max(bar - 2, 0) : bar + 1]))
        pairs = [(Fraction(1, 2**age), v**power) for age, v in past if v is not None]
        return sum(w * v for w, v in pairs) / sum(w for w, _ in pairs) if pairs else None

    return lambda x: [[at(column, bar - lag) for bar in range(BARS)] for column in x]


def each(function, *answers):
    """Combine the cells of several answers."""
    return lambda x: rolling(1, lambda *v: function(*next(zip(*v, strict=True))))(
        *(answer(x) for answer in answers)
    )


def same(x):
    return x


def shifted(x):
    return [[None, *column[:-1]] for column in x]


def gaussian(value, among):
    return ndtri(float((rank(value, among) - Fraction(1, 2)) / len(among)))


LOW = NANOSECONDS - 1
ANSWERS = [
    (nodes.Add(-NANOSECONDS), each(lambda v: v - NANOSECONDS, same)),
    (nodes.AsOfJoin("0h", "y_"), lambda x, y: x + y),
    (nodes.Clip(upper=LOW), each(lambda v: LOW, same)),
    (nodes.Demean(), across(lambda v, bar: v - statistics.mean(bar))),
    (nodes.Diff(), rolling(2, lambda x: x[1] - x[0])),
    (nodes.Divide(), rolling(1, lambda x, y: x[0] / y[0])),
    (nodes.Divide(1), same),
    (nodes.Divide(10**9), each(lambda v: v / 10**9, same)),
    (nodes.Ewma(0.5, 0.2), ewma(1)),
    (nodes.EwVolatility(0.5, 0.2), each(root, ewma(2))),
    (nodes.Fir([1, -2, 1]), rolling(3, lambda x: x[2] - 2 * x[1] + x[0])),
    (nodes.Fir([0.5, -0.5]), rolling(2, lambda x: (x[1] - x[0]) / 2)),
    (nodes.ForwardFill(1), rolling(2, lambda x: x[-1], 1)),
    (nodes.GaussianRank(), across(gaussian)),
    (nodes.Join(), same),
    (nodes.Lag(), shifted),
    (nodes.Lags([1]), shifted),
    (nodes.Log(), each(log, same)),
    (nodes.Multiply(0.001), each(lambda v: v * Fraction(0.001), same)),
    (nodes.Rank(), across(rank)),
    (nodes.Rename(prefix="y"), same),
    (nodes.Resample("3h", "last"), binned(lambda x: x[-1])),
    (nodes.Resample("3h", "mean"), binned(statistics.mean)),
    (nodes.Resample("3h", "std"), binned(deviation, 2)),
    (nodes.Resample("3h", "var"), binned(statistics.variance, 2)),
    (nodes.Returns(), rolling(2, lambda x: x[1] / x[0] - 1)),
    (nodes.Returns(log=True), rolling(2, lambda x: log(x[1] / x[0]))),
    (
        nodes.RollingCorr(5, 3),
        rolling(5, lambda x, y: covariance(x, y) / deviation(x) / deviation(y), 3),
    ),
    (nodes.RollingCov(5, 2), rolling(5, covariance, 2)),
    (nodes.RollingMean(3, 1), rolling(3, statistics.mean, 1)),
    (nodes.RollingStd(5, 2), rolling(5, deviation, 2)),
    (nodes.RollingVar(3), rolling(3, statistics.variance)),
    (nodes.RollingZScore(3), rolling(3, lambda x: z_score(x[-1], x))),
    (nodes.Select("x"), same),
    (nodes.Split(part="x"), same),
    (nodes.Subtract(), rolling(1, lambda x, y: x[0] - y[0])),
    (nodes.Twap("3h"), binned(statistics.mean)),
    (nodes.Universe(dict.fromkeys(ENTITIES, (None, None))), same),
    (nodes.VolatilityAdjusted(0.5, 0.2), each(lambda v, m: v / root(m), same, ewma(2, lag=1))),
    (nodes.Vwap("3h", "x", "x"), binned(lambda x: sum(v * v for v in x) / sum(x))),
    (nodes.ZScore(), across(z_score)),
]
# Their answers are integers that no float equals, or they work only in floats.
REFUSED = [
    nodes.Add(),
    nodes.Clip(0.5),
    nodes.CumSum("2024-01-01"),
    nodes.ExactEwma(0.5, "2024-01-01"),
    nodes.FactorResiduals(),
    nodes.Fir([1, 1]),
    nodes.Multiply(),
    nodes.Multiply(3),
    nodes.Ohlcv("3h"),
    nodes.Resample("3h", "max"),
    nodes.Resample("3h", "median"),
    nodes.Resample("3h", "sum"),
    nodes.RollingMax(2),
    nodes.RollingMedian(3),
    nodes.RollingMin(2),
    nodes.RollingQuantile(3, 0.25),
    nodes.RollingSum(2),
    nodes.SumBy(),
]


def dag_on(built_in, frames=(X, Y)):
    dag = Dag()
    count = max(built_in._ports().required, 1)
    inputs = [dag.add(f"in{i}", Table(frames[i], freq="1h")) for i in range(count)]
    dag.add("node", built_in, *inputs)
    return dag, frames[:count]


def test_every_built_in_is_tried():
    tried = {type(one).__name__ for one in [*REFUSED, *(one for one, _ in ANSWERS)]}
    # A calendar reads no values, and the others have a test of their own.
    assert set(nodes.__all__) - tried == {
        "Calendar",
        "Forecaster",
        "Model",
        "OnlineModel",
        "Transform",
    }


@pytest.mark.parametrize(("built_in", "answer"), ANSWERS, ids=[repr(n) for n, _ in ANSWERS])
def test_the_answer_is_exact_or_the_nearest_float(built_in, answer):
    dag, frames = dag_on(built_in)
    result, expected = only(dag.predict()), answer(*map(cells, frames))
    if set(result.dtypes) == {np.dtype(float)}:
        expected = [[None if v is None else float(v) for v in column] for column in expected]
    assert any(v is not None for v in expected[0])
    assert cells(result) == expected


@pytest.mark.parametrize("built_in", REFUSED, ids=repr)
def test_what_would_be_rounded_is_refused_with_a_repair_that_works(built_in):
    with pytest.raises(DataFlowError, match=r"Node 'node'.*field 'x'.*nodes.Divide\(1\)"):
        dag_on(built_in)[0].predict()
    floats = [through(frame, nodes.Divide(1)) for frame in (X, Y)]
    assert only(dag_on(built_in, floats)[0].predict()).notna().any(axis=None)


@pytest.mark.parametrize("built_in", [*REFUSED, *(one for one, _ in ANSWERS[1:])], ids=repr)
def test_small_integers_give_the_bits_that_the_same_floats_give(built_in):
    small = integers(1, level=10**6), integers(2, level=-40)
    floats = [frame.astype(float) for frame in small]
    actual, expected = (only(dag_on(built_in, x)[0].predict()) for x in (small, floats))
    assert_same_bits(actual.astype(float), expected)


@pytest.mark.parametrize(
    "learner",
    [
        nodes.Forecaster(1),
        nodes.Model(Ridge(), 1),
        nodes.OnlineModel(SGDRegressor(), 1, "2024-01-01", target="x"),
        nodes.Transform(StandardScaler()),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_an_estimator_does_not_get_different_integers_as_one_float(learner):
    with pytest.raises(DataFlowError, match=r"field 'x'.*nodes.Divide\(1\)"):
        dag_on(learner)[0].fit().predict()


def test_times_in_nanoseconds_may_be_a_feature():
    times = series(NANOSECONDS + np.arange(3) * 3600 * 10**9)
    scaled = only(chain(times, nodes.Transform(StandardScaler())).fit().predict())
    np.testing.assert_allclose(scaled["x"], [-(1.5**0.5), 0, 1.5**0.5], atol=1e-9)


def test_differences_just_beyond_the_last_exact_float():
    result = through(series([BIG + 1, BIG + 2, BIG + 5]), nodes.Diff())
    assert result["x"].tolist()[1:] == [1, 3]


@pytest.mark.parametrize(
    ("values", "built_in", "exact"),
    [
        ([BIG - 1, 2], nodes.RollingSum(2), BIG + 1),
        ([BIG - 1, 2], nodes.CumSum("2024"), BIG + 1),
        ([1 - BIG, -2], nodes.CumSum("2024"), -BIG - 1),
        ([BIG - 1, -2], nodes.Diff(), -BIG - 1),
        ([BIG - 1], nodes.Add(2), BIG + 1),
        ([3], nodes.Add(BIG), BIG + 3),
        ([True], nodes.Multiply(BIG + 1), BIG + 1),
        # These would wrap around in 64 bits, the last to the mark of a gap.
        ([2**63 - 1, 2**63 - 2], nodes.RollingSum(2), 2**64 - 3),
        ([2**63 - 1, -2], nodes.Diff(), -(2**63) - 1),
        ([2**63 - 1], nodes.Add(1), 2**63),
        ([2**62, 2**62], nodes.CumSum("2024"), 2**63),
        ([BIG - 1, BIG - 2, 4 - BIG, -BIG], nodes.RollingSum(4), 1),
        ([BIG - 1, BIG - 2, 1 - BIG], nodes.Fir([1, 1, 1]), BIG - 2),
        ([BIG], nodes.Subtract(BIG + 1), -1),
    ],
)
def test_a_result_that_passes_the_exact_floats_is_exact_or_refused(values, built_in, exact):
    if float(exact) == exact:
        assert through(series(values), built_in)["x"].tolist()[-1] == exact
    else:
        with pytest.raises(DataFlowError, match=f"field 'x' is the integer {exact},"):
            through(series(values), built_in)


def test_a_mean_across_entities_is_exact_though_only_the_sum_is_large():
    frame = pd.DataFrame({("x", e): [BIG - n] for e, n in zip("abc", (1, 2, 6), strict=True)})
    frame.index = X.index[:1]
    assert through(frame, nodes.Demean()).iloc[0].tolist() == [2, 1, -3]


def test_an_integer_and_a_float_are_subtracted_before_either_is_rounded():
    frames = series([BIG + 1, BIG + 3]), series([float(BIG), -np.inf])
    assert only(dag_on(nodes.Subtract(), frames)[0].predict())["x"].tolist() == [1, np.inf]


def test_every_way_to_run_gives_the_same_bits(monkeypatch, tmp_path):
    # Windows of only small values go through floats, and those with a large one do not.
    counter = pd.concat([integers(3, level=0), X.shift(BARS, "h"), Y.shift(2 * BARS, "h")])
    counter.iloc[BARS - 1] = pd.NA

    def build(source):
        dag = chain(source, nodes.Diff(), nodes.Multiply(-1), nodes.RollingMean(3, 1))
        for number, one in enumerate([nodes.RollingZScore(4, 2), nodes.Demean(), nodes.Returns()]):
            dag.add(f"other{number}", one, "data")
        return dag

    dag = build(counter)
    whole = dag.predict()
    for options in {"tile": 5}, {"tile": Tile(7, 1), "executor": "threads"}, {"cache": tmp_path}:
        assert_same_bits(dag.predict(**options), whole)
    assert_same_bits(dag.predict(cache=tmp_path), whole)
    assert_same_bits(dag.simulate(), whole)
    stream, decisions = build(Feed("1h", {"x": "integer"}, list(ENTITIES))).stream(), []
    for time, row in zip(counter.index, counter.astype(object).to_numpy(), strict=True):
        stream.push("data", time, list(row))
        decisions.append(stream.step())
    assert_same_bits(joined(decisions), whole)
    monkeypatch.setattr(strips, "CELLS_PER_STRIP", 12)
    monkeypatch.setattr(strips, "_MIN_STRIP_TO_WARM_UP_RATIO", 0)
    assert_same_bits(dag.predict(), whole)


def test_a_long_counter_is_differenced_exactly():
    steps = np.random.default_rng(0).integers(0, 1000, 9000)
    result = through(series(BIG - 10**6 + steps.cumsum()), nodes.Diff())
    assert result["x"].tolist()[1:] == steps.tolist()[1:]


@pytest.mark.parametrize("form", ["wide", "entity", "long"])
def test_a_function_that_drops_rows_keeps_its_integers(form):
    def odd_only(x):
        return x.where(x % 2 == 1) if form == "wide" else x[x["x"] % 2 == 1].astype("int64")

    result = through(X, node(form=form)(odd_only)())
    assert cells(result) == [[v if v and v % 2 else None for v in column] for column in cells(X)]


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ([BIG + 1, 0.5], "would round the integer 9007199254740993"),
        ([Decimal(BIG + 1), Decimal(1)], "would round the integer 9007199254740993"),
        ([2**63, 1], "9223372036854775808, an integer beyond 64 bits"),
        ([-(2**63), 1], "marks a gap"),
    ],
)
def test_a_function_may_not_return_what_no_field_holds(returned, message):
    function = node(lambda x: pd.Series(returned, x.index, object, name="y"))
    with pytest.raises(DataFlowError, match=f"Field 'y'.*{message}"):
        through(series([1, 2]), function())


def test_tiles_of_integers_and_of_floats_are_not_joined_by_rounding():
    dag = chain(series([BIG + 1, 1]), node(lambda x: x if x["x"].min() > 1 else x / 2)())
    with pytest.raises(DataFlowError, match="Field 'x'.*would round"):
        dag.predict(tile=1)


@pytest.mark.parametrize(
    ("kind", "pushed"), [("float", BIG + 1), ("integer", 1e19), ("integer", -(2.0**63))]
)
def test_a_pushed_value_that_its_field_would_change_is_refused(kind, pushed):
    stream = chain(Feed("1h", {"x": kind}), nodes.Diff()).stream()
    with pytest.raises(DataFlowError, match=f"Node 'data'.*Field 'x'.*{int(pushed)}"):
        stream.push("data", X.index[0], pushed)


@pytest.mark.parametrize("row", [[BIG + 1, 0.5], {"x": np.int64(BIG + 1), "y": 0.5}])
def test_the_fast_path_does_not_round_an_integer_among_floats(row):
    stream = chain(Feed("1h", ["x", "y"]), nodes.Diff()).stream()
    for time in X.index[:-1]:
        stream.push("data", time, [1, 2.0])
        stream.step()
    assert stream._fast_path
    with pytest.raises(DataFlowError, match="Field 'x'.*would round"):
        stream.push("data", X.index[-1], row)


def test_a_decision_does_not_round_an_integer_beside_a_float():
    stream = chain(Feed("1h", {"x": "integer", "y": "float"}), nodes.Lag(0)).stream()
    stream.push("data", X.index[0], [BIG + 1, 0.5])
    assert stream.step().table("n0").tolist() == [BIG + 1, 0.5]


def test_integers_are_summed_into_bars_exactly_or_not_at_all():
    def sums(values):
        frame = series(values, "2024-01-01 00:10", "10min", name="volume").assign(price=1.0)
        yield Events(frame, freq="1h", how={"volume": "sum"}), nodes.Lag(0)
        later = pd.concat([frame, frame[:1].shift(2, "h")])
        yield Table(later, freq="10min"), nodes.Resample("1h", "sum")
        yield Table(later, freq="10min"), nodes.Ohlcv("1h")

    for graph in sums([BIG + 1, 2, -BIG]):
        assert through(*graph)["volume"].iloc[0] == 3
    for graph in sums([BIG - 1, 2]):
        with pytest.raises(DataFlowError, match=f"field 'volume' is the integer {BIG + 1},"):
            through(*graph)


def test_a_large_product_of_small_integers_is_rounded_once_with_a_warning():
    price, shares = 70_001, 130_000_000_001
    with pytest.warns(DataFlowWarning, match="rounded to the nearest float"):
        found = through(series([price]), nodes.Multiply(shares))
    assert found["x"].item() == float(price * shares) != price * shares
