"""Publishes one model version's due bars to the ledger. Begin at `Publisher.publish`."""

from __future__ import annotations

import logging
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dataflow_core.engine.batch import left_out
from dataflow_core.engine.batch.single_bar import require_regular_grids
from dataflow_core.engine.dag import graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups
from dataflow_core.errors import DataFlowError, listing, plural
from dataflow_core.graph.data.block import join_in_time
from dataflow_core.graph.forecast_steps import step_masks
from dataflow_core.graph.forecasts import field_forecasts
from dataflow_core.production.job import Job, set_run_model
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger import predictions
from dataflow_core.production.ledger.captures import record_captures
from dataflow_core.production.ledger.database import Connection
from dataflow_core.production.ledger.run_details import PredictDetails
from dataflow_core.production.ledger.runs import record_run
from dataflow_core.production.prediction import edges, sinks
from dataflow_core.production.prediction.decisions import DecidedBars, decide_bars
from dataflow_core.production.prediction.due_bars import (
    DueBars,
    PredictRequest,
    find_due_bars,
    find_training_end,
    find_unpublished,
    next_decision_time,
)
from dataflow_core.production.registry.bundle import Bundle
from dataflow_core.production.registry.client import Version
from dataflow_core.production.registry.libraries import library_versions
from dataflow_core.production.training.mlflow_display import describe_training
from dataflow_core.scoring.missing_values import WHY_EMPTY, MissingValueCounts
from dataflow_core.scoring.pairing import target_times
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import format_duration, format_moment, timestamp
from dataflow_core.timeline.span import Span

_log = get_logger(__name__)
# A long catch-up is several runs, so that memory is bounded and a kill loses little.
_MOST_BARS_A_RUN = 2_000
_MOST_CELLS_A_RUN = 250_000
_MOST_FALLBACK_NOTES = 5


@dataclass
class Published:
    """What a predict job published.

    Attributes:
        bars: How many bars it published in each mode: "live", "backfill" or "replay".
        skipped: How many due bars had been published before.
        first: The time of the first bar that it published, if any. `last` is that of the last.
        runs: The ids of the ledger runs that it wrote.
        notes: Sentences about fallbacks, empty values, lagging sources, and rows in no bar.
        next_due: The next decision time, in nanoseconds.
    """

    system: str
    version: int
    mlflow_run: str
    bars: Counter[str] = field(default_factory=Counter)
    skipped: int = 0
    first: str | None = None
    last: str | None = None
    runs: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    next_due: int = field(default=0, repr=False)


