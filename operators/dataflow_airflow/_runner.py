"""Runs DAGs without a scheduler: an order as JSON on each line of stdin, an answer on stdout."""

from __future__ import annotations

import json
import os
import sys
from typing import Any, TextIO


def main() -> None:
    # Airflow logs to stdout, so the answers keep the real one and all else goes to stderr.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    from airflow.dag_processing.dagbag import DagBag
    from airflow.utils import db

    db.upgradedb()
    bag = DagBag()
    _answer(answers, {"state": "ready"})
    for line in sys.stdin:
        order = json.loads(line)
        if order["dag"] in bag.dags:
            _answer(answers, _run(bag.dags[order["dag"]], order["logical_date"]))
        else:
            _answer(answers, {"state": "failed", "error": f"No such DAG. {bag.import_errors}"})


def _run(dag: Any, logical_date: str) -> dict[str, Any]:
    import pendulum

    errors: list[str] = []
    for task in dag.tasks:
        # Nobody is here to wait minutes for a retry.
        task.retries = 0
        task.on_failure_callback = [lambda context: errors.append(str(context.get("exception")))]
    run = dag.test(logical_date=pendulum.parse(logical_date))
    returned = {task.task_id: task.xcom_pull(task.task_id) for task in run.get_task_instances()}
    return {"state": str(run.state), "returned": returned, "error": " ".join(errors)}


def _answer(answers: TextIO, content: dict[str, Any]) -> None:
    print(json.dumps(content), file=answers, flush=True)


if __name__ == "__main__":
    main()
