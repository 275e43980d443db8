"""What a function's bytecode says about the things that it depends on."""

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
_REACHES_OUT = frozenset(
    """open load loadtxt genfromtxt fromfile memmap read_text read_bytes listdir glob iterdir exists
    stat environ getenv urlopen requests httpx socket connect subprocess input now utcnow today
    time_ns monotonic perf_counter random urandom uuid4 eval exec globals import_module __import__
    modules get_option ParquetFile""".split()
)


@dataclass(frozen=True)
class CodeUsage:
    """`only_appended` are variables that it does nothing with but `.append`, like a log."""

    names: frozenset[str]
    imports: tuple[tuple[str, int], ...]
    only_appended: frozenset[str]
    reaches_out: str | None


@functools.lru_cache(maxsize=4096)
def analyze_code(code: types.CodeType) -> CodeUsage:
    names: set[str] = set()
    appended: set[str] = set()
    read: set[str] = set()
    imports, outside = [], []
    for one in _with_inner(code):
        names.update(one.co_names)
        steps = [step for step in dis.get_instructions(one) if step.opname != "EXTENDED_ARG"]
        for at, (step, following) in enumerate(itertools.pairwise(steps)):
            if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME"):
                (appended if following.argval == "append" else read).add(step.argval)
                if (step.argval, following.argval) == ("time", "time"):
                    outside.append("time.time")
            elif step.opname == "IMPORT_NAME":
                imports.append((step.argval, steps[at - 2].argval))
    outside += sorted(name for name in names if is_outward(name))
    return CodeUsage(
        frozenset(names), tuple(imports), frozenset(appended - read), next(iter(outside), None)
    )


def is_outward(name: str) -> bool:
    return name in _REACHES_OUT or name.startswith(("read_", "scan_"))


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)


def is_library(module: str) -> bool:
    package = module.partition(".")[0]
    if package in ("__main__", ""):
        return False
    if package == "dataflow_core":
        return ".examples." not in module
    loaded = sys.modules.get(package)
    place = getattr(loaded, "__file__", None) or next(
        iter(getattr(loaded, "__path__", None) or [""]), ""
    )
    return place.startswith(_LIBRARY_FOLDERS) if place else package in sys.stdlib_module_names