class Publisher:
    """A model version that is loaded once, and can then publish any number of times.

    Args:
        log_level: The level at which each `publish` tells its steps. An idle one logs nothing.
    """

    def __init__(self, job: Job, version: Version, log_level: int = logging.INFO) -> None:
        self.job, self.version, self._log_level = job, version, log_level
        self.bundle: Bundle = edges.load_as_published(job, version)
        self._dag = self.bundle.build_fitted_dag()
        self._run = job.start_run()
        self._libraries = library_versions(
            self.bundle.definition.code.imported_packages(), graph_of(self._dag)
        )
        _log.info(
            "Loaded version %s from MLflow run %s: %s.",
            version.number,
            version.run_id,
            describe_training(self.bundle.training),
        )

    def publish(
        self,
        request: PredictRequest,
        progress: Callable[[int, int], None] | None = None,
        stop: threading.Event | None = None,
    ) -> Published:
        """Find the due bars, then compute and commit them in chunks, each as one ledger run.

        Args:
            progress: Called after each chunk, with the number of bars done and of bars to do.
            stop: Once it is set, no further chunk is begun.
        """
        self._run = self.job.start_run()
        # What the notes are made of, by output. `_commit` fills them in.
        self._missing_values: dict[str, MissingValueCounts] = defaultdict(MissingValueCounts)
        self._lag_notes: dict[str, list[str]] = {}
        self._fallback_notes: list[str] = []
        self._left_out: left_out.Omissions = Counter()
        # Taken before the sources are opened, so that no bar is decided on an older read.
        now = WallClock().now()
        plan = self.bundle.definition.plan(self._dag)
        require_regular_grids(plan.readers)
        embargo = plan.embargo(self.job.spec.production.embargo)
        result = Published(self.job.name, self.version.number, self.version.run_id)

        chunks = []
        self._groups = output_groups(plan)
        for group in self._groups:
            due = find_due_bars(self.job, group, request, embargo, now, self.bundle.training)
            with self.job.database.connect() as connection:
                bars = find_unpublished(connection, self.job.name, group, due.bars)
            result.skipped += len(due.bars) - len(bars)
            if bars and not request.allow_in_sample:
                bars = self._delegate_in_sample_bars(group, bars, request, result)
            if bars and _log.isEnabledFor(self._log_level):
                self._log_due(group, due, bars, embargo)
            chunks += [(group, due, chunk) for chunk in _split_into_chunks(group, bars)]
        result.next_due = next_decision_time(plan, now, embargo)

        bars_done, total = 0, sum(len(chunk) for _, _, chunk in chunks)
        for group, due, chunk in chunks:
            if stop and stop.is_set():
                break
            decided = decide_bars(self.job, self.version, group, chunk, embargo, self._log_level)
            self._commit(group, due, decided, result)
            self._run = self.job.start_run()
            bars_done += len(chunk)
            if progress:
                progress(bars_done, total)

        result.notes += shorten_notes(self._fallback_notes)
        for output, counts in self._missing_values.items():
            if note := counts.describe(f"published for {output!r}"):
                result.notes.append(f"{note} {WHY_EMPTY}")
        for notes in self._lag_notes.values():
            result.notes += notes
        result.notes += left_out.describe_losses(self._left_out)
        if result.bars:
            result.notes += edges.describe_kept_edges(self.bundle, self.version, plan)
        if result.bars and not request.replay:
            result.notes += sinks.describe_idle_sinks(plan)
        return result

    def _delegate_in_sample_bars(
        self, group: Plan, bars: list[int], request: PredictRequest, result: Published
    ) -> list[int]:
        """Have the previous version publish the bars whose future this one saw. Return the rest.

        That is done only in a catch-up, and goes into `result`. It raises if the request names
        its own start, or if no other version published the bar before these.
        """
        grid, trained_until = group.grid, find_training_end(group, self.bundle.training)
        if trained_until is None:
            return bars
        first_allowed = grid.first_incomplete(trained_until - 1)
        if bars[0] >= first_allowed:
            return bars
        with self.job.database.connect() as connection:
            run = predictions.last_publishing_run_before(
                connection, self.job.name, grid.label(bars[0])
            )
        previous = Version(run.model_version, run.mlflow_run) if run else None
        if request.start is not None or previous is None or previous == self.version:
            raise DataFlowError(
                f"Version {self.version.number} of {self.job.name!r} was trained on data up to "
                f"{format_moment(trained_until, grid.tz)}, later than the bar "
                f"{grid.name_bar(bars[0])}: it has seen that bar's future. Start later, or allow "
                "it with --allow-in-sample."
            )
        end = timestamp(grid.label(min(first_allowed, bars[-1] + 1)))
        _log.info(
            "Version %s has seen some due bars in training, so version %s publishes those.",
            self.version.number,
            previous.number,
        )
        earlier = Publisher(self.job, previous, self._log_level).publish(replace(request, end=end))
        result.bars.update(earlier.bars)
        result.runs += earlier.runs
        result.notes += earlier.notes
        result.first = result.first or earlier.first
        result.last = earlier.last or result.last
        return [bar for bar in bars if bar >= first_allowed]

    def _log_due(self, group: Plan, due: DueBars, bars: list[int], embargo: int) -> None:
        modes = Counter(map(due.mode, bars))
        _log.log(
            self._log_level,
            "Due for %s: %s (%s), %s to %s, with an embargo of %s.",
            listing(map(repr, group.outputs)),
            plural(len(bars), "bar"),
            listing(f"{count:,} {mode}" for mode, count in modes.items()),
            group.grid.name_bar(bars[0]),
            group.grid.name_bar(bars[-1]),
            format_duration(embargo),
        )

    def _commit(self, group: Plan, due: DueBars, decided: DecidedBars, result: Published) -> None:
        """Write the run, its captures and its bars in one transaction, and add them to `result`."""
        job, grid = self.job, group.grid
        details = PredictDetails(libraries=self._libraries, outputs=list(group.outputs), tz=grid.tz)
        details["wall_clock"] = not self.bundle.definition.fixed_edges
        if decided.carry:
            details["carry"] = decided.carry
        if decided.fallback_notes:
            details["notes"] = decided.fallback_notes
        run = replace(self._run, as_of=decided.decision_times[-1], details=details)
        set_run_model(run, self.bundle.definition, self.version)
        with job.database.transaction(f"publish {job.name}") as connection:
            # Asked again under the lock, since another job may have published some meanwhile.
            bars = find_unpublished(connection, job.name, group, decided.bars)
            result.skipped += len(decided.bars) - len(bars)
            if not bars:
                return
            details["bars"] = len(bars)
            result.notes += edges.describe_change(connection, job.name, group, bars[0])
            run_id = record_run(connection, run)
            record_captures(connection, run_id, decided.captures)
            self._write_bars(connection, run_id, group, due, decided, bars)

        for output in group.outputs:
            for chunk in _split_into_chunks(group, bars):
                steps = step_masks(field_forecasts(group.graph, output), grid, chunk.positions())
                self._missing_values[output].add(decided.join_blocks(output, chunk), steps=steps)
        self._fallback_notes += decided.fallback_notes
        self._lag_notes[group.outputs[0]] = decided.lag_notes
        if left_out.has_sessions(group):
            after, until = grid.completion(bars[0] - 1), grid.completion(bars[-1])
            self._left_out += left_out.RowCounter(group).count(after, until)
        result.runs.append(run_id)
        result.bars.update(map(due.mode, bars))
        result.first = result.first or grid.name_bar(bars[0])
        result.last = grid.name_bar(bars[-1])
        _log.log(
            self._log_level,
            "Wrote ledger run %s, with %s up to %s and %s.",
            run_id,
            plural(len(bars), "bar"),
            result.last,
            plural(len(decided.captures), "capture"),
        )

    def _write_bars(
        self,
        connection: Connection,
        run_id: int,
        group: Plan,
        due: DueBars,
        decided: DecidedBars,
        bars: list[int],
    ) -> None:
        """Write these of the decided bars to the ledger and, unless replayed, to the sinks."""
        indexes = [bar - decided.bars.start for bar in bars]
        labels, now = group.grid.labels(np.array(bars)).tolist(), WallClock().now()
        records = [
            predictions.Bar(
                time=label,
                decided_at=decided.decision_times[index],
                known_at=decided.decision_times[index] if due.replay else now,
                mode=due.mode(bar),
                digests=decided.digests[index],
            )
            for index, bar, label in zip(indexes, bars, labels, strict=True)
        ]
        if not due.replay:
            # A sink replaces what it holds, so a retry after a failure here does no harm.
            own_sinks = sinks.sinks_of_group(group, self._groups)
            for chunk in _split_into_chunks(group, bars):
                sinks.write_decided_bars(group, own_sinks, decided, chunk)
        for output in group.outputs:
            block = join_in_time([decided.blocks[output][index] for index in indexes])
            targets = target_times(group, output, np.array(bars))
            steps = step_masks(field_forecasts(group.graph, output), group.grid, np.array(bars))
            predictions.publish(
                connection, run_id, self.job.name, output, records, block, targets, steps
            )


def shorten_notes(notes: Sequence[str]) -> list[str]:
    """Return the first few distinct notes, since each run of a long catch-up may have its own."""
    distinct = list(dict.fromkeys(notes))
    if len(distinct) <= _MOST_FALLBACK_NOTES:
        return distinct
    more = plural(len(distinct) - _MOST_FALLBACK_NOTES, "more such note")
    return [*distinct[:_MOST_FALLBACK_NOTES], f"`dataflow runs --json` has {more}."]


def _split_into_chunks(group: Plan, bars: Sequence[int]) -> list[Span]:
    """Split ascending bars into spans without gaps, each small enough for one ledger run."""
    entities = group.most_entities
    fields = sum(len(field_forecasts(group.graph, output)) for output in group.outputs)
    most_bars = max(min(_MOST_BARS_A_RUN, _MOST_CELLS_A_RUN // (entities * max(fields, 1))), 1)
    chunks: list[Span] = []
    for bar in bars:
        if chunks and len(chunks[-1]) < most_bars and chunks[-1].stop == bar:
            chunks[-1] |= Span.bar(bar)
        else:
            chunks.append(Span.bar(bar))
    return chunks
