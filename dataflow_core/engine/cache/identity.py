"""Digest everything besides its inputs that decides a node's output. Cache keys build on it."""

from __future__ import annotations

import datetime as dt
import decimal
import functools
import locale
import sys
import time
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.engine.cache.dependencies import digest_dependencies
from dataflow_core.errors import describe_error
from dataflow_core.graph.hashing import purity
from dataflow_core.graph.hashing.fingerprint import Digest, fingerprint
from dataflow_core.graph.hashing.libraries import library_name
from dataflow_core.graph.hashing.patches import digest_patches
from dataflow_core.graph.hashing.reach import Reach
from dataflow_core.graph.node import Step

# The last four are optional. pandas uses them where they are installed.
_LIBRARIES = "numpy pandas scipy numba scikit-learn pyarrow bottleneck numexpr pytz tzdata".split()
# For each function that remembers its results, what it depended on when it was first seen.
_first_seen: weakref.WeakKeyDictionary[Any, dict[str, str]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class NodeIdentity:
    """The digests of a node's libraries, code, settings, fitted state and declared dependencies.

    Attributes:
        unsound: Why these digests may miss a change, or None. Such a node is never cached.
        is_opaque: The node holds an object that hides its content, so two configs of one sweep
            cannot share it either.
        chance: What in the node may draw from NumPy's global generator, or None.
        has_user_code: The node is a user's, or holds a function or class of theirs.
    """

    libraries: str
    code: str
    settings: str
    state: str
    dependencies: str = ""
    unsound: str | None = None
    is_opaque: bool = False
    chance: str | None = None
    has_user_code: bool = False


def identify(steps: Iterable[Step]) -> dict[str, NodeIdentity]:
    """Digest these steps' nodes as they are now, and judge whether each may be cached."""
    identities, reaches = {}, {}
    for step in steps:
        identities[step.id], reaches[step.id] = _identify_node(step)
    writers = {id: reach for id, reach in reaches.items() if reach.has_user_code}
    for writer, reach in writers.items():
        for reader in [id for id in writers if id != writer]:
            for name in purity.shared_variables(reach, reaches[reader]):
                why = f"node {writer!r} changes the variable {name}, which node {reader!r} reads"
                for id in (writer, reader):
                    identities[id] = replace(identities[id], unsound=identities[id].unsound or why)
    return identities


def _identify_node(step: Step) -> tuple[NodeIdentity, Reach]:
    values = step.code(), step.attributes(), step.state()
    # The constructor has run, and all that it left behind is among the attributes.
    digest = Digest(leave_out=(constructors := step.methods("__init__")))
    code, settings, state = map(digest.of, values)
    if _may_call(constructors, digest.reach):
        digest = Digest()
        code, settings, state = map(digest.of, values)
    reach = digest.reach
    if step.is_source or step.is_sink:
        return NodeIdentity("", code, settings, state, is_opaque=reach.is_opaque), reach
    code = fingerprint([code, digest_patches(digest)])
    try:
        declared = step.dependencies()
        dependencies = {} if declared is None else digest_dependencies(declared)
    except Exception as error:
        declared, dependencies = None, {}
        reach.hide(describe_error(error))
    unsound = reach.hidden or _outdated_memo(reach, dependencies)
    if declared is None and not unsound and (why := purity.find_impurity(reach)):
        unsound = f"{why}; see depends_on"
    libraries = fingerprint([environment_digest(), _library_options(reach)])
    parts = libraries, code, settings, state, fingerprint(dependencies)
    chance = purity.find_chance(reach)
    return NodeIdentity(*parts, unsound, reach.is_opaque, chance, reach.has_user_code), reach


def _may_call(constructors: list[object], reach: Reach) -> bool:
    """Return whether the code names a class that has one of these constructors of a user's."""
    own = [constructor for constructor in constructors if not library_name(constructor)]
    classes = [variable.value for variable in reach.variables if isinstance(variable.value, type)]
    return any(vars(base).get("__init__") in own for cls in classes for base in cls.__mro__[:-1])


def _outdated_memo(reach: Reach, dependencies: Mapping[str, str]) -> str | None:
    """Say if a function may answer from its own memory, though what it depends on has changed.

    `functools.lru_cache` keeps results, and numba keeps the globals that it compiled in. What they
    give then must not be stored under the new key.
    """
    for function in reach.objects:
        memory = getattr(type(function), "cache_info", None)
        if not (memory or type(function).__module__.startswith("numba.")):
            continue
        wrapped: Any = getattr(function, "__wrapped__", None)
        now = {"a variable that it uses": fingerprint(wrapped), **dependencies}
        if not (memory(function).currsize if memory else getattr(function, "overloads", None)):
            _first_seen.pop(function, None)
        then = _first_seen.setdefault(function, now)
        for name, digest in now.items():
            if then.setdefault(name, digest) != digest:
                return f"{wrapped.__name__} remembers results from before {name} changed"
    return None


def _library_options(reach: Reach) -> object:
    """Return the process-wide options that can change what users' code and estimators compute."""
    options: list[object] = []
    if any(module.startswith("sklearn") for module, _ in reach.named):
        options.append(sys.modules["sklearn"].get_config())
    if reach.has_user_code:
        # Read directly, since `get_option` warns of each option that is deprecated.
        groups = vars(pd.options)["d"]
        options += [groups.get(name) for name in ("compute", "future", "mode")]
        options += [np.geterr(), time.tzname, time.timezone]
        options += [decimal.getcontext().prec, decimal.getcontext().rounding]
        options += map(locale.setlocale, (locale.LC_COLLATE, locale.LC_NUMERIC, locale.LC_TIME))
    if purity.may_depend_on_date(reach):
        options.append(dt.date.today().isoformat())
    return options


@functools.cache
def environment_digest() -> str:
    """Digest the versions of Python and the numerical libraries, and all of DataFlow's source.

    DataFlow counts by its source, because a checkout changes without a new version number.
    """
    package = Path(str(resources.files("dataflow_core")))
    # An install without source has its compiled files in the source's place.
    files = sorted(package.rglob("*.py")) or sorted(package.rglob("*.pyc"))
    versions = {}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return fingerprint([sys.version, versions, [file.read_bytes() for file in files]])
