"""The research commands: `backtest`, `sweep`, `adopt`, `diff` and `profile`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataflow_core.cli.commands import jobs
from dataflow_core.cli.options import End, Json, Overrides, Start, System
from dataflow_core.cli.output import (
    print_json,
    print_result,
    print_table,
    print_text,
    require_table_file,
    stdout_to_stderr,
    write_table,
)
from dataflow_core.errors import DataFlowError, plural

if TYPE_CHECKING:
    from dataflow_core.research.experiment_runner import ExperimentRunner
    from dataflow_core.research.result import Backtest
    from dataflow_core.verify.contract.report import CheckReport

ExecutorName = Annotated[
    str | None, typer.Option(metavar="KIND", help="threads, processes, or a Dask address.")
]
Workers = Annotated[int | None, typer.Option(min=1, help="By default one for each core.")]
Caching = Annotated[bool, typer.Option(help="Keep each node's tiles under DATAFLOW_HOME.")]
Out = Annotated[Path | None, typer.Option(metavar="FOLDER", help="Where the result goes.")]
Streaming = Annotated[bool, typer.Option("--streaming", help="Stream the test bars one by one.")]
Checking = Annotated[
    bool | None,
    typer.Option("--check/--no-check", help="Test your own nodes for leaks. By default it does."),
]
_MOST_CONFIGS_SHOWN = 20


def _make_runner(executor: str | None, workers: int | None, cache: bool) -> ExperimentRunner:
    """Return the runner that the options `--executor`, `--workers` and `--cache` ask for."""
    from dataflow_core.engine.parallel.executors import Executor
    from dataflow_core.production.workspace import Workspace
    from dataflow_core.research.experiment_runner import ExperimentRunner

    folder = Workspace.from_environment().folder("cache/nodes") if cache else None
    return ExperimentRunner(Executor.named(executor, workers), folder)


def _collect_overrides(
    assignments: list[str] | None,
    start: str | None,
    end: str | None,
    streaming: bool,
    check: bool | None = None,
) -> dict[str, Any]:
    """Return the config keys that `--set`, `--start`, `--end` and the other options change."""
    from dataflow_core.definition.overrides import parse_overrides

    options = {"start": start, "end": end, "mode": "streaming" if streaming else None}
    backtest_keys: dict[str, Any] = {
        f"backtest.{key}": value for key, value in options.items() if value
    }
    if check is not None:
        backtest_keys["backtest.check"] = check
    return parse_overrides(assignments or []) | backtest_keys


def _print_frame(frame: Any) -> None:
    """Print a DataFrame and its index as a table, with figures formatted as in a report."""
    from dataflow_core.research.reports.summary import format_figure

    table = frame.reset_index()
    rows = table.itertuples(index=False)
    print_table(list(table.columns), [list(map(format_figure, row, table.columns)) for row in rows])


def backtest(
    system: System,
    start: Start = None,
    end: End = None,
    assignments: Overrides = None,
    streaming: Streaming = False,
    out: Out = None,
    executor: ExecutorName = None,
    workers: Workers = None,
    cache: Caching = True,
    check: Checking = None,
    explain_cache: Annotated[
        bool, typer.Option("--explain-cache", help="Say why each node hit or missed.")
    ] = False,
    forecasts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the forecasts as .csv or .parquet.")
    ] = None,
    json: Json = False,
) -> None:
    """Fit and test a system as its backtest section says.

    It checks the system's own nodes too, and prints any finding first.

    Given a result's folder, it runs that again, and exits with 1 unless the bits are the same.

    Example: dataflow backtest system.yaml --set dag.smooth.window=12
    """
    from dataflow_core.production.training import backtests
    from dataflow_core.research.result_folder import RESULT_FILE, metrics_for_json

    overrides = _collect_overrides(assignments, start, end, streaming, check)
    is_rerun = (system / RESULT_FILE).is_file()
    if is_rerun and (overrides.keys() - {"backtest.check"} or out):
        raise DataFlowError("A result runs again as it is. To change it, backtest its system.")
    require_table_file(forecasts, "--forecasts")
    content: dict[str, Any]
    with stdout_to_stderr():
        runner = _make_runner(executor, workers, cache=cache and not is_rerun)
        if is_rerun:
            result, same_bits = backtests.rerun_stored_result(system, runner, check)
            content = {"same_bits": same_bits}
            last_line = "The bits are the same." if same_bits else "The bits DIFFER."
        else:
            logged = backtests.run_backtest(system, overrides, runner, out)
            result, report = logged.result, logged.folder / "report.html"
            content = {"folder": logged.folder, "mlflow_run": logged.mlflow_run, "report": report}
            last_line = f"Report: {report}"
    if forecasts:
        write_table(result.forecasts(), forecasts)
    if json:
        content = {"check": _check_for_json(result.check)} | content
        content |= {"config": result.config, "cache": result.cache.to_dict("index")}
        print_json(content | {"metrics": metrics_for_json(result.metrics), "notes": result.notes})
    else:
        _print_backtest(result, explain_cache)
        print_text(f"\n{last_line}")
    raise typer.Exit(1 if is_rerun and not same_bits else 0)


def _check_for_json(report: CheckReport | None) -> dict[str, Any] | None:
    from dataflow_core.verify.contract.report import report_to_json

    return None if report is None else report_to_json(report)


def _print_backtest(result: Backtest, explain_cache: bool) -> None:
    """Print the summary and the uncached nodes, or all nodes with `explain_cache`."""
    print_text(str(result))
    cache_rows = result.cache
    if not explain_cache:
        cache_rows = cache_rows[["not cached" in why for why in cache_rows["why"]]]
    if len(cache_rows):
        print_text()
        _print_frame(cache_rows)


def sweep(
    system: System,
    grid: Annotated[
        list[str] | None, typer.Option(metavar="KEY=[A,B]", help="By default backtest.search.")
    ] = None,
    configs: Annotated[
        Path | None, typer.Option("--list", metavar="FILE", help="A YAML list of overrides.")
    ] = None,
    start: Start = None,
    end: End = None,
    assignments: Overrides = None,
    streaming: Streaming = False,
    out: Out = None,
    executor: ExecutorName = None,
    workers: Workers = None,
    cache: Caching = True,
    check: Checking = None,
    json: Json = False,
) -> None:
    """Backtest many configs, and rank them.

    Shared work is done once, and a config that fails stops no other. After a kill, the same
    command goes on with the configs that are not done.

    Example: dataflow sweep system.yaml --grid 'dag.smooth.window=[6, 12, 24]'
    """
    from dataflow_core.definition.overrides import parse_overrides
    from dataflow_core.definition.yaml_text import read_yaml
    from dataflow_core.production.training import backtests
    from dataflow_core.research.result_folder import metrics_for_json
    from dataflow_core.research.sweeps import (
        describe_doubts,
        describe_failed_checks,
        ranked_entries,
        short_leaderboard,
    )

    if grid and configs:
        raise DataFlowError("Give --grid or --list, not both.")
    search = read_yaml(configs) if configs else parse_overrides(grid or [], "--grid") or None
    overrides = _collect_overrides(assignments, start, end, streaming, check)
    with stdout_to_stderr():
        logged = backtests.run_sweep(
            system, search, overrides, _make_runner(executor, workers, cache), out
        )
    entries = ranked_entries(logged.result)
    if json:
        leaderboard = [
            {
                "config": entry.setup.changes,
                "metrics": metrics_for_json(entry.metrics),
                "check": _check_for_json(entry.check),
                "folder": entry.folder,
                "error": entry.error and str(entry.error),
                "resumed": entry.resumed,
            }
            for entry in entries
        ]
        print_json(
            {"folder": logged.folder, "mlflow_run": logged.mlflow_run, "leaderboard": leaderboard}
        )
        return
    if failures := describe_failed_checks(logged.result):
        print_text(f"{failures}\n")
    board = short_leaderboard(logged.result)
    _print_frame(board[board["error"].isna()].drop(columns="error").head(_MOST_CONFIGS_SHOWN))
    for note in describe_doubts(logged.result):
        print_text(f"\nNote: {note}")
    for entry in entries:
        if entry.error:
            print_text(f"\nFailed: {entry.setup.changes}. {entry.error}")
    print_text(f"\nReport: {logged.folder / 'report.html'}")
    print_text(f"To put the best into production: dataflow adopt {logged.folder}")


def adopt(
    result: Annotated[Path, typer.Argument(metavar="FOLDER", help="A sweep or a backtest.")],
    force: jobs.Force = False,
    json: Json = False,
) -> None:
    """Put a sweep's winner into production.

    It writes the config into system.yaml, so that research stays what production runs, and then
    does what `dataflow fit` does.

    Example: dataflow adopt results/sweep
    """
    from dataflow_core.production.training import backtests

    path, changes, backup = backtests.adopt_result(result)
    with stdout_to_stderr():
        for key, value in changes.items():
            print_text(f"Set {key} to {value} in {path}")
        if backup:
            print_text(f"Its layout could not be kept. The old file is {backup}.")
    jobs.fit(path, force=force, json=json)


def diff(
    old: Annotated[Path, typer.Argument(help="A system, or a result's folder.")],
    new: Annotated[Path | None, typer.Argument(help="Without it: its champion against it.")] = None,
    json: Json = False,
) -> None:
    """List the config keys and the code in which two systems differ.

    Example: dataflow diff system.yaml
    """
    from dataflow_core.definition.changes import code_changes, config_changes
    from dataflow_core.definition.definition import Definition
    from dataflow_core.production.job import Job
    from dataflow_core.production.training import backtests
    from dataflow_core.research.result_folder import RESULT_FILE

    def load_definition(path: Path) -> Definition:
        is_result = any((path / name).is_file() for name in (RESULT_FILE, backtests.SWEEP_FILE))
        return (
            backtests.open_stored_result(path).definition() if is_result else Definition.load(path)
        )

    before, after = load_definition(old), load_definition(new or old)
    if new is None:
        job = Job.open("diff", before.path)
        before = job.registry.load_bundle(job.registry.require_champion(), job.path).definition
    config, code = config_changes(before, after), code_changes(before, after)
    lines = [
        f"{change.name}: {change.old or 'not set'} -> {change.new or 'not set'}"
        for change in config
    ]
    for change in code:
        if change.old and change.new:
            lines.append(f"{change.name}: changed")
        else:
            lines.append(f"{change.name}: {'removed' if change.old else 'added'}")
    content = [
        {"name": change.name, "old": change.old, "new": change.new} for change in config + code
    ]
    print_result(json, content, "\n".join(lines) or "Their graphs have the same config and code.")


def profile(
    system: System,
    start: Start = None,
    end: End = None,
    assignments: Overrides = None,
    tile: Annotated[str | None, typer.Option(help="Bars, or a duration such as 7D.")] = None,
    executor: ExecutorName = None,
    workers: Workers = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Where the page goes.")] = None,
    json: Json = False,
) -> None:
    """Time each node, and say what more workers could give.

    Example: dataflow profile system.yaml --tile 30D
    """
    from dataflow_core import load_system, research
    from dataflow_core.production.job import Job

    job = Job.open("profile", system)
    size = int(tile) if tile and tile.isdecimal() else tile
    with stdout_to_stderr():
        dag = load_system(system, _collect_overrides(assignments, None, None, streaming=False))
        result = research.profile(dag, start, end, tile=size, executor=executor, workers=workers)
    page = out or job.workspace.folder("results") / job.name / "profile.html"
    result.report(page)
    if json:
        figures = {key: value for key, value in vars(result).items() if not key.startswith("_")}
        print_json(figures | {"nodes": result.nodes.to_dict("index"), "report": page})
        return
    _print_frame(result.nodes)
    critical_path = " -> ".join(result.critical_path)
    print_text(f"\nCritical path, {result.critical_seconds:.3g} s: {critical_path}")
    print_text(
        f"Width {result.width}. {plural(result.workers, 'worker')} gave "
        f"{result.speedup:.2f} times one, of {result.best_speedup:.2f} at best."
    )
    print_text(f"Gantt chart: {page}")
