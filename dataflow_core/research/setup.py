"""Read what one backtest is asked to do: its graph, its options, and a sweep's configs."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from dataflow_core.definition import spec
from dataflow_core.definition.definition import Definition
from dataflow_core.engine.dag import Dag
from dataflow_core.engine.tiles import Tile, as_tile
from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.research import designs
from dataflow_core.research.designs import Choices, Design

Subject: TypeAlias = Dag | Definition | str | os.PathLike[str] | Callable[..., Dag]
MOST_CONFIGS = 10_000
_DESIGNS: Mapping[str, Any] = {
    "in_sample": designs.InSample,
    "train_test": designs.TrainTest,
    "single_origin": designs.SingleOrigin,
    "train_validate_test": designs.TrainValidateTest,
    "cross_validation": designs.CrossValidation,
    "rolling": designs.Rolling,
    "expanding": designs.Expanding,
}
_DESIGN_KEYS = ("test", "validation", "folds", "train", "every", "gap")


@dataclass(frozen=True)
class BacktestSetup:
    """What one backtest is asked to do.

    Attributes:
        subject: The graph, its system, or a function that builds it.
        given: The caller's options, by the keys of a config's `backtest` section.
        changes: Overrides of the system's config, or the function's arguments.
        aligned: The nodes whose warm-up is rounded up (see `Plan`); None for all of the user's.
    """

    subject: Dag | Definition | Callable[..., Dag]
    given: Mapping[str, Any]
    changes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    aligned: frozenset[str] | None = frozenset()

    @classmethod
    def of(cls, subject: Subject, options: Mapping[str, Any]) -> BacktestSetup:
        """Check a user's subject and options, and load the system if the subject is a path."""
        _require_known(options, spec.Backtest.model_fields, "A backtest has no option")
        if isinstance(subject, str | os.PathLike):
            subject = Definition.load(os.fspath(subject))
        if not isinstance(subject, Dag | Definition) and not callable(subject):
            raise DataFlowError("Give a Dag, a system's path, or a function that returns a Dag.")
        given = {key: value for key, value in options.items() if value is not None}
        if isinstance(design := given.get("design"), Design):
            given["design"] = _with_design_options(design, given)
        return cls(subject, given)

    def with_overrides(self, changes: Mapping[str, Any]) -> BacktestSetup:
        """Return the setup with these further overrides of its subject."""
        if isinstance(self.subject, Dag) and changes:
            raise DataFlowError("A Dag has no config to vary. Give a system, or a function.")
        return replace(self, changes={**self.changes, **changes})

    def with_options(self, **options: Any) -> BacktestSetup:
        """Return the setup with these options in place of those that it has."""
        return replace(self, given={**self.given, **options})

    def validating(self) -> BacktestSetup:
        """Return the setup that tests on the validation part of its `TrainValidateTest`."""
        assert isinstance(self.design, designs.TrainValidateTest)
        return self.with_options(design=designs.Validation(self.design))

    @functools.cached_property
    def definition(self) -> Definition | None:
        """The system with its overrides, or None if the subject is no system."""
        return (
            self.subject.with_overrides(self.changes)
            if isinstance(self.subject, Definition)
            else None
        )

    @functools.cached_property
    def section(self) -> spec.Backtest:
        """The system's `backtest` section, with the caller's options laid over it.

        Those may be objects that YAML cannot hold, such as a `Design` or a Timestamp.
        """
        section, given = spec.Backtest(), dict(self.given)
        if self.definition:
            section = self.definition.spec.backtest
            given.setdefault("embargo", section.embargo or self.definition.spec.production.embargo)
        for key, model in (("forecast", spec.Forecast), ("signal", spec.Signal)):
            if isinstance(given.get(key), Mapping):
                given[key] = spec.validate_section(model, dict(given[key]), f"the option {key}")
        if given.get("mode") not in (None, "batch", "simulate", "streaming"):
            raise DataFlowError(f"mode is {given['mode']!r}. Use batch, simulate or streaming.")
        if not isinstance(given.get("check", True), bool):
            raise DataFlowError(f"check is {given['check']!r}. Use True or False.")
        return section.model_copy(update=given)

    def build(self) -> Dag:
        """Build the graph, or return the subject if it is one."""
        if self.definition:
            return self.definition.build(strict=True)
        if isinstance(self.subject, Dag):
            return self.subject
        assert callable(self.subject)
        try:
            dag = self.subject(**self.changes)
        except Exception as error:
            raise DataFlowError(
                f"The graph was not built. {type(error).__name__}: {error}"
            ) from error
        if not isinstance(dag, Dag):
            raise DataFlowError(f"The function returned {type(dag).__name__}. Return the Dag.")
        return dag

    @property
    def tile(self) -> Tile:
        """The option `tile`, which a config gives as a size or as a mapping."""
        tile = self.section.tile
        if not isinstance(tile, Mapping):
            return as_tile(tile)
        _require_known(tile, ["time", "entities", "fields"], "A tile has no")
        return Tile(**tile)

    @functools.cached_property
    def design(self) -> Design:
        """The design that was given, or the one that the section names, built from its keys."""
        section = dict(self.section)
        name = section["design"]
        if isinstance(name, Design):
            return name
        if name not in _DESIGNS:
            raise DataFlowError(f"There is no design {name!r}. See: {choices(name, _DESIGNS)}")
        fields = {field.name: field for field in dataclasses.fields(_DESIGNS[name])}
        # For any other design, `search` belongs to a sweep.
        keys = [*_DESIGN_KEYS, "search"] if "search" in fields else _DESIGN_KEYS
        given = {key: section[key] for key in keys if section[key] is not None}
        if unknown := [key for key in given if key not in fields]:
            raise DataFlowError(
                f"The design {name} has no {unknown[0]!r}. It has: {listing(fields)}."
            )
        for key, field in fields.items():
            if field.default is dataclasses.MISSING and key not in given:
                raise DataFlowError(f"The design {name} needs backtest.{key}.")
        if self.definition and isinstance(given.get("folds"), Mapping):
            given["folds"] = self.definition.make_object(given["folds"], "backtest.folds")
        design: Design = _DESIGNS[name](**given)
        return design


