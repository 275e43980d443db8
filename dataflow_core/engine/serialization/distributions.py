"""Saving and rebuilding the distributions of `scipy.stats`, which need more care than others.

A distribution keeps the source of its argument parser as text, and SciPy runs that text when the
distribution is rebuilt. So the text is checked first.
"""

from __future__ import annotations

import ast
import re
from typing import Any

from dataflow_core.engine.serialization.trust import untrusted_error

# All the syntax of a real parser, which only passes its arguments on.
_PARSER_SYNTAX = (
    *(ast.Module, ast.FunctionDef, ast.arguments, ast.arg, ast.Return, ast.Tuple, ast.Name),
    *(ast.Load, ast.Constant, ast.Call, ast.keyword, ast.Attribute),
)


def is_distribution_class(cls: object) -> bool:
    """Return whether this is the class of a distribution such as `scipy.stats.norm`."""
    return isinstance(cls, type) and any(
        base.__name__ == "rv_generic" and base.__module__.startswith("scipy.")
        for base in cls.__mro__
    )


def distribution_state(distribution: Any) -> dict[str, Any]:
    """Return a distribution's attributes, without the functions that SciPy attaches again."""
    return {name: item for name, item in distribution.__getstate__().items() if not callable(item)}


def build_distribution(cls: Any, state: Any) -> Any:
    """Return a distribution with these attributes, or raise if SciPy would run code from them."""
    is_plain = (
        is_distribution_class(cls)
        and type(state) is dict
        and not any(map(callable, state.values()))
        # Freezing a distribution writes its shapes into a new parser.
        and re.fullmatch(r"[\w, ]*", state["shapes"] or "")
        and all(map(_is_parser_syntax, ast.walk(ast.parse(state["_parse_arg_template"]))))
    )
    if not is_plain:
        raise untrusted_error("a SciPy distribution with code of its own")
    distribution = cls.__new__(cls)
    distribution.__setstate__(state)
    return distribution


def _is_parser_syntax(part: ast.AST) -> bool:
    if isinstance(part, ast.Call):
        return isinstance(part.func, ast.Attribute)
    if isinstance(part, ast.Attribute):
        return ast.unparse(part) == "self._argcheck_rvs"
    return isinstance(part, _PARSER_SYNTAX) and not getattr(part, "decorator_list", None)
