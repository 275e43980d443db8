"""Each cause is staged through the real jobs, and must come out as exactly that cause and node."""

import itertools
import sys

import numpy as np
import pandas as pd
import pytest

from dataflow_core.production.registry import libraries
from tests.site import DAY, MODEL, at, causes, rows

NOON = "2024-01-08 12:00"


def delay_row(site, time=NOON, entity="b", by="3h"):
    """Make one source row known later, so that production decides without it."""
    site.rows.loc[at(site.rows, time, entity), "known_at"] += pd.Timedelta(by)
    site.write_data()


def revise_row(site, time="2024-01-08 05:00", entity="c"):
    """Overwrite one value in the data file, leaving no trace of the old one."""
    site.rows.loc[at(site.rows, time, entity), "x"] = 77.0
    site.write_data()


def fit_and_predict(site, **options):
    assert site.fit(**options).promoted
    site.predict()


def test_thirty_clean_days_raise_no_alarm(ledger):
    ledger.rows = rows(38).sample(frac=0.97, random_state=0)
    ledger.write_code("return x.rolling(3, min_periods=2).std() + x")
    ledger.write_data()
    ledger.fit()
    days = pd.date_range("2024-01-08", periods=31)
    for start, end in itertools.pairwise(days):
        ledger.write_data(ledger.rows[ledger.rows["known_at"] < end.tz_localize("UTC")])
        ledger.predict(start, end)
        result = ledger.reconcile(start, end)
        assert (result.verdict, result.findings) == ("match", [])
        assert result.content["cells"] > 60
    assert [day["verdict"] for day in result.content["trend"]] == ["match"] * 30


def test_late_data(ledger):
    delay_row(ledger)
    fit_and_predict(ledger)
    result = ledger.reconcile()
    assert (result.verdict, causes(result)) == ("explained", [("late_data", "data")])
    (finding,) = result.findings
    (row,) = finding["rows"]
    assert (row["time"][:16], row["entity"], row["late_by"]) == (NOON, "b", "2h 55min")
    assert (finding["entities"], finding["bars"]["count"]) == (["b"], 3)
    assert result.content["lateness"][0]["embargo_for_all"] == "3h 5min"
    _program, command, _system, *options = finding["command"].split()
    replay = ledger.command(command, *options, "--json")
    assert replay.json["reproduced"]
    assert [node["differing"] for node in replay.json["nodes"]] == [1, 1, 1, 1]


def test_revised_data_in_a_file_that_was_overwritten(ledger):
    fit_and_predict(ledger)
    old = ledger.rows.loc[at(ledger.rows, "2024-01-08 05:00", "c"), "x"].item()
    revise_row(ledger)
    result = ledger.reconcile()
    assert (result.verdict, causes(result)) == ("explained", [("revised_data", "data")])
    assert result.findings[0]["rows"][0]["values"] == [{"field": "x", "old": old, "new": 77.0}]
    ledger.write_config(max_explained_share=0.01)
    assert ledger.reconcile().verdict == "failed"


def test_a_deleted_row_is_a_revision(site):
    fit_and_predict(site)
    site.write_data(site.rows[~at(site.rows, NOON, "a")])
    result = site.reconcile()
    assert causes(result) == [("revised_data", "data")]
    assert result.findings[0]["rows"][0]["values"][0]["new"] is None


def test_a_late_event_is_late_and_not_a_revision(site):
    site.write_code(
        source='sources.Events("data.csv", "time", "entity", freq="1h", how={"x": "mean"})'
    )
    fit_and_predict(site)
    site.write_data(pd.concat([site.rows, site.rows[at(site.rows, NOON, "a")].assign(x=5.0)]))
    assert causes(site.reconcile()) == [("late_data", "data")]


def test_rounding(site):
    site.write_code(
        "return x.rolling(3).std()",
        '@node\ndef digits(x):\n    return x * 2.0**45 % 1\ndag.add("digits", digits(), "own")',
    )
    fit_and_predict(site)
    result = site.reconcile()
    assert (result.verdict, causes(result)) == ("explained", [("rounding", "own")])


