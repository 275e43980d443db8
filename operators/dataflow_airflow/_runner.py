"""The child process in which `dataflow demo` runs DAGs without a scheduler.

Each line of stdin is a request in JSON, and gets a line of JSON on stdout in reply. The other end
is `DagRunner`, in `dataflow_core.cli.stack.embedded_airflow`.
"""

from __future__ import annotations

import json
import os
import sys
from typing import Any, TextIO


def main() -> None:
    """Prepare Airflow's database, reply that it is ready, and serve requests until stdin ends."""
    # Airflow logs to stdout, so the replies keep the real one and all else goes to stderr.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    from airflow.dag_processing.dagbag import DagBag
    from airflow.utils import db

    db.upgradedb()
    bag = DagBag()
    _send_reply(replies, {"state": "ready"})
    for line in sys.stdin:
        request = json.loads(line)
        if request["dag"] in bag.dags:
            _send_reply(replies, _run_dag(bag.dags[request["dag"]], request["logical_date"]))
        else:
            _send_reply(replies, {"state": "failed", "error": f"No such DAG. {bag.import_errors}"})


def _run_dag(dag: Any, logical_date: str) -> dict[str, Any]:
    """Run a DAG once, and return its state, each task's return value, and any errors."""
    import pendulum

    errors: list[str] = []
    for task in dag.tasks:
        # Nobody is here to wait minutes for a retry.
        task.retries = 0
        task.on_failure_callback = [lambda context: errors.append(str(context.get("exception")))]
    run = dag.test(logical_date=pendulum.parse(logical_date))
    returned = {task.task_id: task.xcom_pull(task.task_id) for task in run.get_task_instances()}
    return {"state": str(run.state), "returned": returned, "error": " ".join(errors)}


def _send_reply(replies: TextIO, content: dict[str, Any]) -> None:
    print(json.dumps(content), file=replies, flush=True)


if __name__ == "__main__":
    main()
