"""Add a sample of every stored format, as this version writes it.

Run `python -m tests.formats.write NAME`.
"""

import getpass
import os
import shutil
import socket
import sqlite3
import sys
import tempfile
from pathlib import Path

import pandas as pd

from dataflow_core import ReplayClock, load_system, production
from dataflow_core.production.job import Job
from dataflow_core.sources import Table
from tests.site import command, rows

DAY = "2024-01-03", "2024-01-03 06:00"
CONFIG = """\
format: 1
name: sample
builder: pipeline.py:build
dag: {smooth: {window: 3}}
backtest: {design: train_test, test: 12}
production: {embargo: 10min}
"""
PIPELINE = """\
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, nodes, sources


class Centre(Node):
    def fit(self, x):
        self.mean_ = x.mean()

    def predict(self, x):
        return x - self.mean_


def build(config):
    dag = Dag()
    dag.add("data", sources.Table("data.csv", "time", "entity", known_at="known_at", freq="1h"))
    dag.add("smooth", nodes.RollingMean(**config["smooth"]), "data")
    dag.add("centred", Centre(), "smooth")
    dag.add("model", nodes.Model(Ridge(), 1), "centred", "data")
    dag.add("total", nodes.CumSum("2024-01-02"), "data")
    return dag
"""


def write(sample):
    system = sample / "system"
    system.mkdir(parents=True)
    (system / "system.yaml").write_text(CONFIG)
    (system / "pipeline.py").write_text(PIPELINE)
    data = rows(3, "ab").round({"x": 2})
    data.loc[100, "known_at"] += pd.Timedelta("2h")
    data.to_csv(system / "data.csv", index=False)

    fitted = production.fit(system, end=DAY[0])
    production.save_state(system, fitted.run_id)
    production.predict(system, *DAY, replay=True)
    assert production.reconcile(system, *DAY).verdict == "explained"
    production.ingest("seen", Table(data[:6], "time", "entity", known_at="known_at", freq="1h"))
    production.published(system).to_csv(sample / "published.csv", index=False)
    assert command("backtest", system, "--out", sample / "result").code == 0

    dag = load_system(system).fit(end=DAY[0])
    dag.save_state(sample / "state.zip")
    kept = {"capture": sample / "capture", "checkpoint": sample / "checkpoint.zip"}
    list(dag.stream(*DAY, embargo="10min", clock=ReplayClock(), **kept))

    copy_home(sample, fitted.run_id, "captures", "checkpoints")


def copy_home(sample, run_id, *artifacts):
    """Copy a fit's model, these folders of artifacts and the ledger into the sample."""
    (sample / "run").write_text(run_id)
    job = Job.open("sample", sample / "system")
    with job.registry.client() as client:
        client.download_artifacts(run_id, "model", str(sample))
    for part in artifacts:
        shutil.copytree(job.settings.home / "artifacts" / part, sample / "artifacts" / part)
    with sqlite3.connect(job.settings.home / "ledger.db") as ledger:
        (sample / "ledger.sql").write_text("\n".join(ledger.iterdump()))


def add_sample(write, target):
    """Call `write` in a scratch home, and keep its sample without pages, paths or user names."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["DATAFLOW_HOME"] = f"{scratch}/home"
        getpass.getuser, socket.gethostname = lambda: "sample", lambda: "localhost"
        write(sample := Path(scratch, "sample"))
        for file in (sample / "ledger.sql", *sample.rglob("result.json")):
            file.write_text(file.read_text().replace(scratch, "/moved"))
        for page in list(sample.rglob("report.html")):
            page.unlink()
        shutil.copytree(sample, target)


if __name__ == "__main__":
    add_sample(write, Path(__file__).parent / sys.argv[1])
