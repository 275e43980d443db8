"""What the engine hands to a node, and what a node declares about its inputs and outputs."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.frames import copy_on_write_frame
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class Call:
    """One piece of work for a node: the bars wanted, and inputs that include their warm-up."""

    node_id: str
    grid: Grid
    span: Span
    inputs: tuple[Block, ...]
    input_names: tuple[str | None, ...]
    # Sees each frame handed to a user's code, so that `check` can tell if it was written to.
    watch: Callable[[pd.DataFrame], None] | None = None

    def frames(self) -> list[pd.DataFrame]:
        frames = [copy_on_write_frame(block) for block in self.inputs]
        if self.watch:
            for frame in frames:
                self.watch(frame)
        return frames


@dataclass(frozen=True)
class Ports:
    """The inputs that a node takes: named ones, of which some are required, and maybe more."""

    names: tuple[str, ...]
    required: int
    more: bool = False
    more_by_name: bool = False

    @classmethod
    def of(cls, method: Callable[..., object]) -> Ports:
        parameters = inspect.signature(method).parameters.values()
        named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        return cls(
            names=tuple(p.name for p in named),
            required=sum(p.default is p.empty for p in named),
            more=any(p.kind is p.VAR_POSITIONAL for p in parameters),
        )

    def take(self, frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
        return frames if self.more else frames[: len(self.names)]


@dataclass(frozen=True)
class ForecastField:
    """An output field looks `horizon` bars ahead, to `field` of input number `input`.

    `field` is None where the output is not on that field's scale, like a probability.
    """

    input: int
    field: str | None
    horizon: int
