"""Seeded weather forecasts in vintages, and what `ahead=` must make of them, in plain pandas."""

import numpy as np
import pandas as pd

ZERO = pd.Timedelta(0)


def vintages(labels, seed=0, zones="ab", every=3, reach=7, late=False, completions=None):
    """Return issues that overlap in part, lack some rows, and have empty values.

    Each is known at, or some minutes after, the completion of a bar. With `late`, it also covers
    that bar and the one before.
    """
    random = np.random.default_rng(seed)
    completions = labels if completions is None else completions
    rows = []
    for first in range(1, len(labels) - 1, every):
        issued = completions[first] + pd.Timedelta(minutes=random.choice([0, 0, 10, 20, 45]))
        for valid in labels[first + (-1 if late else 1) : first + random.integers(3, reach + 2)]:
            rows += [
                {
                    "valid": valid,
                    "zone": zone,
                    "issued": issued,
                    "temp": random.normal() if random.random() > 0.1 else np.nan,
                    "sky": random.choice(["sun", "rain", None]),
                    "level": int(random.integers(2**60)),
                    "frost": bool(random.integers(2)),
                }
                for zone in zones
                if random.random() > 0.15
            ]
    table = pd.DataFrame(rows).astype({"sky": "str"})
    return table.iloc[random.permutation(len(table))].reset_index(drop=True)


def cells_as_known(table, labels, bars, ahead, embargo=ZERO, as_of=None, **options):
    """Return `{(field, zone, bar): value}` by looking up each cell on its own. None is missing.

    Args:
        labels: All bars of the grid, from before the first of `bars` to `ahead` after the last.
        options: `completions` of the labels, if they are dates. `simulated`, if a field itself is
            also as known at the decision.
    """
    completions = options.get("completions", labels)
    fields = [name for name in table if name not in ("valid", "zone", "issued")]
    versions = {}
    for row in table.sort_values("issued").to_dict("records"):
        versions.setdefault((row["valid"], row["zone"]), []).append(row)
    cells = {}
    for bar in bars:
        at = labels.get_loc(bar)
        for step in range(ahead + 1):
            limits = [as_of] if as_of is not None else []
            limits += [completions[at] + embargo] if step or options.get("simulated") else []
            for zone in table["zone"].unique():
                rows = versions.get((labels[at + step], zone), [])
                known = [row for row in rows if all(row["issued"] <= limit for limit in limits)]
                for field in fields:
                    value = known[-1][field] if known else None
                    name = f"{field}+{step}" if step else field
                    cells[name, zone, bar] = None if pd.isna(value) else value
    return cells


def cells_of(frame, zone=None):
    """Return a stream's frame in the form of `cells_as_known`. One without entities is `zone`'s."""
    return {
        (*(column if zone is None else (column, zone)), bar): None if pd.isna(value) else value
        for column, series in frame.items()
        for bar, value in series.items()
    }
