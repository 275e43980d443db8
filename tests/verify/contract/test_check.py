"""A zoo of broken nodes that `check` must catch, and of odd ones that it must pass."""

import itertools
import time

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from dataflow_core import DataFlowError, Node, check, node, nodes
from dataflow_core.testing import assert_keeps_contract
from tests.frames import chain, long, panel, public_data, series

DATA = panel(24 * 100, "abc", ("x", "y"))
_calls = itertools.count()


def on_rows(x, rows, instead):
    """Return `x` with the values of `instead` on the marked rows."""
    return x.where(np.broadcast_to(~np.asarray(rows)[:, None], x.shape), instead)


def in_one_entity(x):
    out = x.copy()
    if ("x", "b") in x:
        out["x", "b"] = x["x", "b"].shift(-1)
    return out


def at_one_bar(x):
    return on_rows(x, x.index == pd.Timestamp("2024-02-17 05:00Z"), x.shift(-1).fillna(x))


def writes(x):
    x.iloc[:, 0] = 0.0
    return x


def adds_a_column(x):
    x["z", "a"] = 1.0
    return x


def fills_in_place(x):
    x.clip(upper=100, inplace=True)
    return x


def ranks_by_future(x):
    return x * 0 + (x.shift(-1).fillna(x) > 1.03 * x)


# name: (declared window, function)
PEEKING = {
    "whole mean": (1, lambda x: x - x.mean()),
    "back fill": (1, lambda x: x.bfill()),
    "centred window": (5, lambda x: x.rolling(5, center=True, min_periods=1).mean()),
    "negative shift": (1, lambda x: x.shift(-1)),
    "interpolation": (8, lambda x: x.interpolate(limit=2, limit_area="inside")),
    "rank over time": (1, lambda x: x.rank()),
    "the day's maximum": (24, lambda x: x.groupby(x.index.date).transform("max")),
    "one day a month": (1, lambda x: on_rows(x, x.index.day == 13, x.shift(-1).fillna(x))),
    "one entity": (1, in_one_entity),
    "one bar": (1, at_one_bar),
    "next to a gap": (2, lambda x: x.where(x.shift().notna(), x.shift(-1))),
    "before a gap": (1, lambda x: x.where(x.shift(-1, fill_value=0).notna())),
    "a millionth": (1, lambda x: x + 1e-6 * x.shift(-3).fillna(0)),
    "rare jumps": (1, ranks_by_future),
    "length": (1, lambda x: x / len(x)),
    "reversed cumulative": (1, lambda x: x[::-1].cummax()[::-1]),
}
# name: (declared window, function, the window that would do). `...` accepts any advice.
SHORT = {
    "cumulative sum": (3, lambda x: x.cumsum(), None),
    "off by one": (24, lambda x: x.diff(24), 25),
    "two windows": (5, lambda x: x.rolling(5).mean().rolling(5).max(), 9),
    "partial window": (3, lambda x: x.rolling(10, min_periods=1).mean(), 10),
    "first row": (4, lambda x: x - x.iloc[0].fillna(0) * 0 + np.arange(len(x))[:, None], None),
    "unbounded fill": (1, lambda x: x.ffill(), ...),
    "slow decay": (40, lambda x: x.ewm(alpha=0.25).mean(), ...),
    "fails when short": (2, lambda x: x + 0 * len(x.iloc[5]), 6),
}
# name: (kind of violation, what the node declares, function)
OTHERS = {
    "unseeded": (
        "nondeterministic",
        {},
        lambda x: x + np.random.default_rng().normal(size=x.shape),
    ),
    "clock": ("nondeterministic", {}, lambda x: x + time.perf_counter_ns() % 10**6),
    "counter": ("nondeterministic", {}, lambda x: x + next(_calls)),
    "writes": ("mutates_input", {}, writes),
    "adds a column": ("mutates_input", {}, adds_a_column),
    "in place": ("mutates_input", {}, fills_in_place),
    "across entities": (
        "not_separable",
        {"per_entity": True},
        lambda x: x.sub(x.mean(axis=1), axis=0),
    ),
    "a benchmark": ("not_separable", {"per_entity": True}, lambda x: x.div(x["x", "a"], axis=0)),
    "across fields": ("not_separable", {"per_field": True}, lambda x: x.sub(x.max(axis=1), axis=0)),
}
# name: (declared window, function)
CORRECT = {
    "pandas deviation": (20, lambda x: x.rolling(20).std()),
    "pandas deviation of two": (2, lambda x: x.rolling(2).std()),
    "pandas correlation": (30, lambda x: x["x"].rolling(30).corr(x["y"])),
    "a generous window": (50, lambda x: x.diff()),
    "a window of time": (6, lambda x: x.rolling("6h").sum()),
    "dropped rows": (2, lambda x: x.diff().dropna(how="all")),
    "text": (2, lambda x: (x.diff() > 0).map({True: "up", False: "down"}.get)),
    "booleans": (1, lambda x: x > 100),
    "infinities": (1, lambda x: 1 / (x > 100).astype(float)),
    "so far today": (24, lambda x: x.groupby(x.index.date).cummax()),
    "across entities": (1, lambda x: x["x"].rank(axis=1)),
    "the calendar": (1, lambda x: x.mul(x.index.is_month_end + 1, axis=0)),
    "seeded by time": (1, lambda x: x.add(np.sin(x.index.asi8 % 977), axis=0)),
    "a long enough decay": (120, lambda x: x.ewm(alpha=0.3).mean()),
    "a copy that it changes": (1, lambda x: writes(x.copy()).iloc[:, 1:]),
    "one series": (1, lambda x: x.sum(axis=1)),
}


