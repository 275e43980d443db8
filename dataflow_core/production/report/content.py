"""Working out everything that a report says, in the format that json_format.py describes."""

from __future__ import annotations

import math
import shlex
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dataflow_core.production.job import Job
from dataflow_core.production.ledger.reconciliations import Verdict
from dataflow_core.production.report import health, sentences
from dataflow_core.production.report.audit_result import AuditResult, ReconcileInterval
from dataflow_core.production.report.json_format import (
    FORMAT,
    BarCounts,
    ExampleCell,
    FindingContent,
    ForecastErrorContent,
    OutputCounts,
    ReportContent,
    StaleRowContent,
)
from dataflow_core.scoring.forecast_errors import ForecastError
from dataflow_core.timeline.moments import format_duration, format_moment, timestamp
from dataflow_core.verify.causes.findings import EXPLAINED_CAUSES, Finding, Findings, StaleRow
from dataflow_core.verify.compare import CLOSE, EQUAL, MISMATCHED, ONLY_LEFT, ONLY_RIGHT, Comparison


def content_of(job: Job, audit: AuditResult) -> ReportContent:
    """Return the report of a reconciliation that ran, with its verdict."""
    outputs = [_counts(name, comparisons) for name, comparisons in audit.comparisons.items()]
    cells = sum(output["cells"] for output in outputs)
    differing = sum(out["mismatched"] + out["missing"] + out["extra"] for out in outputs)
    most_explained = job.spec.production.max_explained_share
    too_many = most_explained is not None and differing > most_explained * cells
    # A run publishes each bar once for each output.
    bars = list({(bar.run_id, bar.time): bar for bar in audit.published}.values())
    modes = Counter(bar.mode for bar in bars)

    content = _outline(job, audit.covered, audit.findings, _verdict(audit.findings, too_many))
    content["cells"], content["differing"] = cells, differing
    content["bars"] = BarCounts(
        due=audit.due,
        published=len(bars),
        live=modes["live"],
        backfill=modes["backfill"],
        replay=modes["replay"],
    )
    content["model_versions"] = sorted({bar.model_version for bar in bars})
    content["outputs"] = outputs
    content["notes"] = list(audit.notes)
    content["forecast_errors"] = [_forecast_error(error) for error in audit.forecast_errors]
    content["lateness"] = health.lateness(audit.plan, audit.covered)
    content["run_times"] = health.run_times(job, bars)
    content["headline"] = sentences.headline_of(content, most_explained)
    content["trend"] = health.trend(job, audit.covered, content)
    cleaned: ReportContent = _plain(content, job)
    return cleaned


def content_of_failure(job: Job, covered: ReconcileInterval, reason: str) -> ReportContent:
    """Return the report of a reconciliation that could not run. `reason` must be redacted."""
    findings = Findings()
    findings.get_or_add("unexplained", None, reason)
    content = _outline(job, covered, findings, "failed")
    content["findings"][0]["title"] = "Could not run"
    content["findings"][0]["advice"] = "Mend this and run it again."
    content["headline"] = "The reconciliation could not run, so production is not proven."
    content["error"] = reason
    return content


def _verdict(findings: Findings, too_many_differ: bool) -> Verdict:
    """Return the verdict. Late and revised data explain only so many differences."""
    causes = {finding.cause for finding in findings}
    if causes - set(EXPLAINED_CAUSES) or (
        too_many_differ and causes & {"late_data", "revised_data"}
    ):
        return "failed"
    return "explained" if causes else "match"


def _outline(
    job: Job, covered: ReconcileInterval, findings: Findings, verdict: Verdict
) -> ReportContent:
    """Return a report that has its findings, and every other section empty."""
    return {
        "format": FORMAT,
        "system": job.name,
        "verdict": verdict,
        "headline": "",
        "start": timestamp(covered.start, covered.tz).isoformat(),
        "end": timestamp(covered.end, covered.tz).isoformat(),
        "tz": covered.tz,
        "description": job.spec.description,
        "embargo": format_duration(covered.embargo),
        "cells": 0,
        "differing": 0,
        "bars": {},
        "model_versions": [],
        "findings": [_finding(finding, job, covered.tz) for finding in findings],
        "outputs": [],
        "notes": [],
        "forecast_errors": [],
        "lateness": [],
        "run_times": None,
        "trend": [],
    }


def _counts(output: str, comparisons: Sequence[Comparison]) -> OutputCounts:
    counts = np.sum([comparison.counts for comparison in comparisons], axis=0).tolist()
    return {
        "output": output,
        "cells": sum(counts[EQUAL:]),
        "equal": counts[EQUAL],
        "within_tolerance": counts[CLOSE],
        "mismatched": counts[MISMATCHED],
        "missing": counts[ONLY_RIGHT],
        "extra": counts[ONLY_LEFT],
    }


def _forecast_error(error: ForecastError) -> ForecastErrorContent:
    return {
        "output": error.output,
        "field": error.field,
        "horizon": error.horizon,
        "cells": error.cells,
        "mae": error.mae,
        "persistence_mae": error.persistence_mae,
    }


def _finding(finding: Finding, job: Job, tz: str) -> FindingContent:
    first, last = (
        format_moment(pick(finding.labels), tz) if finding.labels else None for pick in (min, max)
    )
    example = None
    if finding.example:
        output, cell = finding.example
        example = ExampleCell(
            output=output,
            time=format_moment(cell.label, tz),
            entity=cell.entity,
            field=cell.field,
            production=cell.left,
            research=cell.right,
        )
    command = None
    if first and finding.cause != "missing_output":
        command = shlex.join(
            ["dataflow", "replay", str(job.path), "--bar", first.replace(" ", "T")]
        )
    return {
        "cause": finding.cause,
        "node": finding.node,
        "fails": finding.cause not in EXPLAINED_CAUSES,
        "title": sentences.TITLES[finding.cause],
        "summary": sentences.summary_of(finding),
        "advice": sentences.advice_for(finding),
        "outputs": sorted(finding.outputs),
        "bars": {"count": len(finding.labels), "first": first, "last": last},
        "entities": sorted(finding.entities),
        "cells": finding.cells,
        "largest_difference": finding.largest,
        "example": example,
        "rows": [_row(row, tz) for row in sorted(finding.rows.values(), key=lambda r: r.label)],
        "more_rows": finding.more_rows,
        "changes": [
            {"name": name, "production": old, "research": new}
            for name, (old, new) in finding.changes.items()
        ],
        "command": command,
    }


def _row(row: StaleRow, tz: str) -> StaleRowContent:
    late = None if row.known_at is None else row.known_at - row.needed_at
    return {
        "time": format_moment(row.label, tz),
        "entity": row.entity,
        "needed_at": format_moment(row.needed_at, tz),
        "known_at": None if row.known_at is None else format_moment(row.known_at, tz),
        "late_by": health.rounded_up(late) if late and late > 0 else None,
        "values": [{"field": f, "old": old, "new": new} for f, (old, new) in row.fields.items()],
    }


def _plain(value: Any, job: Job) -> Any:
    """What strict JSON can hold, without a password."""
    if isinstance(value, dict):
        return {key: _plain(item, job) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, job) for item in value]
    if isinstance(value, str):
        return job.workspace.redact(value)
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
