"""Words a report's headline, its findings and their advice, and formats its numbers."""

from __future__ import annotations

from collections.abc import Mapping

from dataflow_core.errors import listing, plural
from dataflow_core.production.report.json_format import AccuracyContent, ReportContent
from dataflow_core.scoring.missing_values import WHY_EMPTY
from dataflow_core.verify.causes.findings import Cause, Finding

TITLES: Mapping[Cause, str] = {
    "late_data": "Late data",
    "revised_data": "Revised data",
    "rounding": "Rounding",
    "missing_output": "Missing output",
    "config_changed": "Config changed",
    "code_changed": "Code changed",
    "environment_changed": "Libraries changed",
    "future_peeking": "Future peeking",
    "short_window": "Window too short",
    "nondeterministic": "Not repeatable",
    "unexplained": "Unexplained",
}
_REFIT = "If the change is meant, fit and promote a new version. If not, undo it."
_CHECK = "Mend the node, confirm with `dataflow check`, and fit a new version."
ADVICE: Mapping[Cause, str] = {
    "late_data": "Nothing, unless it is common: a longer embargo would wait for such rows.",
    "revised_data": "Nothing, unless it is common: then backtest with `dag.simulate`.",
    "rounding": "Use a built-in node there, which is exact, or round the value before it is used.",
    "missing_output": "See why predict failed with `dataflow runs`. Its next run catches up.",
    "config_changed": _REFIT,
    "code_changed": _REFIT,
    "environment_changed": "Give research and production the same versions.",
    "future_peeking": f"Backtests of this system are not to be trusted. {_CHECK}",
    "short_window": _CHECK,
    "nondeterministic": _CHECK,
    "unexplained": "Replay the bar to see each node's values.",
}


def choose_advice(finding: Finding) -> str:
    """Return what the reader should do about a finding."""
    if finding.cause == "missing_output" and not finding.labels:
        return f"Check the interval, and that the source has rows for it. {WHY_EMPTY}"
    return ADVICE[finding.cause]


def summarize_finding(finding: Finding) -> str:
    """Return a sentence or two on what a finding is, followed by its own detail."""
    node, changed = repr(finding.node), listing(finding.changes)
    count = len(finding.rows) + finding.more_rows
    rows = f"{plural(count, 'row')} of {node}"
    bars = plural(len(finding.labels), "due bar")
    summary = {
        "late_data": f"{rows} arrived after production had to decide.",
        "revised_data": f"{rows} changed after production had to decide.",
        "rounding": f"Values differ by more than the tolerance. Node {node} rounds otherwise in a "
        "batch than bar by bar, and it or a later node enlarges that.",
        "missing_output": f"Production published nothing for {bars}.",
        "config_changed": f"Research and production differ in the config: {changed}.",
        "code_changed": f"Research and production differ in their code: {changed}.",
        "environment_changed": f"Production ran with other versions of {changed}.",
    }.get(finding.cause, "")
    if finding.changes and finding.cells:
        summary += f" The first node that differs is {node}."
    if finding.cause == "missing_output" and not finding.labels:
        summary = ""
    return f"{summary} {finding.detail}".strip()


def write_headline(content: ReportContent, max_explained_share: float | None) -> str:
    """Return the sentence under the verdict: how many values differ, and why."""
    cells, differing = content["cells"], content["differing"]
    close = sum(output["within_tolerance"] for output in content["outputs"])
    causes = list(dict.fromkeys(finding["title"].lower() for finding in content["findings"]))
    why = f"{', '.join(causes[:-1])} and {causes[-1]}" if len(causes) > 1 else "".join(causes)
    if content["verdict"] == "match":
        how = (
            f"{cells - close:,} bit for bit and the rest within tolerance"
            if close
            else "bit for bit"
        )
        amount = "its one value" if cells == 1 else f"all {cells:,} values"
        return f"Production matched research in {amount}, {how}."
    verb = "differs" if differing == 1 else "differ"
    amount = f"{differing:,} of {plural(cells, 'value')} {verb}"
    if content["verdict"] == "explained":
        return f"{amount}, all because of {why}."
    if not any(finding["fails"] for finding in content["findings"]):
        percent = 100 * (max_explained_share or 0)
        return f"{amount} because of {why}: more than the {percent:g}% allowed."
    return f"{amount}. Found: {why}." if differing else f"Production is not proven. Found: {why}."


def format_value(value: object, digits: int = 6) -> str:
    """Return a value as short text, a float with `digits` significant digits.

    >>> format_value(None), format_value(71.0599999), format_value(1234567), format_value("up")
    ('missing', '71.06', '1,234,567', 'up')
    """
    if value is None:
        return "missing"
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:,.{digits}g}"
    return f"{value:,}" if type(value) is int else str(value)


def format_apart(old: object, new: object) -> tuple[str, str]:
    """Return both values as text, with enough digits to tell them apart."""
    texts = format_value(old), format_value(new)
    return (repr(old), repr(new)) if texts[0] == texts[1] else texts


def format_share(part: int, whole: int) -> str:
    """Return `part` of `whole` as a percentage, with a decimal only below 10% and above 99%.

    >>> format_share(0, 9), format_share(1, 3), format_share(1, 10**6)
    ('0%', '33%', '<0.1%')
    """
    fraction = part / whole if whole else 0
    if 0 < fraction < 0.001:
        return "<0.1%"
    return f"{fraction:.1%}" if 0 < fraction < 0.1 or 0.99 < fraction < 1 else f"{fraction:.0%}"


def describe_skill(skill: float | str) -> str:
    """Return how an error compares with the baseline's.

    >>> describe_skill(0.25), describe_skill(-0.5), describe_skill("-inf")
    ('25% lower', '50% higher', 'higher')
    """
    if isinstance(skill, str):
        return "higher"
    size = f"{abs(skill):,.0%}" if abs(skill) >= 0.01 else "under 1%"
    return f"{size} {'lower' if skill > 0 else 'higher'}" if skill else "the same"


def describe_coverage(forecast: AccuracyContent) -> str:
    """Return how much of the truth a forecast's band held. It must have one."""
    assert forecast["nominal_coverage"] is not None
    return f"{100 * forecast['nominal_coverage']:g}% band held {forecast['coverage']:.0%}"
