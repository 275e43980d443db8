"""After any fault and a retry, nothing is lost, doubled or half written."""

import itertools
import signal
import threading

import pandas as pd
import pytest

from dataflow_core import production
from dataflow_core.errors import ServiceError
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import predictions
from dataflow_core.production.prediction import publisher
from tests.servers import wait_until
from tests.site import DAY

INTERVAL = "--start", DAY[0], "--end", DAY[1]


def kill_until_it_finishes(site, stride, name, *arguments, first=1):
    """Run a command again and again, killing it later each time. Return the number of kills."""
    for kills in itertools.count():
        result = site.start(name, *arguments, killed_at=first + kills * stride).finish()
        if result.code != -signal.SIGKILL:
            break
    assert result.code == 0, result.err
    return kills


def assert_day_is_published_once(site):
    """Assert that the day has each bar and cell once, from whole runs, and matches research."""
    assert site.query("SELECT count(*), count(DISTINCT time) FROM dataflow_bars") == [(24, 24)]
    assert site.query("SELECT count(*) FROM dataflow_cells") == [(72,)]
    runs = "SELECT id FROM dataflow_runs WHERE job = 'predict' AND status = 'succeeded'"
    for table in ("bars", "captures"):
        assert set(site.query(f"SELECT run_id FROM dataflow_{table}")) == set(site.query(runs))
    assert site.reconcile().verdict == "match"


def test_sigkill_at_many_points_of_each_job(ledger, database_url, smtp):
    ledger.write_config(recipients=["team@example.com"])
    ledger.set(**smtp.settings)
    ledger.fit()
    # A fit writes almost only to MLflow, so the two ledgers share its steps out.
    first = 1 if database_url.startswith("sqlite") else 5
    fit = "fit", "--end", "2024-01-07", "--no-promote"
    assert kill_until_it_finishes(ledger, 8, *fit, first=first) >= 6
    fitted = production.fit(ledger.path, end="2024-01-06")
    assert kill_until_it_finishes(ledger, 1, "save-state", "--run", fitted.run_id) >= 5
    registry = Job.open("test", ledger.path).registry
    versions = [registry.version(int(version.version)) for version in registry.versions()]
    assert [version.run_id for version in versions].count(fitted.run_id) == 1
    assert registry.champion().run_id == fitted.run_id
    for version in versions:
        registry.load_bundle(version, ledger.path).build_fitted_dag()
    assert kill_until_it_finishes(ledger, 2, "predict", *INTERVAL) >= 5
    assert kill_until_it_finishes(ledger, 2, "reconcile", *INTERVAL) >= 5
    assert_day_is_published_once(ledger)
    # A kill between the server's acceptance and the ledger's note of it repeats a mail.
    assert 1 <= len(smtp.mails) <= 3


def test_four_predicts_at_once(ledger):
    ledger.fit()
    ends = ["2024-01-08 07:00", DAY[1], "2024-01-08 16:00", DAY[1]]
    running = [ledger.start("predict", "--start", DAY[0], "--end", end) for end in ends]
    results = [process.finish() for process in running]
    assert [one.code for one in results] == [0] * 4, results
    assert_day_is_published_once(ledger)


def test_postgres_restarts_in_the_middle_of_a_runs_transaction(site, postgres, monkeypatch):
    site.set(LEDGER_URL=postgres.new_database())
    site.fit()
    monkeypatch.setattr(publisher, "_MOST_BARS_A_RUN", 8)
    publish, calls = predictions.publish, []

    def publish_and_restart(*arguments):
        publish(*arguments)
        calls.append(1)
        if len(calls) == 2:
            postgres.stop()
            postgres.start()

    monkeypatch.setattr(predictions, "publish", publish_and_restart)
    with pytest.raises(ServiceError, match="The ledger"):
        site.predict()
    assert site.query("SELECT count(*) FROM dataflow_cells") == [(24,)]
    assert site.predict().skipped == 8
    assert_day_is_published_once(site)


def test_mlflow_is_down(site, mlflow_server, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    site.set(MLFLOW_URI=mlflow_server.uri)
    fitted = production.fit(site.path, end="2024-01-07")
    mlflow_server.stop()
    try:
        for job in (
            site.fit,
            site.predict,
            lambda: production.save_state(site.path, fitted.run_id),
        ):
            with pytest.raises(ServiceError, match="MLflow at"):
                job()
    finally:
        mlflow_server.start()
    assert production.save_state(site.path, fitted.run_id).version == 1
    site.predict()
    assert_day_is_published_once(site)


def test_s3_is_down(site, s3, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    site.set(ARTIFACTS=s3.new_bucket())
    site.fit()
    s3.close()
    try:
        for job in (site.fit, site.predict):
            with pytest.raises(ServiceError):
                job()
    finally:
        s3.start()
    assert len(site.command("models", "--json").json) == 1
    site.predict()
    assert_day_is_published_once(site)


def test_live_takes_a_new_champion_rides_out_an_outage_and_resumes_after_a_kill(site):
    times = pd.date_range(
        pd.Timestamp.now("UTC").floor("1s") - pd.Timedelta("60s"), periods=900, freq="500ms"
    )
    site.rows = site.rows[site.rows["entity"] == "a"].sample(900, replace=True, random_state=0)
    site.rows = site.rows.assign(time=times, known_at=times)
    site.write_data()
    site.write_code(source='sources.Table("data.csv", "time", "entity", "x", freq="500ms")')
    site.write_config(embargo="100ms")
    site.fit(end=None)

    def count_bars(version=1):
        return len(site.published().query(f"model_version == {version}"))

    process = site.start("live")
    try:
        wait_until(lambda: count_bars() >= 2)
        (site.folder / "data.csv").unlink()
        wait_until(lambda: site.query("SELECT 1 FROM dataflow_runs WHERE status = 'failed'"))
        threading.Event().wait(1.5)
        site.write_data()
        site.fit(end=None)
        wait_until(lambda: count_bars(2) >= 2)
        process.signal(signal.SIGKILL)
        assert "no file" in process.finish().err
        threading.Event().wait(1.5)
        process, before = site.start("live"), count_bars(2)
        wait_until(lambda: count_bars(2) >= before + 8)
        process.signal(signal.SIGTERM)
        result = process.finish()
    finally:
        process.signal(signal.SIGKILL)
    assert (result.code, result.out.endswith("Stopped.\n"), "overrun" in result.out) == (
        0,
        True,
        True,
    )
    published = site.published()
    assert set(published["time"].diff().dropna()) == {pd.Timedelta("500ms")}
    assert set(published["mode"]) == {"live"}
    assert site.reconcile(published["time"].min(), published["time"].max()).verdict == "match"
