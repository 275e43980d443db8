"""A batch run: all the wanted bars, tile by tile."""

from __future__ import annotations

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tile import run_tile
from dataflow_core.engine.tiling import time_tiles
from dataflow_core.graph.block import Block, join_in_time
from dataflow_core.graph.graph import blaming
from dataflow_core.timeline.moments import Duration


def run_batch(
    plan: Plan, start: int | None, end: int | None, tile: int | Duration | None = None
) -> dict[str, Block]:
    plan.refuse_unfitted()
    wanted = {name: plan.wanted(name, start, end) for name in plan.outputs}
    pieces: dict[str, list[Block]] = {name: [] for name in wanted}
    for spans in time_tiles(wanted, plan.grids, tile):
        for name, block in run_tile(plan, spans).items():
            pieces[name].append(block)
    blocks = {}
    for name, span in wanted.items():
        with blaming(name):
            blocks[name] = join_in_time(pieces.pop(name) or [run_tile(plan, {name: span})[name]])
    return blocks
