"""Advances the nodes with a carry, each run going on from the checkpoint of the run before.

A carry is state that depends on every bar since a node's origin, as a running sum does. A run's
details name its checkpoint, its parent run, and each piece that a node consumed, with the
captures of the rows behind it. So a carry can be replayed from its origin.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.simulation import simulate_tile
from dataflow_core.engine.batch.single_bar import open_replay_plan, source_rows
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.checkpoint import Checkpoint, dump_checkpoint
from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.graph.data.block import Block
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.captures import CaptureEntry
from dataflow_core.production.ledger.predictions import PublishingRun, last_publishing_run_before
from dataflow_core.production.ledger.run_details import CarryPiece, CarryRecord
from dataflow_core.production.ledger.runs import predict_details
from dataflow_core.production.registry.client import Version
from dataflow_core.production.snapshots.captures import CARRY_PREFIX, write_artifact
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.carry import ConsumedBars

_log = get_logger(__name__)


@dataclass
class AdvancedCarries:
    """An output group whose carries have reached the last due bar, and what the run must record.

    Attributes:
        plan: The output group, in which each node with a carry is now a source of its own output.
        captures: The stored source rows that the carries consumed.
        record: The new checkpoint, and how it came about. None if no node has a carry.
    """

    plan: Plan
    captures: list[CaptureEntry] = field(default_factory=list)
    record: CarryRecord | None = None


def advance_carries(
    job: Job, version: Version, output_group: Plan, due: Span, embargo: int
) -> AdvancedCarries:
    """Bring the carries from their last checkpoint through the due bars, and store a new one."""
    carries = Carries(output_group, embargo)
    if not carries.nodes:
        return AdvancedCarries(output_group)
    if parent := _find_parent_run(job, version, output_group, due):
        _load_checkpoint(job, parent.details["carry"]["file"]).restore(output_group, carries)
    entries: list[CaptureEntry] = []
    pieces: list[CarryPiece] = []

    def supply_inputs(id: str, upstream: Plan, span: Span) -> Mapping[str, Block]:
        """Compute the inputs of the node `id`, and capture the source rows behind them."""
        spans, rows = source_rows(upstream, span.or_previous_bar(), embargo)
        series = f"{CARRY_PREFIX}{output_group.outputs[0]}/{id}"
        written = [
            job.captures.write(series, source, rows[source], spans[source]) for source in rows
        ]
        entries.extend(written)
        files = [entry.file for entry in written]
        pieces.append(CarryPiece(node=id, bars=[span.start, span.stop], files=files))
        replay_plan = open_replay_plan(upstream.graph, upstream.outputs, rows)
        return simulate_tile(replay_plan, upstream.on(span), embargo)

    decided_at = output_group.grid.completion(due.stop - 1) + embargo
    downstream = carries.consume_for_outputs(
        output_group.at(decided_at), output_group.on(due), supply_inputs
    )
    file = f"checkpoints/{job.name}/{uuid.uuid4().hex}.zip"
    write_artifact(job.workspace.store / file, dump_checkpoint(output_group, decided_at, carries))
    origin = f"ledger run {parent.id}" if parent else "their origins"
    _log.debug("The carries went on from %s. Their checkpoint is %s.", origin, file)
    record = CarryRecord(
        file=file, stop=due.stop, parent=parent.id if parent else None, pieces=pieces
    )
    return AdvancedCarries(downstream.at(None), entries, record)


def _find_parent_run(
    job: Job, version: Version, output_group: Plan, due: Span
) -> PublishingRun | None:
    """Return the run whose checkpoint the due bars go on from, or None to start at the origins.

    A new model version starts at the origins, and so does a backfill of older bars.
    """
    first = output_group.grid.label(due.start)
    with job.database.connect() as connection:
        run = last_publishing_run_before(connection, job.name, first, output_group.outputs[0])
    if run is None or run.mlflow_run != version.run_id:
        return None
    return run if run.details["carry"]["stop"] <= due.start else None


def _load_checkpoint(job: Job, file: str) -> Checkpoint:
    location = job.workspace.store / file
    try:
        return Checkpoint.load(location.read(), location.uri)
    except FileNotFoundError:
        raise DataFlowError(
            f"The checkpoint {location} is gone. Restore it, or fit a new version, whose nodes "
            "start again from their origins."
        ) from None
    except OSError as error:
        raise ServiceError(f"Cannot read {location}: {error.strerror or error}") from error


def read_carry_history(job: Job, run_id: int) -> Iterator[ConsumedBars]:
    """Yield the bars and source rows that a run's carries had consumed, from their origins on."""
    chain: list[tuple[int, list[CarryPiece]]] = []
    id: int | None = run_id
    with job.database.connect() as connection:
        while id is not None:
            record = predict_details(connection, id)["carry"]
            chain.append((id, record["pieces"]))
            id = record["parent"]
    entries = job.captures.entries_by_run([id for id, _ in chain])
    for id, pieces in reversed(chain):
        for piece in pieces:
            piece_entries = [entry for entry in entries[id] if entry.file in piece["files"]]
            rows = {entry.source: job.captures.read(entry) for entry in piece_entries}
            yield ConsumedBars(piece["node"], Span(*piece["bars"]), rows)
