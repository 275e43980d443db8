"""The operators in this process, with runs as Airflow's own timetables make them."""

import datetime as dt
import json
import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pandas as pd
import pendulum
import pytest
from airflow.sdk import DAG, Asset, CronDataIntervalTimetable, CronTriggerTimetable
from airflow.sdk.exceptions import (
    AirflowFailException,
    AirflowSkipException,
    AirflowTaskTerminated,
)
from airflow.timetables import trigger
from airflow.timetables.base import TimeRestriction

import dataflow_airflow as provider
from dataflow_airflow._intervals import scheduled_run
from dataflow_core import DataFlowError
from dataflow_core.errors import is_retryable

MIDNIGHT = pendulum.datetime(2024, 4, 24)
DAY = dt.timedelta(1)
ENDLESS = 'sources.Synthetic("2024-04-01", None, "1h", 2, "x")'


def context(schedule, kind, logical=None, interval=(None, None), after=None):
    """Return the part of an Airflow task's context that the operators read."""
    run = SimpleNamespace(
        dag_id="dag",
        run_id=kind,
        run_type=kind,
        logical_date=logical,
        data_interval_start=interval[0],
        data_interval_end=interval[1],
        run_after=after or logical,
    )
    return {"dag_run": run, "dag": DAG("dag", schedule=schedule, start_date=MIDNIGHT - 99 * DAY)}


DAILY = CronTriggerTimetable("@daily", timezone="UTC")
WITH_INTERVALS = CronDataIntervalTimetable("@daily", "UTC")
RUNS = {
    "scheduled": lambda: context(DAILY, "scheduled", MIDNIGHT, (MIDNIGHT, MIDNIGHT)),
    "with an interval": lambda: context(
        WITH_INTERVALS, "scheduled", MIDNIGHT - DAY, (MIDNIGHT - DAY, MIDNIGHT)
    ),
    "manual": lambda: context(DAILY, "manual", after=MIDNIGHT.add(seconds=5)),
    "back-dated": lambda: context(DAILY, "manual", MIDNIGHT, (MIDNIGHT, MIDNIGHT), pendulum.now()),
    "backfill": lambda: context(DAILY, "backfill", MIDNIGHT, (MIDNIGHT, MIDNIGHT)),
    "asset": lambda: context([Asset("rows")], "asset_triggered", after=MIDNIGHT.add(seconds=5)),
}


@pytest.fixture
def endless(site):
    """A fitted system whose synthetic source never ends."""
    site.write_code(source=ENDLESS)
    site.fit(end="2024-04-20")
    return site


def execute(kind, site, run, **options):
    """Run the operator of this kind, such as "Predict", and return its summary."""
    operator = getattr(provider, f"DataFlow{kind}Operator")(
        task_id="t", system=site.path, **options
    )
    return operator.execute(run)


@pytest.mark.parametrize("kind", RUNS)
def test_a_daily_run_covers_the_bars_decided_in_the_day_up_to_midnight(endless, kind):
    if kind == "asset":
        # With no schedule, a run goes on from the last bar.
        execute(
            "Predict",
            endless,
            context([Asset("rows")], "asset_triggered", after=MIDNIGHT - DAY),
            replay=True,
        )
    for new_bars in (24, 0):
        # The second time is a cleared run.
        assert execute("Predict", endless, RUNS[kind](), replay=kind == "asset")["bars"] == new_bars
        summary = execute("Reconcile", endless, RUNS[kind]())
        with open(summary["report"].replace(".html", ".json")) as file:
            report = json.load(file)
        assert (report["start"][:16], report["end"][:16]) == (
            "2024-04-23T00:00",
            "2024-04-24T00:00",
        )
        assert (report["verdict"], report["bars"]["due"]) == ("match", 24)
    assert endless.published()["time"].max() == pd.Timestamp("2024-04-23 23:00Z")


@pytest.mark.parametrize(
    "line", ["0 0 * * *", "30 2 * * *", "30 1 * * *", "0 * * * *", "0 6 * * 1-5"]
)
@pytest.mark.parametrize("first", [pendulum.datetime(2024, 3, 8), pendulum.datetime(2024, 11, 1)])
def test_runs_leave_no_gap_and_no_overlap_across_daylight_saving(line, first):
    zone = "America/New_York"
    ticks, last, intervals = trigger.CronTriggerTimetable(line, timezone=zone), None, []
    while not last or last.end < first + 5 * DAY:
        info = ticks.next_dagrun_info(
            last_automated_data_interval=last, restriction=TimeRestriction(first, None, True)
        )
        last = info.data_interval
        run = context(
            CronTriggerTimetable(line, timezone=zone), "scheduled", info.logical_date, last
        )
        intervals.append(scheduled_run(run, whole=True))
        assert intervals[-1].moment == last.end
    assert [run.previous for run in intervals[1:]] == [run.moment for run in intervals[:-1]]


