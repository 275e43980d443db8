"""A progress bar that shows itself only on a terminal or in a notebook, and only for long work."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_BEFORE_SHOWING = 2.0


@contextmanager
def progress_bar(
    description: str, shown: bool | None = None
) -> Iterator[Callable[[int, int], None]]:
    """Yield a function to call with the amount done and the total, which draws a bar on stderr.

    Args:
        shown: Whether to draw it. By default it appears on a terminal or in a notebook, if the
            work is still unfinished after two seconds.
    """
    is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    began = time.monotonic()
    bar: Any = None

    def advance(completed: int, total: int) -> None:
        nonlocal bar
        is_long = completed < total and time.monotonic() - began > _SECONDS_BEFORE_SHOWING
        should_show = (is_interactive and is_long) if shown is None else shown
        if bar is None and should_show:
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), redirect_stdout=False)
            bar.add_task(description)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=completed, total=total)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
