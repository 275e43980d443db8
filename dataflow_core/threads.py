"""Spreading array work, which releases the GIL, over the cores."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

_MOST_THREADS = 8


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_in_threads(work: Callable[[int], None], items: Sequence[int]) -> None:
    """Each thread takes a run of neighbours. Inside one of our own workers it starts none."""
    is_nested = threading.current_thread().name.startswith("dataflow")
    count = 1 if is_nested else min(core_count(), len(items), _MOST_THREADS)
    failed = threading.Event()

    def run(number: int) -> None:
        for item in items[len(items) * number // count : len(items) * (number + 1) // count]:
            if not failed.is_set():
                work(item)

    if count <= 1:
        for item in items:
            work(item)
        return
    with ThreadPoolExecutor(count - 1, "dataflow") as pool:
        others = [pool.submit(run, number) for number in range(1, count)]
        try:
            run(0)
            for other in others:
                other.result()
        finally:
            failed.set()
