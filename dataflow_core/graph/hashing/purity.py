"""Judge whether code gives the same result whenever its fingerprint and its inputs are the same.

The rule is an allow-list: each library function, class and object that the code can reach must be
listed in `allow_list.py`. Only objects of those libraries can then get into its hands, so the few
impure methods that they have can be refused by name.
"""

from __future__ import annotations

import functools
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api import typing as pandas_types

from dataflow_core.graph.hashing import allow_list
from dataflow_core.graph.hashing.fingerprint import Digest, is_atom
from dataflow_core.graph.hashing.libraries import defining_module, library_name
from dataflow_core.graph.hashing.reach import Reach

# The classes that a node meets without naming them, to which anyone can add an accessor.
_PANDAS_CLASSES = (
    pd.DataFrame,
    pd.Series,
    pd.DatetimeIndex,
    pd.MultiIndex,
    pd.Timestamp,
    pandas_types.DataFrameGroupBy,
    pandas_types.SeriesGroupBy,
    pandas_types.Rolling,
    pandas_types.Expanding,
    pandas_types.ExponentialMovingWindow,
    pandas_types.Resampler,
)
# What Python or DataFlow calls on an object, though no user's code names it.
_IMPLICIT_METHODS = frozenset(
    """fit partial_fit predict predict_proba transform __call__ __getitem__ __add__ __sub__ __mul__
    __truediv__""".split()
)
_BY_NAME = {("builtins", "getattr"), ("operator", "attrgetter"), ("operator", "methodcaller")}
_PARSES_TIMES = {"Timestamp", "to_datetime", "date_range", "DatetimeIndex", "Period"}
# pandas and NumPy read these words as the present, also in quotes inside a query.
_THE_PRESENT = re.compile(r"""^\s*(now|today)\s*$|['"](now|today)['"]\s*\)""", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\s*\d{1,2}(:\d\d[\d:.]*\s*([ap]m)?|\s*[ap]m)\s*", re.IGNORECASE)
# Estimators that take a seed from NumPy at every fit, but use it only with the settings below.
_IGNORE_SEED = re.compile(r"((MultiTask)?(Lasso|ElasticNet)(CV)?|Ridge|(Nu)?SV[CR]|OneClassSVM)$")
_RANDOM_SETTINGS = {"selection": {"random"}, "solver": {"sag", "saga"}, "probability": {"True"}}


def digest_patches(digest: Digest) -> list[str]:
    """Digest what was added to libraries' classes from outside, if the code may call it.

    That covers registered accessors and replaced methods. Call it after the code's own digest.
    """
    reach, patches = digest.reach, list[str]()
    seen: set[tuple[type, str]] = set()
    while True:
        classes = [*_PANDAS_CLASSES] if reach.has_user_code else []
        classes += [value for value in reach.named.values() if isinstance(value, type)]
        names = reach.attributes | reach.texts | _IMPLICIT_METHODS
        owners = dict.fromkeys(base for cls in classes for base in cls.__mro__)
        members = [(o, name) for o in owners for name in sorted(vars(o).keys() & names)]
        added = [member for member in members if member not in seen and _is_patch(*member)]
        if not added:
            return patches
        seen.update(added)
        patches += [digest.of([name, getattr(owner, name)]) for owner, name in added]


def _is_patch(owner: type, name: str) -> bool:
    """Return whether a member of a library's class may come from somewhere else."""
    home = owner.__module__.partition(".")[0]
    if home in sys.stdlib_module_names or home == "dataflow_core":
        return False
    member = vars(owner)[name]
    if isinstance(member, property):
        member = member.fget
    elif type(member).__name__ in ("Accessor", "CachedAccessor", "classmethod", "staticmethod"):
        member = getattr(owner, name)
    if is_atom(member):
        return not name.startswith("_")
    member = getattr(member, "__func__", getattr(member, "func", member))
    package = defining_module(member).partition(".")[0]
    is_code = inspect.isfunction(member) or inspect.isclass(member)
    return is_code and package != home and package not in sys.stdlib_module_names


def find_impurity(reach: Reach) -> str | None:
    """Return why the code may give another result with the same fingerprint, or None."""
    checks = (_unlisted_libraries, _impure_methods, _clock_and_queries, _changing_state)
    return next((why for check in checks for why in check(reach)), None)


def _unlisted_libraries(reach: Reach) -> Iterator[str]:
    for (module, name), value in reach.named.items():
        calls = [call for call in reach.calls if call.variable.value is value]
        label = f"{name} of {module.partition('.')[0].strip('_')}"
        if f"{module}.{name}" in allow_list.SEEDED and calls and not _is_held(value, reach):
            for arguments in (call.reference.arguments for call in calls):
                if not arguments or any(a is None or a in reach.unset for a in arguments):
                    yield f"it uses {label} without a seed"
        elif not allow_list.is_listed(module, name):
            if (module, name) == ("os", "_Environ"):
                yield "it reads the environment"
            elif module.startswith("numpy.random") or module == "random":
                yield "it uses random numbers from a generator that outlives the call"
            else:
                what = label if name else f"the module {module} as a whole"
                yield f"it uses {what}, which is not known to be pure"
        elif calls and (seeds := _parameters(value) & {"rng", "seed"}):
            # Without one it may take its seed from the operating system, which nothing would show.
            given = {*seeds, "random_state"} & reach.texts
            if not given or given & reach.unset:
                yield f"it uses {label} without a seed"


def _is_held(cls: object, reach: Reach) -> bool:
    """Return whether the code holds an instance of a class, made before the call."""
    return any(type(value) is cls for value in reach.objects)


def _impure_methods(reach: Reach) -> Iterator[str]:
    names = _method_names(reach)
    has_path = any(isinstance(c, type) and issubclass(c, Path) for c in reach.named.values())
    impure = allow_list.IMPURE_METHODS | (allow_list.PATH_METHODS if has_path else set())
    for name in sorted(names & impure):
        yield f"it uses {name}, which reaches beyond its arguments"
    if any(module.startswith(("lightgbm", "xgboost")) for module, _ in reach.named):
        for name in sorted((reach.texts & allow_list.FILE_ARGUMENTS) - reach.unset):
            yield f"it reads a file through {name}"


def _method_names(reach: Reach) -> set[str]:
    """Return the names of all methods that the code may call, also by `getattr` or in a query."""
    names = reach.attributes | {name.rpartition(".")[2] for _, name in reach.named}
    if _BY_NAME & reach.named.keys():
        names |= reach.texts
    if names & {"query", "eval"}:
        names |= {word for text in reach.texts for word in re.findall(r"\.(\w+)", text)}
    return names


def _clock_and_queries(reach: Reach) -> Iterator[str]:
    if not reach.has_user_code:
        return
    for text in sorted(filter(_THE_PRESENT.search, reach.texts)):
        yield f"it holds the text {text!r}, which pandas reads as the present"
    has_query = _method_names(reach) & {"query", "eval"}
    if has_query and any("@" in text for text in reach.texts - reach.queries):
        yield "the @ variables of its query cannot be found; write the text inside the call"


def _changing_state(reach: Reach) -> Iterator[str]:
    for value in reach.objects:
        if isinstance(value, Iterator):
            yield f"it holds an iterator ({type(value).__name__}), which each call moves on"
    for name in shared_variables(reach, reach):
        yield f"it changes the variable {name}, and reads it too"


def shared_variables(writer: Reach, reader: Reach) -> list[str]:
    """Return the names of the variables that some code writes and other code reads."""
    read = [variable for variable in reader.variables if variable.is_read]
    return [
        written.name
        for written in writer.variables
        if written.is_written
        and any(
            other.place == written.place
            or (other.value is written.value and not is_atom(other.value))
            for other in read
        )
    ]


def may_depend_on_date(reach: Reach) -> bool:
    """Return whether the code may parse a bare time of day, to which pandas adds today's date."""
    parses = any(name in _PARSES_TIMES for _, name in reach.named)
    return reach.has_user_code and parses and any(map(_TIME_OF_DAY.fullmatch, reach.texts))


def find_chance(reach: Reach) -> str | None:
    """Return the name of something that may draw from NumPy's global generator, or None.

    Whether it does can depend on the data, so the cache watches the generator while it runs.
    """
    for value in reach.objects:
        name, settings = type(value).__name__, getattr(value, "__dict__", {})
        is_random = any(str(settings.get(key)) in found for key, found in _RANDOM_SETTINGS.items())
        is_in_order = settings.get("shuffle") is False and hasattr(value, "split")
        ignores_seed = is_in_order or (_IGNORE_SEED.match(name) and not is_random)
        if settings.get("random_state", 0) is None and not ignores_seed:
            return name
    is_random = bool(reach.texts & {"random", "sag", "saga", "probability"}) and reach.has_user_code
    for value in (call.variable.value for call in reach.calls):
        takes_seed = callable(value) and _parameters(value) & {"random_state", "rng", "seed"}
        name = getattr(value, "__name__", "") if takes_seed else ""
        if name and (is_random or not _IGNORE_SEED.match(name)):
            return name
    return min((reach.attributes | reach.texts) & {"rvs", "sample"}, default=None)


def _parameters(function: Any) -> frozenset[str]:
    """Return the names of the parameters of a library's function or class, if it tells them."""
    return _library_parameters(function) if library_name(function) else frozenset()


@functools.lru_cache(maxsize=4096)
def _library_parameters(function: Any) -> frozenset[str]:
    try:
        return frozenset(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return frozenset()
