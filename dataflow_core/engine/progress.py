"""A progress bar that shows itself only on a terminal or in a notebook, and only for long work."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(what: str, shown: bool | None = None) -> Iterator[Callable[[int, int], None]]:
    """Yields a function to call with the amount done and the total."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    began = time.monotonic()
    bar: Any = None

    def advance(done: int, total: int) -> None:
        nonlocal bar
        is_long = watched and done < total and time.monotonic() - began > _QUIET_SECONDS
        if bar is None and (is_long if shown is None else shown):
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), redirect_stdout=False)
            bar.add_task(what)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done, total=total)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
