"""Made-up prices, for tests and trials."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xxhash

from dataflow_core.errors import DataFlowError, whole_number
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.graph.source import Reader
from dataflow_core.nodes.columns import field_names
from dataflow_core.sources.parsers.columns import listed_entities
from dataflow_core.sources.readers.memory import Versioned, block_reader
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import Duration, Ints, Moment, duration_ns, moment_ns, zone_name
from dataflow_core.timeline.span import Span

_OHLCV = ("open", "high", "low", "close", "volume")
_LEVELS = 40


class Synthetic(Versioned):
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
        self.fields, self.delay = field_names(fields, "fields"), delay
        self.tz, self.calendar = tz, calendar
        frequency = Frequency.parse(freq, calendar)
        self._bars_grid = frequency.instants(zone_name(tz or frequency.zone or "UTC"))
        zone = self._bars_grid.tz
        last = None if end is None else moment_ns(end, zone, "end")
        self._bars = self._bars_grid.span(moment_ns(start, zone, "start"), last)
        self._delay: int = duration_ns(delay or 0, "delay")
        if isinstance(entities, int):
            count = whole_number(entities, "entities")
            entities = [f"e{number:0{len(str(count - 1))}}" for number in range(count)]
        self._names = None if entities is None else listed_entities(entities)

    def _open(self) -> Reader:
        return _SyntheticReader(self)


class _SyntheticReader(Reader):
    def __init__(self, source: Synthetic) -> None:
        self._source = source
        self.grid, self.entities = source._bars_grid, source._names
        self.kinds = dict.fromkeys(source.fields, "float")

    def extent(self, as_of: int | None) -> Span:
        source = self._source
        if as_of is None and source.end is None:
            raise DataFlowError("It has no end. Give the run one.")
        return self._known(source._bars, as_of)

    def _known(self, span: Span, as_of: int | None) -> Span:
        span &= self._source._bars
        if as_of is None:
            return span
        return span & Span(span.start, self.grid.first_incomplete(as_of - self._source._delay))

    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        known = self._known(span, as_of)
        if not known:
            return Block.blank(self.grid, span, entities, dict.fromkeys(fields, "float"))
        first = self._source._bars.start
        steps = Span(known.start - first, known.stop - first)
        absent = self._uniform("gap", entities, steps.positions()) < self._source.gaps
        made = {f: np.where(absent, np.nan, self._field(f, entities, steps)) for f in fields}
        return Block(self.grid, known, entities, made).over(span)

    def rows(self, span: Span) -> Rows:
        return block_reader(self.read_all(span, None), self._source._delay).rows(span)

    def _field(self, field: str, entities: Entities, steps: Span) -> Floats:
        from dataflow_core.kernels.pointwise import exp

        source, at = self._source, steps.positions()
        if field == "volume":
            return np.floor(1000 * exp(self._normal(field, entities, at)))
        name = "close" if field in _OHLCV else field
        both = Span(steps.start, steps.stop + 1)
        logs = source.volatility * self._walk(name, entities, both)
        logs += source.noise * self._normal(f"{name} noise", entities, both.positions())
        opening, closing = logs[:, :-1], logs[:, 1:]
        if field in ("high", "low"):
            reach = source.volatility / 2 * abs(self._normal(field, entities, at))
            pick, sign = (np.maximum, 1) if field == "high" else (np.minimum, -1)
            return 100 * exp(pick(opening, closing) + sign * reach)
        return 100 * exp(opening if field == "open" else closing)

    def _walk(self, name: str, entities: Entities, steps: Span) -> Floats:
        """Brownian motion by halving intervals, so that no step needs all those before it."""
        top = 2**_LEVELS
        walk = self._normal(name, entities, np.array([0, top])) * [0, math.sqrt(top)]
        first = 0
        for level in reversed(range(_LEVELS)):
            half = 2**level
            middles = first + half + 2 * half * np.arange(walk.shape[1] - 1)
            finer = np.empty((len(walk), 2 * walk.shape[1] - 1))
            finer[:, ::2] = walk
            jitter = math.sqrt(half / 2) * self._normal(name, entities, middles)
            finer[:, 1::2] = (walk[:, :-1] + walk[:, 1:]) / 2 + jitter
            skip, stop = (steps.start - first) // half, (steps.stop - first) // half + 2
            walk, first = finer[:, skip:stop], first + skip * half
        return walk[:, : len(steps)]

    def _normal(self, name: str, entities: Entities, at: Ints) -> Floats:
        from scipy.special import ndtri

        return np.asarray(ndtri(self._uniform(name, entities, at)))

    def _uniform(self, name: str, entities: Entities, at: Ints) -> Floats:
        """The SplitMix64 generator, which can jump to any place in its sequence."""
        names = (f"{self._source.seed} {name} {entity}" for entity in entities or [""])
        keys = [xxhash.xxh64_intdigest(text.encode()) for text in names]
        bits: Array = np.array(keys, np.uint64)[:, np.newaxis]
        bits = bits + at.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
        return np.asarray((((bits ^ (bits >> 31)) >> 12) + 0.5) / 2**52)
