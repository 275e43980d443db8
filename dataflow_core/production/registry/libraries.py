"""The versions of the libraries that a system's numbers depend on."""

from __future__ import annotations

import functools
import platform
import sys
from collections.abc import Iterable, Mapping
from importlib import metadata

_ALWAYS = ("dataflow-mlops", "llvmlite", "numba", "numpy", "pandas", "scikit-learn", "scipy")
_KNOWN_PACKAGES = {"dataflow_core", "numba", "numpy", "pandas", "scipy", "sklearn"}


def library_versions(packages: Iterable[str]) -> dict[str, str]:
    """Python's, the numerical stack's, and those of the distributions behind `packages`."""
    others = set(packages) - _KNOWN_PACKAGES - sys.stdlib_module_names
    names = {*_ALWAYS, *(name for package in others for name in _distributions().get(package, ()))}
    versions = {"python": platform.python_version()}
    for name in sorted(names):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


def changed_libraries(
    then: Mapping[str, str], now: Mapping[str, str]
) -> dict[str, tuple[str | None, str | None]]:
    return {n: (then.get(n), now.get(n)) for n in {**then, **now} if then.get(n) != now.get(n)}


@functools.cache
def _distributions() -> Mapping[str, list[str]]:
    # It reads every installed distribution, which takes most of a second.
    return metadata.packages_distributions()
