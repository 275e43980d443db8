"""Add samples of pickles and saved state that name DataFlow's own modules and classes.

Run `python -m tests.formats.write_pickles NAME`.
"""

import copy
import importlib
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from sklearn.linear_model import Ridge

from dataflow_core import Dag, ReplayClock, Tile, load_system, node, nodes, production, research
from dataflow_core.sources import Events, Feed, Input, ParquetSink, Sql, SqlSink, Synthetic, Table
from tests.frames import long, panel
from tests.nodes.test_library import CASES
from tests.references import MODULES

PIPELINE = """\
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, nodes, sources


class Nested(Node):
    \"\"\"Its state is a graph of built-in nodes.\"\"\"

    window = 4

    def fit(self, x):
        self.inner_ = Dag()
        self.inner_.add("x", sources.Input())
        self.inner_.add("smooth", nodes.RollingMean(4), "x")
        self.model_ = self.graph(x, nodes.Model(Ridge(), 1)).fit()["model"]

    def predict(self, x):
        return self.graph(x, self.model_).predict()["model"]

    def graph(self, x, model):
        dag = Dag()
        dag.add("x", sources.Table(x, freq="1h"))
        dag.include("inner", self.inner_, x="x")
        dag.add("model", model, "inner/smooth")
        return dag


class Chosen(Node):
    \"\"\"Its state is one of its settings, a built-in node, which skops can hold too.\"\"\"

    window = 4

    def __init__(self, calm, wild):
        self.calm, self.wild = calm, wild

    def fit(self, x):
        self.node_ = self.wild if x.diff().std().max() > 0.1 else self.calm

    def predict(self, x):
        dag = Dag()
        dag.add("x", sources.Table(x, freq="1h"))
        dag.add("y", self.node_, "x")
        return dag.predict()["y"]


def build(config):
    dag = Dag()
    dag.add("data", sources.Synthetic("2024-01-01", "2024-01-03"))
    dag.add("chosen", Chosen(nodes.Lag(1), nodes.RollingMedian(4)), "data")
    if config["nested"]:
        dag.add("nested", Nested(), "data")
    return dag
"""


def every_node():
    """A fitted graph with each built-in node, a function's node, and each kind of source."""
    frame = panel(48, "ab", ("p", "volume"), gaps=0.04).shift(freq="10D")
    rows = long(frame).assign(known_at=lambda table: table["time"] + pd.Timedelta("5min"))
    rows.to_csv("rows.csv", index=False)
    dag = Dag()
    dag.add("x", Table(frame, freq="1h"))
    dag.add("y", Table(rows, "time", "entity", known_at="known_at", freq="1h"))
    dag.add("own grid", Table(frame))
    dag.add("days", Table(panel(9, freq="1D", tz="Europe/Paris"), freq="1D"))
    dag.add("sessions", Synthetic("2024-01-11", "2024-01-13", "1h", calendar="XNYS"))
    dag.add("events", Events(rows, "time", "entity", freq="6h", how={"p": "sum"}))
    dag.add("function", node(pd.DataFrame.abs)(), "x")
    for number, (built_in, expected) in enumerate(CASES):
        count = expected.__code__.co_argcount if hasattr(expected, "__code__") else 1
        count -= len(getattr(expected, "__defaults__", None) or ())
        dag.add(f"n{number}", copy.deepcopy(built_in), *"xy"[:count])
    assert {type(dag[f"n{n}"]).__name__ for n in range(len(CASES))} == set(nodes.__all__)
    return dag.fit()


def other_objects():
    """Public objects that need files or a server to run, or that are no nodes."""
    file = Table("rows.csv", "time", "entity", fields="p", freq="1h", missing=-200)
    return [
        file,
        Feed("1h", "x", ["a"]),
        Input(),
        Sql("sqlite:///rows.db", "rows", "time", "entity", freq="1h"),
        ParquetSink("out"),
        SqlSink("sqlite:///rows.db", "out"),
        production.Observations("seen"),
        production.Settings(Path("/moved"), smtp=production.Smtp("localhost")),
        Tile("MS", 2),
        ReplayClock("2024-01-01"),
        research.Rolling("2D", "1D"),
        research.TrainValidateTest({"window": [1, 2]}),
    ]


def public_names():
    """Each public class and function, which a pickle names by the module that defines it."""
    modules = [importlib.import_module(name) for name in MODULES if name != "dataflow_airflow"]
    named = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: member for name, member in named.items() if callable(member)}


def write(sample):
    dag = every_node()
    (sample / "dag.pickle").write_bytes(pickle.dumps(dag))
    (sample / "objects.pickle").write_bytes(pickle.dumps(other_objects()))
    (sample / "objects.txt").write_text("\n".join(map(described, other_objects())))
    (sample / "names.pickle").write_bytes(pickle.dumps(public_names()))
    expected = dict(dag.predict())
    (sample / "pipeline.py").write_text(PIPELINE)
    (sample / "system.yaml").write_text(
        "name: sample\nbuilder: pipeline.py:build\ndag: {nested: true}\n"
    )
    nested = load_system(sample).fit()
    nested.save_state(sample / "pickled_state.zip", pickle=True)
    load_system(sample, {"dag.nested": False}).fit().save_state(sample / "skops_state.zip")
    pd.to_pickle({"dag": expected, "system": dict(nested.predict())}, sample / "expected.pickle")


def write_results(sample):
    """A sweep's result, which holds a backtest's for each config."""
    dag = Dag()
    dag.add("x", Table(panel(48), freq="1h"))
    dag.add("model", nodes.Model(Ridge(), 1), "x")
    done = research.sweep(dag, [{}], research.Expanding(24, 12))
    tables = done.leaderboard, done.results[0].errors("fold")
    (sample / "sweep.pickle").write_bytes(pickle.dumps((done, *tables)))


def described(value):
    return type(value).__name__ if isinstance(value, ReplayClock) else repr(value)


if __name__ == "__main__":
    target = Path(__file__).absolute().parent / "pickles" / sys.argv[1]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        Path("sample").mkdir()
        write(Path("sample"))
        write_results(Path("sample"))
        # A pickle counts its texts' bytes, so the folder's stand-in must be as long.
        file, moved = Path("sample/objects.pickle"), "/moved".ljust(len(scratch), "_")
        file.write_bytes(file.read_bytes().replace(scratch.encode(), moved.encode()))
        shutil.copytree("sample", target)
