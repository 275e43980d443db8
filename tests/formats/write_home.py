"""Add a sample of a home in use: a carry, an ingested dataset, a pending mail and a sweep.

Run `python -m tests.formats.write_home NAME`.
"""

import os
import sys
from pathlib import Path

from dataflow_core import production
from dataflow_core.sources import Table
from tests import servers
from tests.formats.write import add_sample, copy_home
from tests.site import command, rows

HOURS = "2024-01-03", "2024-01-03 03:00", "2024-01-03 06:00"
CONFIG = """\
name: sample
builder: pipeline.py:build
dag: {smooth: {window: 3}}
backtest: {design: train_test, test: 12}
production: {embargo: 10min, pickle_state: true, recipients: [team@example.com]}
"""
PIPELINE = """\
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, node, nodes, production


@node(window=5, per_entity=True)
def spread(x):
    return x.rolling(5).std()


class Holder(Node):
    def fit(self, x):
        self.held_ = nodes.Lag(2)

    def predict(self, x):
        return x * self.held_.window


def build(config):
    dag = Dag()
    dag.add("data", production.Observations("seen"))
    dag.add("spread", spread(), "data")
    dag.add("smooth", nodes.RollingMean(**config["smooth"]), "spread")
    dag.add("held", Holder(), "smooth")
    dag.add("model", nodes.Model(Ridge(), 1), "held", "data")
    dag.add("total", nodes.CumSum("2024-01-02"), "data")
    return dag
"""


def write(sample):
    system = sample / "system"
    system.mkdir(parents=True)
    (system / "system.yaml").write_text(CONFIG)
    (system / "pipeline.py").write_text(PIPELINE)
    production.ingest(
        "seen", Table(rows(3, "ab"), "time", "entity", known_at="known_at", freq="1h")
    )
    fitted = production.fit(system, end=HOURS[0])
    assert production.save_state(system, fitted.run_id).promoted
    for start, end in (HOURS[:2], HOURS[1:]):
        production.predict(system, start, end, replay=True)
    smtp = servers.Smtp()
    smtp.stop()
    os.environ |= {f"DATAFLOW_{name}": str(value) for name, value in smtp.settings.items()}
    reconciled = production.reconcile(system, HOURS[0], HOURS[2])
    assert reconciled.verdict == "match"
    assert reconciled.mail_error
    production.published(system).to_csv(sample / "published.csv", index=False)
    grid = "dag.smooth.window=[2, 4]"
    assert command("sweep", system, "--grid", grid, "--out", sample / "sweep").code == 0
    copy_home(sample, fitted.run_id, "captures", "checkpoints", "reports")


if __name__ == "__main__":
    add_sample(write, Path(__file__).parent / "homes" / sys.argv[1])
