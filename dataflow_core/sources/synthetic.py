"""`Synthetic` makes up prices, for tests and trials."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xxhash
from typing_extensions import override

from dataflow_core.errors import DataFlowError, require_whole_number
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.graph.source import Reader
from dataflow_core.nodes.columns import parse_field_names
from dataflow_core.sources.parsers.entities import parse_entity_list
from dataflow_core.sources.readers.memory import VersionedSource, block_reader
from dataflow_core.timeline.edges import HasEdges, with_equal_bars
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Ints, Moment, duration_ns, moment_ns, zone_name
from dataflow_core.timeline.span import Span

_OHLCV = ("open", "high", "low", "close", "volume")
# A walk has 2 ** _LEVELS steps.
_LEVELS = 40


class Synthetic(VersionedSource, HasEdges):
    """Seeded random walks that start at 100. A value depends only on seed, bar, entity and field.

    Args:
        start: The first bar.
        end: The first bar to leave out. With None, bars go on for ever.
        entities: A number of them, their names, or None for a single series.
        fields: Each is a walk of its own, but open, high, low, close and volume belong together.
        volatility: The deviation of the log return of one bar.
        noise: The deviation of an error that lasts one bar, which makes returns revert.
        gaps: The share of rows that are absent.
    """

    def __init__(
        self,
        start: Moment,
        end: Moment | None,
        freq: Duration = "1h",
        entities: int | Sequence[str | int] | None = 3,
        fields: str | Sequence[str] = "close",
        *,
        seed: int = 0,
        volatility: float = 0.01,
        noise: float = 0.0,
        gaps: float = 0.0,
        delay: Duration | None = None,
        tz: str | None = None,
        calendar: str | None = None,
    ) -> None:
        if not (0 <= gaps < 1 and volatility >= 0 and noise >= 0):
            raise DataFlowError("gaps lies in [0, 1), and volatility and noise are not negative.")
        self.start, self.end, self.freq, self.entities, self.seed = start, end, freq, entities, seed
        self.volatility, self.noise, self.gaps = volatility, noise, gaps
        self.fields, self.delay = parse_field_names(fields, "fields"), delay
        self.tz, self.calendar = tz, calendar
        frequency = Frequency.parse(freq, calendar)
        self._set_grid(frequency.instant_grid(zone_name(tz or frequency.zone or "UTC")))
        self._delay: int = duration_ns(delay or 0, "delay")
        if isinstance(entities, int):
            count = require_whole_number(entities, "entities")
            entities = [f"e{number:0{len(str(count - 1))}}" for number in range(count)]
        self._names = None if entities is None else parse_entity_list(entities)

    def _set_grid(self, grid: Grid) -> None:
        last = None if self.end is None else moment_ns(self.end, grid.tz, "end")
        self._bars_grid = grid
        self._bars = grid.span(moment_ns(self.start, grid.tz, "start"), last)

    def _fix_edges(self) -> None:
        self._set_grid(with_equal_bars(self._bars_grid))

    def _open(self) -> Reader:
        settings = _WalkSettings(
            grid=self._bars_grid,
            bars=self._bars,
            has_end=self.end is not None,
            entities=self._names,
            fields=self.fields,
            delay=self._delay,
            seed=self.seed,
            volatility=self.volatility,
            noise=self.noise,
            gaps=self.gaps,
        )
        return _SyntheticReader(settings)


@dataclass(frozen=True)
class _WalkSettings:
    """The arguments of a `Synthetic`, parsed, as its reader needs them."""

    grid: Grid
    bars: Span
    has_end: bool
    entities: Entities
    fields: Sequence[str]
    delay: int
    seed: int
    volatility: float
    noise: float
    gaps: float


class _SyntheticReader(Reader):
    """A reader that computes each value when it is asked for. Steps count from the first bar."""

    def __init__(self, source: _WalkSettings) -> None:
        self._source = source
        self.grid, self.entities = source.grid, source.entities
        self.kinds = dict.fromkeys(source.fields, "float")

    @override
    def extent(self, as_of: int | None) -> Span:
        if as_of is None and not self._source.has_end:
            raise DataFlowError("It has no end. Give the run one.")
        return self._known_part(self._source.bars, as_of)

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        known = self._known_part(span, as_of)
        if not known:
            return Block.blank(self.grid, span, entities, dict.fromkeys(fields, "float"))
        first = self._source.bars.start
        steps = Span(known.start - first, known.stop - first)
        absent = self._draw_uniform("gap", entities, steps.positions()) < self._source.gaps
        arrays = {
            field: np.where(absent, np.nan, self._make_field(field, entities, steps))
            for field in fields
        }
        return Block(self.grid, known, entities, arrays).over(span)

    @override
    def rows(self, span: Span) -> Rows:
        return block_reader(self.read_all(span, None), self._source.delay).rows(span)

    def _known_part(self, span: Span, as_of: int | None) -> Span:
        """Return the bars of a span that exist, and that are known at a moment."""
        span &= self._source.bars
        if as_of is None:
            return span
        return span & Span(span.start, self.grid.first_incomplete(as_of - self._source.delay))

    def _make_field(self, field: str, entities: Entities, steps: Span) -> Floats:
        """Return a field's values. Open, high, low and close all come from one walk."""
        from dataflow_core.kernels.pointwise import exp

        source, positions = self._source, steps.positions()
        if field == "volume":
            return np.floor(1000 * exp(self._draw_normal(field, entities, positions)))
        name = "close" if field in _OHLCV else field
        # A bar opens at its own step, and closes at the next.
        edges = Span(steps.start, steps.stop + 1)
        logs = source.volatility * self._make_walk(name, entities, edges)
        logs += source.noise * self._draw_normal(f"{name} noise", entities, edges.positions())
        opening, closing = logs[:, :-1], logs[:, 1:]
        if field in ("high", "low"):
            reach = source.volatility / 2 * abs(self._draw_normal(field, entities, positions))
            pick, sign = (np.maximum, 1) if field == "high" else (np.minimum, -1)
            return 100 * exp(pick(opening, closing) + sign * reach)
        return 100 * exp(opening if field == "open" else closing)

    def _make_walk(self, name: str, entities: Entities, steps: Span) -> Floats:
        """Return Brownian motion at these steps, without computing all those before them.

        It is a Brownian bridge: it draws the walk's far end, and then the midpoints of ever shorter
        intervals, keeping only the intervals that cover `steps`.
        """
        length = 2**_LEVELS
        walk = self._draw_normal(name, entities, np.array([0, length])) * [0, math.sqrt(length)]
        first = 0
        for level in reversed(range(_LEVELS)):
            half = 2**level
            middles = first + half + 2 * half * np.arange(walk.shape[1] - 1)
            finer = np.empty((len(walk), 2 * walk.shape[1] - 1))
            finer[:, ::2] = walk
            jitter = math.sqrt(half / 2) * self._draw_normal(name, entities, middles)
            finer[:, 1::2] = (walk[:, :-1] + walk[:, 1:]) / 2 + jitter
            skip, stop = (steps.start - first) // half, (steps.stop - first) // half + 2
            walk, first = finer[:, skip:stop], first + skip * half
        return walk[:, : len(steps)]

    def _draw_normal(self, name: str, entities: Entities, steps: Ints) -> Floats:
        from scipy.special import ndtri

        return np.asarray(ndtri(self._draw_uniform(name, entities, steps)))

    def _draw_uniform(self, name: str, entities: Entities, steps: Ints) -> Floats:
        """Return a number in (0, 1) for each entity and step, from the sequence called `name`.

        It uses the SplitMix64 generator, which can jump to any place in its sequence.
        """
        names = (f"{self._source.seed} {name} {entity}" for entity in entities or [""])
        keys = [xxhash.xxh64_intdigest(text.encode()) for text in names]
        bits: Array = np.array(keys, np.uint64)[:, np.newaxis]
        bits = bits + steps.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
        return np.asarray((((bits ^ (bits >> 31)) >> 12) + 0.5) / 2**52)
