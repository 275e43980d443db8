"""Run array work, which releases the GIL, on several cores."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

_MAX_THREADS = 8


def core_count() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_in_threads(work: Callable[[int], None], items: Sequence[int]) -> None:
    """Call `work` on each item, giving each thread a run of neighbouring items.

    The calling thread takes the first run. Called from one of DataFlow's own worker threads, it
    starts no more threads.
    """
    is_nested = threading.current_thread().name.startswith("dataflow")
    thread_count = 1 if is_nested else min(core_count(), len(items), _MAX_THREADS)
    stopped = threading.Event()

    def run_share(number: int) -> None:
        start, stop = len(items) * number // thread_count, len(items) * (number + 1) // thread_count
        for item in items[start:stop]:
            if not stopped.is_set():
                work(item)

    if thread_count <= 1:
        for item in items:
            work(item)
        return
    with ThreadPoolExecutor(thread_count - 1, "dataflow") as pool:
        others = [pool.submit(run_share, number) for number in range(1, thread_count)]
        try:
            run_share(0)
            for other in others:
                other.result()
        finally:
            # After an error or an interrupt here, the other threads skip their remaining items.
            stopped.set()
