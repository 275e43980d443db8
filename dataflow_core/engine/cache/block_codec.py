"""Write blocks as the content of a cache entry, and read them back without a copy."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np

from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span


def dump_blocks(blocks: Sequence[Block]) -> bytes:
    """Return blocks as an entry's content. Their grid and span are not stored.

    It is the header's length in 8 bytes; the header, a line of JSON with the columns and the
    values of text fields; and then the raw bytes of each other field.
    """
    arrays = [array for block in blocks for array in block.fields.values()]
    header = {
        "blocks": [[block.entities, list(block.kinds.items())] for block in blocks],
        "texts": [array.ravel().tolist() for array in arrays if array.dtype == object],
    }
    text = json.dumps(header).encode()
    line = text + b" " * _padding(len(text) + 1) + b"\n"
    numbers = [
        array.tobytes() + bytes(_padding(array.nbytes)) for array in arrays if array.dtype != object
    ]
    return b"".join([len(line).to_bytes(8), line, *numbers])


def load_blocks(content: memoryview, grid: Grid, span: Span) -> tuple[Block, ...]:
    """Return the blocks that `dump_blocks` wrote. Their numbers are views of `content`."""
    offset = 8 + int.from_bytes(content[:8])
    header = json.loads(bytes(content[8:offset]))
    texts, blocks = iter(header["texts"]), []
    for entities, kinds in header["blocks"]:
        fields, shape = {}, (entity_count(entities), len(span))
        for name, kind in kinds:
            if kind == "text":
                array = np.array(next(texts), object)
            else:
                array = np.frombuffer(content, values.DTYPES[kind], shape[0] * shape[1], offset)
                offset += array.nbytes + _padding(array.nbytes)
            fields[name] = array.reshape(shape)
        blocks.append(Block(grid, span, entities and tuple(entities), fields))
    return tuple(blocks)


def _padding(size: int) -> int:
    """Return the bytes to add to reach a multiple of 8, so that numbers read in place align."""
    return -size % 8
