"""The base classes of nodes whose arithmetic is a formula (see `kernels/formula.py`)."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.call import Call, Ports
from dataflow_core.graph.data import integers
from dataflow_core.graph.data.block import Block, Entities, require_shared_entity
from dataflow_core.graph.node import Builtin, Node, Traced
from dataflow_core.kernels.formula import Series, source
from dataflow_core.kernels.programs import TileProgram


class Fieldwise(Builtin):
    """A node that applies one formula to each field of each entity on its own.

    A subclass overrides `_formula`, and sets `window` to one more than the formula's `history`.
    With two inputs, each field of `x` goes with the same field of `y`, or with its only one.

    The output is floats. Where those would round the inputs' integers, the formula is computed
    again without them, for which a subclass may override `_addends` and `_gives_integers`.
    """

    per_entity = True
    per_field = True
    # The formula multiplies two values. See `integers.correct_formula`.
    _is_product = False

    def _addends(self) -> float:
        """Return how many times its largest input value a sum within the formula can reach.

        A formula of one operation leaves it at 1, since floats round that only once.
        """
        return 1

    def _gives_integers(self) -> bool:
        """Return whether the formula only adds, multiplies and compares, if it gets integers.

        A result that a float would round is then an error.
        """
        return False

    def _formula(self, *series: Series) -> Series:
        """Return one output field as a formula of `series`, which has one field of each input."""
        raise NotImplementedError

    def _apply(self, call: Call) -> Block:
        entities = self._entities([block.entities for block in call.inputs])
        blocks = [block.for_entities(entities) for block in call.inputs]
        settings = tuple((key, repr(value)) for key, value in vars(self).items())
        program = _cached_program(_ProgramKey(self, (type(self), settings)), len(blocks))
        fields = {}
        for pair in _pair_fields([list(block.fields) for block in blocks]):
            named = list(zip(blocks, pair, strict=True))
            result = fields[pair[0]] = program(*(x.rounded_floats(name) for x, name in named))
            arrays = [x.fields[name] for x, name in named]
            are_whole = [array.dtype.kind == "i" for array in arrays]
            if any(are_whole):
                is_whole = all(are_whole) and self._gives_integers()
                integers.correct_formula(
                    result, program, arrays, pair[0], self._addends(), is_whole, self._is_product
                )
        return Block(call.grid, call.span, entities, fields)

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        fields = {}
        for pair in _pair_fields([list(stream) for stream in inputs]):
            series = [stream[name] for stream, name in zip(inputs, pair, strict=True)]
            fields[pair[0]] = self._formula(*series)
        return fields


class Pairwise(Fieldwise):
    """A `Fieldwise` node with the two inputs `x` and `y`."""

    _inputs = Ports(("x", "y"), 2)

    def _entities(self, inputs: Sequence[Entities]) -> Entities:
        require_shared_entity(inputs[0], inputs[-1])
        return super()._entities(inputs)


def is_formula_node(node: Node) -> bool:
    """Return whether the node's output comes from its formula alone, so that it can be fused.

    A `Fieldwise` that overrides `_apply`, such as `RollingQuantile`, does not count.
    """
    return getattr(type(node), "_apply", None) is Fieldwise._apply  # noqa: SLF001


def formula_of(node: Node, *series: Series) -> Series:
    """Return the output of a formula node as a formula of `series`, one for each input."""
    assert isinstance(node, Fieldwise)
    return node._formula(*series)  # noqa: SLF001


@dataclass(frozen=True)
class _ProgramKey:
    """The key of a cached program: the node's class and settings.

    `node` is not compared, and is here only to build the program. Programs are not kept on the
    node, where they would count as its state.
    """

    node: Fieldwise = field(compare=False)
    settings: object


@functools.lru_cache(maxsize=1024)
def _cached_program(key: _ProgramKey, input_count: int) -> TileProgram:
    return TileProgram(formula_of(key.node, *map(source, range(input_count))))


def _pair_fields(fields: Sequence[list[str]]) -> list[tuple[str, ...]]:
    """Return, for each field of the first input, the field to read from each input."""
    x, y = fields[0], fields[-1]
    if len(y) > 1 and not set(x) <= set(y):
        raise DataFlowError(
            f"Its inputs have the fields {listing(x)} and {listing(y)}. The second needs the same "
            "as the first, or just one: see nodes.Select and nodes.Rename."
        )
    return [(name, name if name in y else y[0])[: len(fields)] for name in x]
