"""`dataflow` in a process of its own, forked from one that has paid for the imports."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["tests.preloading"])


class Forked:
    """With `killed_at`, it gets SIGKILL at that step: an SQL write, a commit or a file's write."""

    def __init__(self, *arguments, killed_at=None):
        self._folder = Path(tempfile.mkdtemp(dir=os.environ["TESTS_SCRATCH"]))
        given = list(map(str, arguments)), dict(os.environ), self._folder, killed_at
        self._process = _forks.Process(target=_run, args=given, daemon=True)
        # The server finds its modules from the folder in which it is started.
        with contextlib.chdir(Path(__file__).parents[1]):
            self._process.start()

    def signal(self, number):
        if self._process.is_alive():
            os.kill(self._process.pid, number)

    def finish(self):
        self._process.join(120)
        out, err = ((self._folder / name).read_text() for name in ("out", "err"))
        assert self._process.exitcode is not None, f"it has not ended: {err}"
        return SimpleNamespace(code=self._process.exitcode, out=out, err=err)


def run_forked(function, *arguments):
    """Call a function in another process, which has a hash seed of its own."""
    process = _forks.Process(target=function, args=arguments, daemon=True)
    with contextlib.chdir(Path(__file__).parents[1]):
        process.start()
    process.join(120)
    assert process.exitcode == 0


def _run(arguments, environment, folder, killed_at):
    from dataflow_core import cli

    os.environ.clear()
    os.environ.update(environment)
    for stream, name in ((sys.stdout, "out"), (sys.stderr, "err")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT), stream.fileno())
    if killed_at:
        _die_at(killed_at)
    cli.main(arguments)


def _die_at(last):
    import sqlalchemy as sa

    counter = itertools.count(1)

    def step(*_):
        if next(counter) == last:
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
