"""What a reconciliation hands to the report: the bars that it covered, and what it found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dataflow_core.engine.batch.single_bar import first_undecided_bar
from dataflow_core.engine.plan import Plan
from dataflow_core.production.ledger.predictions import PublishedBar
from dataflow_core.scoring.scores import Scores
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.findings import Findings
from dataflow_core.verify.compare import Comparison


@dataclass(frozen=True)
class ReconcileInterval:
    """The bars with `start <= label < end` and `after < decision time <= until`.

    Times and the embargo are in nanoseconds.

    Attributes:
        after: None if only `start` limits the first bar.
        note: Tells the report's reader why, where these are not the bars that were asked for.
    """

    start: int
    end: int
    after: int | None
    until: int
    embargo: int
    tz: str
    note: str | None = None

    def bars(self, grid: Grid) -> Span:
        """Return the positions of the interval's bars on a grid."""
        labelled = grid.span(self.start, self.end)
        first = labelled.start
        if self.after is not None:
            first = first_undecided_bar(grid, self.after, self.embargo)
        decided = Span(first, first_undecided_bar(grid, self.until, self.embargo))
        return grid.check_length(labelled & decided)


@dataclass(frozen=True)
class AuditResult:
    """Production set against research over one interval.

    Attributes:
        plan: Today's graph, not fitted, with its sources open as of the reconciliation.
        comparisons: By output, one for each model version. Production is the left side. A version
            has none if today's code raised, so these do not tell all that was published.
        published_bars: The interval's bars in the ledger, once for each output: their times and
            runs, without values. `Audit._read_published` reads those.
        due: How many bars should have been published.
        forecasts: The scores of those that were issued in the interval, or are for bars in it.
    """

    interval: ReconcileInterval
    plan: Plan
    findings: Findings
    comparisons: Mapping[str, Sequence[Comparison]]
    published_bars: Sequence[PublishedBar]
    due: int
    notes: Sequence[str]
    forecasts: Sequence[Scores]