def test_missing_output(ledger):
    ledger.fit()
    assert causes(ledger.reconcile()) == [("missing_output", "model")]
    ledger.predict(end="2024-01-08 20:00")
    result = ledger.reconcile()
    assert (result.verdict, causes(result)) == ("failed", [("missing_output", "model")])
    assert (result.findings[0]["bars"]["count"], result.content["outputs"][0]["missing"]) == (4, 12)


def test_config_changed(site):
    fit_and_predict(site)
    site.write_config(window=5)
    result = site.reconcile()
    assert (result.verdict, causes(result)) == ("failed", [("config_changed", "smooth")])
    assert result.findings[0]["changes"] == [
        {"name": "dag.smooth.window", "production": "4", "research": "5"}
    ]


def test_code_changed(site):
    fit_and_predict(site)
    file = site.folder / "pipeline.py"
    file.write_text(file.read_text() + "\n# A remark.\nUNUSED = 1\n")
    assert site.reconcile().verdict == "match"
    file.write_text(file.read_text().replace("SCALE = 2", "SCALE = 3"))
    result = site.reconcile()
    assert (result.verdict, causes(result)) == ("failed", [("code_changed", "own")])
    assert [change["name"] for change in result.findings[0]["changes"]] == ["pipeline.py:SCALE"]


def test_environment_changed(site, tmp_path, monkeypatch):
    def install(version, factor):
        folder = tmp_path / version
        (folder / f"gauge-{version}.dist-info").mkdir(parents=True)
        (folder / f"gauge-{version}.dist-info/METADATA").write_text(
            f"Name: gauge\nVersion: {version}"
        )
        (folder / f"gauge-{version}.dist-info/top_level.txt").write_text("gauge")
        (folder / "gauge.py").write_text(f"FACTOR = {factor}")
        monkeypatch.syspath_prepend(folder)
        monkeypatch.delitem(sys.modules, "gauge", raising=False)
        libraries._distributions.cache_clear()

    install("1.0", 1)
    site.write_code("import gauge\nreturn x * gauge.FACTOR")
    fit_and_predict(site)
    install("2.0", 1.5)
    result = site.reconcile()
    assert (result.verdict, causes(result)) == ("failed", [("environment_changed", "own")])
    assert result.findings[0]["changes"] == [
        {"name": "gauge", "production": "1.0", "research": "2.0"}
    ]


CONTRACT_VIOLATIONS = [
    ("future_peeking", "return x.rolling(3, center=True, min_periods=1).mean()"),
    ("future_peeking", "return x - x.mean()"),
    ("short_window", "return x.rolling(6, min_periods=1).mean()"),
    ("nondeterministic", "return x + np.random.default_rng().normal(size=x.shape)"),
]


@pytest.mark.parametrize(("cause", "node_body"), CONTRACT_VIOLATIONS)
def test_a_node_that_breaks_its_contract(site, cause, node_body):
    site.write_code(node_body)
    fit_and_predict(site, force=True)
    result = site.reconcile()
    assert (result.verdict, causes(result)) == ("failed", [(cause, "own")])


def test_a_node_that_reads_something_besides_its_inputs(site, monkeypatch):
    site.write_code('return x * float(os.environ.get("KNOB", 1))')
    fit_and_predict(site)
    monkeypatch.setenv("KNOB", "2")
    assert causes(site.reconcile()) == [("nondeterministic", "own")]


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, None])
def test_a_ledger_that_was_tampered_with_is_unexplained(site, value):
    """Each of these is a difference: 0, NaN, infinity, and no row."""
    import sqlite3

    fit_and_predict(site)
    with sqlite3.connect(site.folder.parent / "home" / "ledger.db") as ledger:
        if value is None:
            ledger.execute("DELETE FROM dataflow_cells WHERE rowid = 9")
        else:
            bits = int(np.float64(value).view(np.int64))
            ledger.execute("UPDATE dataflow_cells SET bits = ? WHERE rowid = 9", [bits])
    result = site.reconcile()
    assert (result.verdict, causes(result)) == ("failed", [("unexplained", None)])
    assert result.content["differing"] == 1


