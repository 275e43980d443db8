"""Programs: formulas laid out as tables of instructions, which `interpreter.py` runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dataflow_core.kernels import formula
from dataflow_core.kernels.buffers import allocate
from dataflow_core.kernels.formula import Series, Term, collect_terms

Floats: TypeAlias = NDArray[np.float64]
# A term and the number of one of its results. Each has its own room in a program's memory.
_ResultKey: TypeAlias = tuple[Term, int]

# As `interpreter.PLACES`, which cannot be imported without loading numba.
_PLACES = 8
# The fewest bars that a tile's program takes at once.
_MIN_STRIDE = 704


class TileProgram:
    """A formula of `source(0)` and `source(1)`, laid out to run along the bars of a tile.

    Each term writes to a slot of memory, which is used again once its last reader has run.

    Attributes:
        formula: The formula that it computes.
        rounds_a_constant: The formula has an integer that no float equals.
    """

    def __init__(self, result: Series) -> None:
        # The output is the last term's first result, unlagged. `x * 1 + -0.0` is an exact copy.
        needs_copy = result.bars_ago or result.result
        terms = collect_terms([formula.scale_add(result, 1.0, -0.0) if needs_copy else result])
        last_reader = {(x.term, x.result): term for term in terms for x in term.operands}
        slot_of: dict[_ResultKey, int] = {}
        free_slots: list[int] = []
        code, self._slots = [], 0
        for term in terms:
            for key in dict.fromkeys(_result_keys(term)):
                slot_of[key] = free_slots.pop() if free_slots else self._slots
                self._slots = max(self._slots, slot_of[key] + 1)
            places = [(slot_of[key], 0) for key in _result_keys(term)]
            places += [(slot_of[x.term, x.result], term.history - x.history) for x in term.operands]
            code.append([term.operation, term.history, *_encode_places(places)])
            operand_keys = dict.fromkeys((x.term, x.result) for x in term.operands)
            free_slots += [slot_of[key] for key in operand_keys if last_reader[key] is term]
        self._code, self._constants = np.array(code, np.int64), _constants_table(terms)
        self.formula, self._history = result, result.history
        integers = [k for term in terms for k in term.constants if isinstance(k, int)]
        self.rounds_a_constant = any(float(k) != k for k in integers)

    def __call__(self, x: Floats, y: Floats | None = None) -> Floats:
        """Compute the formula on arrays of (entities, bars). The result leaves out the warm-up."""
        from dataflow_core.kernels.interpreter import run_tile

        out = allocate(len(x), x.shape[1] - self._history)
        stride = max(_MIN_STRIDE, 4 * self._history)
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
    """Formulas laid out to run one bar at a time, across entities, as a stream needs.

    Fill `rows`, and then call `tick` with the bar's number. Each term keeps the bars that its
    readers still need in a ring buffer.

    Args:
        order: The entities' positions, in the order in which sums across entities add them.
        kept: How many of each source's last bars `recall` can return.

    Attributes:
        rows: The next bar's values, as (sources, entities). Each tick resets them to NaN.
    """

    def __init__(
        self, sources: Sequence[Series], results: Sequence[Series], order: NDArray[Any], kept: int
    ) -> None:
        from dataflow_core.kernels.interpreter import run_tick

        terms = collect_terms([*sources, *results])
        operands = [x for term in terms for x in term.operands]
        oldest_kept = [source.lag(kept - 1) for source in sources]
        self._rings, size = _lay_out_rings(terms, [*operands, *results, *oldest_kept])
        self._memory = np.full((size, len(order)), np.nan)
        # A constant is written once, here, and needs no instruction.
        for term in terms:
            if term.operation == formula.CONSTANT:
                self._memory[self._rings[term, 0][0]] = term.constants[0]
        terms = [term for term in terms if term.operation != formula.CONSTANT]
        code = [self._encode_term(term) for term in terms]
        # These rows only say where the results are. Their operation is never read.
        code += [[formula.SOURCE, *_encode_places([self._place(x)])] for x in results]
        self.rows = np.full((len(sources), len(order)), np.nan)
        self._sources, self._shape, self._run = sources, (len(results), len(order)), run_tick
        self._arguments = (
            np.array(code, np.int64),
            _constants_table(terms),
            order,
            self._memory.reshape(-1),
            self.rows,
        )

    def tick(self, bar: int) -> Floats:
        """Consume `rows` as this bar's values, and return the results as (results, entities)."""
        out = np.empty(self._shape)
        self._run(*self._arguments, bar, out)
        return out

    def recall(self, source: int, bars: NDArray[Any]) -> Floats:
        """Return a source's values as (entities, bars). The bars must be among the last `kept`."""
        start, mask, _ = self._place(self._sources[source])
        return np.ascontiguousarray(self._memory[start + (bars & mask)].T)

    def _place(self, x: Series) -> tuple[int, int, int]:
        """Return where a series is in memory: its ring's start, its ring's mask, and its lag."""
        return *self._rings[x.term, x.result], x.bars_ago

    def _encode_term(self, term: Term) -> list[int]:
        places = [(*self._rings[key], 0) for key in _result_keys(term)]
        places += [self._place(x) for x in term.operands]
        return [term.operation, *_encode_places(places)]


def _lay_out_rings(
    terms: Sequence[Term], reads: Sequence[Series]
) -> tuple[dict[_ResultKey, tuple[int, int]], int]:
    """Return the (start, mask) of each result's ring buffer, and the rows that all of them take.

    A ring reaches back to the longest lag in `reads`. Its length is a power of two, so that
    `bar & mask` is a bar's row in it.
    """
    longest_lag = {key: 0 for term in terms for key in _result_keys(term)}
    for x in reads:
        longest_lag[x.term, x.result] = max(longest_lag[x.term, x.result], x.bars_ago)
    rings, size = {}, 0
    for key, lag in longest_lag.items():
        length = 1 << lag.bit_length()
        rings[key] = size, length - 1
        size += length
    return rings, size


def _result_keys(term: Term) -> list[_ResultKey]:
    """Return the keys of an instruction's two results. A term with only one gives it twice."""
    return [(term, 0), (term, int(term.operation == formula.MERGE_VARIANCE))]


def _constants_table(terms: Sequence[Term]) -> Floats:
    """Return a row of two constants for each term, padded with zeros."""
    return np.array([(*term.constants, 0.0, 0.0)[:2] for term in terms], np.float64)


def _encode_places(places: Sequence[Sequence[int]]) -> list[int]:
    """Flatten an instruction's places into one row. Those that it does not use repeat the first."""
    padded = [*places, *[places[0]] * (_PLACES - len(places))]
    return [number for place in padded for number in place]
