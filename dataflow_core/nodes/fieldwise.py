"""The bases of nodes whose arithmetic is a formula."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.call import Call, Ports
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.node import Builtin, Node, Traced
from dataflow_core.kernels.formula import Series, source
from dataflow_core.kernels.programs import TileProgram


class Fieldwise(Builtin):
    """Each field of each entity on its own.

    With two inputs, each field of `x` goes with the same field of `y`, or with its only one.
    """

    per_entity = True
    per_field = True

    def _formula(self, *series: Series) -> Series:
        raise NotImplementedError

    def _apply(self, call: Call) -> Block:
        entities = self._entities([block.entities for block in call.inputs])
        blocks = [block.for_entities(entities) for block in call.inputs]
        settings = tuple((key, repr(value)) for key, value in vars(self).items())
        program = _program(_Keyed(self, (type(self), settings)), len(blocks))
        fields = {
            names[0]: program(
                *(block.floats(name) for block, name in zip(blocks, names, strict=True))
            )
            for names in _paired([list(block.fields) for block in blocks])
        }
        return Block(call.grid, call.span, entities, fields)

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {
            pair[0]: self._formula(*(one[name] for one, name in zip(inputs, pair, strict=True)))
            for pair in _paired([list(one) for one in inputs])
        }


class Pairwise(Fieldwise):
    _inputs = Ports(("x", "y"), 2)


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
class _Keyed:
    """Programs are kept by a node's settings, and not on it, where they would count as state."""

    node: Fieldwise = field(compare=False)
    key: object


@functools.lru_cache(maxsize=1024)
def _program(keyed: _Keyed, inputs: int) -> TileProgram:
    return TileProgram(formula_of(keyed.node, *map(source, range(inputs))))


def _paired(fields: Sequence[list[str]]) -> list[tuple[str, ...]]:
    x, y = fields[0], fields[-1]
    if len(y) > 1 and not set(x) <= set(y):
        raise DataFlowError(
            f"Its inputs have the fields {listing(x)} and {listing(y)}. The second needs the same "
            "as the first, or just one: see nodes.Select and nodes.Rename."
        )
    return [(name, name if name in y else y[0])[: len(fields)] for name in x]
