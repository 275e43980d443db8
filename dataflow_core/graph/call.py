"""What the engine hands to a node, and what a node declares about its inputs and outputs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import pandas as pd

from dataflow_core.errors import listing, plural
from dataflow_core.graph.data.block import Block, Entity
from dataflow_core.graph.data.frames import copy_on_write_frame
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.issues import Period
from dataflow_core.timeline.span import Span

# What a node does to a forecast that passes through it. See `Node._effect_on_forecasts`.
ForecastEffect: TypeAlias = Literal["keeps", "adjusts", "sums", "ends"]


@dataclass(frozen=True)
class Call:
    """One piece of work for a node: the bars wanted, and inputs that include their warm-up.

    Attributes:
        grid: The grid of the node's output.
        span: The output bars that are wanted.
        inputs: A block for each input, in the order of the node's ports.
        input_names: The keyword under which each input was given, or None.
        watch: A function that sees each frame handed to a user's code, so that `check` can tell
            if it was written to.
        as_known: In a fit with an embargo, those of `Node._windowed_inputs` that were given, with
            each bar as it was at its decision time.
    """

    node_id: str
    grid: Grid
    span: Span
    inputs: tuple[Block, ...]
    input_names: tuple[str | None, ...]
    watch: Callable[[pd.DataFrame], None] | None = None
    as_known: Mapping[str, Block] | None = None

    def frames(self) -> list[pd.DataFrame]:
        """Return the inputs as frames, which a user's code may write to without harm."""
        frames = [copy_on_write_frame(block) for block in self.inputs]
        if self.watch:
            for frame in frames:
                self.watch(frame)
        return frames


@dataclass(frozen=True)
class Ports:
    """The inputs that a node takes.

    Attributes:
        names: The named inputs, in order.
        required: How many of them, from the first, must be given.
        more: It takes any number of further inputs, as with `*frames`.
        more_by_name: It takes further inputs under any keyword, as `Join` does.
        keywords: Optional inputs that are given only by name. They follow the others.
    """

    names: tuple[str, ...]
    required: int
    more: bool = False
    more_by_name: bool = False
    keywords: tuple[str, ...] = ()

    @classmethod
    def from_signature(cls, method: Callable[..., object]) -> Ports:
        """Return a bound method's positional parameters as ports. A default makes one optional."""
        parameters = inspect.signature(method).parameters.values()
        named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        return cls(
            names=tuple(p.name for p in named),
            required=sum(p.default is p.empty for p in named),
            more=any(p.kind is p.VAR_POSITIONAL for p in parameters),
        )

    def take(self, frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
        """Return as many of the frames, from the first, as these ports accept."""
        return frames if self.more else frames[: len(self.names)]


@dataclass(frozen=True)
class ForecastField:
    """What an output field forecasts.

    Attributes:
        input: The index of the input that holds the target, with -1 for the last.
        field: The target's field. It is None if the output is not on that field's scale, like a
            probability.
        horizon: How many of the target's bars ahead the forecast looks. `timeline/issues.py`
            finds those bars, also where the forecast is issued on fewer.
        quantile: The quantile that it gives, or None for the point forecast.
        period: It is a forecast only on the bars from which that step lies in the next such
            period. On the others it is empty, and is neither scored nor stored.
    """

    input: int
    field: str | None
    horizon: int
    quantile: float | None = None
    period: Period | None = None


@dataclass(frozen=True)
class Fallback:
    """One way in which a node made do with less than it should have had.

    Attributes:
        action: What the node does instead, as in "repeats the last value".
        entities: Those for which it does so. A stream without entities has None.
    """

    action: str
    reason: str
    entities: tuple[Entity | None, ...] = ()

    def describe(self, node_id: str) -> str:
        """Return it as a note."""
        names = [entity for entity in self.entities if entity is not None]
        whom = f" for {plural(len(names), 'entity')} ({listing(names)})" if names else ""
        return f"{node_id!r} {self.action}{whom}: {self.reason}."
