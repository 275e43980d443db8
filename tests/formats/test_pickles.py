"""Pickles and saved state name our modules and classes. Each release's still load."""

import importlib
import pickle
from pathlib import Path

import pandas as pd
import pytest

from dataflow_core import load_system
from tests.formats.write_pickles import described
from tests.frames import assert_same_bits


@pytest.fixture(params=sorted(Path(__file__).parent.glob("pickles/*")), ids=lambda path: path.name)
def sample(request):
    return request.param


def test_a_pickled_graph_of_every_node_gives_its_bits_and_fits_again(sample):
    dag = pickle.loads((sample / "dag.pickle").read_bytes())
    expected = pd.read_pickle(sample / "expected.pickle")["dag"]
    assert_same_bits(dict(dag.predict()), expected)
    assert_same_bits(dict(dag.fit().predict(tile=7, executor="threads")), expected)


def test_pickled_sources_sinks_and_settings_keep_their_arguments(sample):
    objects = pickle.loads((sample / "objects.pickle").read_bytes())
    assert "\n".join(map(described, objects)) == (sample / "objects.txt").read_text()


def test_a_pickled_name_leads_to_the_public_one(sample):
    members = pickle.loads((sample / "names.pickle").read_bytes())
    assert len(members) > 80
    for name, member in members.items():
        module, _, attribute = name.rpartition(".")
        assert member is getattr(importlib.import_module(module), attribute)


@pytest.mark.parametrize("file", ["pickled_state.zip", "skops_state.zip"])
def test_state_that_holds_built_in_nodes_gives_its_bits(sample, file):
    is_pickled = file.startswith("pickled")
    dag = load_system(sample, {"dag.nested": is_pickled})
    result = dag.load_state(sample / file, pickle=is_pickled).predict()
    expected = pd.read_pickle(sample / "expected.pickle")["system"]
    assert list(result) == ["chosen", "nested"][: 1 + is_pickled]
    assert_same_bits(dict(result), {name: expected[name] for name in result})


def test_a_pickled_sweep_keeps_its_tables_and_writes_its_report(sample, tmp_path):
    done, leaderboard, errors = pickle.loads((sample / "sweep.pickle").read_bytes())
    pd.testing.assert_frame_equal(done.leaderboard, leaderboard)
    pd.testing.assert_frame_equal(done.results[0].errors("fold"), errors)
    done.results[0].report(tmp_path / "report.html")
    assert "Coefficients of model" in (tmp_path / "report.html").read_text()
