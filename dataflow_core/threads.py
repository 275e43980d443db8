"""Run array work, which releases the GIL, on several cores."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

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


@contextmanager
def single_threaded_libraries(blas: bool = True, openmp: bool = True) -> Iterator[None]:
    """Keep BLAS, and scikit-learn's OpenMP, from starting threads of their own.

    A fit then has the same bits on any number of cores. And on a busy machine, as when several
    folds run at once, no thread spins while it waits for another.
    """
    with ExitStack() as stack:
        if openmp:
            # This limit holds for the calling thread alone.
            stack.enter_context(_thread_pools().select(user_api="openmp").limit(limits=1))
        if blas:
            stack.enter_context(_one_blas_thread.hold())
        yield


@functools.cache
def _thread_pools() -> Any:
    # The controller finds only the libraries that are loaded.
    import sklearn  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """BLAS's limit holds for the whole process, so the last thread that needs it lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_thread_pools().select(user_api="blas").limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


_one_blas_thread = _BlasLimit()
