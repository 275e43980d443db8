"""`Decision`: what a stream gives at one decision time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import pandas as pd

from dataflow_core.engine.streaming.fast_path import FastPathOutputs
from dataflow_core.errors import DataFlowError, MissingKeyError, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.frames import to_frame
from dataflow_core.graph.data.integers import protect_from_pandas
from dataflow_core.graph.data.values import Array
from dataflow_core.timeline.moments import timestamp


class Decision(Mapping[str, pd.DataFrame]):
    """The bars decided at one moment: for each output that was due, a frame of one row.

    Attributes:
        overrun: The stream reached this decision only when the next was already due.
    """

    __slots__ = ("_blocks", "_moment", "overrun")

    def __init__(self, blocks: Mapping[str, Block], moment: int) -> None:
        self._blocks, self._moment, self.overrun = blocks, moment, False

    def __getitem__(self, output: str) -> pd.DataFrame:
        return to_frame(self._block(output))

    def __iter__(self) -> Iterator[str]:
        return iter(self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)

    def __repr__(self) -> str:
        return f"<Decision of {listing(self)} for {self.time}>"

    @property
    def time(self) -> pd.Timestamp:
        """The bar's label; with outputs on several grids, the first one's."""
        block = next(iter(self._blocks.values()))
        return timestamp(block.grid.label(block.span.start), block.grid.tz)

    @property
    def known_at(self) -> pd.Timestamp:
        """The decision time: nothing that became known later went into it."""
        return timestamp(self._moment, next(iter(self._blocks.values())).grid.tz)

    def table(self, output: str) -> pd.DataFrame | pd.Series:
        """Return an output as a frame of entities by fields, or without entities as a Series."""
        return bar_table(self._block(output))

    def array(self, output: str, field: str | None = None) -> Array:
        """Return one field's numbers, by entity. It is the quickest way to read a decision.

        Args:
            field: It may be left out if the output has only one.
        """
        # On the fast path the numbers are at hand, so no block is made.
        if (
            type(self._blocks) is FastPathOutputs
            and (row := self._blocks.row(output, field)) is not None
        ):
            return row
        block = self._block(output)
        if field is None and len(block.fields) > 1:
            raise DataFlowError(f"Name a field of {output!r}: {listing(block.fields)}.")
        return block.floats(field or next(iter(block.fields)))[:, 0]

    def _block(self, output: str) -> Block:
        if output not in self._blocks:
            raise MissingKeyError(f"This decision has no {output!r}, only: {listing(self)}.")
        return self._blocks[output]


def bar_table(block: Block) -> pd.DataFrame | pd.Series:
    """Return a one-bar block as a frame of entities by fields; without entities, as a Series."""
    columns = {name: values.to_pandas(array[:, 0]) for name, array in block.fields.items()}
    if block.entities is None:
        return protect_from_pandas(pd.DataFrame(columns)).iloc[0].rename(None)
    return pd.DataFrame(columns, pd.Index(block.entities, name="entity"), copy=False)


def blocks_of(decision: Decision) -> Mapping[str, Block]:
    """Return a decision's bar of each output, for DataFlow's own use."""
    return decision._blocks  # noqa: SLF001


def decision_time(decision: Decision) -> int:
    """Return a decision's `known_at` in nanoseconds."""
    return decision._moment  # noqa: SLF001
