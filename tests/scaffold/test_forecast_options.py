"""The options of `init` for the steps, the issue time, inputs known ahead, holidays and a band."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from croniter import croniter

from dataflow_core import load_system
from tests.site import command

TZ = "Europe/Berlin"
HOURS = pd.date_range("2024-03-20 01:00", "2024-04-04 00:00", freq="1h", tz=TZ)
LOAD = pd.DataFrame({"time": HOURS, "zone": "north", "load": 50.0 + HOURS.hour})


@pytest.fixture(autouse=True)
def _with_load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.concat([LOAD, LOAD.assign(zone="south")]).to_csv("load.csv", index=False)


def init(*options, data="load.csv"):
    zone = ["--tz", TZ] * (data == "load.csv")
    return command("init", "system", "--data", data, *zone, *options)


def config(*options, **data):
    """Run `init`, and return its config as another YAML reader understands it."""
    result = init(*options, **data)
    assert result.code == 0, result.err
    return yaml.safe_load(Path("system/system.yaml").read_text())


def write_weather(known_at="issued", leads=48):
    """Write an issue for 06:00 of each day, in which `temp` is the lead time."""
    issued, lead = HOURS[HOURS.hour == 6].repeat(leads), np.tile(np.arange(1, leads + 1), 15)
    valid = issued + pd.to_timedelta(lead, "h")
    pd.DataFrame({known_at: issued, "valid": valid, "temp": lead}).to_csv("wx.csv", index=False)


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ([], {"steps": 24}),
        (["--horizon", "6"], {"steps": [6]}),
        (
            ["--steps", "6,1", "--quantiles", ".95,0.05"],
            {"steps": [1, 6], "quantiles": [0.05, 0.95]},
        ),
        (["--steps", "Next-Day", "--at", "10:00"], {"steps": "next day", "at": "10:00"}),
        (["--steps", "3", "--holidays", "NO"], {"steps": 3, "holidays": "NO"}),
    ],
)
def test_the_options_become_the_forecasters_settings(options, settings):
    assert config(*options)["dag"]["forecast"] == {"quantiles": [0.1, 0.9]} | settings
    assert load_system("system")["forecast"].steps == settings["steps"]


@pytest.mark.parametrize(("freq", "steps"), [("15min", 12), ("1D", 7), ("MS", 12), ("QS", 4)])
def test_the_default_steps_suit_the_bars(freq, steps):
    times = pd.date_range("2000-01-01", periods=70, freq=freq)
    pd.DataFrame({"time": times, "x": np.arange(70.0)}).to_csv("a.csv", index=False)
    assert config("--quantiles", "none", data="a.csv")["dag"]["forecast"] == {"steps": steps}


@pytest.mark.parametrize(
    ("freq", "bars", "steps", "design"),
    [
        ("YS", 14, 2, {"design": "train_test", "test": 0.3}),
        ("MS", 120, 12, {"design": "expanding", "train": 0.7, "every": "YS"}),
        # That is a million forecasts.
        ("1h", 20_000, 500, {"design": "train_test", "test": 0.1}),
    ],
)
def test_the_backtest_has_folds_unless_they_would_be_tiny_or_slow(freq, bars, steps, design):
    times = pd.date_range("2000-01-01", periods=bars, freq=freq)
    pd.DataFrame({"time": times, "x": 1.5}).to_csv("a.csv", index=False)
    assert config("--steps", steps, data="a.csv")["backtest"] == design


@pytest.mark.parametrize(
    ("options", "runs"),
    [
        (["--at", "10:00"], ["Sat 10:00", "Sun 10:00"]),
        (["--at", "10:00,16:00", "--set", "delay=20min"], ["Sat 10:20", "Sat 16:20", "Sun 10:20"]),
        (["--at", "Mon 23:00", "--set", "delay=90min"], ["Tue 00:30", "Tue 00:30"]),
        (["--set", "delay=5min"], ["Sat 00:05", "Sat 01:05"]),
    ],
)
def test_predict_is_scheduled_for_when_an_issue_is_decided(options, runs):
    rows = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=900, freq="h"), "x": 1.5})
    rows.to_csv("a.csv", index=False)
    schedules = config("--tz", TZ, *options, data="a.csv")["production"]["schedules"]
    cron = croniter(schedules["predict"], pd.Timestamp("2024-01-06").to_pydatetime())
    assert [f"{pd.Timestamp(cron.get_next(), unit='s'):%a %H:%M}" for _ in runs] == runs
    assert schedules["tz"] == TZ


@pytest.mark.parametrize(
    ("known_at", "options"), [("issued", []), ("run", ["--ahead-set", "known_at=run"])]
)
def test_a_file_of_issues_is_read_as_known_at_each_forecast(known_at, options):
    write_weather(known_at)
    result = init("--steps", "next day", "--at", "10:00", "--ahead", "wx.csv", *options)
    assert f"latest issue by then, as the column '{known_at}' says" in result.out
    assert "--set label=start" in result.out
    known = load_system("system").predict(outputs="ahead")["ahead"].loc["2024-03-25 10:00"]
    # The longest next day, of 25 hours, ends 39 hours after the issue.
    assert known.tolist() == list(range(4, 44))


def test_times_with_offsets_name_no_zone_so_the_issue_time_is_doubted():
    assert "are those of UTC" in command("init", "--data", "load.csv", "--at", "10:00").out


def test_a_second_column_of_times_is_never_ignored():
    write_weather("run")
    assert "name it with --ahead-set known_at=COLUMN" in init("--ahead", "wx.csv").err


def test_issues_that_end_too_soon_are_pointed_out():
    write_weather(leads=24)
    options = "--steps", "next day", "--at", "10:00", "--ahead", "wx.csv"
    assert "Only 0% of the last issues find values 38 bars ahead" in init(*options).out


def test_a_plan_in_the_same_file_and_weather_in_another():
    write_weather()
    rows = LOAD.assign(price=np.arange(len(LOAD)), load=LOAD["load"][:-24])
    rows[["time", "price", "load"]].to_csv("load.csv", index=False)
    written = init("--ahead", "PRICE", "--ahead", "wx.csv", "--json").json
    assert "It forecasts load" in written["about"]
    assert written["notes"] == []
    # The replay ends with the target, and not with the plan.
    assert "--end 2024-04-03T01:00:00+02:00" in written["commands"][3]
    known = load_system("system").predict(outputs="ahead")["ahead"].loc["2024-03-20 07:00"]
    assert (known["price+24"], known["temp+24"]) == (30, 25)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--steps", "4", "--horizon", "4"], "or --horizon N"),
        (["--steps", "tomorrow"], "'next day'"),
        (["--steps", "0"], "steps"),
        (["--steps", "200"], "This forecast needs 400"),
        (["--at", "10:30"], "none of its 1h bars ends then"),
        (["--holidays", "Germany"], "Did you mean 'DE'"),
        (["--quantiles", "10,90"], "between 0 and 1"),
        (["--ahead", "wether.csv"], "neither a file nor a column"),
        (["--target", "load", "--ahead", "load"], "is the target"),
        (["--ahead-set", "known_at=run"], "--ahead FILE"),
        (["--ahead", "others.csv"], "has the entities east, west"),
        (["--ahead", "measured.csv"], "No value of measured.csv is known 1 bar before"),
    ],
)
def test_what_cannot_work_is_refused_and_nothing_is_written(options, words):
    pd.concat([LOAD.assign(zone="east"), LOAD.assign(zone="west")]).to_csv(
        "others.csv", index=False
    )
    LOAD.assign(known_at=HOURS).to_csv("measured.csv", index=False)
    assert words in init(*options).err
    assert not Path("system").exists()
