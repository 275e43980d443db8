"""A forecast that is issued once a day, in each job. tests/provider has it in Airflow."""

import threading
from types import SimpleNamespace

import mlflow
import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

from dataflow_core import DataFlowError, production, research
from dataflow_core.production.monitoring.freshness import describe_missing_data
from dataflow_core.production.prediction import daemon
from dataflow_core.production.training import gates
from dataflow_core.timeline.clocks import WallClock
from tests.day_ahead import AUTUMN, SPRING, TZ, DayAhead, assert_published
from tests.site import DAY, causes, command

FILLED = 'dag.add("filled", filled(), "forecast")', 'dag.add("clip", nodes.Clip(0, 110), "filled")'
HOURLY = 'dag.add("hourly", nodes.Model(Ridge(), 1), "load")'
HOUR = pd.Timedelta("1h")


def set_clock(monkeypatch, moment):
    monkeypatch.setattr(WallClock, "now", lambda self: moment.value)


def test_the_week_of_a_short_day_is_stored_reconciled_and_listed(site, tmp_path, monkeypatch):
    # Probing the user's node would take most of this test's time. The other tests run that gate.
    monkeypatch.setattr(gates, "check", lambda *_, **__: SimpleNamespace(ok=True))
    system = DayAhead(site, SPRING, *FILLED)
    site.fit(system.at(-3))
    published = site.predict(None, None)
    assert (published.bars, published.notes) == ({"replay": 8}, [])
    # The user's node fills the steps that a day lacks, and still none is stored.
    assert_published(system, system.at(-3), system.at(5), "clip")
    for day, hours in (-2, 24), (-1, 23), (0, 24):
        report = site.reconcile(system.at(day), system.at(day + 1)).content
        assert (report["verdict"], report["cells"], report["notes"]) == ("match", 6 * hours, [])
    assert site.command("replay", "--bar", system.at(-1, "10:00"), "--json").json["reproduced"]
    assert site.command("reconcile", "--json").json["start"] == system.at(4).isoformat()
    between = site.command("reconcile", "--start", system.at(0, "11:00"), "--end", system.at(1))
    assert (between.code, between.out[:11]) == (0, "No forecast")

    table = production.forecasts(site.path)
    design = research.TrainTest(system.at(-3))
    expected = research.backtest(site.path, design, check=False).forecasts()
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    actual = system.load.set_index(["zone", "time"])["load"]
    keys = pd.MultiIndex.from_frame(table[["entity", "target_time"]])
    np.testing.assert_array_equal(table["actual"], actual.reindex(keys))
    assert table["actual"].isna().sum() == 2 * 25
    for limits in {"end": system.at(-2)}, {"as_of": system.at(-2, "10:14")}:
        assert set(production.forecasts(site.path, **limits)["time"]) == {system.at(-3, "10:00")}
    assert production.forecasts(site.path, system.at(9)).dtypes.equals(table.dtypes)

    for name in "out.csv", "out.parquet":
        assert site.command("forecasts", "--output", tmp_path / name).code == 0
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), table)
    text = pd.read_csv(tmp_path / "out.csv")
    assert set(text["entity"]) == {"'=north", "south"}
    pd.testing.assert_frame_equal(text.iloc[:, 5:], table.iloc[:, 5:], check_exact=True)
    screen = site.command("forecasts", "--end", SPRING, "--entity", "south").out.splitlines()
    assert screen[0] == "Forecast of load, issued at 2025-03-29 10:00+01:00:"
    assert [line.split()[2] for line in screen[3:5]] == ["01:00+01:00", "03:00+02:00"]
    assert len(screen) == 3 + 23
    assert site.command("forecasts", "--output", "out.xlsx").code == 2
    site.command("backtest", "--set", "backtest.test=3D", "--no-check", "--out", tmp_path / "test")
    last_issue = "--start", "2025-04-03", "--entity", "south", "--csv"
    assert command("forecasts", tmp_path / "test", *last_issue).out.count(",2025-04-03 10:00") == 24

    mlflow.set_tracking_uri(production.Settings.from_environment().mlflow)
    uri = f"models:/{site.name}@champion"
    frames = {"load": system.load, "weather": system.weather}
    served = mlflow.pyfunc.load_model(uri).predict(frames).set_index(["entity", "time"])
    noon = table[table["horizon"] == 26].set_index(["entity", "time"])
    assert served["load+26@0.9"].reindex(noon.index).tolist() == noon["q0.9"].tolist()
    with open(mlflow.pyfunc.get_model_dependencies(uri)) as requirements:
        assert "holidays==" in requirements.read()


def test_late_weather_is_waited_for_and_then_named(site, monkeypatch):
    system = DayAhead(site, AUTUMN)
    site.fit(system.at(-2))
    complete = system.weather
    system.weather = complete[complete["issued"] < system.at(-1)]
    system.write_data()
    set_clock(monkeypatch, due := system.at(-1, "10:15"))
    settings = production.Settings.from_environment()
    missing = describe_missing_data(site.path, due, None, settings)
    assert missing == ["Source 'weather' has no row yet for 2025-10-27 00:00+01:00."]
    (note,) = site.predict(None, None, replay=False).notes
    assert "repeats earlier values of 'temp'" in note
    assert site.command("runs", "--json").json[0]["details"]["notes"] == [note]
    assert site.published()["value"].notna().tolist() == [True] * 25 * 6

    system.weather = complete
    system.write_data()
    assert describe_missing_data(site.path, due, None, settings) == []
    set_clock(monkeypatch, system.at(0, "01:00"))
    report = site.reconcile(None, None)
    # Yesterday's issue reached to 17:00 on the long day, and stood in up to there.
    assert causes(report) == [("late_data", "weather"), ("revised_data", "weather")]
    (late,) = (one for one in report.content["findings"] if one["cause"] == "late_data")
    assert min(row["time"] for row in late["rows"]) == "2025-10-26 18:00+01:00"
    assert (report.verdict, report.content["notes"]) == ("explained", [note])


