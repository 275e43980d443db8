"""The fields that a source with `ahead=` has: `temp+3` holds `temp` of the bar 3 steps later."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from dataflow_core.errors import DataFlowError


class Lead(NamedTuple):
    """A field of a source's rows, read so many bars ahead. With 0 it is the field itself."""

    field: str
    steps: int

    @property
    def name(self) -> str:
        """The name of the stream's field."""
        return f"{self.field}+{self.steps}" if self.steps else self.field


def add_leads(fields: Iterable[str], ahead: int) -> dict[str, Lead]:
    """Return the stream's fields by name: each of the rows' fields, followed by its leads."""
    own = dict.fromkeys(fields)
    leads = [Lead(field, steps) for field in own for steps in range(ahead + 1)]
    for lead in leads:
        if lead.steps and lead.name in own:
            raise DataFlowError(
                f"ahead={ahead} adds the field {lead.name!r}, which the data has already. Rename "
                "that column, or leave it out with fields=."
            )
    return {lead.name: lead for lead in leads}


def find_leads(names: Iterable[str], ahead: int) -> dict[str, Lead]:
    """Return the lead behind each field of a stream that `add_leads` named."""
    leads: dict[str, Lead] = {}
    # A field's own name is shorter than those of its leads, so it comes first.
    for name in sorted(names := list(names), key=len):
        if name not in leads:
            leads |= add_leads([name], ahead)
    return {name: leads[name] for name in names}


def own_fields(names: Iterable[str], ahead: int) -> list[str]:
    """Return those of a stream's fields that its source's rows have."""
    return [name for name, lead in find_leads(names, ahead).items() if not lead.steps]
