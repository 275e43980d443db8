"""A formula, laid out in memory for a tile or for ticks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dataflow_core.kernels import formula
from dataflow_core.kernels.buffers import allocate
from dataflow_core.kernels.formula import Series, Term, terms_behind

Floats: TypeAlias = NDArray[np.float64]
_LEAST_STRIDE = 704


def _results(term: Term) -> list[tuple[Term, int]]:
    return [(term, 0), (term, int(term.operation == formula.MERGE))]


def _constants(terms: Sequence[Term]) -> Floats:
    return np.array([(*term.constants, 0.0, 0.0)[:2] for term in terms], np.float64)


def _padded(places: Sequence[Sequence[int]]) -> list[int]:
    return [number for place in [*places, *[places[0]] * 8][:8] for number in place]


class TileProgram:
    """Of `source(0)` and `source(1)`. A slot is used again once its last reader has run."""

    def __init__(self, result: Series) -> None:
        terms = terms_behind(
            [formula.scale_add(result, 1.0, -0.0) if result.bars_ago or result.result else result]
        )
        last_reader = {(x.term, x.result): term for term in terms for x in term.operands}
        slot_of: dict[tuple[Term, int], int] = {}
        free: list[int] = []
        code, self._slots = [], 0
        for term in terms:
            for key in dict.fromkeys(_results(term)):
                slot_of[key] = free.pop() if free else self._slots
                self._slots = max(self._slots, slot_of[key] + 1)
            places = [(slot_of[key], 0) for key in _results(term)]
            places += [(slot_of[x.term, x.result], term.history - x.history) for x in term.operands]
            code.append([term.operation, term.history, *_padded(places)])
            read = dict.fromkeys((x.term, x.result) for x in term.operands)
            free += [slot_of[key] for key in read if last_reader[key] is term]
        self._code, self._constants = np.array(code, np.int64), _constants(terms)
        self._history = result.history

    def __call__(self, x: Floats, y: Floats | None = None) -> Floats:
        """Arrays are (entities, bars). The result leaves out the bars of warm-up."""
        from dataflow_core.kernels.interpreter import run_tile

        out = allocate(len(x), x.shape[1] - self._history)
        stride = max(_LEAST_STRIDE, 4 * self._history)
        run_tile(
            self._code,
            self._constants,
            self._slots,
            stride,
            len(self._code) - 1,
            x,
            x if y is None else y,
            out,
        )
        return out


class TickProgram:
    """Fill `rows`, one for each source, and call `tick` with the bar's number.

    `order` is that of sums across entities. A source's last `kept` bars can be read back.
    """

    def __init__(
        self, sources: Sequence[Series], results: Sequence[Series], order: NDArray[Any], kept: int
    ) -> None:
        from dataflow_core.kernels.interpreter import run_tick

        terms = terms_behind([*sources, *results])
        lags = {key: 0 for term in terms for key in _results(term)}
        read = [*(x for term in terms for x in term.operands), *results]
        for x in (*read, *(source.lag(kept - 1) for source in sources)):
            lags[x.term, x.result] = max(lags[x.term, x.result], x.bars_ago)
        self._rings, size = {}, 0
        for key, lag in lags.items():
            self._rings[key] = size, (1 << lag.bit_length()) - 1
            size += 1 << lag.bit_length()
        self._memory = np.full((size, len(order)), np.nan)
        for term in (term for term in terms if term.operation == formula.CONSTANT):
            self._memory[self._rings[term, 0][0]] = term.constants[0]
        terms = [term for term in terms if term.operation != formula.CONSTANT]
        code = [
            [
                t.operation,
                *_padded(
                    [*((*self._rings[k], 0) for k in _results(t)), *map(self._place, t.operands)]
                ),
            ]
            for t in terms
        ]
        code += [[formula.SOURCE, *_padded([self._place(x)])] for x in results]
        self.rows = np.full((len(sources), len(order)), np.nan)
        self._sources, self._shape, self._run = sources, (len(results), len(order)), run_tick
        self._fixed = (
            np.array(code, np.int64),
            _constants(terms),
            order,
            self._memory.reshape(-1),
            self.rows,
        )

    def _place(self, x: Series) -> tuple[int, int, int]:
        return *self._rings[x.term, x.result], x.bars_ago

    def tick(self, bar: int) -> Floats:
        """The results, as (results, entities)."""
        out = np.empty(self._shape)
        self._run(*self._fixed, bar, out)
        return out

    def recall(self, source: int, bars: NDArray[Any]) -> Floats:
        start, mask, _ = self._place(self._sources[source])
        return np.ascontiguousarray(self._memory[start + (bars & mask)].T)
