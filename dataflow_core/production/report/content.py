"""Everything that a report says, as plain data. It is also the JSON that users get."""

from __future__ import annotations

import math
import shlex
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from dataflow_core.production.job import Job
from dataflow_core.production.monitoring import health
from dataflow_core.production.reconciliation.audit import Audit
from dataflow_core.production.reconciliation.interval import ReconcileInterval
from dataflow_core.production.report import sentences
from dataflow_core.timeline.moments import format_duration, format_moment, timestamp
from dataflow_core.verify.causes.findings import EXPLAINED, Finding, Findings, StaleRow
from dataflow_core.verify.compare import CLOSE, EQUAL, MISMATCHED, ONLY_LEFT, ONLY_RIGHT, Comparison

FORMAT = 1


def content_of(audit: Audit) -> dict[str, Any]:
    job, covered = audit.job, audit.covered
    outputs = [_counts(name, comparisons) for name, comparisons in audit.comparisons.items()]
    cells = sum(output["cells"] for output in outputs)
    differing = sum(output[k] for output in outputs for k in ("mismatched", "missing", "extra"))
    most = job.spec.production.max_explained_share
    stale = any(finding.cause in ("late_data", "revised_data") for finding in audit.findings)
    too_many = stale and most is not None and differing > most * cells
    failed = too_many or any(finding.cause not in EXPLAINED for finding in audit.findings)
    bars = list({(bar.run_id, bar.time): bar for bar in audit.published}.values())
    modes = {mode: sum(b.mode == mode for b in bars) for mode in ("live", "backfill", "replay")}
    content = _frame(job, covered, audit.findings) | {
        "verdict": "failed" if failed else "explained" if len(audit.findings) else "match",
        "cells": cells,
        "differing": differing,
        "bars": {"due": audit.due, "published": len(bars), **modes},
        "model_versions": sorted({bar.model_version for bar in bars}),
        "outputs": outputs,
        "notes": audit.notes,
        "forecast_errors": [asdict(error) for error in audit.errors],
        "lateness": health.lateness(audit.plan, covered),
        "run_times": health.run_times(job, bars),
    }
    content["headline"] = sentences.headline_of(content, most)
    content["trend"] = health.trend(job, covered, content)
    cleaned: dict[str, Any] = _plain(content, job)
    return cleaned


def content_of_failure(job: Job, covered: ReconcileInterval, reason: str) -> dict[str, Any]:
    findings = Findings()
    findings.of("unexplained", None, reason)
    content = _frame(job, covered, findings)
    content["findings"][0] |= {"title": "Could not run", "advice": "Mend this and run it again."}
    return content | {
        "verdict": "failed",
        "headline": "The reconciliation could not run, so production is not proven.",
        "error": reason,
    }


def _frame(job: Job, covered: ReconcileInterval, findings: Findings) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "system": job.name,
        "verdict": None,
        "headline": None,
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


def _counts(output: str, comparisons: Sequence[Comparison]) -> dict[str, Any]:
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


def _finding(finding: Finding, job: Job, tz: str) -> dict[str, Any]:
    first, last = (
        format_moment(pick(finding.labels), tz) if finding.labels else None for pick in (min, max)
    )
    example = None
    if finding.example:
        output, cell = finding.example
        place = {"time": format_moment(cell.label, tz), "entity": cell.entity, "field": cell.field}
        example = {"output": output, **place, "production": cell.left, "research": cell.right}
    command = None
    if first and finding.cause != "missing_output":
        command = shlex.join(
            ["dataflow", "replay", str(job.path), "--bar", first.replace(" ", "T")]
        )
    return {
        "cause": finding.cause,
        "node": finding.node,
        "fails": finding.cause not in EXPLAINED,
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


def _row(row: StaleRow, tz: str) -> dict[str, Any]:
    """`late_by` is None where the row's own stamp says that it was in time."""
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
