"""Where a run's time and memory go, and what more workers could give."""

from __future__ import annotations

import os
import time
import tracemalloc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.parallel import worker_tasks
from dataflow_core.engine.parallel.executors import Executor
from dataflow_core.engine.parallel.task_builder import TaskGraphBuilder
from dataflow_core.engine.parallel.task_graph import Task, TaskEvent, TaskGraph, TaskResult, perform
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tiles import Tile, as_tile
from dataflow_core.graph.node import Step
from dataflow_core.storage import Location
from dataflow_core.timeline.moments import Duration, Moment


@dataclass(frozen=True)
class Profile:
    """What `profile` returns.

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
        from dataflow_core.research.pages import profile_page

        Location(os.fspath(path)).write(profile_page(self).encode())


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
    plan = Plan.open(graph_of(dag), graph_of(dag).final_streams())
    tasks, chosen = TaskGraph(), Executor.named(executor, workers)
    spreader, interval = (
        TaskGraphBuilder(tasks, plan, as_tile(tile), None),
        plan.interval(start, end),
    )
    if plan.unfitted:
        spreader.fit(plan, *interval)
    keys = spreader.streams(plan, {name: plan.wanted(name, *interval) for name in plan.outputs})
    last = tasks.add("", None, worker_tasks.gather, (), keys.values())

    def timed(executor: Executor) -> tuple[float, Mapping[str, TaskEvent]]:
        began = time.perf_counter()
        ((_, done),) = executor.run(tasks, [last], lambda *_: None)
        done.get()
        return time.perf_counter() - began, done.events

    # Once unmeasured, so that imports, kernels and workers are in place.
    timed(Executor("threads", 1))
    timed(chosen)
    megabytes = _peaks(tasks, last)
    (alone, events), (together, parallel) = timed(Executor("threads", 1)), timed(chosen)
    seconds = pd.Series([e.seconds for e in events.values()], [e.label for e in events.values()])
    total = float(seconds.sum())
    by_node = seconds.drop("").groupby(level=0).sum().sort_values(ascending=False)
    table = pd.DataFrame({"seconds": by_node, "share": by_node / total})
    table = table.assign(megabytes=pd.Series(megabytes)).rename_axis("node")
    longest, path = _critical(tasks.behind([last]), events)
    count = (
        len({event.worker for event in parallel.values()}) if ":" in chosen.kind else chosen.workers
    )
    best = min(count, total / longest)
    shown = list(parallel.values())
    return Profile(
        table, path, longest, _width(plan.steps), count, alone, best, alone / together, shown
    )


def _peaks(tasks: TaskGraph, last: str) -> dict[str, float]:
    values = {key: TaskResult(value) for key, value in tasks.constants.items()}
    order, peaks = tasks.behind([last]), {"": 0.0}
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


def _critical(tasks: Sequence[Task], events: Mapping[str, TaskEvent]) -> tuple[float, list[str]]:
    best: dict[str, tuple[float, list[str]]] = {}
    for task in tasks:
        seconds, path = max((best[key] for key in task.needs if key in best), default=(0.0, []))
        best[task.key] = seconds + events[task.key].seconds, path + [task.label] * bool(task.label)
    return best[tasks[-1].key]


def _width(steps: Sequence[Step]) -> int:
    """By Dilworth's theorem: the nodes, less a largest matching of ancestors to descendants."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    place = {name: at for at, step in enumerate(steps) for name in step.streams}
    below = np.zeros((len(steps), len(steps)), bool)
    for at, step in enumerate(steps):
        for name in step.inputs:
            below[at] |= below[place[name]]
            below[at, place[name]] = True
    return int((maximum_bipartite_matching(csr_array(below)) < 0).sum())
