"""Trace the ways by which a source's rows reach a plan's outputs, through bins and joins."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Entities, Entity
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Mask
from dataflow_core.graph.node import Step
from dataflow_core.nodes.asof_join import AsOfJoin, find_expiries
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class Route:
    """One way from a source to an output, or to the right side of an as-of join.

    Attributes:
        bins: The ids of the nodes on the way that aggregate, in order.
        join: The id of the join at which it ends, or None if it ends at an output.
    """

    source: str
    bins: tuple[str, ...] = ()
    join: str | None = None


def find_routes(plan: Plan) -> list[Route]:
    """Return each distinct route of a plan."""
    reaching: dict[str, list[Route]] = {}
    ended: list[Route] = []
    for step in plan.steps:
        same_bars = step.inputs[:1] if step.joins_as_of else step.inputs
        routes = list(dict.fromkeys(route for name in same_bars for route in reaching[name]))
        if step.is_source:
            routes = [Route(step.id)]
        elif step.aggregates and not step.has_target:
            routes = [replace(route, bins=(*route.bins, step.id)) for route in routes]
        for name in step.inputs[len(same_bars) :]:
            ended += [replace(route, join=step.id) for route in reaching[name]]
        reaching.update(dict.fromkeys(step.streams, routes))
    ended += [route for name in plan.outputs for route in reaching[name]]
    return list(dict.fromkeys(ended))


def unmatched_entities(plan: Plan, join: Step) -> set[Entity]:
    """Return the entities that the right side of a join has, and the left side lacks.

    It is empty if a node above the join may rename entities, since only running it would tell.
    """
    entities: dict[str, Entities] = {}
    for step in plan.graph.upstream(join.inputs):
        if step.is_source:
            found = plan.readers[step.id].entities
        elif step.node.per_entity:
            found = step.entities([entities[name] for name in step.inputs])
        else:
            return set()
        entities.update(dict.fromkeys(step.streams, found))
    left, right = (entities[name] for name in join.inputs)
    return set(right) - set(left) if left and right else set()


def may_leave_out(plan: Plan, route: Route, bars: Span) -> bool:
    """Return whether the join at a route's end may fail to take a row of these source bars.

    Where another node lies between the source and the join, that node has used the rows.
    """
    join = plan.graph.steps[route.join or ""]
    if unmatched_entities(plan, join):
        return True
    if join.inputs[1] != route.source:
        return False
    takers, is_in_time = _find_takers(plan, join, np.arange(bars.start, bars.stop + 1))
    return not (is_in_time.all() and np.diff(takers).all())


def find_taken_rows(plan: Plan, join: Step, rows: Rows, bars: Span) -> Mask:
    """Return a mask of the rows from whose cell a join takes some field. All lie in `bars`."""
    reader, grid = plan.readers[join.inputs[1]], plan.grids[join.id]
    # A newer value may come just after these bars, and before the join's next one.
    last_taker = int(_find_takers(plan, join, np.array([bars.stop - 1]))[0][0])
    stop = reader.grid.first_incomplete(grid.completion(last_taker))
    block = reader.read_all(Span(bars.start, max(stop, bars.stop)), plan.as_of)
    takers, is_in_time = _find_takers(plan, join, block.span.positions())
    is_taken = np.zeros(len(rows), bool)
    for array in block.fields.values():
        has_value = ~values.is_missing(array)
        entity, bar = np.nonzero(has_value)
        is_superseded = (np.diff(entity) == 0) & (np.diff(takers[bar]) == 0)
        has_value[entity[:-1][is_superseded], bar[:-1][is_superseded]] = False
        is_taken |= (has_value & is_in_time)[rows.entity, rows.position - bars.start]
    return is_taken


def _find_takers(plan: Plan, join: Step, bars: Ints) -> tuple[Ints, Mask]:
    """Return the join's first bar to see each bar of its right side, and whether it is in time."""
    assert isinstance(join.node, AsOfJoin)
    grid, right = plan.grids[join.id], plan.grids[join.inputs[1]]
    takers = grid.bins_of(right.completions(bars))
    is_in_time = grid.completions(takers) <= find_expiries(join.node, right, bars)
    return takers, is_in_time & (takers < grid.stop)
