"""The child processes of servers that are started together and stopped together."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from dataflow_core.errors import DataFlowError

_SECONDS_TO_STOP = 15


class Processes:
    """A set of named child processes, all of which are stopped when the `with` block ends.

    Each logs to NAME.log in the folder `logs`. Each has a process group of its own, so that its
    workers are stopped with it.
    """

    def __init__(self, logs: Path) -> None:
        self._logs = logs
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Ask every process to stop, and kill what is left after a grace period."""
        deadline = time.monotonic() + _SECONDS_TO_STOP
        for signal_number in (signal.SIGTERM, signal.SIGKILL):
            for process in self._running.values():
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal_number)
            for process in self._running.values():
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(deadline - time.monotonic(), 0.5))

    def start(self, name: str, command: Sequence[str], environment: Mapping[str, str]) -> None:
        """Start a server in the background."""
        with (self._logs / f"{name}.log").open("w") as log:
            self._running[name] = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                cwd=self._logs,
                start_new_session=True,
            )

    def run(self, name: str, command: Sequence[str], environment: Mapping[str, str]) -> None:
        """Run a command to its end, and raise if it fails."""
        self.start(name, command, environment)
        if self._running[name].wait():
            raise DataFlowError(f"{name} failed. See {self._logs / name}.log.")
        del self._running[name]

    def wait_for(self, what: str, condition: Callable[[], object], seconds: float = 300) -> None:
        """Poll until `condition` is true. Raise if a server stops, or after `seconds`.

        `what` names the awaited thing in the error.
        """
        deadline = time.monotonic() + seconds
        while not condition():
            for name, process in self._running.items():
                if process.poll() is not None:
                    raise DataFlowError(f"{name} has stopped. See {self._logs / name}.log.")
            if time.monotonic() > deadline:
                raise DataFlowError(f"Gave up waiting for {what}. See the logs in {self._logs}.")
            time.sleep(0.5)


def is_listening(port: int) -> bool:
    """Return whether something accepts connections on this port of 127.0.0.1."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
