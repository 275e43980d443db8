"""The commands of research."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataflow_core.cli.commands import jobs
from dataflow_core.cli.options import End, Json, Overrides, Start, System
from dataflow_core.cli.output import answer, quiet_stdout, say, say_json, say_table
from dataflow_core.errors import DataFlowError, plural

if TYPE_CHECKING:
    from dataflow_core.research.experiment_runner import ExperimentRunner

Where = Annotated[
    str | None, typer.Option(metavar="KIND", help="threads, processes, or a Dask address.")
]
Workers = Annotated[int | None, typer.Option(min=1, help="By default one for each core.")]
Caching = Annotated[bool, typer.Option(help="Keep each node's tiles under DATAFLOW_HOME.")]
Out = Annotated[Path | None, typer.Option(metavar="FOLDER", help="Where the result goes.")]
Streaming = Annotated[bool, typer.Option("--streaming", help="Stream the test bars one by one.")]
_MOST_PLACES_SHOWN = 20


def _running(executor: str | None, workers: int | None, cache: bool) -> ExperimentRunner:
    from dataflow_core.engine.parallel.executors import Executor
    from dataflow_core.production.workspace import Workspace
    from dataflow_core.research.experiment_runner import ExperimentRunner

    folder = Workspace.from_environment().folder("cache/nodes") if cache else None
    return ExperimentRunner(Executor.named(executor, workers), folder)


def _overrides(
    settings: list[str] | None, start: str | None, end: str | None, streaming: bool
) -> dict[str, Any]:
    from dataflow_core.definition.overrides import parse_overrides

    given = {"start": start, "end": end, "mode": "streaming" if streaming else None}
    return parse_overrides(settings or []) | {f"backtest.{k}": v for k, v in given.items() if v}


def _say_frame(frame: Any) -> None:
    from dataflow_core.research.pages import format_figure

    table = frame.reset_index()
    rows = table.itertuples(index=False)
    say_table(list(table.columns), [list(map(format_figure, row, table.columns)) for row in rows])


def backtest(
    system: System,
    start: Start = None,
    end: End = None,
    settings: Overrides = None,
    streaming: Streaming = False,
    out: Out = None,
    executor: Where = None,
    workers: Workers = None,
    cache: Caching = True,
    explain_cache: Annotated[
        bool, typer.Option("--explain-cache", help="Say why each node hit or missed.")
    ] = False,
    json: Json = False,
) -> None:
    """Fit and test a system as its backtest section says.

    Given a result's folder, it runs that again, and exits with 1 unless the bits are the same.

    Example: dataflow backtest system.yaml --set dag.smooth.window=12
    """
    from dataflow_core.production.training import backtests
    from dataflow_core.research.pages import format_figure
    from dataflow_core.research.result_folder import RESULT_FILE, metrics_for_json

    overrides, said = _overrides(settings, start, end, streaming), dict[str, Any]()
    with quiet_stdout():
        if not (system / RESULT_FILE).is_file():
            done = backtests.run_backtest(
                system, overrides, _running(executor, workers, cache), out
            )
            result, said["folder"], said["mlflow_run"] = done.result, done.folder, done.mlflow_run
            said["report"] = done.folder / "report.html"
        elif overrides or out:
            raise DataFlowError("A result runs again as it is. To change it, backtest its system.")
        else:
            running = _running(executor, workers, cache=False)
            result, said["same_bits"] = backtests.run_again(system, running)
    if json:
        said |= {"config": result.config, "cache": result.cache.to_dict("index")}
        say_json(said | {"metrics": metrics_for_json(result.metrics), "notes": result.notes})
    else:
        say(f"{plural(len(result.folds), 'fold')}{f', with {result.config}' * bool(result.config)}")
        figures = [(name, format_figure(v, name) or "n/a") for name, v in result.metrics.items()]
        say_table(["metric", "value"], figures)
        for note in result.notes:
            say(f"\nNote: {note}")
        uncached = result.cache[["not cached" in why for why in result.cache["why"]]]
        if len(shown := result.cache if explain_cache else uncached):
            say()
            _say_frame(shown)
        verdict = f"The bits {'are the same' if said.get('same_bits') else 'DIFFER'}."
        say(f"\nReport: {said['report']}" if "report" in said else f"\n{verdict}")
    raise typer.Exit(0 if said.get("same_bits", True) else 1)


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
    settings: Overrides = None,
    streaming: Streaming = False,
    out: Out = None,
    executor: Where = None,
    workers: Workers = None,
    cache: Caching = True,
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
    from dataflow_core.research.sweeps import ranked_entries

    if grid and configs:
        raise DataFlowError("Give --grid or --list, not both.")
    search = read_yaml(configs) if configs else parse_overrides(grid or [], "--grid") or None
    overrides = _overrides(settings, start, end, streaming)
    with quiet_stdout():
        done = backtests.run_sweep(
            system, search, overrides, _running(executor, workers, cache), out
        )
    entries = ranked_entries(done.result)
    if json:
        places = [
            {"config": e.setup.changes, "metrics": metrics_for_json(e.metrics), "folder": e.folder}
            | {"error": e.error and str(e.error), "resumed": e.resumed}
            for e in entries
        ]
        say_json({"folder": done.folder, "mlflow_run": done.mlflow_run, "leaderboard": places})
        return
    board = done.result.leaderboard
    _say_frame(board[board["error"].isna()].drop(columns="error").head(_MOST_PLACES_SHOWN))
    for entry in (entry for entry in entries if entry.error):
        say(f"\nFailed: {entry.setup.changes}. {entry.error}")
    say(f"\nReport: {done.folder / 'report.html'}")
    say(f"To put the best into production: dataflow adopt {done.folder}")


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

    path, changes, backup = backtests.adopt(result)
    with quiet_stdout():
        for key, value in changes.items():
            say(f"Set {key} to {value} in {path}")
        if backup:
            say(f"Its layout could not be kept. The old file is {backup}.")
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

    def opened(path: Path) -> Definition:
        is_result = any((path / name).is_file() for name in (RESULT_FILE, backtests.SWEEP))
        return backtests.stored_result(path).definition() if is_result else Definition.load(path)

    before, after = opened(old), opened(new or old)
    if new is None:
        job = Job.open("diff", before.path)
        before = job.registry.bundle_of(job.registry.require_champion(), job.path).definition
    config, code = config_changes(before, after), code_changes(before, after)
    lines = [f"{c.name}: {c.old or 'not set'} -> {c.new or 'not set'}" for c in config]
    lines += [
        f"{c.name}: {'changed' if c.old and c.new else 'removed' if c.old else 'added'}"
        for c in code
    ]
    content = [{"name": c.name, "old": c.old, "new": c.new} for c in config + code]
    answer(json, content, "\n".join(lines) or "Their graphs have the same config and code.")


def profile(
    system: System,
    start: Start = None,
    end: End = None,
    settings: Overrides = None,
    tile: Annotated[str | None, typer.Option(help="Bars, or a duration such as 7D.")] = None,
    executor: Where = None,
    workers: Workers = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Where the page goes.")] = None,
    json: Json = False,
) -> None:
    """Time each node, and say what more workers could give.

    Example: dataflow profile system.yaml --tile 30D
    """
    from dataflow_core import load_system, research
    from dataflow_core.production.job import Job

    job, size = Job.open("profile", system), int(tile) if tile and tile.isdecimal() else tile
    with quiet_stdout():
        dag = load_system(system, _overrides(settings, None, None, streaming=False))
        done = research.profile(dag, start, end, tile=size, executor=executor, workers=workers)
    done.report(page := out or job.workspace.folder("results") / job.name / "profile.html")
    if json:
        figures = {key: value for key, value in vars(done).items() if not key.startswith("_")}
        say_json(figures | {"nodes": done.nodes.to_dict("index"), "report": page})
        return
    _say_frame(done.nodes)
    say(f"\nCritical path, {done.critical_seconds:.3g} s: {' -> '.join(done.critical_path)}")
    say(
        f"Width {done.width}. {plural(done.workers, 'worker')} gave {done.speedup:.2f} times one, "
        f"of {done.best_speedup:.2f} at best."
    )
    say(f"Gantt chart: {page}")
