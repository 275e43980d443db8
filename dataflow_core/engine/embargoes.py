"""Choose the embargo where none is stated, and hand it to the sources with `ahead=`.

Such a source gives each bar what was known at its decision time, in a batch too. So it holds the
embargo itself, and whatever opens it, on any rows and in any process, reads the same values.
"""

from __future__ import annotations

from collections.abc import Sequence

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.graph import Graph
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import (
    source_delay,
    source_embargo,
    source_with_embargo,
    steps_ahead,
)


def default_embargo(graph: Graph, steps: Sequence[Step]) -> int:
    """Return the embargo of a run of these steps that states none, or raise if it must.

    It is the largest delay of their sources. If one has `ahead=` it is the whole graph's, so that
    its fields do not depend on the outputs that are asked for.
    """
    sources = [step for step in steps if step.is_source]
    for step in sources:
        if source_delay(step.node) is None and not steps_ahead(step.node):
            raise DataFlowError(
                f"Source {step.id!r} has a known_at column or a delay of months, so say how long "
                "each bar waits for its rows: set the embargo, such as '1h'."
            )
    if any(steps_ahead(step.node) for step in sources):
        return graph_embargo(graph)
    return _largest_delay(sources)


def graph_embargo(graph: Graph) -> int:
    """Return the embargo that `with_embargo` gave a graph, or else its largest delay, or 0."""
    sources = [step for step in graph.steps.values() if step.is_source]
    given = (source_embargo(step.node) for step in sources)
    return max((e for e in given if e is not None), default=_largest_delay(sources))


def with_embargo(graph: Graph, embargo: int) -> Graph:
    """Return the graph in which each source with `ahead=` has this embargo. It may be the same."""
    changed = {
        step.id: source_with_embargo(step.node, embargo)
        for step in graph.steps.values()
        if steps_ahead(step.node) and source_embargo(step.node) != embargo
    }
    return graph.copy(changed) if changed else graph


def _largest_delay(sources: Sequence[Step]) -> int:
    return max((source_delay(step.node) or 0 for step in sources), default=0)
