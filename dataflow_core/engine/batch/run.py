"""Run all the wanted bars of a plan in this process, tile by tile."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.journal import Journal
from dataflow_core.engine.batch.simulation import plan_stretches, simulate_tile
from dataflow_core.engine.batch.sinks import write_sinks
from dataflow_core.engine.batch.step_runner import build_call
from dataflow_core.engine.batch.tile_runner import run_tile
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import TimeTile, input_spans, plan_column_groups, plan_tiles
from dataflow_core.engine.progress import progress_bar
from dataflow_core.engine.tiles import Tile
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.timeline.span import Span


def run_batch(
    plan: Plan,
    start: int | None,
    end: int | None,
    tile: Tile | None = None,
    progress: bool | None = False,
    embargo: int | None = None,
) -> dict[str, Block]:
    """Run a plan's outputs on an interval, and return those that are not sinks.

    The sinks get each tile as it is done. With an embargo, each bar is computed from what was
    known at its decision time.
    """
    plan.require_fitted()
    tile = tile or Tile()
    wanted = {name: plan.wanted(name, start, end) for name in plan.outputs}
    results: dict[str, list[Block]] = {
        name: [] for name in wanted if not plan.graph.producers[name].is_sink
    }
    is_resumable = not results and tile.time is not None and embargo is None
    journal = Journal(plan, wanted, tile) if is_resumable else None
    runner = _TileSequence(plan, tile, embargo)
    done, total = 0, sum(map(len, wanted.values()))
    with progress_bar("Tiles", progress) as advance:
        for time_tile in plan_tiles(plan, wanted, tile):
            if not (journal and journal.is_done(time_tile.bars)):
                blocks = runner.run(time_tile)
                digests = write_sinks(plan, blocks)
                for name in results.keys() & blocks.keys():
                    results[name].append(blocks[name])
                if journal:
                    journal.mark_done(digests)
            done += sum(map(len, time_tile.bars.values()))
            advance(done, total)
    if journal:
        journal.close()
    return {name: join_tiles(name, *results.pop(name)) for name in list(results)}


def compute_spans(
    plan: Plan, wanted: Mapping[str, Span], embargo: int | None = None, tile: Tile | None = None
) -> dict[str, Block]:
    """Return these bars of these streams, none of which is a sink. See `run_batch`."""
    tile = tile or Tile()
    runner = _TileSequence(plan, tile, embargo)
    results = defaultdict(list)
    for time_tile in plan_tiles(plan, wanted, tile):
        for name, block in runner.run(time_tile).items():
            results[name].append(block)
    return {name: join_tiles(name, *results.pop(name)) for name in wanted}


def compute_calls(
    plan: Plan, step: Step, span: Span, embargo: int | None, tile: Tile
) -> Iterator[Call]:
    """Yield the calls that a node gets for these bars, without running it. See `run_batch`."""
    name = step.streams[0]
    plan = plan.derive(plan.graph, [name])
    runner = _TileSequence(plan, tile, embargo)
    for time_tile in plan_tiles(plan, {name: span}, tile):
        below, bars = runner.consume_carries(time_tile), time_tile.bars[name]
        stretches = [(below, bars)] if embargo is None else plan_stretches(below, bars, embargo)
        for as_known, stretch in stretches:
            inputs = run_tile(as_known, input_spans(plan, step, stretch), runner.groups)
            yield build_call(plan, step, stretch, inputs)


def join_tiles(name: str, *tiles: Block) -> Block:
    """Join a stream's consecutive tiles, and name the stream if their types do not fit."""
    with blame_node(name):
        return join_in_time(tiles)


class _TileSequence:
    """Runs the tiles of one run in order, and keeps the carries from each for the next."""

    def __init__(self, plan: Plan, tile: Tile, embargo: int | None) -> None:
        self._plan, self._embargo = plan, embargo
        self.groups = plan_column_groups(plan, tile)
        self._carries = Carries(plan, embargo or 0)

    def run(self, tile: TimeTile) -> dict[str, Block]:
        return self._compute(self.consume_carries(tile), tile.bars)

    def consume_carries(self, tile: TimeTile) -> Plan:
        """Bring the carries up to a tile, and return the plan in which they are sources."""
        return self._carries.consume_for_outputs(
            self._plan, tile.bars, self._supply, tile.remaining
        )

    def _supply(self, id: str, inputs: Plan, span: Span) -> dict[str, Block]:
        return self._compute(inputs, inputs.on(span))

    def _compute(self, plan: Plan, wanted: Mapping[str, Span]) -> dict[str, Block]:
        if self._embargo is None:
            return run_tile(plan, wanted, self.groups)
        return simulate_tile(plan, wanted, self._embargo, self.groups)
