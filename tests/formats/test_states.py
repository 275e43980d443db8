"""Each release's saved estimators still load, and its record of the graph is still understood."""

import warnings
from pathlib import Path

import pytest

from dataflow_core import load_system
from tests.formats.write_states import predictions

SAMPLES = sorted(Path(__file__).parent.glob("states/*"))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_state_gives_its_bits_and_warns_only_of_a_change(sample):
    with warnings.catch_warnings(record=True, action="always") as caught:
        dag = load_system(sample).load_state(sample / "state.zip")
        assert not caught
        load_system(sample, {"dag.window": 3}).load_state(sample / "state.zip")
    assert predictions(dag) == (sample / "expected.csv").read_text()
    # The first format has no record of its graph.
    expected = [] if sample.name == "v0.1" else [True]
    assert ["'smooth' had window=2" in str(item.message) for item in caught] == expected
