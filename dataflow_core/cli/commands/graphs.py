"""The commands that look at a system's graph."""

from __future__ import annotations

import enum
from dataclasses import asdict
from typing import Annotated

import typer

from dataflow_core.cli.options import End, Json, Overrides, Start, System
from dataflow_core.cli.output import answer, quiet_stdout


class Drawing(enum.StrEnum):
    TEXT = "text"
    MERMAID = "mermaid"
    DOT = "dot"
    SVG = "svg"


def show(
    system: System,
    format: Annotated[Drawing, typer.Option(help="How to draw it.")] = Drawing.TEXT,
    settings: Overrides = None,
    json: Json = False,
) -> None:
    """Draw a system's graph, with each node's window.

    The path that sets the graph's window is marked.

    Example: dataflow show system.yaml --format dot | dot -Tpng > graph.png
    """
    from dataflow_core.definition.definition import Definition
    from dataflow_core.definition.overrides import parse_overrides
    from dataflow_core.engine.dag import graph_of
    from dataflow_core.graph.drawing.outline import Outline

    with quiet_stdout():
        dag = Definition.load(system, parse_overrides(settings or [])).build(strict=True)
    answer(json, asdict(Outline.of(graph_of(dag))), dag.draw(format.value))


def check(
    system: System,
    start: Start = None,
    end: End = None,
    seed: Annotated[int, typer.Option(min=0, help="Another seed tries other bars.")] = 0,
    effort: Annotated[int, typer.Option(help="About how many bars to try for each node.")] = 200,
    settings: Overrides = None,
    json: Json = False,
) -> None:
    """Test that no node sees the future or reaches past its window.

    It exits with 1 if one does.

    Example: dataflow check system.yaml --start 2024-01-01
    """
    from dataflow_core.definition.definition import Definition
    from dataflow_core.definition.overrides import parse_overrides
    from dataflow_core.timeline.clocks import WallClock
    from dataflow_core.timeline.moments import timestamp
    from dataflow_core.verify.contract.check import check as check_graph

    with quiet_stdout():
        definition = Definition.load(system, parse_overrides(settings or []))
        tolerance = definition.spec.production.tolerance
        report = check_graph(
            definition.build(strict=True),
            start,
            end,
            as_of=timestamp(WallClock().now()),
            seed=seed,
            effort=effort,
            tolerance=tolerance,
        )
    answer(json, {"ok": report.ok, **asdict(report)}, str(report))
    raise typer.Exit(0 if report.ok else 1)
