"""The commands that run production's jobs."""

from __future__ import annotations

import sys
from dataclasses import asdict
from typing import Annotated

import typer

from dataflow_core import production
from dataflow_core.cli.options import End, Json, Start, System
from dataflow_core.cli.printing import quiet_stdout, say, say_json, say_table
from dataflow_core.errors import ServiceError, plural

Promote = Annotated[bool, typer.Option(help="Make the new version the champion.")]


def fit(
    system: System,
    start: Start = None,
    end: End = None,
    as_of: Annotated[
        str | None, typer.Option(metavar="TIME", help="Train on the data as known then.")
    ] = None,
    promote: Promote = True,
    json: Json = False,
) -> None:
    """Fit a system, register it in MLflow and promote it.

    Example: dataflow fit system.yaml --start 2024-01-01 --end 2024-07-01
    """
    with quiet_stdout():
        fitted = production.fit(system, start, end, as_of=as_of)
        saved = production.save_state(system, fitted.run_id, promote=promote)
    if json:
        return say_json(asdict(fitted) | asdict(saved))
    role = "is the champion" if saved.promoted else "is registered"
    say(f"Version {saved.version} of {saved.system} {role}: {fitted.training}.")
    for name, value in fitted.metrics.items():
        say(f"  {name}: {value:.4g}")
    return None


def save_state(
    system: System,
    run: Annotated[str, typer.Option(metavar="ID", help="The MLflow run of a finished fit.")],
    promote: Promote = True,
    json: Json = False,
) -> None:
    """Register and promote a fit that is already in MLflow.

    Example: dataflow save-state system.yaml --run 5f0c1b2a9d3e4f6081a7c2d4e6f80913
    """
    with quiet_stdout():
        saved = production.save_state(system, run, promote=promote)
    role = "is the champion" if saved.promoted else "is registered"
    say_json(asdict(saved)) if json else say(f"Version {saved.version} of {saved.system} {role}.")


def predict(
    system: System,
    start: Start = None,
    end: End = None,
    replay: Annotated[bool, typer.Option("--replay", help="Run on a replayed clock.")] = False,
    allow_in_sample: Annotated[
        bool, typer.Option("--allow-in-sample", help="Also publish bars the model trained on.")
    ] = False,
    json: Json = False,
) -> None:
    """Publish every bar that is due, with the champion.

    Without --start it goes on from the last live bar. With it, past bars are a backfill.

    Example: dataflow predict system.yaml --start 2024-07-01 --end 2024-07-02 --replay
    """
    from dataflow_core.engine.progress import progress_bar

    with quiet_stdout(), progress_bar("Predicting") as progress:
        done = production.predict(
            system, start, end, replay=replay, allow_in_sample=allow_in_sample, progress=progress
        )
    if json:
        return say_json(vars(done))
    before = f" {plural(done.skipped, 'bar')} had been published before." if done.skipped else ""
    if not done.bars:
        return say(f"No new bar of {done.system} is due.{before}")
    modes = ", ".join(f"{count:,} {mode}" for mode, count in done.bars.items())
    return say(
        f"Version {done.version} of {done.system} published {plural(done.bars.total(), 'bar')} "
        f"({modes}), {done.first} to {done.last}.{before}"
    )


def reconcile(
    system: System,
    start: Start = None,
    end: End = None,
    mail: Annotated[bool, typer.Option(help="Mail the report, if an SMTP server is set.")] = True,
    json: Json = False,
) -> None:
    """Compare production with research, and name each cause.

    By default it covers the bars decided yesterday. It exits with 1 if the verdict is failed.

    Example: dataflow reconcile system.yaml --start 2024-07-01 --end 2024-07-02 --json
    """
    from dataflow_core.production.report.rendering import Report

    with quiet_stdout():
        done = production.reconcile(system, start, end, mail=mail)
    if json:
        where = {"report": done.report, "mail": done.mail, "mailed_to": done.mailed_to}
        say_json(done.content | where | {"mail_error": done.mail_error})
    else:
        say(Report(done.content, {}, None).text)
        say(f"\nReport: {done.report}")
        say(f"Mailed to {', '.join(done.mailed_to)}." if done.mailed_to else f"Mail: {done.mail}")
    unsent = f"{done.mail_error} A mail that failed is kept, and the next run sends it."
    if done.verdict == "failed":
        if done.mail_error:
            print(f"Error: {unsent}", file=sys.stderr)
        raise typer.Exit(1)
    if done.mail_error:
        raise ServiceError(unsent)


def replay(
    system: System,
    bar: Annotated[str, typer.Option(metavar="TIME", help="The label of a published bar.")],
    json: Json = False,
) -> None:
    """Compute a published bar again from what production saw.

    Each node's values are set beside research's.

    Example: dataflow replay system.yaml --bar 2024-07-01T14:00
    """
    from dataflow_core.production.bar_replay import replay_bar

    with quiet_stdout():
        done = replay_bar(system, bar)
    if json:
        return say_json(done)
    how = "gives the published bits" if done["reproduced"] else "does NOT give the published bits"
    say(f"Bar {done['bar']}, decided at {done['decided_at']} by version {done['model_version']}.")
    say(f"The replay {how}. Against research:\n")
    keys = ("time", "entity", "field", "production", "research")
    rows = [
        [node["node"], node["differing"], *((node["example"] or {}).get(key) for key in keys)]
        for node in done["nodes"]
    ]
    say_table(["node", "differing", "last at", *keys[1:]], rows)
    return (
        say(f"\nResearch does not run: {done['research_error']}")
        if done["research_error"]
        else None
    )
