"""Add a sample of what a release stores for six-hour bars in a Berlin July.

Run `python -m tests.formats.write_edges NAME`. Release 0.1 ended such bars at 01:00, 07:00...
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from dataflow_core import Dag, nodes, production
from dataflow_core.sources import Feed, Table

BERLIN = "Europe/Berlin"
# Each hour's value is its number, so that a sum tells which hours are in it.
HOURS = pd.Series(np.arange(120.0), pd.date_range("2024-07-01", periods=120, freq="h", tz=BERLIN))
PUSHED = 17
DAY = "2024-07-03", "2024-07-04"
CONFIG = """\
name: sample
builder: pipeline.py:build
production: {outputs: [bins, total]}
"""
PIPELINE = """\
from dataflow_core import Dag, nodes, sources


def build(config):
    dag = Dag()
    dag.add("data", sources.Table("data.csv", "time", freq="1h", tz="Europe/Berlin"))
    dag.add("bins", nodes.Resample("6h", "sum"), "data")
    dag.add("total", nodes.CumSum("2024-07-01"), "bins")
    return dag
"""


def graph(source):
    dag = Dag()
    dag.add("data", source)
    dag.add("bins", nodes.Resample("6h", "sum"), "data")
    dag.add("total", nodes.CumSum("2024-07-01"), "bins")
    return dag


def push(stream, hours):
    for time, value in hours.items():
        stream.push("data", time, value)


def six_hourly(start, bars):
    """Rows that keep Berlin's standard time all year."""
    times = pd.date_range(start, periods=bars, freq="6h", tz=BERLIN)
    return Table(pd.DataFrame({"time": times, "x": 1.0}), "time", freq="6h")


def write(sample):
    from tests.formats.write import copy_home

    system = sample / "system"
    system.mkdir(parents=True)
    (system / "system.yaml").write_text(CONFIG)
    (system / "pipeline.py").write_text(PIPELINE)
    HOURS.rename_axis("time").to_frame("x").to_csv(system / "data.csv")

    files = {"checkpoint": sample / "checkpoint.zip", "capture": sample / "capture"}
    with graph(Feed("1h", "x", tz=BERLIN)).stream(HOURS.index[0], **files) as stream:
        push(stream, HOURS[:PUSHED])
        for _ in range(3):
            stream.step()
    dag = graph(Table(HOURS.to_frame("x"), freq="1h"))
    dag.add("join", nodes.AsOfJoin("6h", "last_"), "data", "bins")
    (sample / "dag.pickle").write_bytes(pickle.dumps(dag))

    production.ingest("seen", six_hourly("2024-07-01 01:00", 2))
    fitted = production.fit(system, end=DAY[0])
    assert production.save_state(system, fitted.run_id).promoted
    production.predict(system, *DAY, replay=True)
    copy_home(sample, fitted.run_id, "captures", "checkpoints")


if __name__ == "__main__":
    from tests.formats.write import add_sample

    add_sample(write, Path(__file__).parent / "edges" / sys.argv[1])
