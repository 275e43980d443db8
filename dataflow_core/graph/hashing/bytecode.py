"""Find what a function depends on by reading its bytecode, and tell libraries from users' code."""

from __future__ import annotations

import dis
import functools
import itertools
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from dataclasses import dataclass

_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
# Names by which code reaches files, the network, the clock, chance, or variables by their text.
_IMPURE_NAMES = frozenset(
    """open load loadtxt genfromtxt fromfile memmap read_text read_bytes listdir glob iterdir exists
    stat environ getenv urlopen requests httpx socket connect subprocess input now utcnow today
    time_ns monotonic perf_counter random urandom uuid4 eval exec globals import_module __import__
    modules get_option ParquetFile""".split()
)


@dataclass(frozen=True)
class CodeUsage:
    """What a function's code refers to, its nested functions included.

    Attributes:
        names: The names of the globals and attributes that it uses.
        imports: Each module that it imports as it runs, with the number of leading dots.
        only_appended: The variables on which it calls nothing but `.append`, as on a log.
        impure_name: A name by which it may reach files, the clock or the like, if it uses one.
    """

    names: frozenset[str]
    imports: tuple[tuple[str, int], ...]
    only_appended: frozenset[str]
    impure_name: str | None


@functools.lru_cache(maxsize=4096)
def analyze_code(code: types.CodeType) -> CodeUsage:
    """Return the names and imports that a code object uses, without running it."""
    names: set[str] = set()
    appended: set[str] = set()
    read: set[str] = set()
    imports, impure = [], []
    for nested in _walk_code(code):
        names.update(nested.co_names)
        instructions = [i for i in dis.get_instructions(nested) if i.opname != "EXTENDED_ARG"]
        for index, (current, following) in enumerate(itertools.pairwise(instructions)):
            if current.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME"):
                if following.argval == "append":
                    appended.add(current.argval)
                else:
                    read.add(current.argval)
                if (current.argval, following.argval) == ("time", "time"):
                    impure.append("time.time")
            elif current.opname == "IMPORT_NAME":
                # An import first loads its level, and then the names to import.
                level = instructions[index - 2].argval
                imports.append((current.argval, level))
    impure += sorted(name for name in names if is_impure_name(name))
    return CodeUsage(
        frozenset(names), tuple(imports), frozenset(appended - read), next(iter(impure), None)
    )


def is_impure_name(name: str) -> bool:
    """Return whether a function of this name may give another result for the same arguments."""
    return name in _IMPURE_NAMES or name.startswith(("read_", "scan_"))


def _walk_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a code object, and those of all the functions and classes nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _walk_code(constant)


def is_library(module: str) -> bool:
    """Return whether a module is Python's, an installed package's or DataFlow's, and not a user's.

    DataFlow's examples count as a user's code.
    """
    package = module.partition(".")[0]
    if package in ("__main__", ""):
        return False
    if package == "dataflow_core":
        return ".examples." not in module
    loaded = sys.modules.get(package)
    location: str | None = getattr(loaded, "__file__", None)
    if not location:
        # A namespace package has folders, but no file.
        location = next(iter(getattr(loaded, "__path__", None) or ()), None)
    if not location:
        return package in sys.stdlib_module_names
    return location.startswith(_LIBRARY_FOLDERS)
