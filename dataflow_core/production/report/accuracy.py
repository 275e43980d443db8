"""Computes the report's section on how far the published forecasts were from what happened."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.graph.forecasts import field_forecasts
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import predictions
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.report.json_format import AccuracyContent, ForecastErrorContent
from dataflow_core.scoring.pairing import Pairing, pair_with_truth
from dataflow_core.scoring.scores import Scores
from dataflow_core.scoring.verdicts import name_steps
from dataflow_core.timeline.issues import target_grid


def pair_earlier_forecasts(job: Job, plan: Plan, interval: ReconcileInterval) -> list[Pairing]:
    """Return what was published before the interval for bars in it, with the truth.

    Without these, a forecast for tomorrow would be scored in no daily report.
    """
    pairings = []
    for output in plan.outputs:
        horizons = [one.horizon for one in field_forecasts(plan.graph, output).values()]
        if not any(horizons):
            continue
        grid = target_grid(plan.grids[output])
        targets = interval.bars(grid)
        start, end = grid.labels(np.array([targets.start - max(horizons), targets.start])).tolist()
        with job.database.connect() as connection:
            bars = predictions.bars_between(connection, job.name, start, end)
            if not (bars := [bar for bar in bars if bar.output == output]):
                continue
            block = predictions.read_block(connection, bars, grid.tz)
        pairings += [replace(p, targets=targets) for p in pair_with_truth(plan, {output: block})]
    return pairings


def summarize_accuracy(forecasts: Sequence[Scores]) -> list[AccuracyContent]:
    """Return one row for each forecast of which something could be scored."""

    def known(value: float) -> float | None:
        return None if math.isnan(value) else value

    rows: list[AccuracyContent] = []
    for scores in forecasts:
        total, by_step = scores.total, scores.sums("horizon")
        if total["values"]:
            has_baseline = not math.isnan(total["baseline_mae"])
            rows.append(
                {
                    "name": scores.forecast.name,
                    "output": scores.forecast.output,
                    "steps": name_steps(by_step.index[by_step["values"] > 0].tolist()),
                    "cells": int(total["values"]),
                    "mae": total["mae"],
                    "baseline": scores.name_baseline(total) if has_baseline else None,
                    "baseline_mae": known(total["baseline_mae"]),
                    "skill": known(total["skill"]),
                    "coverage": known(total.get("coverage", math.nan)),
                    "nominal_coverage": scores.nominal_coverage,
                }
            )
    return rows


def list_errors_by_field(forecasts: Sequence[Scores]) -> list[ForecastErrorContent]:
    """Return the error of each point forecast's field of which something could be scored."""
    rows: list[ForecastErrorContent] = []
    for scores in forecasts:
        fields = {key: f for one in scores.pairings for key, f in one.forecast.fields.items()}
        for horizon, row in scores.table("horizon").to_dict("index").items():
            if row["values"]:
                rows.append(
                    {
                        "output": scores.forecast.output,
                        "field": fields[horizon, None],
                        "horizon": horizon,
                        "cells": row["values"],
                        "mae": row["mae"],
                        "persistence_mae": row["naive_mae"],
                    }
                )
    return rows
