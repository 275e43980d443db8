"""`check` on the zoo in tests/zoo. Here each node gets one short input and the least effort."""

import pytest

from dataflow_core import check
from tests.zoo.correct import CORRECT
from tests.zoo.data import INPUTS, gappy, spiky
from tests.zoo.leaking import LEAKING
from tests.zoo.short import SHORT
from tests.zoo.trial import Specimen

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
# Spikes, ties and gaps at once.
ROUGH = spiky(300).where(gappy(300).notna()).shift(25 * 24, freq="h")
QUICK = {
    *("blank a spike", "spike, then a long mean", "bfill", "winsorise", "refits its scaler"),
    *("float32 kurtosis", "rounded mean", "float32 components"),
    *("float32 kurtosis, by one row", "rank of means, by one row", "zeros filled forward"),
    "sine of a cumsum",
}


def cases(zoo):
    return [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in zoo]


def kinds(specimen):
    report = check(specimen.dag(ROUGH), effort=16)
    assert not report.unchecked
    return [finding.kind for finding in report.findings]


@pytest.mark.parametrize("name", cases(LEAKING))
def test_a_leak_is_named(name):
    assert kinds(LEAKING[name]) == ["future_peeking"]


@pytest.mark.parametrize("name", cases(SHORT))
def test_a_short_window_is_named(name):
    assert kinds(SHORT[name]) == ["short_window"]


@pytest.mark.parametrize("name", cases(CORRECT))
def test_a_correct_node_passes(name):
    assert kinds(CORRECT[name]) == []


@pytest.mark.parametrize(
    "specimen",
    [
        Specimen(1, lambda x: x + 0.01 * (x.shift(-1) == 250)),
        Specimen(1, lambda x: 1000 * x.notna() + 0.01 * x.shift(-1).isna()),
    ],
    ids=["before an exact value", "beside a constant"],
)
def test_a_faint_leak_is_not_taken_for_rounding(specimen):
    frame = gappy(300)
    frame.iloc[150] = 250
    assert specimen.peeks_on(frame)
    findings = check(specimen.dag(frame), effort=16).findings
    assert [finding.kind for finding in findings] == ["future_peeking"]


@pytest.mark.slow
def test_a_float32_product_passes_though_its_error_vanishes_whenever_it_is_scaled():
    assert check(CORRECT["float32 components"].dag(INPUTS["smooth"]())).ok
