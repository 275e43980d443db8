"""The commands that run production's jobs: fit, save-state, predict, reconcile and live."""

from __future__ import annotations

import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataflow_core import production
from dataflow_core.cli.options import End, Json, Start, System
from dataflow_core.cli.output import print_json, print_result, print_text, stdout_to_stderr
from dataflow_core.cli.verbosity import show_log_times
from dataflow_core.errors import ServiceError, plural

if TYPE_CHECKING:
    from dataflow_core.production.prediction.predict_job import Published
    from dataflow_core.production.training.fit_job import Saved

Promote = Annotated[bool, typer.Option(help="Make the new version the champion.")]
Force = Annotated[bool, typer.Option("--force", help="Promote it even if a gate refuses.")]


def fit(
    system: System,
    start: Start = None,
    end: End = None,
    as_of: Annotated[
        str | None, typer.Option(metavar="TIME", help="Train on the data as known then.")
    ] = None,
    promote: Promote = True,
    force: Force = False,
    json: Json = False,
) -> None:
    """Fit a system, register it in MLflow and promote it.

    It exits with 1 if a gate refuses the version, which is then registered but not promoted.

    Example: dataflow fit system.yaml --start 2024-01-01 --end 2024-07-01
    """
    with stdout_to_stderr():
        fitted = production.fit(system, start, end, as_of=as_of)
        saved = production.save_state(system, fitted.run_id, promote=promote, force=force)
    lines = [f"  {fitted.training}"]
    lines += [f"  {name}: {value:.4g}" for name, value in fitted.metrics.items()]
    lines += [f"Note: {note}" for note in fitted.notes]
    _print_saved(saved, json, asdict(fitted), lines)


def _print_saved(saved: Saved, json: bool, content: dict[str, Any], lines: list[str]) -> None:
    """Print whether a new version was promoted, and exit with 1 if a gate refused it.

    `content` and `lines` describe the fit, for JSON and for text.
    """
    outcome = "is the champion" if saved.promoted else "is registered, and not promoted"
    refusal_lines = [saved.refusal.reason, "--force promotes it even so."] if saved.refusal else []
    lines = [f"Version {saved.version} of {saved.system} {outcome}.", *lines, *refusal_lines]
    print_result(json, content | asdict(saved), "\n".join(lines))
    if saved.refusal:
        raise typer.Exit(1)


def save_state(
    system: System,
    run: Annotated[str, typer.Option(metavar="ID", help="The MLflow run of a finished fit.")],
    promote: Promote = True,
    force: Force = False,
    json: Json = False,
) -> None:
    """Register and promote a fit that is already in MLflow.

    Example: dataflow save-state system.yaml --run 5f0c1b2a9d3e4f6081a7c2d4e6f80913
    """
    with stdout_to_stderr():
        saved = production.save_state(system, run, promote=promote, force=force)
    _print_saved(saved, json, {}, [])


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

    with stdout_to_stderr(), progress_bar("Predicting") as progress:
        published = production.predict(
            system, start, end, replay=replay, allow_in_sample=allow_in_sample, progress=progress
        )
    text = f"No new bar of {published.system} is due."
    if published.bars:
        modes = ", ".join(f"{count:,} {mode}" for mode, count in published.bars.items())
        bars = plural(published.bars.total(), "bar")
        text = (
            f"Version {published.version} of {published.system} published {bars} "
            f"({modes}), {published.first} to {published.last}."
        )
    if published.skipped:
        text += f" {plural(published.skipped, 'bar')} had been published before."
    text += "".join(f"\nNote: {note}" for note in published.notes)
    content = {key: value for key, value in vars(published).items() if key != "next_due"}
    print_result(json, content, text)


def reconcile(
    system: System,
    start: Start = None,
    end: End = None,
    mail: Annotated[bool, typer.Option(help="Mail the report, if an SMTP server is set.")] = True,
    json: Json = False,
) -> None:
    """Compare production with research, and name each cause.

    By default it covers the bars decided yesterday or, on data that has ended and was only
    replayed, the last day of that. It exits with 1 if the verdict is failed, and with 0 if no bar
    was due.

    Example: dataflow reconcile system.yaml --start 2024-07-01 --end 2024-07-02 --json
    """
    from dataflow_core.production.report.rendering import Report
    from dataflow_core.production.scheduled import NothingDueError

    try:
        with stdout_to_stderr():
            reconciliation = production.reconcile(system, start, end, mail=mail)
    except NothingDueError as nothing_due:
        print_result(json, {"verdict": None, "headline": str(nothing_due)}, str(nothing_due))
        return
    if json:
        delivery = {
            "report": reconciliation.report,
            "mail": reconciliation.mail,
            "mailed_to": reconciliation.mailed_to,
        }
        print_json({**reconciliation.content, **delivery, "mail_error": reconciliation.mail_error})
    else:
        print_text(Report(reconciliation.content, {}, None).text)
        print_text(f"\nReport: {reconciliation.report}")
        if reconciliation.mailed_to:
            print_text(f"Mailed to {', '.join(reconciliation.mailed_to)}.")
        else:
            print_text(f"Mail: {reconciliation.mail}")
    mail_failure = (
        f"{reconciliation.mail_error} A mail that failed is kept, and the next run sends it."
    )
    if reconciliation.verdict == "failed":
        if reconciliation.mail_error:
            print(f"Error: {mail_failure}", file=sys.stderr)
        raise typer.Exit(1)
    if reconciliation.mail_error:
        raise ServiceError(mail_failure)


def live(system: System) -> None:
    """Publish each bar as it is due, in a process that stays.

    It is for bars too fast for a scheduler. It takes up a new champion between bars, rides out
    outages, stops on SIGTERM or Ctrl-C, and catches up when it is started again.

    Example: dataflow live system.yaml
    """
    import signal
    import threading

    from dataflow_core.production.prediction import daemon

    def print_published(published: Published) -> None:
        bars = published.bars.total()
        catching_up = f", catching up {plural(bars - 1, 'overrun bar')}" if bars > 1 else ""
        headline = f"Version {published.version} published {published.last}{catching_up}."
        print_text(" ".join([headline, *published.notes]))

    stop = threading.Event()
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        # In a thread, since the handler may interrupt code that holds the event's lock.
        signal.signal(signal_number, lambda *_: threading.Thread(target=stop.set).start())
    show_log_times()
    daemon.live(system, stop, on_published=print_published)
    print_text("Stopped.")
