"""The jobs' log: loggers whose lines are safe to show, and the lines that open and close a job.

At INFO a job says in a few sentences what it read, decided and wrote. Details go to DEBUG.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dataflow_core.errors import describe_error
from dataflow_core.production.scheduled import NothingDueError
from dataflow_core.production.workspace import Workspace, active_workspace
from dataflow_core.redaction import redact

# Without a handler, Python itself would print the library's warnings.
logging.getLogger("dataflow_core").addHandler(logging.NullHandler())


def get_logger(name: str) -> logging.Logger:
    """Return `logging.getLogger(name)`, with each message passed through `sanitize_line`.

    It is done on the logger, so that it holds for every handler, Airflow's too.
    """
    logger = logging.getLogger(name)
    logger.addFilter(_sanitize_record)
    return logger


def sanitize_line(text: str) -> str:
    r"""Return text without secrets, and with line breaks and terminal codes escaped.

    >>> print(sanitize_line("postgresql://me:pw@db is down\nFinished \x1b[2J"))
    postgresql://me:***@db is down\nFinished \x1b[2J
    """
    workspace = active_workspace()
    text = workspace.redact(text) if workspace else redact(text)
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _sanitize_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = sanitize_line(record.getMessage()), ()
    return True


_log = get_logger(__name__)


@contextmanager
def logged_job(workspace: Workspace, kind: str, subject: str, origin: str = "") -> Iterator[None]:
    """Run a job with its workspace active, and log its start, its end and how long it took.

    A failure is logged at INFO like any other end, since the caller gets the error itself.

    Args:
        subject: The name of the system or dataset.
        origin: A phrase that says what the job was started from.
    """
    title, started = f"{kind} for {subject!r}", time.monotonic()
    with workspace.activated():
        _log.info("Started %s.", f"{title} {origin}".rstrip())
        try:
            yield
        except NothingDueError as reason:
            _log.info("Skipped %s after %.2f s: %s", title, time.monotonic() - started, reason)
            raise
        except BaseException as error:
            seconds = time.monotonic() - started
            _log.info("The job %s failed after %.2f s: %s", title, seconds, describe_error(error))
            raise
        _log.info("Finished %s in %.2f s.", title, time.monotonic() - started)
