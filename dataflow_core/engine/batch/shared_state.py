"""Notice when a fit changes an object outside its node, such as an estimator in a global variable.

Every fold fits its own copy of a node, but all copies see the same globals. Two fits would then
overwrite each other, and a test part could be predicted by a model that has seen it.
"""

from __future__ import annotations

import copy
import itertools
import threading
import types
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.hashing.fingerprint import Digest, is_atom
from dataflow_core.graph.hashing.libraries import is_library
from dataflow_core.graph.hashing.purity import shared_variables
from dataflow_core.graph.hashing.reach import UNDEFINED, Reach
from dataflow_core.graph.node import Node, Step

_CODE = (types.FunctionType, types.ModuleType, type, property, classmethod, staticmethod)
# Dicts and users' objects are compared item by item, down to this depth and up to this size.
_MAX_DEPTH, _MAX_ITEMS = 3, 1000

_REFITS = frozenset({"fit", "fit_predict", "fit_transform", "partial_fit", "set_params"})

_lock = threading.Lock()
# Set while the lock is held, so that a fit may run a backtest of its own without a deadlock.
_holds_lock = ContextVar("holds_lock", default=False)
# The classes of nodes whose fit has left all shared objects alone, as one that clones them does.
_tidy_classes: weakref.WeakSet[type] = weakref.WeakSet()


@dataclass(frozen=True)
class _Content:
    """What a variable, or one item of it, holds at one moment.

    Attributes:
        estimators: Each object in it that has a `fit` method, with its attributes.
        is_bookkeeping: It is a whole number or holds a lock, as counters and progress bars do.
    """

    variable: str
    digest: str
    estimators: list[tuple[object, dict[str, object]]]
    is_bookkeeping: bool

    @classmethod
    def of(cls, variable: str, value: object) -> _Content:
        digest = Digest()
        text, reach = digest.of(value), digest.reach
        estimators = [
            (found, {name: item for name, item in vars(found).items() if not is_atom(item)})
            for found in reach.objects
            if _is_estimator(found)
        ]
        is_bookkeeping = type(value) is int or (reach.is_opaque and not estimators)
        return cls(variable, text, estimators, is_bookkeeping)

    def is_unchanged_in(self, later: _Content) -> bool:
        """Compare with a later moment. A refit on the same rows only replaces the attributes."""
        return self.digest == later.digest and all(
            vars(estimator).get(name) is value
            for estimator, attributes in self.estimators
            for name, value in attributes.items()
        )


class SharedState:
    """The variables outside a node that its code reads, as they are at one moment.

    Args:
        with_settings: Watch the node's own settings too, whose objects others may hold.
    """

    def __init__(self, step: Step, with_settings: bool = False) -> None:
        self._step, self._with_settings = step, with_settings
        self._reach = _reach_of(step)
        self._contents = self._read(self._reach)

    @property
    def is_written(self) -> bool:
        """Whether the node's code plainly sets something shared that it also uses."""
        return _sets_what_it_uses(self._reach)

    @property
    def may_change(self) -> bool:
        """Whether a fit could well change it: it has an estimator, or code that writes to it."""
        return self.is_written or any(content.estimators for content in self._contents.values())

    def changes(self) -> list[str]:
        """Return the name of each variable that has changed since, in a way that matters.

        Counters, and tables that are filled on first use, do not matter, unless they are how `fit`
        hands something to `predict`.
        """
        return list(dict.fromkeys(content.variable for content in self._changed_contents()))

    def can_be_made_private(self) -> bool:
        """Return whether all changes are fits from scratch, of estimators that only `fit` uses."""
        changed = self._changed_contents()
        estimators = [estimator for content in changed for estimator, _ in content.estimators]
        used_later = _reach_of(self._step, "fit", with_attributes=False).objects
        return (
            all(content.estimators for content in changed)
            and "partial_fit" not in self._reach.attributes
            and all(hasattr(e, "get_params") and not vars(e).get("warm_start") for e in estimators)
            and not set(map(id, used_later)) & set(map(id, estimators))
        )

    def _changed_contents(self) -> list[_Content]:
        is_outside_used = any(v.is_read for v in self._reach.variables)
        reach = _reach_of(self._step) if is_outside_used else self._reach
        before, now = self._contents, self._read(reach)
        changed = [k for k in now if k not in before or not before[k].is_unchanged_in(now[k])]
        if not changed:
            return []
        later = _reach_of(self._step, "fit")
        handed_over = {*shared_variables(self._reach, later)} - {*shared_variables(later, later)}
        return [
            now[key]
            for key in changed
            if now[key].variable in handed_over or (key in before and not now[key].is_bookkeeping)
        ]

    def _read(self, reach: Reach) -> dict[object, _Content]:
        """Return the content of each variable, or of each item in it, by where it is."""
        values = {v.place: (v.name, v.value) for v in reach.variables if v.is_read}
        if self._with_settings:
            settings = self._step.attributes() | self._step.settings()
            values |= {(0, n): (f"its {n}", v) for n, v in settings.items() if n[0] != "_"}
        return {
            (place, path): _Content.of(name, item)
            for place, (name, value) in values.items()
            for path, item in _items_of(value)
        }


