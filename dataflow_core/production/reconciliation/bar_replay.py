"""One published bar, computed again from its capture and set beside research, node by node."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.single_bar import decide_bar
from dataflow_core.engine.dag import graph_of
from dataflow_core.errors import DataFlowError
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import predictions
from dataflow_core.production.reconciliation.audit import past_runs
from dataflow_core.production.registry.client import Version
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Moment, format_moment, moment_ns
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.replay import replay_plan
from dataflow_core.verify.causes.system import run_research
from dataflow_core.verify.compare import CLOSE, compare, labels_of

# Research gets this many bars on either side, so that a node which reaches for them shows it.
_MARGIN = 200


def replay_bar(system: str | Path, time: Moment) -> dict[str, Any]:
    job = Job.open("replay", system)
    today = Definition.load(job.path)
    champion = job.registry.bundle_of(job.registry.require_champion(), job.path)
    label = moment_ns(time, champion.training.tz, "--bar")
    with job.database.reading() as connection:
        bars = predictions.bars_between(connection, job.name, label, label + 1)
        if not bars:
            raise DataFlowError(f"{job.name!r} has published no bar {time}.")
        bar = bars[0]
        published = predictions.read_block(connection, [bar], "UTC")
    bundle = job.registry.bundle_of(Version(bar.model_version, bar.mlflow_run), job.path)
    graph = graph_of(bundle.fitted())
    (run,) = past_runs(job, bundle, [bar])
    plan = replay_plan(graph, [bar.output], run.rows)
    grid = plan.grids[bar.output]
    streams = decide_bar(plan, grid.first_from(label), bar.decided_at)

    def around(grid: Grid) -> Span:
        return Span(grid.first_from(label) - _MARGIN, grid.first_from(label) + _MARGIN)

    research = run_research(today, bundle.state, WallClock().now(), around)
    nodes = []
    for name, block in streams.items():
        node: dict[str, Any] = {"node": name, "differing": None, "example": None}
        if name in research.streams:
            comparison = compare(block, research.streams[name], labels_of(block))
            node["differing"] = comparison.differing
            for cell in list(comparison.cells())[-1:]:
                node["example"] = {
                    "time": format_moment(cell.label, grid.tz),
                    "entity": cell.entity,
                    "field": cell.field,
                    "production": repr(cell.left),
                    "research": repr(cell.right),
                }
        nodes.append(node)
    again = compare(published, streams[bar.output], labels_of(published))
    return {
        "bar": format_moment(label, grid.tz),
        "decided_at": format_moment(bar.decided_at, grid.tz),
        "model_version": bar.model_version,
        "reproduced": not again.counts[CLOSE:].any(),
        "nodes": nodes,
        "research_error": research.error and str(research.error),
    }
