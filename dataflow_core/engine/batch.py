"""A batch run: all the wanted bars, tile by tile."""

from __future__ import annotations

from dataflow_core.engine.journal import Journal
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.progress import progress_bar
from dataflow_core.engine.sinking import store
from dataflow_core.engine.tile import run_tile
from dataflow_core.engine.tiling import Tile, time_tiles
from dataflow_core.graph.block import Block, join_in_time
from dataflow_core.graph.graph import blaming


def run_batch(
    plan: Plan,
    start: int | None,
    end: int | None,
    tile: Tile | None = None,
    progress: bool | None = False,
) -> dict[str, Block]:
    """The outputs that are not sinks. Those that are get each tile as it is done."""
    plan.refuse_unfitted()
    tile = tile or Tile()
    wanted = {name: plan.wanted(name, start, end) for name in plan.outputs}
    pieces: dict[str, list[Block]] = {
        name: [] for name in wanted if not plan.graph.producers[name].is_sink
    }
    journal = None if pieces or tile.time is None else Journal(plan, wanted, tile)
    done, total = 0, sum(map(len, wanted.values()))
    with progress_bar("Tiles", progress) as advance:
        for spans in time_tiles(wanted, plan.grids, tile.time):
            if not (journal and journal.has(spans)):
                blocks = run_tile(plan, spans, tile._axes)
                digests = store(plan, blocks)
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
        with blaming(name):
            tiles = pieces.pop(name) or [run_tile(plan, {name: wanted[name]})[name]]
            results[name] = join_in_time(tiles)
    return results
