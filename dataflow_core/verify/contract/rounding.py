"""Tells rounding from a real dependence on the rows outside a window.

Size cannot tell them apart. A running sum carries rounding errors from older rows, which float32,
a higher moment or a broken tie can enlarge without limit, while the tail of an average may be tiny
and yet real. But rounding is erratic, and a real dependence is orderly. So there are two tests,
and a difference is real unless one of them shows it to be erratic:

1. Scale all inputs slightly, which keeps their order, ties, zeros and gaps. A real difference
   stays as it is, and rounding comes out otherwise each time.
2. Scale only the rows before the window, by more and more. A real dependence follows the factor
   or ignores it, and rounding jumps back and forth. This also works on a node that rounds its
   input, or compares it with a constant.

A real dependence can be erratic too, as a running sum modulo 7 is. `scrambling.py` tells those.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dataflow_core.engine.column_groups import ALL_COLUMNS, Selection
from dataflow_core.errors import NodeError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.timeline.span import Span
from dataflow_core.verify.contract.altered_inputs import scaled
from dataflow_core.verify.contract.baseline import Difference, Rerun, subtract

# A difference's output and field, and whether it is infinite, as between a value and a gap.
_Kind: TypeAlias = tuple[int, str, bool]

# The factors of the first test. Even the least changes a float32.
_TINY_FACTORS = (1 + np.geomspace(1e-4, 3e-7, 12)).tolist()
# Below this share of its column's magnitude, less evidence is asked that a difference is rounding.
_FAINT_SHARE = 1e-3
# A share that a few roundings to float32 can give.
_FLOAT32_SHARE = 2e-6
# So many later rows are added to see whether a cell reads them.
_LATER_ROWS = 32
# The factors of the second test, in rising order.
_STEPS = np.concatenate([np.geomspace(1e-6, 1e-3, 5), np.geomspace(2e-3, 0.5, 11)])
_FACTORS = np.concatenate([1 - _STEPS[::-1], 1 + _STEPS])
# The second test also watches so many bars after the one in question.
_BARS_WATCHED = 256
# If that leaves a doubt, it gives the node so many rows more than its window.
_EXTRA_ROWS = np.concatenate([np.arange(24), np.geomspace(24, 512, 24).astype(int)])
# A smooth response may turn a few times, as a kurtosis does when one value sweeps past the others.
_TURNS_IF_ERRATIC = 5
# After so many differences of a field were shown to be rounding, its like ones are taken on trust.
_PROOFS_PER_FIELD = 5
# The same, for faint differences and the first test, which is the cheaper one.
_FAINT_PROOFS_PER_FIELD = 12


class Proofs:
    """The shares of a node's differences that each test has shown to be rounding."""

    def __init__(self) -> None:
        self.by_scaling: dict[_Kind, list[float]] = defaultdict(list)
        self.by_older_rows: dict[_Kind, list[float]] = defaultdict(list)


