"""Notice when a fit changes an object outside its node, such as an estimator in a global variable.

Every fold fits its own copy of a node, but all copies see the same globals. Two fits would then
overwrite each other, and a test part could be predicted by a model that has seen it.
"""

from __future__ import annotations

import copy
import itertools
import random
import types
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dataflow_core.engine.batch.turns import has_turns, take_turn
from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.hashing.fingerprint import Digest, is_atom
from dataflow_core.graph.hashing.libraries import is_library
from dataflow_core.graph.hashing.purity import shared_variables
from dataflow_core.graph.hashing.reach import UNDEFINED, Reach, changes_itself
from dataflow_core.graph.node import Node, Step

_CODE = (types.FunctionType, types.ModuleType, type, property, classmethod, staticmethod)
# Dicts and users' objects are compared item by item, down to this depth and up to this size.
_MAX_DEPTH, _MAX_ITEMS = 3, 1000

_VALUES = (float, str, tuple, np.generic, np.ndarray, pd.Series, pd.DataFrame)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_REFITS = frozenset({"fit", "fit_predict", "fit_transform", "partial_fit", "set_params"})

# The classes of nodes whose fit has left all shared objects alone, as one that clones them does.
_tidy_classes: weakref.WeakSet[type] = weakref.WeakSet()


@dataclass(frozen=True)
class _Content:
    """What a variable, or one item of it, holds at one moment.

    Attributes:
        estimators: Each object in it that has a `fit` method, with its attributes.
        is_value: It is of a type that fits learn, and no counter, log or object with a cache.
    """

    variable: str
    digest: str
    estimators: list[tuple[object, dict[str, object]]]
    is_generator: bool
    is_value: bool

    @classmethod
    def of(cls, variable: str, value: object) -> _Content:
        digest = Digest(skim=True)
        text = digest.of(value)
        estimators = [
            (found, {name: item for name, item in vars(found).items() if not is_atom(item)})
            for found in digest.reach.objects
            if _is_estimator(found)
        ]
        is_generator, is_value = isinstance(value, _GENERATORS), isinstance(value, _VALUES)
        return cls(variable, text, estimators, is_generator, is_value)

    def is_unchanged_in(self, later: _Content) -> bool:
        """Compare with a later moment. A refit on the same rows only replaces the attributes."""
        return self.digest == later.digest and all(
            vars(estimator).get(name) is value
            for estimator, attributes in self.estimators
            for name, value in attributes.items()
        )


@dataclass(frozen=True)
class Change:
    """A variable, or an item of it, that has changed. `is_new` if it had no value before."""

    content: _Content
    is_new: bool


