"""Run a task graph on threads, on processes or on a Dask cluster."""

from __future__ import annotations

import contextvars
import functools
import heapq
import pickle
import tempfile
import threading
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dataflow_core.engine.batch.turns import new_turns
from dataflow_core.engine.parallel.task_graph import Task, TaskGraph, TaskResult, perform
from dataflow_core.engine.serialization.code_transfer import pickle_value, user_code_by_value
from dataflow_core.errors import DataFlowError, ServiceError, require_whole_number
from dataflow_core.threads import core_count

Results = Iterator[tuple[str, TaskResult]]
Advance = Callable[[int, int], None]
# How far idle workers may run ahead of the oldest task that is not done, which bounds memory.
_AHEAD_PER_WORKER = 32
# A Dask worker's threads share its nodes.
_dask_worker_lock = threading.RLock()


@dataclass(frozen=True)
class Executor:
    """Where tasks run. `kind` is "threads", "processes", or the address of a Dask scheduler."""

    kind: str
    workers: int

    @classmethod
    def named(cls, kind: str | None, workers: int | None) -> Executor:
        """Check a user's `executor=` and `workers=`. The default is a thread for each core."""
        if kind not in (None, "threads", "processes") and not (
            isinstance(kind, str) and ":" in kind
        ):
            raise DataFlowError(
                f"executor is {kind!r}. Use 'threads', 'processes', or a Dask scheduler's address "
                "such as 'tcp://10.0.0.5:8786'."
            )
        return cls(
            kind or "threads",
            core_count() if workers is None else require_whole_number(workers, "workers"),
        )

    def run(self, tasks: TaskGraph, wanted: Collection[str], advance: Advance) -> Results:
        """Run what the wanted tasks need, and yield each one's key and result as it is done."""
        runner = {"threads": _on_threads, "processes": _on_processes}.get(self.kind, _on_dask)
        return runner(self, *tasks.work_for(wanted), set(wanted), advance)


def _schedule(
    tasks: Sequence[Task],
    values: dict[str, Any],
    wanted: set[str],
    workers: int,
    submit: Callable[[Task, list[Any]], Future[Any]],
    advance: Advance,
) -> Iterator[tuple[str, Any]]:
    """Submit each task once its needs are in `values`, and yield the wanted results.

    Earlier tasks go first, and a result is dropped once its last reader has it.
    """
    readers = Counter(key for task in tasks for key in task.needs)
    missing_needs = [{key for key in task.needs if key not in values} for task in tasks]
    dependents = defaultdict(list)
    for number, keys in enumerate(missing_needs):
        for key in keys:
            dependents[key].append(number)
    ready = [number for number, keys in enumerate(missing_needs) if not keys]
    running: dict[Future[Any], int] = {}
    finished = 0
    while ready or running:
        while ready and len(running) < workers:
            if running and ready[0] > min(running.values()) + _AHEAD_PER_WORKER * workers:
                break
            task = tasks[number := heapq.heappop(ready)]
            running[submit(task, [values[key] for key in task.needs])] = number
            readers.subtract(task.needs)
            for key in {key for key in task.needs if not readers[key]}:
                del values[key]
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            key = tasks[running.pop(future)].key
            if readers[key]:
                values[key] = future.result()
            for number in dependents.pop(key, ()):
                missing_needs[number].discard(key)
                if not missing_needs[number]:
                    heapq.heappush(ready, number)
            advance(finished := finished + 1, len(tasks))
            if key in wanted:
                yield key, future.result()


def _on_threads(
    executor: Executor,
    tasks: Sequence[Task],
    known: Mapping[str, TaskResult],
    wanted: set[str],
    advance: Advance,
) -> Results:
    # The caller gets the lock too, since it may call a node while it has a result.
    with new_turns(), ThreadPoolExecutor(executor.workers, "dataflow") as pool:

        def submit(task: Task, inputs: list[TaskResult]) -> Future[TaskResult]:
            return pool.submit(contextvars.copy_context().run, perform, task, *inputs)

        yield from _schedule(tasks, dict(known), wanted, executor.workers, submit, advance)


def _on_processes(
    executor: Executor,
    tasks: Sequence[Task],
    known: Mapping[str, TaskResult],
    wanted: set[str],
    advance: Advance,
) -> Results:
    from joblib.externals.loky import get_reusable_executor

    # By default a worker that waits ten seconds for another's task leaves, with a warning.
    pool = get_reusable_executor(executor.workers, timeout=300)
    with tempfile.TemporaryDirectory(prefix="dataflow-") as folder, user_code_by_value():
        values: dict[str, Any] = {key: Path(folder, key) for key in known}
        for key, result in known.items():
            values[key].write_bytes(pickle_value(result))

        def submit(task: Task, inputs: list[bytes | Path]) -> Future[bytes]:
            return pool.submit(_perform_pickled, pickle_value(task), inputs)  # type: ignore[no-any-return]

        try:
            for key, result in _schedule(tasks, values, wanted, executor.workers, submit, advance):
                yield key, pickle.loads(result)
        except BrokenExecutor as error:
            raise ServiceError(
                "A worker process died, perhaps for lack of memory. Use fewer workers or smaller "
                "tiles, and run it again."
            ) from error


def _perform_pickled(task: bytes, inputs: list[bytes | Path]) -> bytes:
    given = [
        _load_constant(item) if isinstance(item, Path) else pickle.loads(item) for item in inputs
    ]
    return pickle_value(perform(pickle.loads(task), *given))


@functools.lru_cache(maxsize=64)
def _load_constant(path: Path) -> Any:
    """Load a value that many tasks need, once in each worker process."""
    return pickle.loads(path.read_bytes())


def _on_dask(
    executor: Executor,
    tasks: Sequence[Task],
    known: Mapping[str, TaskResult],
    wanted: set[str],
    advance: Advance,
) -> Results:
    try:
        import distributed
    except ImportError:
        raise DataFlowError("A cluster needs Dask. Install the extra [dask].") from None
    dask: Any = distributed
    try:
        client = dask.Client(executor.kind, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise ServiceError(f"No Dask scheduler answers at {executor.kind}: {error}") from None
    with client, user_code_by_value():
        # Keys of this run alone, since a file behind a task may have changed since the last.
        run = uuid.uuid4().hex[:8]
        # Constants are tasks too: scattered data would be lost with the worker that held it.
        futures = {
            key: client.submit(pickle.loads, pickle_value(result), key=f"constant-{run}{key}")
            for key, result in known.items()
        }
        for number, task in enumerate(tasks):
            inputs = [futures[key] for key in task.needs]
            name = f"{task.label}-{run}{task.key}"
            futures[task.key] = client.submit(
                _perform_remote, pickle_value(task), *inputs, key=name, priority=-number
            )
        keys = {futures[key]: key for key in wanted}
        futures.clear()
        inputs = []
        for finished, future in enumerate(dask.as_completed(list(keys), loop=client.loop), 1):
            try:
                result = future.result()
            except dask.KilledWorker as error:
                result = TaskResult(
                    error=ServiceError(f"Its task kept killing Dask's workers: {error}")
                )
            advance(finished, len(wanted))
            yield keys.pop(future), result


def _perform_remote(task: bytes, *inputs: TaskResult) -> TaskResult:
    with new_turns(_dask_worker_lock):
        return perform(pickle.loads(task), *inputs)