class RoundingTests:
    """The two tests, for one node on one set of inputs.

    Args:
        run: Runs the node.
        call: Its call in the batch run.
        cut: Returns a call for some of its bars alone.
        proofs: What was shown of the same node on other inputs. These tests add to it.
    """

    def __init__(
        self,
        run: Callable[[Call, Selection], tuple[Block, ...]],
        call: Call,
        cut: Callable[[Call, Span], Call],
        proofs: Proofs,
    ) -> None:
        self._run, self._call, self._cut = run, call, cut
        self._scaled_batches: dict[float, tuple[Block, ...]] = {}
        self._proofs = proofs

    def changes_when_scaled(self, difference: Difference, rerun: Rerun) -> bool:
        """Return whether a re-run's error varies when all inputs are scaled slightly.

        To vanish every time is not enough, since a real error does that too if the node looks for
        an exact value. But it is for a faint error in a cell that the scaling hardly moves and
        that reads no later row, and in a field whose like errors have often varied.
        """
        error, errors, is_fixed = difference.error, [], True
        varied = self._proofs.by_scaling[_kind_of(difference)]
        if self.takes_on_trust(difference):
            return True
        is_last_digits = difference.share < _FLOAT32_SHARE or (
            difference.share < _FAINT_SHARE / 10 and (bool(varied) or _is_float32(difference))
        )
        may_vanish = is_last_digits or (
            difference.share < _FAINT_SHARE and not self._reads_later_rows(difference)
        )
        for factor in _TINY_FACTORS:
            try:
                if factor not in self._scaled_batches:
                    self._scaled_batches[factor] = self._run_scaled(self._call, factor)
                outputs = self._run_scaled(rerun.derive(self._call), factor, columns=rerun.columns)
            except NodeError:
                return False
            in_batch = difference.value_in(self._scaled_batches[factor])
            errors.append(subtract(difference.value_in(outputs), in_batch))
            moved = abs(subtract(in_batch, difference.cell.right))
            is_faint = may_vanish and moved < abs(error) / difference.share / 100
            usual = error if is_faint else errors[0]
            if errors[-1] != usual and abs(errors[-1] - usual) >= abs(error) / 2:
                varied.append(difference.share)
                return True
            is_fixed &= not moved
        if not any(errors) and _is_like(difference, varied, _PROOFS_PER_FIELD):
            return True
        # Where gaps are filled with a constant, scaling cannot redraw the rounding. Yet a matrix
        # product rounds otherwise for one row than for many.
        return is_fixed and is_last_digits

    def takes_on_trust(self, difference: Difference) -> bool:
        """Return whether a difference is faint, and like many that the first test has excused."""
        faint = [s for s in self._proofs.by_scaling[_kind_of(difference)] if s < _FAINT_SHARE]
        is_faint = difference.share < _FAINT_SHARE
        return is_faint and _is_like(difference, faint, _FAINT_PROOFS_PER_FIELD)

    def is_like_proven_rounding(self, difference: Difference, proofs: int = 1) -> bool:
        """Return whether the second test has so often excused such a difference in this field."""
        return _is_like(difference, self._proofs.by_older_rows[_kind_of(difference)], proofs)

    def jumps_with_older_rows(self, difference: Difference) -> bool:
        """Return whether a cell responds erratically to the rows before its window."""
        # Ties that break in a field must not hide a leak there.
        if difference.share >= _FAINT_SHARE and self._reads_later_rows(difference):
            return False
        if self.is_like_proven_rounding(difference, _PROOFS_PER_FIELD):
            return True
        if is_erratic := self._is_erratic(difference):
            self._proofs.by_older_rows[_kind_of(difference)].append(difference.share)
        return is_erratic

    def _reads_later_rows(self, difference: Difference) -> bool:
        """Return whether a few later rows move a cell about as far as its error."""
        bar = Span.bar(difference.bar)
        spans = bar, Span(bar.start, bar.stop + _LATER_ROWS) & self._call.span
        try:
            runs = [self._run(self._cut(self._call, span), ALL_COLUMNS) for span in spans]
        except NodeError:
            return False
        return abs(subtract(*map(difference.value_in, runs))) >= abs(difference.error) / 2

    def _is_erratic(self, difference: Difference) -> bool:
        error = difference.error
        # A real dependence that is so faint never turns, or else the factors move it far.
        enough = 2 if difference.share < _FAINT_SHARE else _TURNS_IF_ERRATIC
        series = turns = None
        for series in self._responses_to_scaling(difference):
            turns = _count_turns(series, error)
            moves_far = _moves_far(series[:, 0], error)
            if turns[0] >= (_TURNS_IF_ERRATIC if moves_far else enough):
                return True
            if moves_far and not turns[0] and len(series) >= len(_FACTORS) // 2:
                return False
        if series is None or turns is None or _moves_far(series[:, 0], error):
            return False
        # A tie may seldom break. Then the erratic cells of its field speak for it.
        rounds = turns.max() >= _TURNS_IF_ERRATIC or self.is_like_proven_rounding(difference)
        if rounds and not _takes_sides(series[:, 0], error):
            return True
        if not (rounds or turns.any()):
            return False
        more_turns = _count_turns(self._responses_to_history(difference), error)
        return bool(turns[0] + more_turns[0] >= min(enough, _TURNS_IF_ERRATIC - 1))

    def _responses_to_scaling(self, difference: Difference) -> Iterator[Floats]:
        """Yield the cell and those after it, with a row for each factor that was tried so far."""
        watched = Span(difference.bar, difference.bar + _BARS_WATCHED) & self._call.span
        call = self._cut(self._call, Span(self._call.span.start, watched.stop))
        window = self._cut(self._call, Span.bar(difference.bar))
        responses: dict[float, Floats] = {}
        # In any order, so that an erratic cell shows itself before all factors are tried.
        for factor in np.random.default_rng(0).permutation(_FACTORS):
            with suppress(NodeError):
                block = self._run_scaled(call, factor, window)[difference.output]
                responses[factor] = _column_of(block.over(watched), difference)
                yield np.array([responses[factor] for factor in sorted(responses)])

    def _responses_to_history(self, difference: Difference) -> Floats:
        """Return the cell, with a row for each of several runs that begin ever earlier."""
        bar, responses = Span.bar(difference.bar), [np.full(1, np.nan)]
        for extra in _EXTRA_ROWS[bar.start - _EXTRA_ROWS >= self._call.span.start].tolist():
            with suppress(NodeError):
                call = self._cut(self._call, Span(bar.start - extra, bar.stop))
                block = self._run(call, ALL_COLUMNS)[difference.output]
                responses.append(_column_of(block.over(bar), difference))
        return np.array(responses[1:] or responses)

    def _run_scaled(
        self, call: Call, factor: float, kept: Call | None = None, columns: Selection = ALL_COLUMNS
    ) -> tuple[Block, ...]:
        """Run the node on inputs times `factor`: all rows, or those before the inputs of `kept`."""
        inputs = []
        for number, block in enumerate(call.inputs):
            rows = kept.inputs[number].span.start - block.span.start if kept else len(block.span)
            factors = np.where(np.arange(len(block.span)) < rows, factor, 1.0)
            inputs.append(scaled(block, factors, self._takes_floats_for_integers))
        return self._run(replace(call, inputs=tuple(inputs)), columns)

    @cached_property
    def _takes_floats_for_integers(self) -> bool:
        """Whether integer fields can be scaled. A node may need them whole, as codes."""
        if not any("integer" in block.kinds.values() for block in self._call.inputs):
            return False
        inputs = [scaled(block, _TINY_FACTORS[0], integers=True) for block in self._call.inputs]
        try:
            return bool(self._run(replace(self._call, inputs=tuple(inputs)), ALL_COLUMNS))
        except NodeError:
            return False


