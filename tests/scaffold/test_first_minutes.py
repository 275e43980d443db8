"""A new user's first commands: `inspect`, `init` and `ingest` on their own file, and `--help`."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dataflow_core import examples, load_system
from dataflow_core.production import Observations
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, public_data, through
from tests.references import commands
from tests.site import command


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def seasonal(freq="1h", bars=600, season=24, tz=None):
    """Return two shops' seasonal sales. Their names look like a missing value and a number."""
    noise = np.random.default_rng(0).normal(size=(2, bars))
    times = pd.date_range("2001-01-01", periods=bars, freq=freq, tz=tz)
    wave = 50 + 20 * np.sin(2 * np.pi * np.arange(bars) / season)
    parts = [
        pd.DataFrame({"When": times, "shop": shop, "sales: all": (wave + shop_noise).round(1)})
        for shop, shop_noise in zip(["NA", "007"], noise, strict=True)
    ]
    return pd.concat(parts, ignore_index=True)


def with_quick_estimator(system):
    """Give a system that init wrote a linear model, which fits far sooner than the default."""
    file, line = Path(system, "system.yaml"), "    estimator: {use: sklearn.linear_model.Ridge}\n"
    file.write_text(file.read_text().replace("  forecast:\n", f"  forecast:\n{line}"))
    return system


def test_inspect_says_what_it_found_and_its_line_reads_the_file(tmp_path):
    rows = seasonal().drop(index=[5, 6, 605, 606, 700])
    pd.concat([rows, rows[:1]]).to_csv("shops.csv", index=False, sep=";", decimal=",")
    result = command("inspect", "shops.csv")
    assert result.code == 0
    for fact in ("semicolons", "1h bars, 600", "2: 007, NA", "5 without a row", "2 bars from"):
        assert fact in result.out
    assert "Duplicates  1, the first at 2001-01-01" in result.out
    table = eval(result.out.splitlines()[-1], {"Table": Table})
    assert_same_bits(through(table), through(rows, time="When", entity="shop"))


def test_inspect_reports_first_and_then_says_what_table_would_refuse(tmp_path):
    (tmp_path / "a.csv").write_text("t,x\n2024-01-01,1\n2024-01-02,2\n2024-01-02,3\n")
    result = command("inspect", "a.csv", "--json")
    assert (result.code, result.json["duplicates"]) == (2, 1)
    assert "a.csv, line 4" in result.err
    assert "--set KEY=VALUE" in result.err
    assert command("inspect", "a.csv", "--set", "duplicates=last").code == 0
    assert "Did you mean 'duplicates'" in command("inspect", "a.csv", "--set", "duplicate=1").err


@pytest.mark.parametrize("slip", ["na", "\uff2e\uff21"])
def test_entities_that_look_alike_stay_apart_and_are_pointed_out(slip):
    rows = seasonal()
    rows.loc[3, "shop"] = slip
    rows.to_csv("a.csv", index=False)
    assert len(command("inspect", "a.csv", "--json").json["entities"]) == 3
    for result in command("inspect", "a.csv"), command("init", "--data", "a.csv"):
        assert f"'NA' and '{slip}' differ only" in result.out


@pytest.mark.parametrize("freq", ["15min", "1D", "B", "W-MON", "MS", "ME", "QS"])
def test_inspect_finds_the_frequency(freq):
    seasonal(freq, 40).to_csv("a.csv", index=False)
    assert command("inspect", "a.csv", "--json").json["arguments"] == {
        "time": "When",
        "entity": "shop",
        "freq": freq,
    }


