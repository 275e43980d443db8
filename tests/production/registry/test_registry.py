"""Model versions load from MLflow with their own code, pass gates, and hold no secret."""

import json
import subprocess
import sys

import mlflow
import numpy as np
import pytest

from dataflow_core import DataFlowError, production
from dataflow_core.production.job import Job
from tests.servers import PASSWORD


def champion_versions(site):
    """Return the numbers of the versions that `dataflow models` marks as the champion."""
    return [
        entry["version"] for entry in site.command("models", "--json").json if entry["champion"]
    ]


def test_a_version_on_a_server_predicts_in_a_new_process_and_is_fit_to_browse(site, mlflow_server):
    site.set(MLFLOW_URI=mlflow_server.uri)
    saved = site.fit()
    site.predict()
    script = (
        "import sys, mlflow, pandas as pd\n"
        "mlflow.set_tracking_uri(sys.argv[1])\n"
        "model = mlflow.pyfunc.load_model(f'models:/{sys.argv[2]}@champion')\n"
        "out = model.predict(pd.read_csv(sys.argv[3], float_precision='round_trip'))\n"
        "print(out[out['time'].dt.day == 8]['x'].tolist())"
    )
    arguments = [
        sys.executable,
        "-c",
        script,
        mlflow_server.uri,
        site.name,
        site.folder / "data.csv",
    ]
    run = subprocess.run(arguments, cwd=site.folder.parent, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == site.published()["value"].tolist()
    client = mlflow.MlflowClient(mlflow_server.uri, mlflow_server.uri)
    data = client.get_run(saved.run_id).data
    assert data.params == {"dag.smooth.window": "4"}
    assert data.metrics["model.x.training_mae"] > 0
    assert "dataflow_predictions" in client.get_model_version(site.name, "1").description
    assert "graph.svg" in [artifact.path for artifact in client.list_artifacts(saved.run_id)]


def test_two_versions_with_same_named_modules_keep_their_own_code_in_one_process(site, mlflow_file):
    site.write_code("from level import LEVEL\nreturn x * 0 + LEVEL", "pass")
    for level in (1, 2):
        (site.folder / "level.py").write_text(f"LEVEL = {level}")
        site.fit()
    mlflow.set_tracking_uri(mlflow_file)
    models = [mlflow.pyfunc.load_model(f"models:/{site.name}/{number}") for number in (1, 2)]
    assert [set(model.predict(site.rows)["x"]) for model in models] == [{1}, {2}]
    assert models[0].metadata.signature.outputs.input_names() == ["time", "entity", "x"]


def test_check_gates_promotion(site):
    site.fit()
    site.write_code("return x.shift(-1)")
    result = site.command("fit", "--end", "2024-01-07")
    assert (result.code, champion_versions(site)) == (1, [1])
    assert "future_peeking" in result.out
    assert site.command("models", "--promote", "2").code == 1
    assert "check failed" in site.command("models", "--promote", "2", "--force").out
    assert champion_versions(site) == [2]


def test_a_state_that_does_not_survive_a_save_gates_promotion(site):
    forgetful = """
        learned = []

        class Forgetful(Node):
            def fit(self, x):
                learned.append(x.mean())

            def predict(self, x):
                return x - learned[0] if learned else x

        dag.add("forgetful", Forgetful(), "own")
    """
    site.write_code(rest=forgetful)
    saved = site.fit()
    assert (saved.promoted, saved.refusal.gate) == (False, "reload")


def test_a_version_must_beat_the_champion_on_held_out_bars_and_can_be_rolled_back(site):
    site.write_code("return x")
    outcomes = []
    for window in (12, 30, 1):
        site.write_config(window=window, holdout="3D")
        outcomes.append(site.fit(end=None))
    assert [saved.promoted for saved in outcomes] == [True, False, True]
    assert "times that of version 1" in outcomes[1].refusal.reason
    assert site.command("models", "--json").json[0]["trained_until"] == "2024-01-07 23:00+00:00"
    site.command("models", "--rollback")
    assert champion_versions(site) == [1]
    assert "no champion" in site.command("models", "--rollback").err
    assert "It has: 3, 2, 1" in site.command("models", "--promote", "9").err


def test_saving_again_adds_no_version_and_a_damaged_one_is_refused(site):
    saved = site.fit()
    assert production.save_state(site.path, saved.run_id).version == 1
    (state,) = site.folder.parent.glob("home/artifacts/mlflow/**/state.zip")
    state.write_bytes(state.read_bytes()[:-1] + b"x")
    result = site.start("predict", "--replay").finish()
    assert (result.code, "version 1 is damaged" in result.err) == (2, True)


def test_all_runs_on_postgres_and_s3_and_no_password_is_kept(site, postgres, s3, caplog):
    bucket = s3.new_bucket()
    site.set(LEDGER_URL=postgres.new_database(), ARTIFACTS=f"{bucket}/store")
    saved = site.fit()
    site.predict()
    result = site.reconcile()
    assert (result.verdict, result.report[:5]) == ("match", "s3://")
    job = Job.open("test", site.path)
    kept = [
        job.registry.tags(saved.run_id),
        result.content,
        site.query("SELECT * FROM dataflow_runs"),
    ]
    assert "dataflow:***@" in str(kept)
    assert PASSWORD not in str(kept) + caplog.text
    site.set(LEDGER_URL=postgres.url("absent"))
    failed = site.command("predict")
    assert (failed.code, PASSWORD in failed.err) == (2, False)
    assert np.isfinite(result.content["forecast_errors"][0]["mae"])


def test_a_secret_in_the_code_is_not_sent_to_mlflow(site):
    site.write_code('"postgresql://etl:hunter22@db/x"\nreturn x')
    with pytest.raises(DataFlowError, match="pipeline.py holds a secret"):
        site.fit()