@contextmanager
def watch_fit(step: Step) -> Iterator[list[str]]:
    """Watch the fit that runs within the block. Fits that may change shared objects take turns.

    Afterwards the list holds the names of the variables in which the fit left what it learned. If
    it only refitted a shared estimator to keep the result, the node gets a copy of its own instead.
    """
    variables: list[str] = []
    with ExitStack() as turn:
        turn.enter_context(take_turn())
        before = SharedState(step)
        is_alone = before.may_change and type(step.node) not in _tidy_classes
        if not is_alone:
            turn.close()
        yield variables
        turn.enter_context(take_turn())
        changes = before.changes()
        if changes and is_alone and before.can_be_made_private():
            vars(step.node).update(copy.deepcopy(vars(step.node)))
        elif changes:
            _tidy_classes.discard(type(step.node))
            variables += changes
        elif not step.is_builtin and not before.is_written:
            _tidy_classes.add(type(step.node))


def calls_must_take_turns(step: Step) -> bool:
    """Return whether two calls of a node on threads could overwrite each other's work.

    One that refits an estimator for each tile does, unless it makes that estimator in the call.
    """
    if step.is_builtin or step.is_source or step.is_sink:
        return False
    reach = _reach_of(step, "fit")
    holds_estimator = step.needs_fit or any(map(_is_estimator, reach.objects))
    return _sets_what_it_uses(reach) or (holds_estimator and bool(reach.attributes & _REFITS))


def require_no_hand_over(steps: Iterable[Step]) -> None:
    """Raise if a node that learns writes a variable for another node to read."""
    own = [step for step in steps if not step.is_builtin]
    reaches = {step: _reach_of(step) for step in own} if any(s.needs_fit for s in own) else {}
    for (writer, written), (reader, read) in itertools.permutations(reaches.items(), 2):
        # What the writer reads too is a memo, or is noticed while it is fitted.
        names = {*shared_variables(written, read)} - {*shared_variables(written, written)}
        if writer.needs_fit and names:
            raise DataFlowError(
                f"Node {writer.id!r} changes {listing(sorted(names))}, which node {reader.id!r} "
                "reads. All folds and configs share that, and would overwrite each other. Pass it "
                "on as an output, or do both in one node."
            )


@contextmanager
def take_turn() -> Iterator[None]:
    """Run the block while no other thread runs one. A thread started within it need not wait."""
    if _holds_lock.get():
        yield
        return
    with _lock:
        token = _holds_lock.set(True)
        try:
            yield
        finally:
            _holds_lock.reset(token)


def _reach_of(step: Step, *without: str, with_attributes: bool = True) -> Reach:
    """Return what a node's code refers to, leaving out its constructor and these other methods."""
    digest = Digest(leave_out=step.methods("__init__", *without))
    digest.of([step.code(), step.attributes() if with_attributes else None])
    return digest.reach


def _sets_what_it_uses(reach: Reach) -> bool:
    """Return whether code assigns to a variable that it also reads, or seeds a global generator."""
    functions = (call.label for call in reach.calls if callable(call.variable.value))
    return any(name.endswith("seed") for name in functions) or bool(shared_variables(reach, reach))


def _items_of(value: object, path: tuple[object, ...] = ()) -> Iterator[tuple[object, object]]:
    """Yield the items inside dicts and users' objects with their paths, but not code or None."""
    if value is None or value is UNDEFINED or isinstance(value, _CODE):
        return
    is_record = isinstance(value, types.SimpleNamespace) or not is_library(type(value).__module__)
    items = value if isinstance(value, dict) else None
    if items is None and is_record and not _is_estimator(value):
        items = getattr(value, "__dict__", None)
    if items is None or len(path) == _MAX_DEPTH or len(items) > _MAX_ITEMS:
        yield path, value
    else:
        for key, item in list(items.items()):
            yield from _items_of(item, (*path, key))


def _is_estimator(value: object) -> bool:
    has_fit = hasattr(type(value), "fit") and hasattr(value, "__dict__")
    return has_fit and not isinstance(value, Node)
