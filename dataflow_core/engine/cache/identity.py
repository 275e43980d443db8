"""What decides a node's output besides its inputs."""

from __future__ import annotations

import functools
import sys
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from dataflow_core.graph.hashing.fingerprint import Digest, fingerprint
from dataflow_core.graph.node import Node


@dataclass(frozen=True)
class Identity:
    """`unsound` says why these digests may miss a change. Such a node is never cached.

    One that `is_opaque` is not even shared between the configs of a sweep.
    """

    libraries: str
    code: str
    settings: str
    state: str
    unsound: str | None
    is_opaque: bool

    @classmethod
    def of(cls, node: Node) -> Identity:
        digest, hidden = Digest(), {"_learned", "_declaration", "_opened", *(node._learned or ())}
        code = digest.of([type(node), vars(node).get("_declaration")])
        settings = digest.of({key: value for key, value in vars(node).items() if key not in hidden})
        state = digest.of(node._state())
        return cls(libraries(), code, settings, state, digest.unsound, digest.is_opaque)


@functools.cache
def libraries() -> str:
    """DataFlow counts by its source, since a checkout changes without a new version."""
    names = ("numpy", "pandas", "scipy", "numba", "scikit-learn", "pyarrow")
    root = Path(__file__).parents[1]
    layers = ("graph", "kernels", "nodes", "timeline")
    own = [file.read_bytes() for layer in layers for file in sorted((root / layer).glob("*.py"))]
    return fingerprint([sys.version, [metadata.version(name) for name in names], own])
