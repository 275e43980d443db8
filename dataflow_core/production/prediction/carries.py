"""Carries in production: each run goes on from the checkpoint of the run before.

A run's details name its checkpoint, its parent run, and each piece that a node consumed, with the
captures of the rows behind it. So a carry can be replayed from its origin.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.simulation import simulate_tile
from dataflow_core.engine.batch.single_bar import source_rows
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.checkpoint import Checkpoint, dump_checkpoint
from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.graph.data.block import Block
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.captures import CaptureEntry
from dataflow_core.production.ledger.predictions import PublishingRun, run_before
from dataflow_core.production.ledger.run_details import CarryPiece, CarryRecord
from dataflow_core.production.ledger.runs import predict_details
from dataflow_core.production.registry.client import Version
from dataflow_core.production.snapshots.captures import CARRIED, write_artifact
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.carry import ConsumedBars
from dataflow_core.verify.causes.replay import open_replay_plan

_log = get_logger(__name__)


@dataclass
class Advanced:
    """`lane` has the nodes with a carry as sources. The rest goes into the run's record."""

    lane: Plan
    captures: list[CaptureEntry] = field(default_factory=list)
    record: CarryRecord | None = None


def advance_carries(job: Job, version: Version, lane: Plan, due: Span, embargo: int) -> Advanced:
    carries = Carries(lane, embargo)
    if not carries.nodes:
        return Advanced(lane)
    if parent := _parent(job, version, lane, due):
        _checkpoint(job, parent.details["carry"]["file"]).restore(lane, carries)
    entries: list[CaptureEntry] = []
    pieces: list[CarryPiece] = []

    def supply(id: str, above: Plan, span: Span) -> Mapping[str, Block]:
        spans, rows = source_rows(above, span.or_previous_bar(), embargo)
        name = f"{CARRIED}{lane.outputs[0]}/{id}"
        written = [job.captures.write(name, source, rows[source], spans[source]) for source in rows]
        entries.extend(written)
        files = [entry.file for entry in written]
        pieces.append(CarryPiece(node=id, bars=[span.start, span.stop], files=files))
        captured = open_replay_plan(above.graph, above.outputs, rows)
        return simulate_tile(captured, above.on(span), embargo)

    decided = lane.grid.completion(due.stop - 1) + embargo
    below = carries.advance(lane.at(decided), lane.on(due), supply)
    file = f"checkpoints/{job.name}/{uuid.uuid4().hex}.zip"
    write_artifact(job.workspace.store / file, dump_checkpoint(lane, decided, carries))
    origin = f"ledger run {parent.id}" if parent else "their origins"
    _log.debug("The carries went on from %s. Their checkpoint is %s.", origin, file)
    record = CarryRecord(
        file=file, stop=due.stop, parent=parent.id if parent else None, pieces=pieces
    )
    return Advanced(below.at(None), entries, record)


def _parent(job: Job, version: Version, output_group: Plan, due: Span) -> PublishingRun | None:
    """Return the run whose checkpoint the due bars go on from, or None to start at the origins.

    A new model version starts at the origins, and so does a backfill of older bars.
    """
    first = output_group.grid.label(due.start)
    with job.database.reading() as connection:
        run = run_before(connection, job.name, first, output_group.outputs[0])
    if run is None or run.mlflow_run != version.run_id:
        return None
    return run if run.details["carry"]["stop"] <= due.start else None


def _checkpoint(job: Job, file: str) -> Checkpoint:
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


def consumed_up_to(job: Job, run_id: int) -> Iterator[ConsumedBars]:
    """What the carries of a run had consumed, from their origins on."""
    chain: list[tuple[int, list[CarryPiece]]] = []
    id: int | None = run_id
    with job.database.reading() as connection:
        while id is not None:
            record = predict_details(connection, id)["carry"]
            chain.append((id, record["pieces"]))
            id = record["parent"]
    entries = job.captures.of_runs([id for id, _ in chain])
    for id, pieces in reversed(chain):
        for piece in pieces:
            own = [entry for entry in entries[id] if entry.file in piece["files"]]
            rows = {entry.source: job.captures.read(entry) for entry in own}
            yield ConsumedBars(piece["node"], Span(*piece["bars"]), rows)
