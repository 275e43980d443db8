"""Judge whether code gives the same result whenever its fingerprint and its inputs are the same.

The rule is an allow-list: each library function, class and object that the code can reach must be
listed in `allow_list.py`. Only objects of those libraries can then get into its hands, so the few
impure methods that they have can be refused by name.
"""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dataflow_core.graph.hashing import allow_list
from dataflow_core.graph.hashing.fingerprint import is_atom
from dataflow_core.graph.hashing.libraries import library_name
from dataflow_core.graph.hashing.reach import Reach

_BY_NAME = {("builtins", "getattr"), ("operator", "attrgetter"), ("operator", "methodcaller")}
_PARSES_TIMES = {"Timestamp", "to_datetime", "date_range", "DatetimeIndex", "Period"}
# pandas and NumPy read these words as the present, also in quotes inside a query.
_THE_PRESENT = re.compile(r"""^\s*(now|today)\s*$|['"](now|today)['"]\s*\)""", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\s*\d{1,2}(:\d\d[\d:.]*\s*([ap]m)?|\s*[ap]m)\s*", re.IGNORECASE)
# Estimators that take a seed from NumPy at every fit, but use it only with the settings below.
_IGNORE_SEED = re.compile(r"((MultiTask)?(Lasso|ElasticNet)(CV)?|Ridge|(Nu)?SV[CR]|OneClassSVM)$")
_RANDOM_SETTINGS = {"selection": {"random"}, "solver": {"sag", "saga"}, "probability": {"True"}}


def find_impurity(reach: Reach) -> str | None:
    """Return why the code may give another result with the same fingerprint, or None."""
    checks = (_unlisted_libraries, _impure_methods, _clock_and_queries, _changing_state)
    return next((why for check in checks for why in check(reach)), None)


def _unlisted_libraries(reach: Reach) -> Iterator[str]:
    for (module, name), value in reach.named.items():
        calls = [call for call in reach.calls if call.variable.value is value]
        route = reach.routes[module, name]
        label = f"{name} of {module.partition('.')[0].strip('_')}{route}"
        if value is np.random.Generator and not _is_held(value, reach):
            continue
        if f"{module}.{name}" in allow_list.SEEDED and calls and not _is_held(value, reach):
            for arguments in (call.reference.arguments for call in calls):
                if not arguments or any(a in (None, "get") or a in reach.unset for a in arguments):
                    yield f"it uses {label} without a seed"
        elif not allow_list.is_listed(module, name):
            if (module, name) == ("os", "_Environ"):
                yield f"it reads the environment{route}"
            elif module.startswith("numpy.random") or module == "random":
                yield f"it uses random numbers from a generator that outlives the call{route}"
            else:
                what = label if name else f"the module {module} as a whole{route}"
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
    # Unless it is called, `open` is a column of prices.
    for name in sorted((names & impure) - ({"open"} - reach.methods)):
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
