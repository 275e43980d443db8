"""The commands that examine a system's graph: `show` and `check`."""

from __future__ import annotations

import enum
from dataclasses import asdict
from typing import Annotated

import typer

from dataflow_core.cli.options import End, Json, Overrides, Start, System
from dataflow_core.cli.output import print_result, stdout_to_stderr


class DrawingFormat(enum.StrEnum):
    """The choices of `dataflow show --format`."""

    TEXT = "text"
    MERMAID = "mermaid"
    DOT = "dot"
    SVG = "svg"


def show(
    system: System,
    format: Annotated[DrawingFormat, typer.Option(help="How to draw it.")] = DrawingFormat.TEXT,
    assignments: Overrides = None,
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

    with stdout_to_stderr():
        dag = Definition.load(system, parse_overrides(assignments or [])).build(strict=True)
    print_result(json, asdict(Outline.of(graph_of(dag))), dag.draw(format.value))


def check(
    system: System,
    start: Start = None,
    end: End = None,
    seed: Annotated[int, typer.Option(min=0, help="Another seed tries other bars.")] = 0,
    effort: Annotated[int, typer.Option(help="About how many bars to try for each node.")] = 200,
    assignments: Overrides = None,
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
    from dataflow_core.verify.contract.report import report_to_json

    with stdout_to_stderr():
        definition = Definition.load(system, parse_overrides(assignments or []))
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
    print_result(json, report_to_json(report), str(report))
    raise typer.Exit(0 if report.ok else 1)
