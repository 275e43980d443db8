"""The versions of the libraries that a system's numbers depend on."""

from __future__ import annotations

import functools
import platform
import sys
from collections.abc import Iterable, Mapping
from importlib import metadata

from dataflow_core.graph.graph import Graph

# These are always recorded.
_CORE_DISTRIBUTIONS = (
    "dataflow-mlops",
    "llvmlite",
    "numba",
    "numpy",
    "pandas",
    "scikit-learn",
    "scipy",
)
# Import names that those cover, and which therefore need no slow look-up.
_CORE_PACKAGES = {"dataflow_core", "numba", "numpy", "pandas", "scipy", "sklearn"}


def library_versions(packages: Iterable[str], graph: Graph) -> dict[str, str]:
    """Return the installed versions of Python, the numerical libraries and what a system uses.

    Args:
        packages: What the system's code imports, such as "sklearn". The result has the names of
            their distributions.
        graph: The system's graph, whose built-in nodes may import a library for it.
    """
    others = set(packages) - _CORE_PACKAGES - sys.stdlib_module_names
    names = set(_CORE_DISTRIBUTIONS)
    if any(step.is_builtin and step.settings().get("holidays") for step in graph.steps.values()):
        names.add("holidays")
    for package in others:
        names.update(_distributions().get(package, ()))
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
    """Return the old and the new version of each library that differs. None means it is absent."""
    return {
        name: (then.get(name), now.get(name))
        for name in {**then, **now}
        if then.get(name) != now.get(name)
    }


@functools.cache
def _distributions() -> Mapping[str, list[str]]:
    """Return the names of the installed distributions that provide each import name."""
    # It reads every installed distribution, which takes most of a second.
    return metadata.packages_distributions()
