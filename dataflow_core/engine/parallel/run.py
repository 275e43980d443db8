"""Run jobs on an executor, and plan a job again if one of its fits changes how a node must be run.

A node may set its window, `per_entity` or `per_field` in `fit`, so the tasks below it cannot be
planned for sure until it is fitted. Few nodes do. So everything is planned at once, with the nodes
as they are, which lets jobs share their work and finish one by one. A task that finds its node
changed does not run, and its job is planned again from the fitted nodes. The nodes above it may by
then have run once in vain.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dataflow_core.engine.cache.node_cache import CacheLookup
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.parallel.executors import Executor
from dataflow_core.engine.parallel.task_builder import TaskGraphBuilder
from dataflow_core.engine.parallel.task_graph import TaskGraph, TaskResult
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import PlanningTraits
from dataflow_core.engine.progress import progress_bar
from dataflow_core.engine.tiles import Tile
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class TaskJob:
    """Work whose results are wanted together, such as one config's backtest.

    Attributes:
        add_tasks: Plans the work with the builder, and returns the keys whose values it wants.
            It is called again if a fit outdates the plan.
    """

    builder: TaskGraphBuilder
    add_tasks: Callable[[], Iterable[str]]


def run_jobs(
    executor: Executor, jobs: Sequence[TaskJob], advance: Callable[[int, int], None]
) -> Iterator[tuple[TaskJob, TaskResult]]:
    """Run jobs that share one task graph, and yield each as it is done.

    A job's result holds the first error, or else the values that it wants, by key.
    """
    while jobs:
        tasks, waiting = jobs[0].builder.tasks, {}
        for number, job in enumerate(jobs):
            job.builder.assumed.clear()
            try:
                wanted = list(job.add_tasks())
            except DataFlowError as error:
                yield job, TaskResult(error=error)
            else:
                waiting[tasks.add_collector(number, [*job.builder.assumed, *wanted])] = job
        jobs = []
        for key, collected in executor.run(tasks, list(waiting), advance):
            job = waiting.pop(key)
            if collected.error:
                yield job, collected
            elif _is_outdated(job, collected.value):
                _log.debug("A fit changed how its node must be run, so its job is planned again.")
                jobs = [*jobs, job]
                for need, result in collected.value.items():
                    if not result.error:
                        tasks.finished[need] = TaskResult(result.value, None, collected.events)
            else:
                results: Mapping[str, TaskResult] = collected.value
                failure = next((result.error for result in results.values() if result.error), None)
                values = {need: result.value for need, result in results.items()}
                yield job, TaskResult(values, failure, collected.events)


def _is_outdated(job: TaskJob, results: Mapping[str, TaskResult]) -> bool:
    """Return whether a fit left its node otherwise than the tasks below it were planned for."""
    return any(
        PlanningTraits.of(results[key].value.node) != traits
        for key, traits in job.builder.assumed.items()
        if not results[key].error
    )


def run_parallel(
    plan: Plan,
    interval: tuple[int | None, int | None],
    tile: Tile,
    executor: Executor,
    store: CacheStore | None,
    progress: bool | None,
) -> tuple[dict[str, Block], list[CacheLookup]]:
    """Run a fitted plan on an executor.

    Returns the outputs that are not sinks, as `run_batch` does, and what the cache did.
    """
    plan.require_fitted()
    builder = TaskGraphBuilder(TaskGraph(), plan, tile, store)
    keys = builder.add_run(plan, {name: plan.wanted(name, *interval) for name in plan.outputs})
    with progress_bar("Tasks", progress) as advance:
        ((_, result),) = run_jobs(executor, [TaskJob(builder, keys.values)], advance)
    values: Mapping[str, Any] = result.get()
    streams = [name for name in keys if not plan.graph.producers[name].is_sink]
    return {name: values[keys[name]] for name in streams}, result.cache_lookups()
