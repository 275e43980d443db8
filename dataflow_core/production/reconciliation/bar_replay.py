"""Computes one published bar again from its captures, and compares each node with research."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.single_bar import decide_bar, open_replay_plan
from dataflow_core.engine.dag import graph_of
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.alignment import labels_of
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.forecast_steps import blank_absent_steps
from dataflow_core.graph.forecasts import field_forecasts
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import predictions
from dataflow_core.production.prediction.edges import load_as_published
from dataflow_core.production.reconciliation.replays import load_past_runs
from dataflow_core.production.registry.client import Version
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Moment, format_moment, moment_ns
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.system import run_definition_in_batch
from dataflow_core.verify.compare import CLOSE, compare

# Research gets this many bars on either side, so that a node which reaches for them shows it.
_MARGIN_BARS = 200


@dataclass(frozen=True)
class DifferingCell:
    """A cell in which the replay and research differ, with the `repr` of both values."""

    time: str
    entity: str | None
    field: str
    production: str
    research: str


@dataclass(frozen=True)
class ReplayedNode:
    """One node of the replay against research.

    Attributes:
        differing: How many of its cells differ. None if research has no result for the node.
        example: The last of those cells.
    """

    node: str
    differing: int | None
    example: DifferingCell | None


@dataclass(frozen=True)
class ReplayedBar:
    """A replayed bar, with the fields that `dataflow replay --bar --json` prints.

    Attributes:
        reproduced: Whether the replay gave the bits that were published.
        research_error: Why today's system does not run, if it does not.
    """

    bar: str
    decided_at: str
    model_version: int
    reproduced: bool
    nodes: list[ReplayedNode]
    research_error: str | None


def replay_bar(system: str | Path, time: Moment) -> ReplayedBar:
    """Compute a published bar again from its captures, and compare each node with research."""
    job = Job.open("replay", system)
    today = Definition.load(job.path)
    champion = job.registry.load_bundle(job.registry.require_champion(), job.path)
    label = moment_ns(time, champion.training.tz, "--bar")
    with job.database.connect() as connection:
        bars = predictions.bars_between(connection, job.name, label, label + 1)
        if not bars:
            raise DataFlowError(f"{job.name!r} has published no bar {time}.")
        bar = bars[0]
        published = predictions.read_block(connection, [bar], "UTC")
    bundle = load_as_published(job, Version(bar.model_version, bar.mlflow_run))
    today = replace(today, fixed_edges=bundle.definition.fixed_edges)
    graph = graph_of(bundle.build_fitted_dag())
    (run,) = load_past_runs(job, bundle, graph, [bar])
    plan = open_replay_plan(graph, [bar.output], run.rows)
    grid = plan.grids[bar.output]
    streams = decide_bar(plan, grid.first_from(label), bar.decided_at)

    def bars_around(grid: Grid) -> Span:
        return Span(grid.first_from(label) - _MARGIN_BARS, grid.first_from(label) + _MARGIN_BARS)

    research = run_definition_in_batch(today, bundle.state, WallClock().now(), bars_around)
    replayed = blank_absent_steps(streams[bar.output], field_forecasts(graph, bar.output))
    against_published = compare(published, replayed, labels_of(published))
    return ReplayedBar(
        bar=format_moment(label, grid.tz),
        decided_at=format_moment(bar.decided_at, grid.tz),
        model_version=bar.model_version,
        reproduced=not against_published.counts[CLOSE:].any(),
        nodes=[
            _compare_node(name, block, research.streams.get(name), grid.tz)
            for name, block in streams.items()
        ],
        research_error=str(research.error) if research.error else None,
    )


def _compare_node(name: str, replayed: Block, research: Block | None, tz: str) -> ReplayedNode:
    if research is None:
        return ReplayedNode(name, None, None)
    comparison = compare(replayed, research, labels_of(replayed))
    example = None
    if cells := list(comparison.cells()):
        last = cells[-1]
        time = format_moment(last.label, tz)
        example = DifferingCell(time, last.entity, last.field, repr(last.left), repr(last.right))
    return ReplayedNode(name, comparison.differing, example)
