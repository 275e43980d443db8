"""Digest everything besides its inputs that decides a node's output. Cache keys build on it."""

from __future__ import annotations

import functools
import sys
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path

from dataflow_core.graph.hashing.fingerprint import Digest, fingerprint
from dataflow_core.graph.node import Step

_LIBRARIES = ("numpy", "pandas", "scipy", "numba", "scikit-learn", "pyarrow")


@dataclass(frozen=True)
class NodeIdentity:
    """The digests of a node's libraries, code, settings and fitted state.

    Attributes:
        unsound: Why these digests may miss a change, or None. Such a node is never cached.
        is_opaque: The node holds an object that hides its content, so two configs of one sweep
            cannot share it either.
    """

    libraries: str
    code: str
    settings: str
    state: str
    unsound: str | None
    is_opaque: bool

    @classmethod
    def of(cls, step: Step) -> NodeIdentity:
        """Digest a step's node as it is now."""
        digest = Digest()
        code, settings, state = map(digest.of, (step.code(), step.attributes(), step.state()))
        return cls(environment_digest(), code, settings, state, digest.unsound, digest.is_opaque)


@functools.cache
def environment_digest() -> str:
    """Digest the versions of Python and the numerical libraries, and all of DataFlow's source.

    DataFlow counts by its source, because a checkout changes without a new version number.
    """
    package = Path(str(resources.files("dataflow_core")))
    # An install without source has its compiled files in the source's place.
    files = sorted(package.rglob("*.py")) or sorted(package.rglob("*.pyc"))
    versions = [metadata.version(name) for name in _LIBRARIES]
    return fingerprint([sys.version, versions, [file.read_bytes() for file in files]])
