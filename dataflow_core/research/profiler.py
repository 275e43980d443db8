"""Measure where a run's time and memory go, and what more workers could give."""

from __future__ import annotations

import os
import time
import tracemalloc
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.parallel.executors import Executor
from dataflow_core.engine.parallel.run import TaskJob, run_jobs
from dataflow_core.engine.parallel.task_builder import TaskGraphBuilder
from dataflow_core.engine.parallel.task_graph import Task, TaskEvent, TaskGraph, perform
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tiles import Tile, as_tile
from dataflow_core.graph.node import Step
from dataflow_core.storage import Location
from dataflow_core.timeline.moments import Duration, Moment


@dataclass(frozen=True)
class Profile:
    """The result of `profile`.

    Attributes:
        nodes: Each node's seconds, share of the time, and the most megabytes that a call took.
        critical_path: The chain of nodes that no number of workers can shorten.
        width: The most nodes of which none depends on another.
        best_speedup: What `workers` could give at most. `speedup` is what they gave.
    """

    nodes: pd.DataFrame
    critical_path: list[str]
    critical_seconds: float
    width: int
    workers: int
    serial_seconds: float
    best_speedup: float
    speedup: float
    _events: Sequence[TaskEvent] = field(repr=False)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write an HTML page with these figures and a Gantt chart."""
        from dataflow_core.research.reports.pages import render_profile

        Location(os.fspath(path)).write(render_profile(vars(self), self._events).encode())


def profile(
    dag: Dag,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    tile: Tile | int | Duration | None = None,
    executor: str | None = None,
    workers: int | None = None,
) -> Profile:
    """Run a graph for its memory, then on one worker, then on all. Sinks are off.

    A graph that is not fitted is fitted on the same interval, and that counts too.
    """
    graph = graph_of(dag)
    plan = Plan.open(graph, graph.final_streams())
    chosen, serial = Executor.named(executor, workers), Executor("threads", 1)
    tasks, last = _plan_tasks(plan, plan.interval(start, end), as_tile(tile), serial)

    def run_timed(executor: Executor) -> tuple[float, Mapping[str, TaskEvent]]:
        began = time.perf_counter()
        ((_, collected),) = executor.run(tasks, [last], _no_progress)
        for result in collected.get().values():
            result.get()
        return time.perf_counter() - began, collected.events

    # Once unmeasured, so that its workers are up and have their imports and kernels.
    run_timed(chosen)
    megabytes = _peak_megabytes(tasks, last)
    serial_seconds, events = run_timed(serial)
    parallel_seconds, parallel_events = run_timed(chosen)
    seconds = pd.Series([e.seconds for e in events.values()], [e.label for e in events.values()])
    total = float(seconds.sum())
    by_node = seconds.drop("").groupby(level=0).sum().sort_values(ascending=False)
    table = pd.DataFrame({"seconds": by_node, "share": by_node / total})
    critical_seconds, critical_path = _critical_path(tasks.work_for([last])[0], events)
    count = chosen.workers
    if ":" in chosen.kind:
        count = len({event.worker for event in parallel_events.values()})
    return Profile(
        nodes=table.assign(megabytes=pd.Series(megabytes)).rename_axis("node"),
        critical_path=critical_path,
        critical_seconds=critical_seconds,
        width=_width(plan.steps),
        workers=count,
        serial_seconds=serial_seconds,
        best_speedup=min(count, total / critical_seconds),
        speedup=serial_seconds / parallel_seconds,
        _events=list(parallel_events.values()),
    )


def _plan_tasks(
    plan: Plan, interval: tuple[int | None, int | None], tile: Tile, executor: Executor
) -> tuple[TaskGraph, str]:
    """Run the graph once, and return its tasks and the key of one that needs them all.

    Only after that run are the tasks final, since a fit may change a window.
    """
    tasks = TaskGraph()
    builder = TaskGraphBuilder(tasks, plan, tile, None)
    wanted = {name: plan.wanted(name, *interval) for name in plan.outputs}

    def add_tasks() -> Iterable[str]:
        fits = builder.add_fits(plan, *interval) if plan.unfitted else None
        return builder.add_run(plan, wanted, fits).values()

    ((_, result),) = run_jobs(executor, [TaskJob(builder, add_tasks)], _no_progress)
    keys = result.get()
    tasks.finished.clear()
    return tasks, tasks.add_collector("profile", keys)


def _no_progress(done: int, total: int) -> None:
    pass


def _peak_megabytes(tasks: TaskGraph, last: str) -> dict[str, float]:
    """Run the tasks one by one, and return the most memory that a task of each node took."""
    order, values = tasks.work_for([last])
    peaks: dict[str, float] = {}
    last_reader = {key: task for task in order for key in task.needs}
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        for task in order:
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            values[task.key] = perform(task, *(values[key] for key in task.needs))
            used = (tracemalloc.get_traced_memory()[1] - before) / 1e6
            peaks[task.label] = max(peaks.get(task.label, 0), used)
            for key in {key for key in task.needs if last_reader[key] is task}:
                del values[key]
    finally:
        if not was_tracing:
            tracemalloc.stop()
    return peaks


def _critical_path(
    tasks: Sequence[Task], events: Mapping[str, TaskEvent]
) -> tuple[float, list[str]]:
    """Return the seconds and the nodes of the slowest chain of tasks."""
    slowest: dict[str, tuple[float, list[str]]] = {}
    for task in tasks:
        before = (slowest[key] for key in task.needs if key in slowest)
        seconds, path = max(before, default=(0.0, []))
        if task.key in events:
            seconds += events[task.key].seconds
        slowest[task.key] = seconds, [*path, task.label] if task.label else path
    return slowest[tasks[-1].key]


def _width(steps: Sequence[Step]) -> int:
    """Return the most nodes of which none depends on another.

    By Dilworth's theorem, that is their number less a largest matching of ancestors to descendants.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    place = {name: at for at, step in enumerate(steps) for name in step.streams}
    below = np.zeros((len(steps), len(steps)), bool)
    for at, step in enumerate(steps):
        for name in step.inputs:
            below[at] |= below[place[name]]
            below[at, place[name]] = True
    return int((maximum_bipartite_matching(csr_array(below)) < 0).sum())
