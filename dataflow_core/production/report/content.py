"""Computes everything that a report says, in the format that json_format.py describes."""

from __future__ import annotations

import math
import shlex
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dataflow_core.production.job import Job
from dataflow_core.production.ledger.reconciliations import Verdict
from dataflow_core.production.report import accuracy, sections, sentences
from dataflow_core.production.report.audit_result import AuditResult, ReconcileInterval
from dataflow_core.production.report.json_format import (
    FORMAT,
    BarCounts,
    ExampleCell,
    FindingContent,
    OutputCounts,
    ReportContent,
    StaleRowContent,
)
from dataflow_core.timeline.moments import format_duration, format_moment, timestamp
from dataflow_core.verify.causes.findings import EXPLAINED_CAUSES, Finding, Findings, StaleRow
from dataflow_core.verify.compare import CLOSE, EQUAL, MISMATCHED, ONLY_LEFT, ONLY_RIGHT, Comparison


def build_content(job: Job, audit: AuditResult) -> ReportContent:
    """Return the report of a reconciliation that ran, with its verdict."""
    outputs = [_count_cells(name, comparisons) for name, comparisons in audit.comparisons.items()]
    cells = sum(output["cells"] for output in outputs)
    differing = sum(out["mismatched"] + out["missing"] + out["extra"] for out in outputs)
    max_explained_share = job.spec.production.max_explained_share
    too_many = max_explained_share is not None and differing > max_explained_share * cells
    # A run publishes each bar once for each output.
    bars = list({(bar.run_id, bar.time): bar for bar in audit.published_bars}.values())
    modes = Counter(bar.mode for bar in bars)

    content = _base_content(
        job, audit.interval, audit.findings, _decide_verdict(audit.findings, too_many)
    )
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
    content["accuracy"] = accuracy.summarize_accuracy(audit.forecasts)
    content["forecast_errors"] = accuracy.list_errors_by_field(audit.forecasts)
    content["lateness"] = sections.measure_lateness(audit.plan, audit.interval)
    content["run_times"] = sections.measure_run_times(job, bars)
    content["headline"] = sentences.write_headline(content, max_explained_share)
    content["trend"] = sections.build_trend(job, audit.interval, content)
    sanitized: ReportContent = _sanitize(content, job)
    return sanitized


def build_failure_content(job: Job, interval: ReconcileInterval, reason: str) -> ReportContent:
    """Return the report of a reconciliation that could not run."""
    findings = Findings()
    findings.get_or_add("unexplained", None, reason)
    content = _base_content(job, interval, findings, "failed")
    content["findings"][0]["title"] = "Could not run"
    content["findings"][0]["advice"] = "Mend this and run it again."
    content["headline"] = "The reconciliation could not run, so production is not proven."
    content["error"] = reason
    sanitized: ReportContent = _sanitize(content, job)
    return sanitized


def _decide_verdict(findings: Findings, too_many_differ: bool) -> Verdict:
    """Return the verdict. Late and revised data explain only so many differences."""
    causes = {finding.cause for finding in findings}
    if causes - set(EXPLAINED_CAUSES):
        return "failed"
    if too_many_differ and causes & {"late_data", "revised_data"}:
        return "failed"
    return "explained" if causes else "match"


def _base_content(
    job: Job, interval: ReconcileInterval, findings: Findings, verdict: Verdict
) -> ReportContent:
    """Return a report with its findings and every other section empty, as a failure's stays."""
    return {
        "format": FORMAT,
        "system": job.name,
        "verdict": verdict,
        "headline": "",
        "start": timestamp(interval.start, interval.tz).isoformat(),
        "end": timestamp(interval.end, interval.tz).isoformat(),
        "tz": interval.tz,
        "description": job.spec.description,
        "embargo": format_duration(interval.embargo),
        "cells": 0,
        "differing": 0,
        "bars": {},
        "model_versions": [],
        "findings": [_finding_content(finding, job, interval.tz) for finding in findings],
        "outputs": [],
        "notes": [],
        "accuracy": [],
        "forecast_errors": [],
        "lateness": [],
        "run_times": None,
        "trend": [],
    }


def _count_cells(output: str, comparisons: Sequence[Comparison]) -> OutputCounts:
    """Return how many of an output's cells are equal, close or different, over all versions."""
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


def _finding_content(finding: Finding, job: Job, tz: str) -> FindingContent:
    first = last = None
    if finding.labels:
        first = format_moment(min(finding.labels), tz)
        last = format_moment(max(finding.labels), tz)
    rows = sorted(finding.rows.values(), key=lambda row: row.label)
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
        "summary": sentences.summarize_finding(finding),
        "advice": sentences.choose_advice(finding),
        "outputs": sorted(finding.outputs),
        "bars": {"count": len(finding.labels), "first": first, "last": last},
        "entities": sorted(finding.entities),
        "cells": finding.cells,
        "largest_difference": finding.largest,
        "example": example,
        "rows": [_stale_row_content(row, tz) for row in rows],
        "more_rows": finding.more_rows,
        "changes": [
            {"name": name, "production": old, "research": new}
            for name, (old, new) in finding.changes.items()
        ],
        "command": command,
    }


def _stale_row_content(row: StaleRow, tz: str) -> StaleRowContent:
    late = None if row.known_at is None else row.known_at - row.needed_at
    return {
        "time": format_moment(row.label, tz),
        "entity": row.entity,
        "needed_at": format_moment(row.needed_at, tz),
        "known_at": None if row.known_at is None else format_moment(row.known_at, tz),
        "late_by": sections.format_delay(late) if late and late > 0 else None,
        "values": [
            {"field": name, "old": old, "new": new} for name, (old, new) in row.fields.items()
        ],
    }


def _sanitize(value: Any, job: Job) -> Any:
    """Return a copy with secrets masked, and with infinities and NaN as text for strict JSON."""
    if isinstance(value, dict):
        return {key: _sanitize(item, job) for key, item in value.items()}
    if isinstance(value, list):
        return [_sanitize(item, job) for item in value]
    if isinstance(value, str):
        return job.workspace.redact(value)
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