def _kind_of(difference: Difference) -> _Kind:
    return difference.output, difference.cell.field, math.isinf(difference.error)


@np.errstate(over="ignore")
def _is_float32(difference: Difference) -> bool:
    """Return whether both values fit a float32 exactly, and not merely as whole numbers do."""
    sides = np.array([difference.cell.left, difference.cell.right], float)
    return bool((sides.astype(np.float32) == sides).all() and (sides % 1).any())


def _is_like(difference: Difference, shares: list[float], count: int) -> bool:
    """Return whether there are so many shares, and the difference is not much above the largest."""
    return len(shares) >= count and difference.share <= 4 * max(shares)


def _column_of(block: Block, difference: Difference) -> Floats:
    """Return a difference's column as numbers. Text is 0 where it is the batch run's, else NaN."""
    column = difference.column_in(block)
    if column.dtype == object:
        return np.where(column == difference.cell.right, 0.0, np.nan)
    return values.as_floats(column)


def _in_errors(series: Floats, error: float) -> Floats:
    """Return values in units of an error. If that is infinite, to have a value counts as one."""
    return np.isfinite(series).astype(float) if math.isinf(error) else series / abs(error)


@np.errstate(all="ignore")
def _count_turns(series: Floats, error: float) -> Array:
    """Count how often each column changes direction, in steps that are comparable to `error`."""
    steps = np.diff(_in_errors(series, error), axis=0)
    turns, last = np.zeros(series.shape[1], int), np.zeros(series.shape[1])
    for direction in np.where(abs(steps) >= 1 / 8, np.sign(steps), 0):
        turns += direction * last < 0
        last = np.where(direction != 0, direction, last)
    return turns


@np.errstate(all="ignore")
def _moves_far(series: Floats, error: float) -> bool:
    """Return whether the factors move a cell much further than the error in question."""
    return bool(np.ptp(_in_errors(series, error)) > 16)


@np.errstate(all="ignore")
def _takes_sides(series: Floats, error: float) -> bool:
    """Return whether a cell is on one side for all low factors, and on the other for all high."""
    low, high = _in_errors(series[:6], error), _in_errors(series[-6:], error)
    return bool(low.max() < high.min() or low.min() > high.max())