def test_other_text_is_a_difference(site):
    site.write_code('return x.map(lambda v: "high" if v > 0 else "low")', "pass")
    fit_and_predict(site)
    site.write_code('return x.map(lambda v: "High" if v > 0 else "low")', "pass")
    assert site.reconcile().content["differing"] == 72


@pytest.mark.parametrize(("cause", "node_body"), CONTRACT_VIOLATIONS)
def test_changed_data_does_not_hide_a_broken_node(site, cause, node_body):
    site.write_code(node_body)
    delay_row(site)
    fit_and_predict(site, force=True)
    revise_row(site)
    expected = [(cause, "own"), ("late_data", "data"), ("revised_data", "data")]
    assert causes(site.reconcile()) == sorted(expected)


def test_config_code_and_data_changed_at_once(site):
    fit_and_predict(site)
    revise_row(site)
    site.write_config(window=5)
    site.write_code("return x * SCALE - x.shift(1)")
    expected = [("code_changed", "own"), ("config_changed", "smooth"), ("revised_data", "data")]
    assert causes(site.reconcile()) == expected


def test_late_data_and_missing_output_across_a_change_of_champion(site):
    delay_row(site, "2024-01-08 03:00")
    delay_row(site, "2024-01-08 15:00", "a")
    site.fit()
    site.predict(end=NOON)
    site.fit(end="2024-01-08")
    site.predict(NOON, "2024-01-08 22:00")
    result = site.reconcile()
    assert result.content["model_versions"] == [1, 2]
    assert causes(result) == [("late_data", "data"), ("missing_output", "model")]
    assert [row["entity"] for row in result.findings[1]["rows"]] == ["b", "a"]


def test_an_entity_that_comes_later_is_no_difference_before_it_does(site):
    site.write_code("return x.fillna(0)")
    fit_and_predict(site)
    site.write_data(pd.concat([site.rows, site.rows[-3:-2].assign(entity="new")]))
    assert site.reconcile().verdict == "match"


CARRY = f'dag.add("sum", nodes.CumSum("2024-01-02"), "own")\n{MODEL.replace("own", "sum", 1)}'


def test_a_carry_goes_on_from_its_checkpoint_and_its_drift_is_traced_to_the_row(site):
    site.write_code(rest=CARRY)
    site.fit()
    site.predict("2024-01-07", "2024-01-07 12:00")
    site.predict("2024-01-07 12:00", DAY[0])
    site.predict(end=NOON)
    assert site.reconcile(end=NOON).verdict == "match"
    original = site.folder.joinpath("data.csv").read_text()
    revise_row(site, "2024-01-07 05:00")
    site.predict(NOON)
    result = site.reconcile()
    assert (result.verdict, causes(result)) == ("explained", [("revised_data", "data")])
    assert [row["time"][:16] for row in result.findings[0]["rows"]] == ["2024-01-07 05:00"]
    # A version that is not known yet does not date the row.
    known_at = result.findings[0]["rows"][0]["known_at"]
    table = pd.read_csv(site.folder / "data.csv", dtype=str)
    future = table[table["time"].str.startswith("2024-01-07 05:00")]
    site.write_data(pd.concat([table, future.assign(known_at="2200-01-01 00:00:00+00:00")]))
    assert site.reconcile().findings[0]["rows"][0]["known_at"] == known_at
    site.folder.joinpath("data.csv").write_text(original)
    assert site.reconcile().verdict == "match"
    assert site.command("replay", "--bar", NOON, "--json").json["reproduced"]


def test_a_late_row_does_not_hide_a_broken_node_above_a_carry(site):
    site.write_code(CONTRACT_VIOLATIONS[0][1], CARRY)
    delay_row(site)
    fit_and_predict(site, force=True)
    assert causes(site.reconcile()) == [("future_peeking", "own"), ("late_data", "data")]
