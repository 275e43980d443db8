"""Refuse a fit whose features hold the very values that it forecasts.

`ahead=` covers every field of its source. Read from the target's own table, it therefore hands a
model the target's future: the backtest looks perfect, and production has no such rows.
"""

from __future__ import annotations

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.leads import Lead
from dataflow_core.graph.node import Step
from dataflow_core.timeline.span import Span

# A series that is published early, as day-ahead prices are, has its last step on fewer bars.
_LEAST_SHARE_KNOWN = 0.9


def require_unseen_target(step: Step, call: Call) -> None:
    """Raise if a node that was just fitted got its target's future among its features.

    It is judged by the values, since another forecast of the target may have the same name.
    """
    forecasts = {
        Lead(one.field, one.horizon): call.inputs[one.input]
        for one in step.forecasts().values()
        if one.field and one.horizon
    }
    for features in step.features(call):
        leads = (lead for lead in forecasts if lead.name in features.fields)
        last = max(leads, key=lambda lead: lead.steps, default=None)
        if last and _is_the_future(features, last, forecasts[last]):
            raise DataFlowError(
                f"Its input {last.name!r} holds the very values that it forecasts, so a backtest "
                f"would look perfect. ahead= covers all of a source's fields: leave {last.field!r} "
                "out of that source with fields=, and read it through a second one without ahead=."
            )


def _is_the_future(features: Block, lead: Lead, truth: Block) -> bool:
    """Return whether a field equals the target of so many bars later, on nearly every bar."""
    later = Span(features.span.start + lead.steps, features.span.stop + lead.steps)
    actual = truth.select([lead.field]).over(later).for_entities(features.entities)
    given = features.select([lead.name]).for_entities(actual.entities)
    if "text" in (*actual.kinds.values(), *given.kinds.values()):
        return False
    x, y = values.as_floats(given.fields[lead.name]), values.as_floats(actual.fields[lead.field])
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    is_known = ~np.isnan(x)
    if not is_known.any() or is_known.mean() < _LEAST_SHARE_KNOWN:
        return False
    return bool(y.min() < y.max() and (x == y)[is_known].all())