def test_an_empty_interval_never_succeeds(endless):
    minutes = CronTriggerTimetable("*/5 * * * *", timezone="UTC")
    for kind in ("Predict", "Reconcile"):
        with pytest.raises(AirflowSkipException, match="due"):
            execute(kind, endless, context(minutes, "scheduled", MIDNIGHT, (MIDNIGHT, MIDNIGHT)))


def test_a_failed_verdict_is_mailed_and_then_fails_without_a_retry(endless, smtp, monkeypatch):
    mail = {"conn_type": "smtp", "host": "127.0.0.1", "port": smtp.port}
    mail["extra"] = {"disable_ssl": "true", "disable_tls": True, "from_email": "df@example.com"}
    monkeypatch.setenv("AIRFLOW_CONN_SMTP_DEFAULT", json.dumps(mail))
    endless.set(MAIL_TO="team@example.com")
    with pytest.raises(AirflowFailException, match="missing output"):
        execute("Reconcile", endless, RUNS["scheduled"]())
    assert [message["From"] for message in smtp.mails] == ["df@example.com"]


def test_absent_data_is_retried_and_a_bug_is_not(site):
    (site.folder / "data.csv").unlink()
    with pytest.raises(DataFlowError) as absent:
        execute("Fit", site, RUNS["manual"]())
    assert is_retryable(absent.value)
    site.write_code(rest="1 / 0")
    with pytest.raises(AirflowFailException, match="ZeroDivisionError"):
        execute("Fit", site, RUNS["manual"]())


def test_a_killed_task_publishes_nothing_and_is_recorded(site, monkeypatch):
    site.write_code(
        'if "STOP" in os.environ:\n    os.kill(os.getpid(), int(os.environ["STOP"]))\nreturn x'
    )
    site.fit()
    operator = provider.DataFlowPredictOperator(task_id="t", system=site.path, start="2024-01-08")
    monkeypatch.setenv("STOP", str(signal.SIGUSR1.value))
    before = signal.signal(signal.SIGUSR1, lambda *_: operator.on_kill())
    try:
        with pytest.raises(AirflowTaskTerminated):
            operator.execute(RUNS["manual"]())
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert site.published().empty
    assert site.command("runs", "--json").json[0]["error"] == "Airflow stopped the task."


def test_settings_come_from_the_connection_and_else_from_the_environment(monkeypatch):
    monkeypatch.setenv("DATAFLOW_ARTIFACTS", "s3://from-environment")
    monkeypatch.setenv("DATAFLOW_MLFLOW_URI", "http://from-environment")
    connection = {
        "conn_type": "dataflow",
        "host": "db",
        "login": "me",
        "password": "p@ss/w",
        "schema": "x",
    }
    monkeypatch.setenv(
        "AIRFLOW_CONN_TEAM", json.dumps(connection | {"extra": {"mlflow_uri": "http://own"}})
    )
    settings = provider.DataFlowHook("team").get_conn()
    assert settings.ledger == "postgresql://me:p%40ss%2Fw@db:5432/x"
    assert (settings.mlflow, settings.artifacts) == ("http://own", "s3://from-environment")
    with pytest.raises(DataFlowError, match="no connection 'absent'"):
        provider.DataFlowHook("absent").get_conn()


@pytest.mark.slow
def test_parsing_loads_nothing_heavy_and_a_broken_system_hides_no_other(tmp_path):
    texts = {
        "good": "name: good\nbuilder: absent.py:build",
        "cron": "name: cron\nbuilder: p.py:b\nproduction: {schedules: {train: weekly}}",
        "twin": "name: good\nbuilder: p.py:b",
        "yaml": "name: [",
    }
    for name, text in texts.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "system.yaml").write_text(text)
    (tmp_path / "dags.py").write_text(
        "import json, socket, sys\n"
        "import airflow.sdk\n"
        "socket.socket.connect = None\n"
        "from dataflow_airflow import *\n"
        "dags = {dag.dag_id: dag.description for dag in create_dags('*/system.yaml')}\n"
        "heavy = {'pandas', 'mlflow', 'sklearn', 'numba'} & set(sys.modules)\n"
        "heavy |= {'dataflow_core.production.environment'} & set(sys.modules)\n"
        "print(json.dumps([dags, sorted(heavy)]))"
    )
    run = subprocess.run(
        [sys.executable, tmp_path / "dags.py"], capture_output=True, env=os.environ
    )
    assert run.returncode == 0, run.stderr
    dags, heavy = json.loads(run.stdout.splitlines()[-1])
    assert heavy == []
    assert [id for id in dags if "good" in id] == [
        f"good.{job}" for job in ("train", "predict", "reconcile", "backtest")
    ]
    reasons = " ".join(text for id, text in dags.items() if id.endswith(".broken"))
    assert all(reason in reasons for reason in ("no cron line", "has the name of", "line 1"))


def test_a_job_logs_to_the_root_logger_where_airflow_takes_a_tasks_log_from(endless, caplog):
    with caplog.at_level("INFO"):
        execute("Predict", endless, RUNS["scheduled"]())
    assert "as the scheduled run dag/scheduled." in caplog.text
    assert "Due for 'model': 24 bars" in caplog.text
