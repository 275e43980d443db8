"""A graph of tasks, in which work with the same key appears once, and how a task is performed."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from dataflow_core.engine.cache.node_cache import CacheLookup
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.hashing.fingerprint import fingerprint

# Where the task that is running notes what the cache did for it.
cache_lookups: ContextVar[list[CacheLookup]] = ContextVar("cache_lookups")


@dataclass(frozen=True)
class Task:
    """One call: `function(*arguments, *the values of the tasks that it needs)`.

    Attributes:
        label: The node's id, for a profile. It is empty for a task that only moves data.
        function: None for a collector: see `TaskGraph.add_collector`.
    """

    key: str
    label: str
    function: Callable[..., Any] | None
    arguments: tuple[Any, ...]
    needs: tuple[str, ...]


@dataclass(frozen=True)
class TaskEvent:
    """Where and when a task ran, and what the cache did for it. `began` is a Unix time."""

    label: str
    worker: str
    began: float
    seconds: float
    cache: Sequence[CacheLookup]


@dataclass(frozen=True)
class TaskResult:
    """A task's value or its error.

    Attributes:
        events: The event of this task and of each upstream task, by key. They travel with the
            result, because upstream results may stay on a worker. A failed task has none.
    """

    value: Any = None
    error: DataFlowError | None = None
    events: Mapping[str, TaskEvent] = field(default_factory=dict)

    def get(self) -> Any:
        """Return the value, or raise the error."""
        if self.error:
            raise self.error
        return self.value

    def cache_lookups(self) -> list[CacheLookup]:
        """Return what the cache did for this task and all before it."""
        return [lookup for event in self.events.values() for lookup in event.cache]


class TaskGraph:
    """Tasks by key, in an order in which they can run.

    Attributes:
        constants: Values that tasks need and that are sent to each worker only once.
        finished: The results of tasks that have run, and need not run again.
    """

    def __init__(self) -> None:
        self.tasks: dict[str, Task] = {}
        self.constants: dict[str, TaskResult] = {}
        self.finished: dict[str, TaskResult] = {}

    def constant(self, identity: object, value: Any) -> str:
        """Add a value unless one with an equal `identity` is there, and return its key."""
        key = fingerprint(["constant", identity])
        self.constants.setdefault(key, TaskResult(value))
        return key

    def add(
        self,
        label: str,
        identity: object,
        function: Callable[..., Any] | None,
        arguments: tuple[Any, ...],
        needs: Iterable[str],
    ) -> str:
        """Add a task unless an equal one is there, and return its key.

        `identity` stands for the arguments in that key, so it must differ wherever they matter.
        """
        needs = tuple(needs)
        key = fingerprint([function and function.__qualname__, identity, needs])
        self.tasks.setdefault(key, Task(key, label, function, arguments, needs))
        return key

    def add_collector(self, identity: object, needs: Iterable[str]) -> str:
        """Add a task whose value is the result of each need by key, and return its own key.

        It runs even if a need has failed, so the others' values are not lost.
        """
        return self.add("", identity, None, (), dict.fromkeys(needs))

    def work_for(self, keys: Iterable[str]) -> tuple[list[Task], dict[str, TaskResult]]:
        """Return the tasks that must run to give these keys, and the known values they need."""
        known, needed = self.constants | self.finished, set(keys)
        tasks = []
        for task in reversed(self.tasks.values()):
            if task.key in needed and task.key not in known:
                needed.update(task.needs)
                tasks.append(task)
        return tasks[::-1], {key: result for key, result in known.items() if key in needed}


def perform(task: Task, *inputs: TaskResult) -> TaskResult:
    """Run a task on the results of its needs.

    A failure is a result too, so that it stops only what depends on it.
    """
    events = {key: event for result in inputs for key, event in result.events.items()}
    if task.function is None:
        bare = [TaskResult(result.value, result.error) for result in inputs]
        return TaskResult(dict(zip(task.needs, bare, strict=True)), None, events)
    for result in inputs:
        if result.error:
            return TaskResult(error=result.error)
    lookups: list[CacheLookup] = []
    cache_lookups.set(lookups)
    began, clock = time.time(), time.perf_counter()
    try:
        value = task.function(*task.arguments, *(result.value for result in inputs))
    except DataFlowError as error:
        return TaskResult(error=error)
    worker = f"{os.getpid()}/{threading.get_ident()}"
    events[task.key] = TaskEvent(task.label, worker, began, time.perf_counter() - clock, lookups)
    return TaskResult(value, None, events)
