"""The format of `report.json`, which is also `Reconciliation.content`. Begin at `ReportContent`.

Users' programs read it, so keys may be added but never renamed. Times are text in the system's
zone, durations are text such as "1h 2min", and a number that is not finite is the text "inf",
"-inf" or "nan".
"""

from __future__ import annotations

from typing import NotRequired, TypedDict

from dataflow_core.production.ledger.reconciliations import Verdict
from dataflow_core.verify.causes.findings import Cause
from dataflow_core.verify.compare import Value

# The format's version. The package's docstring says how to add a key.
FORMAT = 2


class BarCounts(TypedDict, total=False):
    """How many bars were due, published, and published in each mode. Empty if it could not run."""

    due: int
    published: int
    live: int
    backfill: int
    replay: int


class OutputCounts(TypedDict):
    """How one output's values compare. A cell that is empty on both sides is not counted.

    Attributes:
        equal: Those with the same bits.
        missing: Those that only research has.
        extra: Those that only production has.
    """

    output: str
    cells: int
    equal: int
    within_tolerance: int
    mismatched: int
    missing: int
    extra: int


class AffectedBars(TypedDict):
    """The bars that a finding changed."""

    count: int
    first: str | None
    last: str | None


class ExampleCell(TypedDict):
    """One value that a finding changed, on both sides."""

    output: str
    time: str
    entity: str | None
    field: str
    production: Value
    research: Value


class StaleValue(TypedDict):
    """A field of a source row: as production saw it, and as it is today."""

    field: str
    old: Value
    new: Value


class StaleRowContent(TypedDict):
    """A source row that arrived or changed after production had to decide.

    Attributes:
        needed_at: The first decision that it would have changed.
        known_at: None if the row has since been deleted.
        late_by: None also where the row's own stamp says that it was in time.
    """

    time: str
    entity: str | None
    needed_at: str
    known_at: str | None
    late_by: str | None
    values: list[StaleValue]


class ChangeContent(TypedDict):
    """A config key, a piece of code or a library that differs. A side that lacks it has None."""

    name: str
    production: str | None
    research: str | None


class FindingContent(TypedDict):
    """One cause of differences, with its evidence.

    Attributes:
        fails: Whether this cause by itself makes the verdict "failed".
        cells: How many values it changed.
        more_rows: How many stale rows there are beyond those in `rows`.
        command: The command that replays its first bar.
    """

    cause: Cause
    node: str | None
    fails: bool
    title: str
    summary: str
    advice: str
    outputs: list[str]
    bars: AffectedBars
    entities: list[str]
    cells: int
    largest_difference: float | str | None
    example: ExampleCell | None
    rows: list[StaleRowContent]
    more_rows: int
    changes: list[ChangeContent]
    command: str | None


class AccuracyContent(TypedDict):
    """A forecast's mean absolute error over all its steps, beside that of the better baseline.

    A figure that does not apply is None.

    Attributes:
        steps: Those that were scored, such as "14 to 38".
        baseline: Such as "the last value" or "the value a week earlier".
        skill: The share by which the error is below the baseline's.
        coverage: The share of the truth that lay in the outermost band.
    """

    name: str
    output: str
    steps: str
    cells: int
    mae: float | str
    baseline: str | None
    baseline_mae: float | None
    skill: float | str | None
    coverage: float | None
    nominal_coverage: float | None


class ForecastErrorContent(TypedDict):
    """One field's mean absolute error, beside that of forecasting that nothing changes."""

    output: str
    field: str
    horizon: int
    cells: int
    mae: float | str
    persistence_mae: float | str


class SourceLateness(TypedDict):
    """How long after their bars' ends a source's rows were first known.

    Attributes:
        late: How many of the rows missed the embargo.
    """

    source: str
    rows: int
    late: int
    median: str
    embargo_for_99_percent: str
    embargo_for_all: str


class RunTimes(TypedDict):
    """How long the predict runs took that published the interval's bars.

    Attributes:
        failed: How many predict runs failed between the first and the last of them.
        latest_publication: The longest time from a live bar's decision to its publication.
    """

    runs: int
    failed: int
    median_seconds: float
    longest_seconds: float
    latest_publication: str | None


class TrendDay(TypedDict):
    """One day's reconciliations: their worst verdict, or None if it has none, and their sums."""

    day: str
    verdict: Verdict | None
    cells: int
    differing: int


class ReportContent(TypedDict):
    """Everything that a report says.

    Attributes:
        format: The version of this format.
        cells: How many values were compared.
        differing: How many of those differ, or are on one side only.
        findings: Those that fail the verdict come first.
        accuracy: Format 1 lacks it.
        error: Only if the reconciliation could not run: why not.
    """

    format: int
    system: str
    verdict: Verdict
    headline: str
    start: str
    end: str
    tz: str
    description: str
    embargo: str
    cells: int
    differing: int
    bars: BarCounts
    model_versions: list[int]
    findings: list[FindingContent]
    outputs: list[OutputCounts]
    notes: list[str]
    accuracy: list[AccuracyContent]
    forecast_errors: list[ForecastErrorContent]
    lateness: list[SourceLateness]
    run_times: RunTimes | None
    trend: list[TrendDay]
    error: NotRequired[str]
