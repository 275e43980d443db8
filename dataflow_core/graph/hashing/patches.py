"""Digest what was added to libraries' classes from outside, such as a pandas accessor."""

from __future__ import annotations

import functools
import inspect
import sys

import pandas as pd
from pandas.api import typing as pandas_types

from dataflow_core.graph.hashing.fingerprint import Digest, is_atom
from dataflow_core.graph.hashing.libraries import defining_module
from dataflow_core.graph.hashing.pandas_parts import Cells

# The classes that a node meets without naming them, to which anyone can add an accessor.
_PANDAS_CLASSES = (
    pd.DataFrame,
    pd.Series,
    pd.DatetimeIndex,
    pd.MultiIndex,
    pd.Timestamp,
    pd.Series.cat,
    pd.Series.dt,
    pd.Series.str,
    pandas_types.DataFrameGroupBy,
    pandas_types.SeriesGroupBy,
    pandas_types.Rolling,
    pandas_types.Expanding,
    pandas_types.ExponentialMovingWindow,
    pandas_types.Resampler,
)
# What Python, DataFlow or a holiday calendar takes from an object, though no code names it.
_IMPLICIT_MEMBERS = frozenset(
    """fit partial_fit predict predict_proba transform __call__ __getitem__ __add__ __sub__ __mul__
    __truediv__ rules start_date end_date""".split()
)


def digest_patches(digest: Digest) -> list[str]:
    """Digest the members of libraries' classes that the code may use. Call it after the code's.

    A library's own method counts by its name, which tells if it was swapped for another.
    """
    reach, patches = digest.reach, list[str]()
    seen: set[tuple[type, str]] = set()
    counts = 0, 0
    while True:
        classes = [*_PANDAS_CLASSES] if reach.has_user_code else []
        classes += [value for value in reach.named.values() if isinstance(value, type)]
        names = reach.attributes | reach.texts | _IMPLICIT_MEMBERS
        # A patch's own code may bring in further classes and names.
        if (len(classes), len(names)) == counts:
            return patches
        counts = len(classes), len(names)
        owners = filter(_can_patch, dict.fromkeys(base for cls in classes for base in cls.__mro__))
        members = [(owner, n) for owner in owners for n in sorted(vars(owner).keys() & names)]
        added = [member for member in members if member not in seen]
        seen.update(added)
        patches.append(digest.of(Cells(part for member in added for part in _parts_of(*member))))


def _can_patch(owner: type) -> bool:
    package = owner.__module__.partition(".")[0]
    return package not in sys.stdlib_module_names and package != "dataflow_core"


def _parts_of(owner: type, name: str) -> tuple[str, object]:
    """Return a member's name with the member itself or, if it is the library's own, its name."""
    member = vars(owner)[name]
    if isinstance(member, property):
        member = member.fget
    elif type(member).__name__ in ("Accessor", "CachedAccessor", "classmethod", "staticmethod"):
        member = getattr(owner, name)
        member = getattr(member, "__func__", member)
    if inspect.isfunction(member) or inspect.isclass(member):
        package = defining_module(member).partition(".")[0]
        is_own = package == owner.__module__.partition(".")[0] or package in sys.stdlib_module_names
        return name, member.__qualname__ if is_own else member
    is_data = is_atom(member) or isinstance(member, list | tuple | dict | pd.Timestamp)
    is_partial = isinstance(member, functools.partial | functools.partialmethod)
    return name, member if is_partial or (is_data and not name.startswith("_")) else None
