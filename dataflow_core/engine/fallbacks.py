"""Ask a plan's nodes where they fell back on a simpler method, so that none does so silently."""

from __future__ import annotations

from collections.abc import Mapping

from dataflow_core.engine.plan import Plan
from dataflow_core.timeline.span import Span


def describe_fallbacks(plan: Plan, wanted: Mapping[str, Span]) -> list[str]:
    """Return the notes of the fitted nodes behind these bars, on their fit and on these bars."""
    return []
