"""The lock by which the threads of one run take turns with nodes that change shared objects."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

# Each run has a lock of its own, so that a fit may start another run without a deadlock.
_turns: ContextVar[AbstractContextManager[object] | None] = ContextVar("turns", default=None)


@contextmanager
def new_turns(lock: AbstractContextManager[object] | None = None) -> Iterator[None]:
    """Within the block, let `take_turn` use this lock, or a new one."""
    outer = _turns.get()
    _turns.set(lock or threading.RLock())
    try:
        yield
    finally:
        _turns.set(outer)


def take_turn() -> AbstractContextManager[object]:
    """Return a context that only one of a run's threads is in at a time."""
    return _turns.get() or nullcontext()


def has_turns() -> bool:
    """Return whether this thread belongs to a run whose threads take turns."""
    return _turns.get() is not None
