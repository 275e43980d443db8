"""Findings in plain words."""

from __future__ import annotations

from collections.abc import Mapping

from dataflow_core.errors import listing, plural
from dataflow_core.production.report.json_format import ReportContent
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


def advice_for(finding: Finding) -> str:
    if finding.cause == "missing_output" and not finding.labels:
        return f"Check the interval, and that the source has rows for it. {WHY_EMPTY}"
    return ADVICE[finding.cause]


def summary_of(finding: Finding) -> str:
    node, changed = repr(finding.node), listing(finding.changes)
    count = len(finding.rows) + finding.more_rows
    rows = f"{plural(count, 'row')} of {node}"
    bars = plural(len(finding.labels), "due bar")
    said = {
        "late_data": f"{rows} arrived after production had to decide.",
        "revised_data": f"{rows} changed after production had to decide.",
        "rounding": f"Node {node} differs in its last digits, and a later node enlarges that.",
        "missing_output": f"Production published nothing for {bars}.",
        "config_changed": f"Research and production differ in the config: {changed}.",
        "code_changed": f"Research and production differ in their code: {changed}.",
        "environment_changed": f"Production ran with other versions of {changed}.",
    }.get(finding.cause, "")
    if finding.changes and finding.cells:
        said += f" The first node that differs is {node}."
    if finding.cause == "missing_output" and not finding.labels:
        said = ""
    return f"{said} {finding.detail}".strip()


def headline_of(content: ReportContent, most_explained: float | None) -> str:
    cells, differing = content["cells"], content["differing"]
    close = sum(output["within_tolerance"] for output in content["outputs"])
    causes = list(dict.fromkeys(finding["title"].lower() for finding in content["findings"]))
    why = " and ".join(filter(None, [", ".join(causes[:-1]), *causes[-1:]]))
    if content["verdict"] == "match":
        how = (
            f"{cells - close:,} bit for bit and the rest within tolerance"
            if close
            else "bit for bit"
        )
        amount = "its one value" if cells == 1 else f"all {cells:,} values"
        return f"Production matched research in {amount}, {how}."
    amount = f"{differing:,} of {plural(cells, 'value')} differ{'s' * (differing == 1)}"
    if content["verdict"] == "explained":
        return f"{amount}, all because of {why}."
    if not any(finding["fails"] for finding in content["findings"]):
        return f"{amount} because of {why}: more than the {100 * (most_explained or 0):g}% allowed."
    return f"{amount}. Found: {why}." if differing else f"Production is not proven. Found: {why}."


def brief(value: object, digits: int = 6) -> str:
    """
    >>> brief(None), brief(71.0599999), brief(1234567), brief("up")
    ('missing', '71.06', '1,234,567', 'up')
    """
    if value is None:
        return "missing"
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:,.{digits}g}"
    return f"{value:,}" if type(value) is int else str(value)


def apart(old: object, new: object) -> tuple[str, str]:
    """Both values, with enough digits to tell them apart."""
    texts = brief(old), brief(new)
    return (repr(old), repr(new)) if texts[0] == texts[1] else texts


def share(part: int, whole: int) -> str:
    """
    >>> share(0, 9), share(1, 3), share(1, 10**6)
    ('0%', '33%', '<0.1%')
    """
    fraction = part / whole if whole else 0
    if 0 < fraction < 0.001:
        return "<0.1%"
    return f"{fraction:.1%}" if 0 < fraction < 0.1 or 0.99 < fraction < 1 else f"{fraction:.0%}"
