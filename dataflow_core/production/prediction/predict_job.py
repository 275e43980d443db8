"""The job `predict`."""

from __future__ import annotations

import itertools
import logging
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dataflow_core.engine.batch import single_bar
from dataflow_core.engine.batch.sinks import write_sinks
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups
from dataflow_core.errors import DataFlowError, listing, plural
from dataflow_core.graph.data.block import Block, entity_count, join_in_time
from dataflow_core.graph.source import Reader
from dataflow_core.production.job import Job, note_model
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger import predictions
from dataflow_core.production.ledger.captures import CaptureEntry, record_captures
from dataflow_core.production.ledger.database import Connection
from dataflow_core.production.ledger.run_details import CarryRecord, PredictDetails
from dataflow_core.production.ledger.runs import record_run
from dataflow_core.production.prediction.carries import advance_carries
from dataflow_core.production.prediction.due_bars import Due, Request, due_bars
from dataflow_core.production.registry.bundle import Bundle
from dataflow_core.production.registry.client import Version
from dataflow_core.production.registry.libraries import library_versions
from dataflow_core.production.scheduled import ScheduledRun
from dataflow_core.production.settings import Settings
from dataflow_core.production.training.gates import require_same_system
from dataflow_core.production.training.mlflow_display import describe_training
from dataflow_core.scoring.forecast_errors import target_times
from dataflow_core.scoring.missing_values import WHY_EMPTY, MissingValueCounts
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import Moment, format_duration, format_moment, timestamp
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.replay import open_replay_plan

_log = get_logger(__name__)
# A long catch-up is several runs, so that memory is bounded and a kill loses little.
_MOST_BARS_A_RUN = 2_000
_MOST_CELLS_A_RUN = 250_000


