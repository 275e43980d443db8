"""Reading the published forecasts from the ledger, as one tidy table beside what then happened."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.forecasts import field_forecasts
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import predictions
from dataflow_core.production.ledger.predictions import PublishedBar
from dataflow_core.production.monitoring.history import parse_limits
from dataflow_core.production.prediction.edges import has_fixed_edges, load_as_published
from dataflow_core.production.registry.client import Version
from dataflow_core.production.settings import Settings
from dataflow_core.scoring.forecast_table import forecast_table
from dataflow_core.scoring.pairing import Pairing, pair_with_truth, target_times
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import Moment, time_index


def forecasts(
    system: str | Path,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    as_of: Moment | None = None,
    name: str | None = None,
    settings: Settings | None = None,
) -> pd.DataFrame:
    """Return the forecasts that a system has published, in the table of `Backtest.forecasts`.

    It has a row for each entity, time of issue and step, from every model version and whether
    live, backfilled or replayed. `actual` is from today's data, and missing until that has it.

    Args:
        system: The system's folder, or its YAML file.
        start: Only forecasts with `start <= time`. That is the time of issue, not `target_time`.
        end: Only forecasts with `time < end`.
        as_of: Only forecasts that had been published by then.
        name: Only this forecast, or those of this node. With several, a column `name` is added.
    """
    return read_forecasts(Job.open("forecasts", system, settings), start, end, as_of, name)


def read_forecasts(
    job: Job,
    start: Moment | None,
    end: Moment | None,
    as_of: Moment | None,
    name: str | None,
    only_latest: bool = False,
) -> pd.DataFrame:
    """Return the table of `forecasts`. With `only_latest`, it has each output's last issue."""
    with job.database.connect() as connection:
        tz = predictions.read_time_zone(connection, job.name)
        limits = parse_limits(tz, start, end, as_of)
        bars = predictions.bars_between(connection, job.name, *limits, only_last=only_latest)
        # Where there is none, the last of all still tell the table's columns.
        listed = bars or predictions.bars_between(connection, job.name, None, None, only_last=True)
    if not listed:
        return _empty_table(tz)
    with job.workspace.activated():
        pairings = list(_VersionReader(job).pair(listed))
    if not pairings:
        raise DataFlowError(
            f"What {job.name!r} published is no forecast of a Forecaster or a Model. "
            "`dataflow predictions` and production.published give its values."
        )
    table = forecast_table(pairings, name)
    return table if bars else table.iloc[:0]


@dataclass
class _VersionReader:
    """Pairs published values with their truth, through the graph of the version that gave them.

    Only that graph knows what a field such as `temp` forecast, and how far ahead. Loading one is
    slow, so refits of the same code and config share it.
    """

    job: Job
    _plans: dict[object, Plan] = field(default_factory=dict)

    def pair(self, bars: Sequence[PublishedBar]) -> Iterator[Pairing]:
        """Yield the forecasts among these bars, which are in order of time."""
        by_version: dict[Version, list[PublishedBar]] = defaultdict(list)
        for bar in bars:
            by_version[Version(bar.model_version, bar.mlflow_run)].append(bar)
        for version, own in by_version.items():
            blocks = self._read_blocks(own)
            yield from pair_with_truth(self._find_plan(version, own[0], blocks), blocks)

    def _read_blocks(self, bars: Sequence[PublishedBar]) -> dict[str, Block]:
        ordered = sorted(bars, key=lambda bar: bar.output)
        with self.job.database.connect() as connection:
            return {
                output: predictions.read_block(connection, list(own), "UTC")
                for output, own in itertools.groupby(ordered, lambda bar: bar.output)
            }

    def _find_plan(self, version: Version, bar: PublishedBar, blocks: dict[str, Block]) -> Plan:
        """Return the version's fitted plan on today's data, or another that means the same."""
        fields = frozenset((name, field) for name, one in blocks.items() for field in one.fields)
        system = bar.config_fingerprint, bar.code_fingerprint, has_fixed_edges(self.job, version)
        if (plan := self._plans.get((system, fields))) and not _has_learned_truth(plan):
            return plan
        bundle = load_as_published(self.job, version)
        plan = bundle.open_plan(plan.readers if plan else None).at(WallClock().now())
        self._require_same_targets(plan, bar)
        self._plans[system, fields] = plan
        return plan

    def _require_same_targets(self, plan: Plan, bar: PublishedBar) -> None:
        """Raise if the plan has other bars than were published, as a moved source may have."""
        with self.job.database.connect() as connection:
            cells = predictions.read_cells(connection, [bar], with_target_time=True)
        grid = plan.grids[bar.output]
        position = grid.first_from(bar.time)
        expected = target_times(plan, bar.output, np.array([position]))
        assert cells.target_time is not None
        stored = dict(zip(cells.field, cells.target_time, strict=True))
        if grid.label(position) != bar.time or any(
            stored.get(field) not in (None, times[0]) for field, times in expected.items()
        ):
            raise DataFlowError(
                f"Version {bar.model_version} published other bars than the {grid} that its "
                "sources have today. Start later, or read its values with `dataflow predictions`."
            )


def _has_learned_truth(plan: Plan) -> bool:
    """Return whether a target passes through a fitted node, and so differs between versions."""
    truths = {
        one.truth for output in plan.outputs for one in field_forecasts(plan.graph, output).values()
    }
    return any(step.needs_fit for step in plan.graph.upstream(truths))


def _empty_table(tz: str) -> pd.DataFrame:
    """Return the table of a system that has published nothing, so that no quantile is known."""
    times, text = time_index(np.empty(0, np.int64), tz, "us"), pd.Index([""])[:0]
    columns = {"entity": text, "time": times, "target_time": times, "horizon": np.empty(0, int)}
    return pd.DataFrame(columns | {"field": text, "forecast": np.empty(0), "actual": np.empty(0)})
