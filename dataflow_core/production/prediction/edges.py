"""Keep a model version on the edges with which it first published, and tell when they change.

timeline/edges.py says what fixed edges are. A version that published under release 0.1 was trained
on them, and its carries and captures have them. So it keeps them, and the next version does not.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.graph.source import is_event_source
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import predictions
from dataflow_core.production.ledger.database import Connection
from dataflow_core.production.registry.bundle import Bundle
from dataflow_core.production.registry.client import Version
from dataflow_core.timeline.edges import twin_labels, with_other_edges
from dataflow_core.timeline.moments import format_moment


def has_fixed_edges(job: Job, version: Version | None = None) -> bool:
    """Return whether a version, or by default the last to publish, published with fixed edges."""
    mlflow_run = version.run_id if version else None
    with job.database.connect() as connection:
        run = predictions.last_publishing_run_of(connection, job.name, mlflow_run)
    return run is not None and not run.details.get("wall_clock")


def load_as_published(job: Job, version: Version) -> Bundle:
    """Load a version's bundle, whose graph has the edges with which it has published so far.

    Its embargo is today's, as the decision times are.
    """
    bundle = job.registry.load_bundle(version, job.path)
    definition = bundle.definition.with_embargo(job.spec.production.embargo)
    if has_fixed_edges(job, version):
        definition = replace(definition, fixed_edges=True)
    return replace(bundle, definition=definition)


def describe_kept_edges(bundle: Bundle, version: Version, plan: Plan) -> list[str]:
    """Return a note if a version keeps edges that the next one will not have."""
    if bundle.definition.fixed_edges:
        for step in plan.steps:
            grid = plan.grids[step.streams[0]]
            makes_bins = step.aggregates or (step.is_source and is_event_source(step.node))
            if makes_bins and (twin := with_other_edges(grid)):
                return [
                    f"Version {version.number} keeps the {grid} that it has always published. "
                    f"After the next fit, {step.id!r} has {twin}."
                ]
    return []


def describe_change(connection: Connection, system: str, group: Plan, bar: int) -> list[str]:
    """Return a note if the bar before this one was published with other edges."""
    grid = group.grid
    start, end = grid.label(bar - 1), int(twin_labels(grid, np.array([bar - 1]))[0])
    if start == end or not predictions.published_times(connection, system, group.outputs, end, end):
        return []
    first, last = (format_moment(moment, grid.tz) for moment in sorted([start, end]))
    return [
        f"From the bar {grid.name_bar(bar)} on, {group.outputs[0]!r} has {grid}. The bar before "
        f"had other edges, so the time from {first} to {last} is in "
        f"{'both' if start < end else 'neither'} of the two."
    ]