@dataclass
class Published:
    """What a predict job did. `bars` counts by mode; `skipped` ones were published before.

    `notes` tell of empty values, and of a source that lagged behind.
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


@dataclass(frozen=True)
class _Decided:
    """Bars that are computed, and whose rows are stored, but which are not yet published."""

    bars: Span
    decisions: list[int]
    digests: list[dict[str, str]]
    columns: dict[str, list[Block]]
    captures: list[CaptureEntry]
    carry: CarryRecord | None
    lagging: list[str]


def predict(
    system: str | Path,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    replay: bool = False,
    allow_in_sample: bool = False,
    settings: Settings | None = None,
    scheduled: ScheduledRun | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Published:
    """Publish every bar that is due, each once, from what was known at its decision time.

    Without `start` it goes on from the last live bar. With one, past bars are a backfill.

    Args:
        replay: Run on a replayed clock: each bar counts as published at its decision time.
        allow_in_sample: Also publish bars that lie before the end of the model's training.
        progress: Called with the number of bars done and of bars to do.
    """
    job = Job.open("predict", system, settings, scheduled)
    with job.running(), job.recording_failure() as run:
        require_same_system(job, champion := job.registry.require_champion())
        publisher = Publisher(job, champion)
        note_model(run, publisher.bundle.definition, publisher.version)
        result = publisher.publish(Request(start, end, replay, allow_in_sample), progress)
        if result.skipped:
            _log.info("Left out %s that had been published before.", plural(result.skipped, "bar"))
        elif not result.bars:
            _log.info("No bar is due.")
        return result


class Publisher:
    """One model version, ready to publish.

    Args:
        log_level: The level at which each `publish` tells its steps. An idle one logs nothing.
    """

    def __init__(self, job: Job, version: Version, log_level: int = logging.INFO) -> None:
        self.job, self.version, self._log_level = job, version, log_level
        self.bundle: Bundle = job.registry.bundle_of(version, job.path)
        self._dag = self.bundle.fitted()
        self._run = job.begin()
        self._libraries = library_versions(self.bundle.definition.code.imported_packages())
        _log.info(
            "Loaded version %s from MLflow run %s: %s.",
            version.number,
            version.run_id,
            describe_training(self.bundle.training),
        )

    def publish(
        self,
        request: Request,
        progress: Callable[[int, int], None] | None = None,
        stop: threading.Event | None = None,
    ) -> Published:
        self._run = self.job.begin()
        self._blanks: dict[str, MissingValueCounts] = defaultdict(MissingValueCounts)
        self._lagging: dict[str, list[str]] = {}
        # Taken before the sources are opened, so that no bar is decided on an older read.
        now = WallClock().now()
        plan = self.bundle.definition.plan(self._dag)
        single_bar.require_regular_grids(plan.readers)
        embargo = plan.embargo(self.job.spec.production.embargo)
        result = Published(self.job.name, self.version.number, self.version.run_id)
        work = []
        for lane in output_groups(plan):
            due = due_bars(self.job, lane, request, embargo, now, self.bundle.training)
            with self.job.database.reading() as connection:
                bars = self._unpublished(connection, lane, due.bars)
            result.skipped += len(due.bars) - len(bars)
            if bars and not request.allow_in_sample:
                bars = self._hand_back_seen(lane, bars, request, result)
            if bars and _log.isEnabledFor(self._log_level):
                self._log_due(lane, due, bars, embargo)
            work += [(lane, due, chunk) for chunk in _chunks(lane, bars)]
        grids = [plan.grids[name] for name in plan.outputs]
        result.next_due = embargo + min(
            g.completion(single_bar.first_undecided_bar(g, now, embargo)) for g in grids
        )
        done, total = 0, sum(len(chunk) for _, _, chunk in work)
        for lane, due, chunk in work:
            if stop and stop.is_set():
                break
            self._commit(lane, due, self._decide(lane, chunk, embargo), result)
            self._run = self.job.begin()
            done += len(chunk)
            if progress:
                progress(done, total)
        for name, blanks in self._blanks.items():
            if note := blanks.describe(f"published for {name!r}"):
                result.notes.append(f"{note} {WHY_EMPTY}")
        result.notes += itertools.chain(*self._lagging.values())
        return result

    def _log_due(self, output_group: Plan, due: Due, bars: list[int], embargo: int) -> None:
        modes = Counter(map(due.mode, bars))
        _log.log(
            self._log_level,
            "Due for %s: %s (%s), %s to %s, with an embargo of %s.",
            listing(map(repr, output_group.outputs)),
            plural(len(bars), "bar"),
            listing(f"{count:,} {mode}" for mode, count in modes.items()),
            output_group.grid.name_bar(bars[0]),
            output_group.grid.name_bar(bars[-1]),
            format_duration(embargo),
        )

    def _unpublished(self, connection: Connection, lane: Plan, bars: Span) -> list[int]:
        if not bars:
            return []
        grid = lane.grid
        if grid.unit != "us":
            raise DataFlowError(f"The ledger keeps whole microseconds, so it cannot hold {grid}.")
        labels = grid.labels(bars.positions()).tolist()
        done = predictions.published_times(
            connection, self.job.name, lane.outputs, labels[0], labels[-1]
        )
        return [bars.start + at for at, label in enumerate(labels) if label not in done]

    def _hand_back_seen(
        self, lane: Plan, bars: list[int], request: Request, result: Published
    ) -> list[int]:
        """The bars that this version was not trained on. The version before catches up the rest."""
        grid, seen_until = lane.grid, self.bundle.training.complete_at
        if seen_until is None or bars[0] >= (unseen := grid.first_incomplete(seen_until - 1)):
            return bars
        with self.job.database.reading() as connection:
            run = predictions.run_before(connection, self.job.name, grid.label(bars[0]))
        before = Version(run.model_version, run.mlflow_run) if run else None
        if request.start is not None or before is None or before == self.version:
            raise DataFlowError(
                f"Version {self.version.number} of {self.job.name!r} was trained on data up to "
                f"{format_moment(seen_until, grid.tz)}, later than the bar "
                f"{grid.name_bar(bars[0])}: it has seen that bar's future. Start later, or allow "
                "it with --allow-in-sample."
            )
        end = timestamp(grid.label(min(unseen, bars[-1] + 1)))
        _log.info(
            "Version %s has seen some due bars in training, so version %s publishes those.",
            self.version.number,
            before.number,
        )
        earlier = Publisher(self.job, before, self._log_level).publish(replace(request, end=end))
        result.bars.update(earlier.bars)
        result.runs += earlier.runs
        result.notes += earlier.notes
        result.first, result.last = result.first or earlier.first, earlier.last or result.last
        return [bar for bar in bars if bar >= unseen]

    def _decide(self, lane: Plan, bars: Span, embargo: int) -> _Decided:
        grid = lane.grid
        decisions = (grid.completions(bars.positions()) + embargo).tolist()
        carried = advance_carries(self.job, self.version, lane, bars, embargo)
        spans, rows = single_bar.source_rows(carried.lane, bars, embargo)
        if _log.isEnabledFor(self._log_level):
            counts = (
                f"{plural(len(rows[id]), 'row')} of {id!r} on {plural(len(span), 'bar')}"
                for id, span in spans.items()
            )
            _log.log(self._log_level, "Read %s.", listing(counts))
        # Computed from the very rows that are stored, so the record cannot differ from them.
        captured = open_replay_plan(lane.graph, lane.outputs, rows)
        sunk = [name for name in _sinks(lane).values() if name in captured.grids]
        columns: dict[str, list[Block]] = {name: [] for name in (*lane.outputs, *sunk)}
        digests = []
        for bar, decided_at in enumerate(decisions, bars.start):
            streams = single_bar.decide_bar(captured, bar, decided_at)
            digests.append(single_bar.stream_digests(streams, list(streams)))
            for name, blocks in columns.items():
                edges = (grid.completion(at) for at in (bar - 1, bar))
                new = Span(*map(streams[name].grid.first_incomplete, edges))
                blocks.append(streams[name].over(new).map(np.copy))
        entries = [
            self.job.captures.write(lane.outputs[0], id, rows[id], spans[id]) for id in spans
        ]
        lagging = [
            _lag_note(id, carried.lane.readers[id], span.stop - 1, decisions[-1])
            for id, span in spans.items()
            if not (rows[id].position >= span.stop - 1).any()
        ]
        captures = entries + carried.captures
        return _Decided(bars, decisions, digests, columns, captures, carried.record, lagging)

    def _commit(self, lane: Plan, due: Due, decided: _Decided, result: Published) -> None:
        """The run, its captures and its bars go in together, less those that another run took."""
        job, grid = self.job, lane.grid
        details = PredictDetails(libraries=self._libraries, outputs=list(lane.outputs), tz=grid.tz)
        if decided.carry:
            details["carry"] = decided.carry
        run = replace(self._run, as_of=decided.decisions[-1], details=details)
        note_model(run, self.bundle.definition, self.version)
        with job.database.writing(f"publish {job.name}") as connection:
            bars = self._unpublished(connection, lane, decided.bars)
            result.skipped += len(decided.bars) - len(bars)
            if not bars:
                return
            details["bars"] = len(bars)
            run_id = record_run(connection, run)
            record_captures(connection, run_id, decided.captures)
            places = [bar - decided.bars.start for bar in bars]
            labels, now = grid.labels(np.array(bars)).tolist(), WallClock().now()
            published = [
                predictions.Bar(
                    time=label,
                    decided_at=decided.decisions[at],
                    known_at=decided.decisions[at] if due.replay else now,
                    mode=due.mode(bar),
                    digests=decided.digests[at],
                )
                for at, bar, label in zip(places, bars, labels, strict=True)
            ]
            for sink, name in () if due.replay else _sinks(lane).items():
                # A sink replaces what it holds, so a retry after a failure here does no harm.
                for span in _chunks(lane, bars) if name in decided.columns else ():
                    write_sinks(
                        lane,
                        {sink: join_in_time(decided.columns[name][span.slice_in(decided.bars)])},
                    )
            for name in lane.outputs:
                block = join_in_time([decided.columns[name][at] for at in places])
                targets = target_times(lane, name, np.array(bars))
                predictions.publish(connection, run_id, job.name, name, published, block, targets)
        for name, span in itertools.product(lane.outputs, _chunks(lane, bars)):
            self._blanks[name].add(join_in_time(decided.columns[name][span.slice_in(decided.bars)]))
        self._lagging[lane.outputs[0]] = decided.lagging
        result.runs.append(run_id)
        result.bars.update(bar.mode for bar in published)
        result.first, result.last = result.first or grid.name_bar(bars[0]), grid.name_bar(bars[-1])
        _log.log(
            self._log_level,
            "Wrote ledger run %s, with %s up to %s and %s.",
            run_id,
            plural(len(bars), "bar"),
            result.last,
            plural(len(decided.captures), "capture"),
        )


def _lag_note(id: str, reader: Reader, bar: int, decided_at: int) -> str:
    known = reader.extent(decided_at)
    ended = ""
    if known and known.stop <= bar:
        ended = f" Its rows ended at {reader.grid.name_bar(known.stop - 1)}."
    return (
        f"Source {id!r} had no row for {reader.grid.name_bar(bar)} when the last bar was decided."
        f"{ended} If its rows always come late, wait for them with production.embargo."
    )


def _sinks(lane: Plan) -> dict[str, str]:
    return {step.id: step.inputs[0] for step in lane.graph.steps.values() if step.is_sink}


def _chunks(lane: Plan, bars: Sequence[int]) -> list[Span]:
    entities = max(entity_count(reader.entities) for reader in lane.readers.values())
    size = max(min(_MOST_BARS_A_RUN, _MOST_CELLS_A_RUN // entities), 1)
    chunks: list[Span] = []
    for bar in bars:
        if chunks and len(chunks[-1]) < size and chunks[-1].stop == bar:
            chunks[-1] |= Span.bar(bar)
        else:
            chunks.append(Span.bar(bar))
    return chunks
