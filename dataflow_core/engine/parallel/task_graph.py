"""A graph of tasks, in which work with the same key appears once."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.hashing.fingerprint import fingerprint

# Where the task that is running notes what the cache did for it.
cache_outcomes: ContextVar[list[tuple[str, str]]] = ContextVar("cache_outcomes")


@dataclass(frozen=True)
class Task:
    """It gives `function(*arguments, *values of needs)`."""

    key: str
    label: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    needs: tuple[str, ...]


@dataclass(frozen=True)
class TaskEvent:
    label: str
    worker: str
    began: float
    seconds: float
    cache: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class TaskResult:
    """`events` are those of the task and all above it, whose own results may stay on a worker."""

    value: Any = None
    error: DataFlowError | None = None
    events: Mapping[str, TaskEvent] = field(default_factory=dict)

    def cache_outcomes(self) -> list[tuple[str, str]]:
        return [outcome for event in self.events.values() for outcome in event.cache]

    def get(self) -> Any:
        if self.error:
            raise self.error
        return self.value


class TaskGraph:
    """In an order in which they can run. A constant is sent to a worker only once."""

    def __init__(self) -> None:
        self.tasks: dict[str, Task] = {}
        self.constants: dict[str, Any] = {}

    def constant(self, identity: object, value: Any) -> str:
        key = fingerprint(["constant", identity])
        self.constants.setdefault(key, value)
        return key

    def add(
        self,
        label: str,
        identity: object,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        needs: Iterable[str],
    ) -> str:
        """`identity` stands for the arguments."""
        needs = tuple(needs)
        key = fingerprint([function.__qualname__, identity, needs])
        self.tasks.setdefault(key, Task(key, label, function, arguments, needs))
        return key

    def behind(self, keys: Iterable[str]) -> list[Task]:
        needed = set(keys)
        for task in reversed(self.tasks.values()):
            if task.key in needed:
                needed.update(task.needs)
        return [task for task in self.tasks.values() if task.key in needed]


def perform(task: Task, *inputs: TaskResult) -> TaskResult:
    """A failure is a result too, so that it stops only what depends on it."""
    for done in inputs:
        if done.error:
            return TaskResult(error=done.error)
    outcomes: list[tuple[str, str]] = []
    cache_outcomes.set(outcomes)
    began, clock = time.time(), time.perf_counter()
    try:
        value = task.function(*task.arguments, *(done.value for done in inputs))
    except DataFlowError as error:
        return TaskResult(error=error)
    worker = f"{os.getpid()}/{threading.get_ident()}"
    events = {key: event for done in inputs for key, event in done.events.items()}
    events[task.key] = TaskEvent(task.label, worker, began, time.perf_counter() - clock, outcomes)
    return TaskResult(value, None, events)
