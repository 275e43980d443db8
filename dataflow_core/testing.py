"""Assertions for the tests of your own nodes and graphs."""

from __future__ import annotations

import os
from collections.abc import Sequence

import pandas as pd

from dataflow_core.engine.dag import Dag
from dataflow_core.engine.recording import Recording
from dataflow_core.graph.node import Node, Step
from dataflow_core.graph.source import Source
from dataflow_core.sources import Synthetic, Table
from dataflow_core.verify.contract.check import check
from dataflow_core.verify.recording_replay import replay_and_compare

__all__ = ["assert_keeps_contract", "assert_replays"]


def assert_keeps_contract(
    subject: Node | Dag, *inputs: pd.DataFrame | Source, seed: int = 0
) -> None:
    """Fail the test unless `check` passes a graph, or one node on these inputs.

    Without inputs, a node gets 100 days of made-up hourly prices, `close` of three entities.

    >>> from dataflow_core import node
    >>> @node(window=2, per_entity=True)
    ... def change(x):
    ...     return x.diff()
    >>> assert_keeps_contract(change())
    """
    __tracebackhide__ = True
    dag = subject if isinstance(subject, Dag) else _build_dag(subject, inputs, seed)
    if not (report := check(dag, seed=seed)).ok:
        raise AssertionError(str(report))


def assert_replays(
    dag: Dag, capture: str | os.PathLike[str], cut: str | Sequence[str] | None = None
) -> None:
    """Fail the test unless the graph, fed from a capture, gives the recorded bits.

    Args:
        capture: The folder that `Dag.stream(capture=...)` wrote.
        cut: Recorded nodes, whose recording stands in for all above them. By default the topmost.
    """
    __tracebackhide__ = True
    report = replay_and_compare(dag, Recording(capture), cut)
    if not report.values:
        raise AssertionError("The capture holds no value.")
    if report.differing:
        raise AssertionError(str(report))


def _build_dag(node: Node, inputs: tuple[pd.DataFrame | Source, ...], seed: int) -> Dag:
    """Return a graph of one node on these inputs, or on made-up prices if there are none."""
    if not inputs and isinstance(node, Node):
        end = pd.Timestamp("2024-01-01") + pd.Timedelta(hours=max(2400, 4 * node.window))
        count = max(Step("node", node).ports().required, 1)
        inputs = tuple(Synthetic("2024-01-01", end, seed=seed + number) for number in range(count))
    dag = Dag()
    for number, data in enumerate(inputs):
        dag.add(f"input {number}", data if isinstance(data, Source) else Table(data))
    name = Step("node", node).title if isinstance(node, Node) else "node"
    dag.add(name, node, *(f"input {number}" for number in range(len(inputs))))
    return dag
