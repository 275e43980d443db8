"""A batch run: all the wanted bars, tile by tile."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.journal import Journal
from dataflow_core.engine.batch.simulation import simulate_tile
from dataflow_core.engine.batch.sinks import write_sinks
from dataflow_core.engine.batch.tile import run_tile
from dataflow_core.engine.batch.tile_runner import Axis
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.progress import progress_bar
from dataflow_core.engine.tiles import Tile, time_tiles
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.graph import blame_node
from dataflow_core.timeline.span import Span


def run_batch(
    plan: Plan,
    start: int | None,
    end: int | None,
    tile: Tile | None = None,
    progress: bool | None = False,
    embargo: int | None = None,
) -> dict[str, Block]:
    """The outputs that are not sinks. Those that are get each tile as it is done.

    With an embargo, each bar is computed from what was known at its decision time.
    """
    plan.require_fitted()
    tile = tile or Tile()
    wanted = {name: plan.wanted(name, start, end) for name in plan.outputs}
    pieces: dict[str, list[Block]] = {
        name: [] for name in wanted if not plan.graph.producers[name].is_sink
    }
    resumable = not pieces and tile.time is not None and embargo is None
    journal = Journal(plan, wanted, tile) if resumable else None
    run = tile_runner(plan, embargo, tile._axes)
    done, total = 0, sum(map(len, wanted.values()))
    with progress_bar("Tiles", progress) as advance:
        for spans in time_tiles(wanted, plan.grids, tile.time):
            if not (journal and journal.has(spans)):
                blocks = run(spans)
                digests = write_sinks(plan, blocks)
                for name in pieces.keys() & blocks.keys():
                    pieces[name].append(blocks[name])
                if journal:
                    journal.add(digests)
            done += sum(map(len, spans.values()))
            advance(done, total)
    if journal:
        journal.close()
    results = {}
    for name in list(pieces):
        with blame_node(name):
            tiles = pieces.pop(name) or [run({name: wanted[name]})[name]]
            results[name] = join_in_time(tiles)
    return results


def tile_runner(
    plan: Plan, embargo: int | None = None, axes: tuple[Axis, ...] = ()
) -> Callable[[Mapping[str, Span]], dict[str, Block]]:
    """A function that runs tiles, and keeps the carries from each for the next."""
    carries = Carries(plan, embargo or 0)

    def compute(plan: Plan, wanted: Mapping[str, Span]) -> dict[str, Block]:
        if embargo is None:
            return run_tile(plan, wanted, axes)
        return simulate_tile(plan, wanted, embargo, axes)

    def supply(id: str, above: Plan, span: Span) -> dict[str, Block]:
        return compute(above, above.on(span))

    return lambda wanted: compute(carries.advance(plan, wanted, supply), wanted)


def compute_spans(
    plan: Plan, wanted: Mapping[str, Span], embargo: int | None = None
) -> dict[str, Block]:
    """Compute these bars of these streams in one tile, and write to no sink."""
    return tile_runner(plan, embargo)(wanted)