class SharedState:
    """The variables outside a node that its code reads, as they are at one moment.

    Args:
        with_settings: Watch the node's own settings too, whose objects others may hold.
    """

    def __init__(self, step: Step, with_settings: bool = False) -> None:
        self._step, self._with_settings = step, with_settings
        self.reach = _reach_of(step)
        self._contents = self._read(self.reach)

    @property
    def has_estimator(self) -> bool:
        """Whether any of the variables holds something with a `fit` method."""
        return any(content.estimators for content in self._contents.values())

    def changes(self) -> list[Change]:
        """Return all that has changed since."""
        is_outside_used = any(variable.is_read for variable in self.reach.variables)
        before = self._contents
        now = self._read(_reach_of(self._step) if is_outside_used else self.reach)
        return [
            Change(content, key not in before)
            for key, content in now.items()
            if key not in before or not before[key].is_unchanged_in(content)
        ]

    def overwritten(self) -> list[str]:
        """Return the names of the variables that had a value, and have another now."""
        return _names_of(change for change in self.changes() if not change.is_new)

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
    it only changed a shared object to keep it, the node gets a copy of its own instead.
    """
    variables: list[str] = []
    with ExitStack() as turn:
        turn.enter_context(take_turn())
        before = SharedState(step)
        # A function under `functools.cache` may hand every fit the same estimator.
        has_memo = any(hasattr(type(value), "cache_info") for value in before.reach.objects)
        may_refit = has_memo and bool(before.reach.attributes & _REFITS)
        is_risky = may_refit or (before.has_estimator and type(step.node) not in _tidy_classes)
        is_alone = is_risky or _sets_what_it_uses(before.reach) or not has_turns()
        if not is_alone:
            turn.close()
        yield variables
        turn.enter_context(take_turn())
        changes = before.changes()
        if any(change.content.estimators for change in changes):
            _tidy_classes.discard(type(step.node))
        elif not step.is_builtin and before.has_estimator:
            _tidy_classes.add(type(step.node))
        if changes or may_refit:
            _make_private(step.node, before.reach, changes, may_refit)
        if changes:
            variables += _names_of(_harmful(step, before.reach, changes, is_alone))


def _make_private(node: Node, reach: Reach, changes: list[Change], all_estimators: bool) -> None:
    """Give a node its own copy of each attribute that holds an object which its fit changed."""
    names = _names_of(changes)
    changed = {id(variable.value) for variable in reach.variables if variable.name in names}
    changed |= {id(estimator) for change in changes for estimator, _ in change.content.estimators}
    shared = {}
    for name, value in vars(node).items():
        digest = Digest(skim=True)
        digest.of(value)
        held = [] if is_atom(value) else [value, *digest.reach.objects]
        if any(id(item) in changed or (all_estimators and _is_estimator(item)) for item in held):
            shared[name] = value
    # What cannot be copied, such as a log with an open file, stays shared.
    with suppress(TypeError):
        vars(node).update(copy.deepcopy(shared))


def _harmful(step: Step, reach: Reach, changes: list[Change], is_alone: bool) -> Iterator[Change]:
    """Yield the changes by which one fit could affect another, or another's predictions.

    Logs, counters and tables that are filled on first use are none, unless that is how `fit` hands
    something to `predict`.
    """
    later = _reach_of(step, "fit", with_attributes=step.is_builtin)
    kept_up = set(shared_variables(later, later))
    read_later = {variable.name for variable in later.variables if variable.is_read}
    handed_over = set(shared_variables(reach, later)) - kept_up
    for change in changes:
        content = change.content
        if content.variable in handed_over or content.is_generator:
            yield change
        elif content.estimators and not change.is_new:
            continues = "partial_fit" in reach.attributes or any(
                vars(estimator).get("warm_start") for estimator, _ in content.estimators
            )
            if continues or content.variable in read_later or not is_alone:
                yield change
        elif content.is_value and not change.is_new and content.variable in read_later - kept_up:
            yield change


def _names_of(changes: Iterable[Change]) -> list[str]:
    return list(dict.fromkeys(change.content.variable for change in changes))


def reset_continuing_estimators(step: Step) -> None:
    """Give a user's fitted node unfitted copies of the estimators whose next fit would go on.

    A fold must not start from what an earlier fit on all the data has learned.
    """
    if step.is_builtin or not step.is_fitted:
        return
    state = step.state()
    estimators = {n: v for n, v in state.items() if _is_estimator(v) and hasattr(v, "get_params")}
    goes_on = bool(estimators) and "partial_fit" in _reach_of(step).attributes
    for name, estimator in estimators.items():
        if goes_on or any(
            k.endswith("warm_start") and v for k, v in estimator.get_params().items()
        ):
            from sklearn.base import clone

            state[name] = clone(estimator)
    step.restore(state)


def calls_must_take_turns(step: Step) -> bool:
    """Return whether two calls of a node on threads could overwrite each other's work.

    One that refits an estimator for each tile does, unless it makes that estimator in the call.
    """
    reach = _reach_of(step, "fit")
    if step.is_builtin:
        holds_estimator = any(_is_estimator(variable.value) for variable in reach.variables)
    else:
        holds_estimator = step.needs_fit or any(map(_is_estimator, reach.objects))
    refits = holds_estimator and bool(reach.attributes & _REFITS)
    return refits or _sets_what_it_uses(reach) or changes_itself(type(step.node), "predict")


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


def _reach_of(step: Step, *without: str, with_attributes: bool = True) -> Reach:
    """Return what a node's code refers to, leaving out its constructor and these other methods."""
    digest = Digest(leave_out=step.methods("__init__", *without), skim=True)
    digest.of([step.code(), step.attributes() if with_attributes else None])
    return digest.reach


def _sets_what_it_uses(reach: Reach) -> bool:
    """Return whether code assigns to a variable that it also reads, or to a global option."""
    functions = (call.label for call in reach.calls if callable(call.variable.value))
    sets_option = any(name.endswith(("seed", "option_context", "set_option")) for name in functions)
    return sets_option or bool(shared_variables(reach, reach))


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
        for key, item in dict(items).items():
            yield from _items_of(item, (*path, key))


def _is_estimator(value: object) -> bool:
    has_fit = hasattr(type(value), "fit") and hasattr(value, "__dict__")
    return has_fit and not isinstance(value, Node)
