"""Time reconciling a day of 1-minute bars for 500 entities on Postgres, with 20 late rows.

Each bar is published by a run of its own. The day is reconciled in a new process, first alone in
the ledger and then with 100 days before it, which SQL copies from it.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import sqlalchemy as sa
from measuring import seconds

sys.path.append(str(Path(__file__).parents[1]))
from dataflow_core import production
from dataflow_core.production.job import Job
from dataflow_core.production.prediction.due_bars import PredictRequest
from dataflow_core.production.prediction.publisher import Publisher
from tests.servers import Postgres

ENTITIES, START, END = 500, "2024-06-02", "2024-06-03"
PIPELINE = """
from sklearn.linear_model import Ridge
from dataflow_core import Dag, nodes, sources

def build(config):
    dag = Dag()
    dag.add("prices", sources.Table("prices.parquet", "time", "entity", None, "known_at", "1min"))
    dag.add("returns", nodes.Returns(log=True), "prices")
    dag.add("score", nodes.RollingZScore(60, 30), "returns")
    dag.add("signal", nodes.Demean(), "score")
    dag.add("forecast", nodes.Model(Ridge(), 1), "signal", "returns")
    return dag
"""
COPY_A_DAY = """
INSERT INTO dataflow_runs (id, system, job, status, started_at, finished_at, operator, details)
SELECT id - :n, system, job, status, started_at, finished_at, operator, details
FROM dataflow_runs WHERE id > 0;
INSERT INTO dataflow_bars
SELECT id - :n, run_id - :n, system, output, time - :days * interval '24h', decided_at, known_at,
       mode, digests FROM dataflow_bars WHERE id > 0;
INSERT INTO dataflow_captures (id, run_id, system, lane, source, file, base, depth, sha256, rows)
SELECT id - :n, run_id - :n, system, lane, source, file || :n, base || :n, depth, sha256, rows
FROM dataflow_captures WHERE id > 0;
INSERT INTO dataflow_cells (bar_id, kind, field, entity, bits, value, target_time)
SELECT bar_id - :n, kind, field, entity, bits, value, target_time FROM dataflow_cells
WHERE bar_id > 0
"""


def write_system(folder):
    random = np.random.default_rng(0)
    times = pd.date_range("2024-06-01 18:00", END, freq="1min", tz="UTC")
    walks = 100 * np.exp(random.normal(0, 1e-3, (len(times), ENTITIES)).cumsum(axis=0))
    entities = np.tile([f"e{number:03}" for number in range(ENTITIES)], len(times))
    rows = pd.DataFrame({"time": times.repeat(ENTITIES), "entity": entities, "p": walks.ravel()})
    rows["known_at"] = rows["time"]
    late = random.choice(rows.index[rows["time"] >= f"{START} 00:00Z"][:-9000], 20, replace=False)
    rows.loc[late, "known_at"] += pd.Timedelta("5min")
    rows.to_parquet(folder / "prices.parquet", row_group_size=30_000)
    (folder / "pipeline.py").write_text(PIPELINE)
    config = "name: bench\nbuilder: pipeline.py:build\nproduction: {embargo: 5s}\n"
    (folder / "system.yaml").write_text(config)


def reconcile(folder):
    line = [sys.executable, "-m", "dataflow_core", "reconcile", folder, "--start", START]

    def run():
        process = subprocess.run([*line, "--end", END], capture_output=True, text=True)
        assert "20 rows of 'prices' arrived after" in process.stdout, (
            process.stdout + process.stderr
        )

    return statistics.median(seconds(run) for _ in range(3))


def main(folder, url):
    os.environ |= {"DATAFLOW_HOME": str(folder / "home"), "DATAFLOW_LEDGER_URL": url}
    write_system(folder)
    production.save_state(folder, production.fit(folder, end=START).run_id)
    job = Job.open("predict", folder)
    publisher = Publisher(job, job.registry.require_champion())
    for time in pd.date_range(START, END, freq="1min", inclusive="left"):
        publisher.publish(PredictRequest(time, time + pd.Timedelta("1s"), replay=True))
    alone = reconcile(folder)
    print(f"Alone in the ledger: {alone:.1f} s", flush=True)
    for days in range(100, 0, -1):
        with job.database.transaction() as connection:
            connection.execute(sa.text(COPY_A_DAY), {"n": days * 10_000, "days": days})
    with job.database.transaction() as connection:
        connection.execute(sa.text("ANALYZE"))
    among = reconcile(folder)
    print(f"After 100 days: {among:.1f} s, or {among / alone:.2f} times as long")


if __name__ == "__main__":
    postgres = Postgres()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch), postgres.new_database())
    finally:
        postgres.close()
