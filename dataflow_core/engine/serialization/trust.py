"""`Trust` decides which classes and functions a node's saved state may name.

Loading imports what a file names, and may call it with the file's own arguments. So a name is
judged by the object that it leads to, and a library is never trusted whole: numpy, SciPy and
scikit-learn each have functions that unpickle a file or run text as code.
"""

from __future__ import annotations

import importlib
import inspect
import re
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import SYSTEM_PACKAGE, DataFlowError
from dataflow_core.graph.node import Step

# Of the standard library, only plain values and arithmetic.
_STANDARD_NAMES = re.compile(
    r"""builtins\.(bool|bytearray|bytes|complex|dict|float|frozenset|int|list|object|range|set
        |slice|str|tuple|abs|all|any|len|max|min|round|sorted|sum)
    |collections\.(ChainMap|Counter|OrderedDict|UserDict|UserList|defaultdict|deque)
    |datetime\.(date|datetime|time|timedelta|timezone)|zoneinfo\.ZoneInfo
    |decimal\.Decimal|fractions\.Fraction|functools\.partial|types\.SimpleNamespace
    |pathlib\.(Pure)?PosixPath|math\.[a-z]\w*""",
    re.VERBOSE,
)
# The parts of each library that only compute. Whatever the node uses, no other part is trusted.
_LIBRARY_MODULES = {
    "numpy": r"(_?core|char|dtypes|fft|lib|linalg|ma|matrixlib|polynomial|random|rec|strings)\b|$",
    "scipy": r"(cluster|fft|integrate|interpolate|linalg|ndimage|odr|optimize|signal|sparse|spatial"
    r"|special|stats|_(lib|external)\.array_api_compat\.numpy\._aliases)\b",
    "sklearn": r"(?!datasets|externals|_build_utils|utils\.(estimator_checks|discovery))",
    "lightgbm": r"(basic|callback|engine|sklearn)$",
    "xgboost": r"(callback|core|sklearn)$",
    "joblib": r"(memory|_store_backends)$",
    "pandas": r"(_libs|core\.dtypes|core\.arrays)\b|$",
    "dateutil": r"(_common|relativedelta)$",
    "dataflow_core": r"(engine\.(dag|tiles)|graph|kernels|nodes|research\.designs|sources"
    r"|timeline)\b",
}
# Modules that run something when they are imported, or that read and write files.
_UNSAFE_MODULES = re.compile(
    r"\.(__main__|conftest|tests|_?testing|_precompute|_datasource|_?npyio\w*|_format_impl)\b"
)
# Names in those libraries that reach files, import modules or address raw memory.
_UNSAFE_NAMES = re.compile(
    r"(load|save|dump|open|show)(_|z|txt|s?$)|(from|to)(file|regex|textfile)|genfromtxt|memmap"
    r"|DataSource|NpzFile|(Async)?Memorized|info$|add_newdoc|as_strided"
)
_ESTIMATOR_PACKAGES = ("sklearn", "lightgbm", "xgboost")
_PANDAS_VALUES = (pd.Period, pd.Interval, pd.offsets.BaseOffset, pd.api.extensions.ExtensionDtype)