def run_proposed_commands(written, monkeypatch):
    """Run the commands that init proposes, check their results, and return each one's JSON."""
    monkeypatch.chdir(written["folder"])
    reports = {}
    for line in written["commands"]:
        name, *arguments = shlex.split(line)[1:]
        result = command(name, *arguments, "--json")
        assert result.code == 0, result.err or result.out
        reports[name] = result.json
    assert reports["backtest"]["metrics"]["mae"] < reports["backtest"]["metrics"]["naive_mae"]
    assert sum(reports["predict"]["bars"].values()) == 24
    assert reports["reconcile"]["verdict"] == "match"
    return reports


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hours", "known", "days", "months"])
def test_init_writes_a_system_on_which_its_next_commands_work(kind, site, monkeypatch):
    rows = {"days": seasonal("1D", 300, 7), "months": seasonal("MS", 200, 12)}.get(kind, seasonal())
    if kind == "known":
        rows["published"] = rows["When"] + pd.Timedelta("7min")
    rows.to_csv(f"my {kind}.csv", index=False)
    written = command("init", "--data", f"my {kind}.csv", "--json").json
    if kind != "months":
        with_quick_estimator(written["folder"])
    run_proposed_commands(written, monkeypatch)
    if kind == "hours":
        subprocess.run([sys.executable, "-m", "pytest", "-q"], check=True)
        code = "from airflow.dag_processing.dagbag import DagBag; print(*sorted(DagBag('.').dags))"
        dags = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
        assert b"my-hours.predict my-hours.reconcile my-hours.train" in dags.stdout


