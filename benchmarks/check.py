"""Measure `check` on the zoo in tests/zoo: what it names, whom it accuses, and its CPU time."""

import sys
import time
import warnings
from pathlib import Path

from dataflow_core import check

sys.path.append(str(Path(__file__).parent.parent))
from tests.zoo.correct import CORRECT
from tests.zoo.data import INPUTS, spiky
from tests.zoo.held_out import MORE_CORRECT, MORE_LEAKING
from tests.zoo.leaking import LEAKING
from tests.zoo.short import SHORT
from tests.zoo.trial import Specimen

SHAPES = {"100,000 bars": {"bars": 100_000}, "300 entities": {"bars": 2000, "entities": 300}}
TIMED = ["fixed clip", "ffill with a limit", "z-score", "float32 kurtosis", "a week's mean"]


def timed_check(specimen, frame):
    """Return the kinds of fault that `check` finds, and its CPU seconds."""
    dag, began = specimen.dag(frame), time.process_time()
    report = check(dag)
    return [finding.kind for finding in report.findings], time.process_time() - began


def measure(title, zoo, expected, counts):
    """Print how often `check` finds just the expected kinds, among the pairs that count."""
    frames = {name: make() for name, make in INPUTS.items()}
    pairs = [(name, data) for name in zoo for data in frames if counts(zoo[name], frames[data])]
    results = {(name, data): timed_check(zoo[name], frames[data]) for name, data in pairs}
    wrong = {pair: kinds for pair, (kinds, _) in results.items() if kinds != expected}
    seconds = sum(seconds for _, seconds in results.values())
    print(f"{title}: {len(pairs) - len(wrong)} of {len(pairs)}, {len(zoo)} nodes, {seconds:.1f} s")
    for (name, data), kinds in wrong.items():
        print(f"  {name}, on {data} data: {', '.join(kinds) or 'passed'}")


def main():
    warnings.simplefilter("ignore")
    measure("Leaks named", LEAKING, ["future_peeking"], Specimen.peeks_on)
    measure("Short windows named", SHORT, ["short_window"], Specimen.overreaches_on)
    measure("Correct nodes passed", CORRECT, [], lambda specimen, frame: True)
    measure("Second batch, leaks named", MORE_LEAKING, ["future_peeking"], Specimen.peeks_on)
    measure("Second batch, correct nodes passed", MORE_CORRECT, [], lambda specimen, frame: True)
    for title, shape in SHAPES.items():
        frame = spiky(**shape)
        took = (f"{name} {timed_check(CORRECT[name], frame)[1]:.1f} s" for name in TIMED)
        print(f"On {title}: {', '.join(took)}")


if __name__ == "__main__":
    main()
