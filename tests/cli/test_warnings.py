"""How a command shows the library's warnings."""

from tests.site import command

PIPELINE = """\
import pandas as pd
from dataflow_core import Dag, nodes, sources

def build(config):
    dag = Dag()
    constant = pd.DataFrame({"y": 5.0}, pd.date_range("2024-01-01", periods=30))
    dag.add("y", sources.Table(constant, freq="1D"))
    dag.add("forecast", nodes.Forecaster(1), "y")
    return dag
"""


def test_a_warning_of_each_fold_is_shown_once_without_a_line_of_code(tmp_path, monkeypatch):
    monkeypatch.setenv("DATAFLOW_HOME", str(tmp_path / "home"))
    (tmp_path / "pipeline.py").write_text(PIPELINE)
    (tmp_path / "system.yaml").write_text(
        "name: flat\nbuilder: pipeline.py:build\n"
        "backtest: {design: expanding, train: 20, every: 5}\n"
    )
    result = command("backtest", tmp_path)
    assert result.code == 0
    assert result.err.count("learned no model") == 1
    assert "\nWarning: 'forecast' learned no model" in f"\n{result.err}"
