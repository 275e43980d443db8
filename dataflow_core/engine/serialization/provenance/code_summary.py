"""What a user's function does, read from its bytecode, for the record of a fit.

The cache's fingerprints will not do for a stored record: they change with every library's version.
This digest leaves out comments, docstrings, layout and the names of local variables. It holds for
one version of Python, which it names.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType

_PYTHON = f"{sys.implementation.cache_tag}.{sys.flags.optimize}"
# These depend on the layout, or on whether a name's import is in the same notebook cell.
_INCIDENTAL = frozenset({"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL", "RESUME"})
_LOADS = frozenset({"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD"})
# A call whose result is thrown away, as in `log.append(x)`, is made for its effect.
_EFFECTS = frozenset({"STORE_ATTR", "STORE_SUBSCR", "DELETE_SUBSCR", "POP_TOP"})


@dataclass(frozen=True)
class CodeSummary:
    """A summary of a function's code, its nested functions included.

    Attributes:
        digest: The version of Python, a colon, and a digest of the instructions.
        variables: The globals that it reads.
        attributes: The attributes that it reads, of any object.
        assigned: The globals, closure variables and attributes that it assigns.
        mutated: Those whose value it may change in place, such as a log or a memo.
    """

    digest: str
    variables: frozenset[str]
    attributes: frozenset[str]
    assigned: frozenset[str]
    mutated: frozenset[str]


@functools.lru_cache(maxsize=1024)
def summarize_code(code: CodeType) -> CodeSummary:
    """Return the summary of a function's code, without running it."""
    instructions = [item for nested in _walk(code) for item in dis.get_instructions(nested)]

    def names(*operations: str) -> frozenset[str]:
        return frozenset(item.argval for item in instructions if item.opname in operations)

    return CodeSummary(
        digest=f"{_PYTHON}:{short_digest(repr(_normalize(code)).encode())}",
        variables=names("LOAD_GLOBAL"),
        attributes=names("LOAD_ATTR", "LOAD_METHOD"),
        assigned=names("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"),
        mutated=frozenset(_mutated_names(instructions)),
    )


def code_differs(old: str, new: str) -> bool:
    """Return whether two digests show an edit. Those of two versions of Python show none."""
    return old != new and old.partition(":")[0] == new.partition(":")[0]


def short_digest(content: bytes) -> str:
    """Return a digest that is long enough to tell an edit, and the same in every version."""
    return hashlib.sha256(content).hexdigest()[:8]


def _walk(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _walk(constant)


def _mutated_names(instructions: list[dis.Instruction]) -> Iterator[str]:
    """Yield the names with which an expression that has an effect begins, as in `a.b[c] = d`."""
    by_start = defaultdict(list)
    for item in instructions:
        if item.positions:
            by_start[item.positions.lineno, item.positions.col_offset].append(item)
    for group in by_start.values():
        if any(item.opname in _EFFECTS or item.argval == "setdefault" for item in group):
            yield from (item.argval for item in group if item.opname in _LOADS)


def _normalize(code: CodeType) -> list[tuple[str, object]]:
    """Return a code's instructions, with jumps and local variables by their numbers."""
    kept: list[dis.Instruction] = []
    number_at = {}
    for item in dis.get_instructions(code):
        number_at[item.offset] = len(kept)
        if item.opname not in _INCIDENTAL:
            kept.append(item)
    normal = []
    for item in kept:
        argument: object = item.arg
        if item.opcode in dis.hasconst:
            argument = _normalize_constant(code.co_consts[item.arg or 0])
        elif item.opcode in dis.hasname:
            argument = item.argval
        elif item.opcode in dis.hasjrel:
            argument = number_at[item.argval]
        normal.append((item.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument))
    return normal


def _normalize_constant(constant: object) -> object:
    if isinstance(constant, CodeType):
        return _normalize(constant)
    # The order of a set's repr depends on the process's hash seed.
    return sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