def test_a_daily_and_an_hourly_output_go_live_together(site, monkeypatch):
    url = f"sqlite:///{site.folder}/kept.db"
    system = DayAhead(
        site, AUTUMN, HOURLY, f'dag.add("kept", sources.SqlSink("{url}", "t"), "load")'
    )
    set_clock(monkeypatch, system.at(-1, "15:10"))
    fitted = production.fit(site.path)
    assert "to 2025-10-25 14:00" in fitted.training
    production.save_state(site.path, fitted.run_id)
    assert site.predict(None, None, replay=False).bars == {"live": 2}
    # The hourly output fills the sink, and the daily one does not write over it.
    assert len(pd.read_sql_table("t", sa.create_engine(url, poolclass=sa.NullPool))) == 2

    def run_at(moment):
        set_clock(monkeypatch, moment)
        run = production.ScheduledRun("run", moment, moment - HOUR)
        return site.predict(None, None, replay=False, scheduled=run).bars.total()

    assert run_at(system.at(0, "09:15")) == 20
    assert run_at(system.at(0, "10:15")) == 2
    # After an outage, `live` catches up on both.
    set_clock(monkeypatch, system.at(2, "00:20"))
    stop = threading.Event()
    daemon.live(site.path, stop, on_published=lambda _: stop.set())
    issues = site.published().query("output == 'forecast'")["time"]
    assert issues.unique().tolist() == [system.at(day, "10:00") for day in (-1, 0, 1)]
    for day, due in (-1, 1 + 10), (0, 1 + 25):
        report = site.reconcile(system.at(day), system.at(day + 1)).content
        assert (report["verdict"], report["bars"]["due"]) == ("match", due)
    table = production.forecasts(site.path)
    assert table["name"].unique().tolist() == ["forecast.load", "hourly.load"]
    assert len(production.forecasts(site.path, name="forecast")) == 2 * (25 + 24 + 24)
    assert "--name shows another: hourly.load" in site.command("forecasts").out


def test_a_weekly_issue_leaves_the_other_days_quiet(site, monkeypatch):
    sink = 'dag.add("kept", sources.ParquetSink("kept"), "load")'
    system = DayAhead(site, AUTUMN, sink, at="Sat 10:00", holdout="7D", train_on="28D")
    code = site.folder / "pipeline.py"
    code.write_text(code.read_text().replace("ahead=48", "ahead=30"))
    set_clock(monkeypatch, system.at(-1, "10:20"))
    fitted = production.fit(site.path)
    assert "Give its source ahead=39" in fitted.notes[0]
    assert site.command("runs", "--json").json[0]["details"] == {"notes": fitted.notes}
    assert fitted.training.startswith("trained on 2025-09-27 10:00+02:00 to 2025-10-18 10:00")
    production.save_state(site.path, fitted.run_id)
    with pytest.raises(DataFlowError, match="has seen that bar's future"):
        site.predict(system.at(-15), None)
    assert site.predict(None, None, replay=False).bars == {"live": 1}
    # It reads two days of the week, and writes no empty rows over the other five.
    assert pd.read_parquet(site.folder / "kept")["load"].notna().tolist() == [True] * 2 * 48
    set_clock(monkeypatch, system.at(2, "10:20"))
    for name, says in ("predict", "No new bar"), ("reconcile", "No bar"):
        quiet = site.command(name)
        assert (quiet.code, quiet.out[: len(says)], quiet.err) == (0, says, "")
    assert site.query("SELECT id FROM dataflow_reconciliations") == []

    assert "'forecast' is next due at 2025-11-01 10:15+01:00" in site.command("doctor").out
    # In winter, this run comes an hour before the issue.
    site.path.write_text(
        site.path.read_text().replace("15 10 * * *", "15 8 * * 6").replace(TZ, "UTC")
    )
    assert "predict: '15 10 * * *' with tz: Europe/Berlin" in site.command("doctor").out


def test_the_forecasts_of_models_are_listed_across_versions(site, postgres):
    site.set(LEDGER_URL=postgres.new_database())
    model = 'dag.add("model", nodes.Model(Ridge(), {}, target="x"), "own", "data")\n'
    clip = 'dag.add("clip", nodes.Clip(-1e9, 1e9), "model")'
    assert production.forecasts(site.path).empty
    for horizon, start, end in (2, DAY[0], "2024-01-08 12:00"), (3, "2024-01-08 12:00", DAY[1]):
        site.write_code(rest=model.format(horizon) + clip)
        site.fit()
        site.predict(start, end)
    (site.folder / "data.csv").rename(site.folder / "moved.csv")
    code = site.folder / "pipeline.py"
    code.write_text(code.read_text().replace("data.csv", "moved.csv"))
    table = production.forecasts(site.path)
    assert table["horizon"].tolist() == ([2] * 12 + [3] * 12) * 3
    stored = site.published().sort_values(["entity", "time"], ignore_index=True)
    assert table["forecast"].equals(stored["value"])
    assert (stored["target_time"] == table["time"] + table["horizon"] * HOUR).all()
    truth = site.rows.set_index(["entity", "time"])["x"]
    keys = pd.MultiIndex.from_frame(table[["entity", "target_time"]])
    np.testing.assert_array_equal(table["actual"], truth.reindex(keys))
    assert site.command("forecasts").out.count("2024-01-09 02:00+00:00") == 3
    code.write_text(code.read_text().replace('"1h"', '"30min"'))
    with pytest.raises(DataFlowError, match="Version 1 published other bars"):
        production.forecasts(site.path)
