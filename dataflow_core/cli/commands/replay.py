"""The command `replay`, which recomputes a published bar or a captured stream."""

from __future__ import annotations

from dataclasses import asdict, astuple
from pathlib import Path
from typing import Annotated

import typer

from dataflow_core.cli.options import Json, System
from dataflow_core.cli.output import (
    print_json,
    print_result,
    print_table,
    print_text,
    stdout_to_stderr,
)
from dataflow_core.errors import DataFlowError


def replay(
    system: System,
    bar: Annotated[
        str | None, typer.Option(metavar="TIME", help="A published bar's label.")
    ] = None,
    capture: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="What dag.stream(capture=) wrote.")
    ] = None,
    cut: Annotated[
        list[str] | None, typer.Option(metavar="NODE", help="A node to take from the capture.")
    ] = None,
    speed: Annotated[
        float | None, typer.Option(help="Keep the capture's timing, at this multiple of it.")
    ] = None,
    json: Json = False,
) -> None:
    """Compute a published bar, or a capture, again.

    A bar's nodes are set beside research's. A capture is fed to today's graph, and it exits with
    1 unless that gives the recorded bits.

    Example: dataflow replay system.yaml --bar 2024-07-01T14:00
    """
    if bar is not None and capture is None and not cut and speed is None:
        _replay_bar(system, bar, json)
        return
    if capture is None or bar is not None:
        raise DataFlowError("Give --bar, or else --capture with any of --cut and --speed.")
    from dataflow_core import Recording, load_system
    from dataflow_core.verify.recording_replay import replay_and_compare

    with stdout_to_stderr():
        result = replay_and_compare(load_system(system), Recording(capture), cut or None, speed)
    print_result(json, asdict(result), str(result))
    raise typer.Exit(1 if result.differing else 0)


def _replay_bar(system: Path, bar: str, json: bool) -> None:
    """Recompute a published bar, and print where each node differs from research."""
    from dataflow_core.production.reconciliation.bar_replay import replay_bar

    with stdout_to_stderr():
        result = replay_bar(system, bar)
    if json:
        print_json(asdict(result))
        return
    outcome = "gives" if result.reproduced else "does NOT give"
    print_text(
        f"Bar {result.bar}, decided at {result.decided_at} by version {result.model_version}."
    )
    print_text(f"The replay {outcome} the published bits. Against research:\n")
    rows = []
    for node in result.nodes:
        example_cells = astuple(node.example) if node.example else (None,) * 5
        rows.append([node.node, node.differing, *example_cells])
    print_table(["node", "differing", "last at", "entity", "field", "production", "research"], rows)
    if result.research_error:
        print_text(f"\nResearch does not run: {result.research_error}")
