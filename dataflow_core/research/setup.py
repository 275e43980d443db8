"""What one backtest is asked to do: a graph, and the `backtest` section of its config."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
    "train_validate_test": designs.TrainValidateTest,
    "cross_validation": designs.CrossValidation,
    "rolling": designs.Rolling,
    "expanding": designs.Expanding,
}
_OF_DESIGNS = ("test", "validation", "folds", "train", "every", "gap")


@dataclass(frozen=True)
class Setup:
    """`options` are the keys of the `backtest` section. `changes` override the subject's."""

    subject: Dag | Definition | Callable[..., Dag]
    given: Mapping[str, Any]
    changes: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, subject: Subject, options: Mapping[str, Any]) -> Setup:
        for key in options.keys() - (known := spec.Backtest.model_fields).keys():
            raise DataFlowError(f"A backtest has no option {key!r}. It has: {choices(key, known)}")
        if isinstance(subject, str | os.PathLike):
            subject = Definition.load(os.fspath(subject))
        if not isinstance(subject, Dag | Definition) and not callable(subject):
            raise DataFlowError("Give a Dag, a system's path, or a function that returns a Dag.")
        return cls(subject, {key: value for key, value in options.items() if value is not None})

    def changed(self, changes: Mapping[str, Any]) -> Setup:
        if isinstance(self.subject, Dag) and changes:
            raise DataFlowError("A Dag has no config to vary. Give a system, or a function.")
        return Setup(self.subject, self.given, {**self.changes, **changes})

    def asked(self, **options: Any) -> Setup:
        return Setup(self.subject, {**self.given, **options}, self.changes)

    def validating(self) -> Setup:
        assert isinstance(self.design, designs.TrainValidateTest)
        return self.asked(design=designs.Validation(self.design))

    @functools.cached_property
    def definition(self) -> Definition | None:
        return self.subject.changed(self.changes) if isinstance(self.subject, Definition) else None

    @functools.cached_property
    def options(self) -> dict[str, Any]:
        stated = self.definition.spec if self.definition else None
        options = dict(stated.backtest if stated else spec.Backtest())
        options["embargo"] = options["embargo"] or (stated and stated.production.embargo)
        options |= self.given
        for key, model in (("forecast", spec.Forecast), ("signal", spec.Signal)):
            if isinstance(options[key], Mapping):
                options[key] = spec.validated(model, dict(options[key]), f"the option {key}")
        if options["mode"] not in (None, "batch", "simulate", "streaming"):
            raise DataFlowError(f"mode is {options['mode']!r}. Use batch, simulate or streaming.")
        return options

    def build(self) -> Dag:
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
        tile = self.options["tile"]
        if isinstance(tile, Mapping):
            for key in tile.keys() - (known := ["time", "entities", "fields"]):
                raise DataFlowError(f"A tile has no {key!r}. It has: {choices(key, known)}")
        return Tile(**tile) if isinstance(tile, Mapping) else as_tile(tile)

    @functools.cached_property
    def design(self) -> Design:
        name = self.options["design"]
        if isinstance(name, Design):
            return name
        if name not in _DESIGNS:
            raise DataFlowError(f"There is no design {name!r}. See: {choices(name, _DESIGNS)}")
        fields = {field.name: field for field in dataclasses.fields(_DESIGNS[name])}
        keys = [*_OF_DESIGNS, *({"search"} & fields.keys())]
        given = {key: self.options[key] for key in keys if self.options[key] is not None}
        for key in given.keys() - fields.keys():
            raise DataFlowError(f"The design {name} has no {key!r}. It has: {listing(fields)}.")
        for key, field in fields.items():
            if field.default is dataclasses.MISSING and key not in given:
                raise DataFlowError(f"The design {name} needs backtest.{key}.")
        if self.definition and isinstance(given.get("folds"), Mapping):
            given["folds"] = self.definition.made(given["folds"], "backtest.folds")
        design: Design = _DESIGNS[name](**given)
        return design


def configs_of(search: Choices | None) -> list[dict[str, Any]]:
    """Every combination of a grid's values, or a list's items."""
    is_list = isinstance(search, list | tuple) and all(isinstance(item, Mapping) for item in search)
    if not search or not (is_list or isinstance(search, Mapping)):
        raise DataFlowError(
            "There is nothing to vary. Give a grid such as {'dag.smooth.window': [6, 12]} or a "
            "list of configs, or put one under backtest.search."
        )
    for key, values in search.items() if isinstance(search, Mapping) else ():
        if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
            raise DataFlowError(f"{key} is {values!r}, but a grid takes a list, like [6, 12].")
    count = math.prod(map(len, search.values())) if isinstance(search, Mapping) else len(search)
    if count > MOST_CONFIGS:
        raise DataFlowError(f"That is {count:,} configs, and a sweep takes up to {MOST_CONFIGS:,}.")
    if isinstance(search, Mapping):
        return [dict(zip(search, row, strict=True)) for row in itertools.product(*search.values())]
    return [dict(item) for item in search]