@pytest.mark.slow
def test_init_from_real_grid_demand(site, monkeypatch):
    run_proposed_commands(
        command("init", "--data", public_data("grid_demand.csv.gz"), "--json").json, monkeypatch
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", examples.NAMES)
def test_init_copies_an_example_and_overwrites_nothing(name, site, tmp_path):
    assert command("init", "--example", name).code == 0
    one_short_fold = ["--set", "backtest.train=60D", "--end", "2022-03-20"]
    assert command("backtest", name, *one_short_fold * (name == "day_ahead_load")).code == 0
    (tmp_path / name / "pipeline.py").write_text("mine")
    assert "already has" in command("init", "--example", name).err
    assert (tmp_path / name / "pipeline.py").read_text() == "mine"


def test_init_takes_a_target_and_refuses_one_that_is_text(tmp_path):
    seasonal().assign(stock=1.5, note="x").to_csv("a.csv", index=False)
    assert "column of numbers" in command("init", "--data", "a.csv", "--target", "note").err
    assert not (tmp_path / "a").exists()
    assert command("init", "--data", "a.csv", "--target", "STOCK", "--horizon", "6").code == 0
    forecast = load_system(with_quick_estimator("a")).fit().predict()["forecast"]
    assert list(forecast.columns.unique(0)) == ["stock+6", "stock+6@0.1", "stock+6@0.9"]


def test_ingest_reads_what_table_reads(site):
    rows = seasonal(bars=30)
    options = [
        "--time",
        "when",
        "--entity",
        "shop",
        "--freq",
        "1h",
        "--set",
        "missing=-1",
        "--json",
    ]
    rows.to_excel("a.xlsx", index=False)
    assert command("ingest", "shops", "a.xlsx", *options).json["new"] == 60
    rows.loc[3, "sales: all"] = -1
    rows.to_csv("a.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    result = command("ingest", "shops", "a.csv", *options).json
    assert (result["new"], result["revised"], result["unchanged"]) == (0, 1, 59)
    expected = through(rows, time="When", entity="shop", missing=-1)
    assert_same_bits(through(Observations("shops")), expected)


COMMANDS = commands()


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_an_example_that_parses_and_json_if_it_reports(name):
    help_text = command(*name.split(), "--help").out
    example = COMMANDS[name].help.partition(f"Example: dataflow {name}")[2]
    assert f"Example: dataflow {name}" in help_text
    COMMANDS[name].make_context(name, shlex.split(example.partition("|")[0].partition(">")[0]))
    assert ("--json" in help_text) == (name not in ("demo", "up", "live"))


def test_init_never_writes_among_the_data(tmp_path):
    (tmp_path / "shops").mkdir()
    for shop, rows in seasonal().groupby("shop"):
        rows.drop(columns="shop").to_csv(f"shops/{shop}.csv", index=False)
    for folder in "shops", "shops/system":
        assert "would be read as part of 'shops'" in command("init", folder, "--data", "shops").err
    for pattern in "shops/*", "**/*.csv":
        assert "would be read" in command("init", "shops", "--data", pattern).err
    assert command("init", "--data", "shops", "--json").json["folder"] == "shops-forecast"
    assert len(list((tmp_path / "shops").iterdir())) == 2
    assert command("check", with_quick_estimator("shops-forecast")).code == 0


def test_init_aggregates_irregular_rows_when_told_how():
    seconds = np.random.default_rng(0).integers(1, 60 * 86_400, 2_000)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    orders = pd.DataFrame({"order_id": range(2_000), "at": times, "amount": seconds % 7})
    orders.to_csv("orders.csv", index=False)
    assert "--aggregate sum" in command("init", "--data", "orders.csv").err
    assert command("init", "--data", "orders.csv", "--freq", "1D", "--aggregate", "sum").code == 0
    daily = load_system("orders").predict(outputs="data")["data"]["amount"]
    assert daily.tolist() == orders.resample("1D", on="at")["amount"].sum().tolist()


@pytest.mark.parametrize("how", ["sum", "count"])
def test_init_takes_a_bar_without_orders_for_0_and_doubts_a_short_last_one(how):
    seconds = np.random.default_rng(0).integers(1, 100 * 86_400, 1_000)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    orders = pd.DataFrame({"at": times, "amount": 10 + seconds % 7})
    orders.to_csv("a.csv", index=False)
    assert (
        "count as 0" in command("init", "--data", "a.csv", "--freq", "1h", "--aggregate", how).out
    )
    assert command("check", with_quick_estimator("a")).code == 0
    mean = orders.resample("1h", on="at")["amount"].agg(how).mean()
    totals = load_system("a").predict(outputs="totals")["totals"]["amount"]
    assert totals.mean() == pytest.approx(mean, 1e-3)
    assert totals.notna().all()
    hours = pd.date_range("2020-01-01 00:30", "2024-03-10", freq="7h")
    pd.DataFrame({"at": hours, "amount": 1.0}).to_csv("b.csv", index=False)
    result = command("init", "--data", "b.csv", "--freq", "MS", "--aggregate", how)
    assert "backtest with --end 2024-04-01T00:00" in result.out


def test_init_forecasts_after_days_on_which_the_shops_are_closed():
    rows = seasonal(bars=24 * 7 * 4)
    rows[rows["When"].dt.day_of_week < 5].to_csv("a.csv", index=False)
    assert "UTC is assumed" in command("init", "--data", "a.csv", "--steps", "1").out
    monday = (
        load_system(with_quick_estimator("a")).fit().predict("2001-01-22", "2001-01-23")["forecast"]
    )
    assert monday.notna().all(axis=None)


@pytest.mark.parametrize(
    ("times", "hint"),
    [
        (pd.date_range("2019-01-01", periods=60, freq="MS") + pd.Timedelta("14D"), "--aggregate"),
        (
            pd.date_range("2024-01-01", periods=200, freq="B", tz="America/New_York"),
            "local midnights",
        ),
    ],
)
def test_init_guesses_no_grid_that_the_times_do_not_have(times, hint):
    pd.DataFrame({"date": times, "x": 1.5}).to_csv("a.csv", index=False)
    assert hint in command("init", "--data", "a.csv").err


def test_a_column_may_be_named_by_a_number():
    seasonal().rename(columns={"shop": "2024"}).to_csv("a.csv", index=False)
    result = command("inspect", "a.csv", "--set", "entity=2024", "--json")
    assert result.json["entities"] == ["007", "NA"]


def test_inspect_finds_an_entity_that_has_few_rows():
    seasonal()[:610].to_csv("a.csv", index=False)
    assert command("inspect", "a.csv", "--json").json["entities"] == ["007", "NA"]
