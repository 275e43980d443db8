"""The research commands, run on a small system: backtest, sweep, adopt, diff and profile."""

import signal

import mlflow
import pandas as pd
import pytest

from dataflow_core import DataFlowError, load_system
from tests.servers import wait_until
from tests.site import command, rows

GRID = "--grid", "dag.smooth.window=[1, 6, 0, 12]"


def test_a_stored_result_runs_again_from_its_own_config_and_code(site):
    result = site.command("backtest", "--set", "dag.smooth.window=7", "--json").json
    assert pd.read_parquet(f"{result['folder']}/predictions/0.parquet")["x"].count() == 216
    with pytest.warns(UserWarning, match="'smooth' had window=7, and now has window=4"):
        load_system(site.path).load_state(f"{result['folder']}/folds/0.zip")
    site.write_code("return x")
    site.write_data(pd.concat([site.rows, rows(11)[-72:]]))
    again = command("backtest", result["folder"], "--json")
    assert (again.code, again.json["same_bits"], again.json["metrics"]) == (
        0,
        True,
        result["metrics"],
    )
    assert command("diff", result["folder"], site.path).out.splitlines() == [
        "dag.smooth.window: 7 -> 4",
        "pipeline.py:own: changed",
    ]
    site.write_data(site.rows.assign(x=site.rows["x"] + 1))
    assert command("backtest", result["folder"]).code == 1


def test_streaming_and_the_cache_from_the_command_line(site):
    first = site.command("backtest", "--json").json
    assert site.command("backtest", "--streaming", "--json").json["metrics"] == first["metrics"]
    site.write_code("return x * SCALE - x.shift(1)")
    cache = site.command("backtest", "--json").json["cache"]
    assert (cache["smooth"]["misses"], cache["own"]["why"]) == (0, "code changed (2)")
    assert "model (fit)" in site.command("backtest", "--explain-cache").out


def test_a_sweep_is_nested_in_mlflow_and_its_winner_goes_to_production(site, mlflow_file):
    site.write_code("return x")
    site.path.write_text(site.path.read_text().replace("window: 4", "window: 4  # bars"))
    result = site.command("sweep", *GRID, "--json").json
    windows = [entry["config"]["dag.smooth.window"] for entry in result["leaderboard"]]
    assert windows == [1, 6, 12, 0]
    client = mlflow.MlflowClient(mlflow_file)
    experiment = client.get_run(result["mlflow_run"]).info.experiment_id
    children = client.search_runs(
        [experiment], f"tags.mlflow.parentRunId = '{result['mlflow_run']}'"
    )
    assert sorted(run.info.status for run in children) == ["FAILED", *["FINISHED"] * 3]
    assert "is the champion" in command("adopt", result["folder"]).out
    assert "window: 1  # bars" in site.path.read_text()
    assert site.command("diff", "--json").json == []
    site.write_code("return -x")
    assert "not what was tested" in command("adopt", result["folder"]).err


def test_a_killed_sweep_goes_on_and_changed_data_is_not_taken_for_done(site):
    site.write_code('if os.path.exists("/".join([FOLDER, "slow"])):\n    time.sleep(0.5)\nreturn x')
    code = site.folder / "pipeline.py"
    declared = code.read_text().replace("@node(", "@node(depends_on=[], ")
    code.write_text(f"import time\nFOLDER = {str(site.folder)!r}\n{declared}")
    (site.folder / "slow").touch()
    out = site.folder / "out"
    arguments = "--grid", "dag.smooth.window=[1, 2, 3, 4, 5, 6]", "--out", out, "--workers", "1"
    process = site.start("sweep", *arguments)
    wait_until(lambda: list(out.glob("*/result.json")))
    process.signal(signal.SIGKILL)
    process.finish()
    (site.folder / "slow").unlink()
    finished = len(list(out.glob("*/result.json")))

    def resumed():
        board = site.command("sweep", *arguments, "--json").json["leaderboard"]
        assert all(entry["metrics"]["mae"] for entry in board)
        return sum(entry["resumed"] for entry in board)

    assert 0 < resumed() == finished < 6
    site.write_data(site.rows.assign(x=site.rows["x"] * 2))
    assert resumed() == 0


def test_an_estimator_a_function_and_a_splitter_can_be_chosen_in_the_config(site):
    (site.folder / "shapes.py").write_text("def scaled(x, by):\n    return x * by\n")
    site.write_code(
        rest='dag.add("shaped", node(lambda x, f=config["shape"]: f(x))(), "own")\n'
        'dag.add("model", nodes.Model(config["estimator"], 1), "shaped", "data")'
    )
    site.path.write_text(
        f"name: {site.name}\nbuilder: pipeline.py:build\nproduction: {{embargo: 10min}}\n"
        "dag:\n  smooth: {window: 4}\n  shape: {use: shapes.py:scaled, by: 2}\n"
        "  estimator: {use: sklearn.linear_model.Lasso, alpha: 0.5}\n"
        "backtest:\n  design: cross_validation\n"
        "  folds: {use: sklearn.model_selection.TimeSeriesSplit, n_splits: 2}\n"
    )
    assert repr(load_system(site.path)["model"].estimator) == "Lasso(alpha=0.5)"
    assert site.command("backtest").out.startswith("2 folds")
    assert site.fit().promoted
    (site.folder / "shapes.py").unlink()
    assert site.predict().bars.total() == 24


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("dag.smooth.windw", 3, "never reads 'dag.smooth.windw'.*Did you mean 'window'"),
        ("dag.smoth.window", 3, "never reads 'dag.smoth'.*Did you mean 'smooth'"),
        ("backtest.desing", "rolling", "Did you mean 'design'"),
        ("backtest.signal.cots", 1, "Did you mean 'cost'"),
        ("production.schedules.trian", "@daily", "Did you mean 'train'"),
        ("dag.smooth.window", {"use": "numpy.tanhh"}, "Did you mean 'tanh'"),
        ("dag.smooth.window.x", 1, "is a value, not a section"),
    ],
)
def test_a_typo_or_an_unused_key_is_reported_with_the_nearest(site, key, value, message):
    with pytest.raises(DataFlowError, match=message):
        load_system(site.path, {key: value})


def test_a_profile_finds_the_slow_path_and_the_width(site):
    site.write_code(
        "import time\ntime.sleep(0.05)\nreturn x",
        'dag.add("side", nodes.Log(), "data")\ndag.add("end", nodes.Add(), "own", "side")',
    )
    result = site.command("profile", "--json").json
    assert (result["critical_path"], result["width"]) == (["data", "smooth", "own", "end"], 2)
    assert set(result["nodes"]) == {"data", "smooth", "own", "side", "end"}
    assert result["nodes"]["own"]["megabytes"] > 0
    assert "Gantt" in open(result["report"]).read()  # noqa: SIM115


def test_a_backtest_doubts_a_perfect_score_and_says_where_the_data_is(site):
    assert site.command("backtest", "--json").json["notes"] == []
    assert "which has the bars 2024-01-01" in site.command("backtest", "--start", "2030-01-01").err
    site.write_code(
        rest='dag.add("model", nodes.Model(Ridge(1e-9), 0, target="x"), "data", "data")'
    )
    assert "sees the future" in site.command("backtest").out