class Trust:
    """What one node's state may name.

    That is plain values, the computing parts of the scientific libraries, and what is defined in
    the packages of the node itself and of its settings.

    Attributes:
        given: The functions and classes in the node's settings, each by its path there.
    """

    def __init__(self, step: Step) -> None:
        parts = dict(_walk_settings(step.settings(), "", frozenset()))
        self.given = {path: _code_of(part) for path, part in parts.items()}
        modules = (_module_of(part) for part in (step.node, *parts.values()))
        self._packages = {_package_of(module) for module in modules} - sys.stdlib_module_names

    def localize(self, module: str) -> str:
        """Return a module's name within the node's system, if that system has such a module."""
        systems = sorted(name for name in self._packages if name.startswith(SYSTEM_PACKAGE))
        names = (f"{system}.{module}" for system in systems)
        return next((name for name in names if name in sys.modules), module)

    def find(self, module: str, name: str) -> Any:
        """Return the class or function of this name, or raise if it is not trusted."""
        if self._may_import(module, name):
            found = getattr(importlib.import_module(module), name)
            if self._is_trusted(found):
                return found
        raise untrusted_error(f"{strip_system_package(module)}.{name}")

    def _may_import(self, module: str, name: str) -> bool:
        package = _package_of(module)
        if package in sys.stdlib_module_names:
            return bool(_STANDARD_NAMES.fullmatch(f"{module}.{name}"))
        if package in _LIBRARY_MODULES:
            return module in sys.modules or _is_computing_module(module)
        return package in self._packages and not module.endswith(".__main__")

    def _is_trusted(self, found: Any) -> bool:
        """Judge an object by where it is defined, since any module may have imported it."""
        if isinstance(found, np.ufunc):
            return True
        module, name = _module_of(found), getattr(found, "__name__", "")
        package = _package_of(module)
        if package in sys.stdlib_module_names:
            return bool(_STANDARD_NAMES.fullmatch(f"{module}.{name}"))
        if package not in _LIBRARY_MODULES or module.startswith("dataflow_core.examples."):
            return package in self._packages
        if _UNSAFE_NAMES.match(name):
            return False
        if package == "pandas" and any(found is part for part in self.given.values()):
            return inspect.isfunction(found)
        if not _is_computing_module(module):
            return False
        if isinstance(found, type):
            return package != "pandas" or issubclass(found, _PANDAS_VALUES)
        # scikit-learn's estimators hold some of its private functions, such as default scorers.
        is_public = package in ("numpy", "scipy") and not name.startswith("_")
        return inspect.isroutine(found) and (is_public or package == "sklearn")


def untrusted_error(name: str) -> DataFlowError:
    """Return the error for a state that names something which it may not."""
    return DataFlowError(f"it holds {name}, which is not trusted to load without pickle")


def strip_system_package(module: str) -> str:
    """Return a module's name without its system's package, which differs at each build."""
    return module.partition(".")[2] if module.startswith(SYSTEM_PACKAGE) else module


def require_constructor(cls: Any) -> None:
    """Raise unless a file may call this trusted class with arguments of its own.

    Only a class that says how to rebuild its objects is ever saved as a call.
    """
    bases = cls.__mro__[:-1] if isinstance(cls, type) else ()
    if not any({"__reduce__", "__reduce_ex__"} & vars(base).keys() for base in bases):
        raise untrusted_error(f"a call of {getattr(cls, '__name__', 'an object')}")


def require_method(cls: type, name: str) -> None:
    """Raise unless a file may hold this method of a trusted class."""
    package = _package_of(cls.__module__)
    # A distribution's private methods write and run its parser: see `distributions.py`.
    is_safe = not name.startswith("_" if cls.__module__.startswith("scipy.stats") else "__")
    if package in _LIBRARY_MODULES or package in sys.stdlib_module_names:
        is_safe &= package in (*_ESTIMATOR_PACKAGES, "scipy") and not _UNSAFE_NAMES.match(name)
    if not (is_safe and isinstance(getattr(cls, name, None), FunctionType | MethodType)):
        raise untrusted_error(f"the method {cls.__name__}.{name}")


def _is_computing_module(module: str) -> bool:
    package, _, rest = module.partition(".")
    return bool(re.match(_LIBRARY_MODULES[package], rest)) and not _UNSAFE_MODULES.search(module)


def _package_of(module: str) -> str:
    return module.partition(".")[0]


def _module_of(value: object) -> str:
    return str(getattr(value, "__module__", None) or type(value).__module__)


def _code_of(value: object) -> object:
    """Return a function or a class as it is, and the class of any other value."""
    return value if isinstance(value, type) or inspect.isroutine(value) else type(value)


def _walk_settings(value: Any, path: str, parents: frozenset[int]) -> Iterator[tuple[str, object]]:
    """Yield a value and all that its containers and estimators hold, each with its path."""
    if value is None or isinstance(value, str | int | float) or id(value) in parents:
        return
    yield path, value
    children: Mapping[Any, Any] = {}
    if isinstance(value, dict):
        children = value
    elif isinstance(value, list | tuple):
        children = dict(enumerate(value))
    elif isinstance(value, partial):
        children = {"func": value.func, **dict(enumerate(value.args)), **value.keywords}
    elif hasattr(value, "get_params") and not isinstance(value, type):
        children = value.get_params(deep=False)
    elif _package_of(type(value).__module__) in _ESTIMATOR_PACKAGES:
        # Such as a scorer or a callback, which holds its function.
        children = getattr(value, "__dict__", {})
    for key, child in children.items():
        yield from _walk_settings(child, f"{path}.{key}".lstrip("."), parents | {id(value)})
