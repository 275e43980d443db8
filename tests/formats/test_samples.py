"""What each version stored opens whole in this one."""

import shutil
import sqlite3
from pathlib import Path

import pandas as pd
import pytest

from dataflow_core import Recording, ReplayClock, load_system, production
from dataflow_core.production.job import Job
from dataflow_core.testing import assert_replays
from tests.formats.write import DAY
from tests.frames import assert_same_bits, through
from tests.site import causes, command

SAMPLES = sorted(Path(__file__).parent.glob("v*"))


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def files(request, tmp_path, monkeypatch):
    monkeypatch.setenv("DATAFLOW_HOME", str(tmp_path / "home"))
    shutil.copytree(request.param / "artifacts", tmp_path / "home/artifacts")
    return shutil.copytree(request.param, tmp_path / "sample")


def restore_ledger(files, dump):
    with sqlite3.connect(files.parent / "home/ledger.db") as ledger:
        ledger.executescript(dump)
    assert command("db", "upgrade").code == 0


@pytest.fixture
def sample(files):
    restore_ledger(files, (files / "ledger.sql").read_text())
    return files


def published(sample, output):
    rows = pd.read_csv(sample / "published.csv", dtype={"value": str})
    return (
        rows[rows["output"] == output]
        .sort_values(["time", "entity"])["value"]
        .map(float)
        .to_numpy()
    )


def test_the_ledger_holds_what_was_published_and_observed(sample):
    found = production.published(sample / "system").to_csv(index=False)
    assert found == (sample / "published.csv").read_text()
    assert {run["job"] for run in command("runs", "--json").json} >= {"fit", "reconcile", "ingest"}
    rows = pd.read_csv(sample / "system/data.csv")[:6]
    expected = through(rows, time="time", entity="entity", fields="x")
    assert_same_bits(through(production.Observations("seen")), expected)


def test_config_and_state_give_the_published_bits(sample):
    dag = load_system(sample / "system").load_state(sample / "state.zip")
    found = dag.simulate(*DAY, embargo="10min")["model"].to_numpy().ravel()
    assert found.tobytes() == published(sample, "model").tobytes()


def test_a_capture_replays_and_a_checkpoint_goes_on(sample):
    dag = load_system(sample / "system").load_state(sample / "state.zip")
    assert len(Recording(sample / "capture")["data"]) > 12
    assert_replays(dag, sample / "capture")
    interval = DAY[0], "2024-01-03 07:00"
    kept = sample / "checkpoint.zip"
    (decision,) = dag.stream(*interval, embargo="10min", clock=ReplayClock(), checkpoint=kept)
    assert_same_bits(decision["total"], dag.simulate(*interval, embargo="10min")["total"][-1:])


@pytest.mark.slow
def test_a_model_version_reconciles_from_its_captures_and_predicts_on(files):
    import mlflow

    system = files / "system"
    registry = Job.open("restore", system).registry
    with registry.run("fit") as run_id, registry.client() as client:
        client.log_artifacts(run_id, str(files / "model"), "model")
    registry.promote(registry.register(run_id))
    # MLflow's own database is not ours to keep, and it gave the model's run a new id.
    restore_ledger(
        files, (files / "ledger.sql").read_text().replace((files / "run").read_text(), run_id)
    )

    assert causes(production.reconcile(system, *DAY)) == [("late_data", "data")]
    forecasts = production.forecasts(system).sort_values(["time", "entity"])
    assert forecasts["forecast"].tolist() == pd.Series(published(files, "model")).dropna().tolist()
    assert production.predict(system, DAY[1], "2024-01-03 08:00", replay=True).bars.total() == 2
    rows = pd.read_csv(system / "data.csv")
    assert len(mlflow.pyfunc.load_model(str(files / "model")).predict(rows)) == len(rows)


@pytest.mark.slow
def test_a_result_runs_again_to_the_same_bits(sample):
    assert command("backtest", sample / "result", "--json").json["same_bits"]