def _with_design_options(design: Any, options: Mapping[str, Any]) -> Design:
    """Return a design with those options set that belong to designs, such as `gap`."""
    own = {key: options[key] for key in _DESIGN_KEYS if key in options}
    if own:
        _require_known(own, vars(design), f"The design {type(design).__name__} has no")
    changed: Design = replace(design, **own) if own else design
    return changed


def _require_known(keys: Iterable[str], known: Collection[str], complaint: str) -> None:
    for key in keys:
        if key not in known:
            raise DataFlowError(f"{complaint} {key!r}. It has: {choices(key, known)}")


def expand_search(search: Choices | None) -> list[dict[str, Any]]:
    """Return a sweep's configs: every combination of a grid's values, or a list's items."""
    is_list = isinstance(search, list | tuple) and all(isinstance(item, Mapping) for item in search)
    if not search or not (is_list or isinstance(search, Mapping)):
        raise DataFlowError(
            "There is nothing to vary. Give a grid such as {'dag.smooth.window': [6, 12]} or a "
            "list of configs, or put one under backtest.search."
        )
    grid = search if isinstance(search, Mapping) else {}
    for key, values in grid.items():
        if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
            raise DataFlowError(f"{key} is {values!r}, but a grid takes a list, like [6, 12].")
    count = math.prod(map(len, search.values())) if isinstance(search, Mapping) else len(search)
    if count > MOST_CONFIGS:
        raise DataFlowError(f"That is {count:,} configs, and a sweep takes up to {MOST_CONFIGS:,}.")
    if isinstance(search, Mapping):
        return [dict(zip(search, row, strict=True)) for row in itertools.product(*search.values())]
    return [dict(item) for item in search]
