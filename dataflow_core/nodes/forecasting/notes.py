"""The notes in which a `Forecaster` says where it fell back, or made do without an input."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from dataflow_core.errors import listing, plural
from dataflow_core.graph.call import Fallback
from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Mask
from dataflow_core.nodes.forecasting.fitted import Fitted
from dataflow_core.nodes.forecasting.inputs.panel import Panel, distinct_texts
from dataflow_core.nodes.forecasting.methods.fallbacks import Kind, count_in_windows
from dataflow_core.timeline.moments import Ints


def find_fallbacks_of_fit(fitted: Fitted, pooled: bool) -> Iterator[Fallback]:
    """Yield what the fit could not learn."""
    if not fitted.recipes:
        yield Fallback(
            "learned no model, and uses simple methods alone",
            "its target is too short, constant or mostly zero",
        )
    elif not pooled and (without := [e for e in fitted.entities if e not in fitted.recipes]):
        yield Fallback(
            "learned no model", "the series is too short, constant or mostly zero", tuple(without)
        )
    last_step = fitted.layout.steps[-1]
    for covariate in fitted.columns.covariates:
        if 0 < covariate.reach < last_step:
            yield Fallback(
                f"repeats earlier values of {covariate.name!r} after step {covariate.reach}",
                f"it is known no further. Give its source ahead={last_step}",
            )


def find_fallbacks(
    fitted: Fitted, panel: Panel, origins: Ints, is_due: Mapping[int, Mask]
) -> Iterator[Fallback]:
    """Yield each way in which the forecasts from these origins fall back, with its entities.

    `is_due` says for each step which of the origins forecast it.
    """
    kinds, entities = fitted.classify(panel, origins), panel.entities or (None,)
    is_ordinary = kinds == Kind.ORDINARY

    def where(cells: Mask, action: str, reason: str) -> Iterator[Fallback]:
        if len(rows := np.flatnonzero(cells.any(axis=1))):
            yield Fallback(action, reason, tuple(entities[row] for row in rows))

    recent, least = plural(fitted.layout.recent, "bar"), plural(fitted.least_values, "value")
    yield from where(kinds == Kind.EMPTY, "has no forecast", f"the last {recent} have no value")
    yield from where(
        kinds == Kind.SHORT,
        "falls back on the Theta method",
        f"the series is short, under {least}",
    )
    is_constant = kinds == Kind.CONSTANT
    is_single = count_in_windows(~np.isnan(panel.target), origins, fitted.layout.recent) == 1
    yield from where(is_constant & ~is_single, "repeats the last value", "the series is constant")
    yield from where(
        is_constant & is_single, "repeats the last value", f"the last {recent} have no other"
    )
    yield from where(
        kinds == Kind.MOSTLY_ZERO, "falls back on the recent mean", "the series is mostly zero"
    )
    yield from where(
        np.isnan(panel.target[:, origins]) & (kinds <= Kind.SHORT),
        "fills a gap from earlier values",
        "the target is missing at the time of issue",
    )
    if not fitted.recipes:
        return
    known = set(fitted.entities)
    is_new = np.array([[entity not in known] for entity in entities])
    method = "uses the pooled model" if None in fitted.recipes else "falls back on the Theta method"
    yield from where(is_new & is_ordinary, method, "the entity is new since the fit")
    if (table := fitted.columns.static) is not None:
        is_absent = np.array([[str(entity) not in table.index] for entity in entities])
        yield from where(is_absent & is_ordinary, "goes without attributes", "static has no row")
    texts = [covariate.name for covariate in fitted.columns.covariates if covariate.is_text]
    if for_trees := [*texts, *panel.static]:
        recipes = [fitted.recipes.get(entity, fitted.recipes.get(None)) for entity in entities]
        has_no_trees = np.array([[not (recipe and recipe.correction)] for recipe in recipes])
        yield from where(
            has_no_trees & is_ordinary,
            f"makes no use of {listing(map(repr, for_trees))}",
            "only the trees read text and static features, and the fit found too little data for "
            "trees, or no gain in them",
        )
    for covariate in fitted.columns.covariates:
        steps = [step for step in is_due if step <= covariate.reach] if covariate.reach else [0]
        is_missing, is_unseen = np.zeros((2, *kinds.shape), bool)
        for step in steps:
            array = panel.field(covariate, step)[:, origins]
            gaps = ~np.isfinite(array) if array.dtype == np.float64 else values.is_missing(array)
            is_missing |= gaps & is_due.get(step, True)
            if covariate.categories is not None:
                for text in distinct_texts(array).difference(covariate.categories):
                    is_unseen |= (array == text) & is_due.get(step, True)
        yield from where(
            is_unseen & is_ordinary,
            f"goes without {covariate.name!r}",
            "it has a value that the fit never saw",
        )
        yield from where(
            is_missing & is_ordinary,
            f"goes without {covariate.name!r}"
            if covariate.is_text
            else f"repeats earlier values of {covariate.name!r}",
            "it is missing for some steps, as when an issue is late or the data ends"
            if covariate.reach
            else "it is missing at the time of issue",
        )
