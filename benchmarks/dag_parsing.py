"""Time the parsing of a DAG file with 50 systems, not counting Airflow's own import."""

import json
import os
import runpy
import statistics
import sys
import tempfile
from pathlib import Path

from measuring import in_new_process, seconds


def run(folder):
    def import_airflow():
        from airflow.sdk import DAG, BaseOperator  # noqa: F401

    airflow, made = seconds(import_airflow), {}
    ours = seconds(lambda: made.update(runpy.run_path(f"{folder}/dags.py")))
    assert len(made["dags"]) == 200
    print(json.dumps([airflow, ours]))


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["AIRFLOW_HOME"] = folder
        for number in range(50):
            Path(folder, str(number)).mkdir()
            text = f"name: system-{number}\nbuilder: pipeline.py:build\n"
            Path(folder, str(number), "system.yaml").write_text(text)
        text = "from dataflow_airflow import create_dags\ndags = create_dags('*/system.yaml')\n"
        Path(folder, "dags.py").write_text(text)
        runs = [in_new_process(__file__, folder) for _ in range(5)]
    airflow, ours = map(statistics.median, zip(*runs, strict=True))
    print(f"Airflow's import: {airflow:.2f} s. 50 systems, 200 DAGs: {ours:.2f} s more.")


if __name__ == "__main__":
    run(sys.argv[1]) if sys.argv[1:] else main()
