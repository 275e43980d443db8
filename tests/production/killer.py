"""Runs a `dataflow` command again and again, killing it one step later each time.

A step is an SQL statement, a commit or the opening of a file to write. Each try is a fork, so
that the imports are paid once. It prints how many tries were killed.
"""

import itertools
import os
import signal
import sys

import sqlalchemy as sa


def attempt(arguments, steps):
    counter = itertools.count(1)

    def step(*_):
        if next(counter) == steps:
            os.kill(os.getpid(), signal.SIGKILL)

    def on_statement(connection, cursor, statement, *_):
        if not statement.lstrip().upper().startswith(("SELECT", "PRAGMA", "SHOW")):
            step()

    def on_event(name, details):
        if name == "os.rename" or (name == "open" and "w" in str(details[1])):
            step()

    sa.event.listen(sa.Engine, "after_cursor_execute", on_statement)
    sa.event.listen(sa.Engine, "commit", step)
    sys.addaudithook(on_event)
    try:
        cli.main(arguments)
    except SystemExit as ended:
        os._exit(ended.code)


if __name__ == "__main__":
    import matplotlib.figure  # noqa: F401
    import mlflow.pyfunc
    import mlflow.store.model_registry.sqlalchemy_store
    import mlflow.store.tracking.sqlalchemy_store  # noqa: F401
    import skops.io  # noqa: F401

    from dataflow_core import cli
    from dataflow_core.kernels import linear, machine  # noqa: F401
    from dataflow_core.production import fitting, predicting, reconciling  # noqa: F401

    stride = int(sys.argv[1])
    for killed in itertools.count():
        if not (child := os.fork()):
            os.dup2(2, 1)
            attempt(sys.argv[2:], 1 + killed * stride)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if code != -signal.SIGKILL:
            print(killed)
            sys.exit(code)