def check_function(function, window=1, data=DATA, **declared):
    """Check the function as node 'n1', between two correct nodes that must not be blamed."""
    dag = chain(data, nodes.Multiply(1), node(window=window, **declared)(function)(), nodes.Lag(1))
    return check(dag)


def violations(report):
    """Return the (node, kind) of each finding of a report, which must have failed."""
    assert not report.ok
    return [(finding.node, finding.kind) for finding in report.findings]


@pytest.mark.parametrize("name", PEEKING)
def test_peeking_is_caught_at_its_node(name):
    window, function = PEEKING[name]
    assert violations(check_function(function, window)) == [("n1", "future_peeking")]


@pytest.mark.parametrize("name", SHORT)
def test_a_short_window_is_caught_with_the_window_that_would_do(name):
    window, function, enough = SHORT[name]
    report = check_function(function, window)
    assert violations(report) == [("n1", "short_window")]
    assert enough is ... or report.findings[0].window == enough


@pytest.mark.parametrize("name", OTHERS)
def test_other_violations_are_caught(name):
    kind, declared, function = OTHERS[name]
    assert violations(check_function(function, **declared)) == [("n1", kind)]


@pytest.mark.parametrize("name", CORRECT)
def test_odd_but_correct_nodes_pass(name):
    window, function = CORRECT[name]
    report = check_function(function, window, panel(800, "abc", ("x", "y"), gaps=0.02))
    assert report.ok, report


@pytest.mark.parametrize("window", [2, 3, 24])
def test_pandas_deviation_passes_on_real_data_with_a_spike(window):
    rows = pd.read_csv(public_data("grid_demand.csv.gz"))
    deviation = node(window=window)(lambda x: x.rolling(window).std())
    dag = chain(rows, deviation(), time=rows.columns[0], entity=rows.columns[1])
    report = check(dag, "2019-10-01")
    assert report.ok, report


def test_a_finding_has_an_example():
    (finding,) = check_function(lambda x: x.shift(-1)).findings
    example = finding.example
    assert example.expected == DATA[example.column].shift(-1)[example.time]
    assert example.actual is None
    assert example.time in str(finding)


def test_output_that_is_all_missing_does_not_pass():
    report = check_function(lambda x: x * np.nan)
    assert not report.ok
    assert report.unchecked == ["n1"]


def test_inputs_are_also_cut_by_knowledge_time():
    rows = long(DATA)
    rows["known"] = rows["time"] + pd.to_timedelta(np.where(rows["entity"] == "a", 9, 0), "h")

    @node(window=6)
    def leaks_while_a_is_behind(x):
        behind = (x["x", "a"].isna() & x["x", "b"].notna()).rolling(6).sum() == 6
        return on_rows(x, behind, x.shift(-1))

    dag = chain(rows, leaks_while_a_is_behind(), time="time", entity="entity", known_at="known")
    assert violations(check(dag)) == [("n0", "future_peeking")]


def test_stateful_nodes_are_fitted_on_copies():
    class Drifts(Node):
        def fit(self, x):
            self.level_ = 0.0

        def predict(self, x):
            self.level_ += 1
            return x + self.level_

    dag = chain(DATA, nodes.Model(Ridge(), 1, target="x"), Drifts())
    assert violations(check(dag)) == [("n1", "nondeterministic")]
    with pytest.raises(DataFlowError, match="not fitted"):
        dag.predict()


def test_the_helper_fails_a_test_with_the_finding():
    with pytest.raises(AssertionError, match="Declare window=3"):
        assert_keeps_contract(node(window=2)(lambda x: x.diff(2))())


def test_a_leak_at_one_spike_is_found_there():
    values = np.random.default_rng(0).normal(size=3000)
    values[1234] = 80
    despike = node(window=2)(lambda x: x.mask((x.diff() > 30) & (x.diff(-1) > 30)))
    (finding,) = check(chain(data := series(values), despike())).findings
    assert finding.kind == "future_peeking"
    assert (pd.Timestamp(finding.example.time), finding.example.actual) == (data.index[1234], 80)


def test_a_leak_that_waits_for_a_spike_is_found_on_a_made_up_one():
    report = check_function(lambda x: x.mask((x.diff() > 90) & (x.diff(-1) > 90)), 2, panel(200))
    assert violations(report) == [("n1", "future_peeking")]
    assert "made-up outliers" in str(report)


def test_the_report_says_what_it_could_not_try():
    def picky(x):
        assert x.notna().all().all()
        return x.assign(nothing=np.nan)

    notes = check(chain(series(np.arange(5.0)), node(picky)())).notes
    assert [note.partition(",")[0] for note in notes] == [
        "Node 'n0' was tried on only 5 bars.",
        "Node 'n0' gave only missing values in nothing",
        "Node 'n0' raised on made-up gaps",
    ]


@pytest.mark.parametrize("option", [{"tolerance": 1}, {"tolerance": np.nan}, {"seed": -1}])
def test_an_option_that_would_blind_it_is_refused(option):
    with pytest.raises(DataFlowError, match=next(iter(option))):
        check(chain(DATA, nodes.Lag(1)), **option)


def test_a_node_that_rounds_beyond_the_tolerance_is_promoted_and_reconciles(site):
    site.write_code("return x.round(1).rolling(2).mean().round(1)", "")
    site.fit()
    site.predict()
    assert site.reconcile().verdict in ("match", "explained")
