import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from dataflow_core import nodes
from tests.frames import chain, panel

ODD = 'a "<b>" & \\'


@pytest.fixture
def dag():
    dag = chain(panel(), nodes.Diff(), nodes.RollingMean(3), nodes.Diff())
    dag.add(ODD, nodes.Log(), "data")
    return dag


def test_text_has_each_window_and_the_path_that_sets_the_graphs(dag):
    lines = dag.draw().splitlines()
    assert lines[3].split() == ["*", "n1", "3", "n0", "RollingMean(window=3)"]
    assert lines[-1] == "Window: 5 bars, set by data -> n0 -> n1 -> n2"


def test_ids_stay_text_in_every_format(dag):
    assert ODD in [element.text for element in ElementTree.fromstring(dag._repr_svg_()).iter()]
    assert "a #34;#60;b#62;#34; #38; #92;" in dag.draw("mermaid")
    assert "n0 ==> n1" in dag.draw("mermaid")
    assert r'"data" -> "a \"<b>\" &amp; \\"' in dag.draw("dot")
    if shutil.which("dot"):
        subprocess.run(
            ["dot", "-Tsvg"], input=dag.draw("dot").encode(), check=True, capture_output=True
        )


def test_mixed_grids_have_a_lookback(dag):
    dag.add("daily", nodes.Resample("1D"), "n2")
    assert dag.draw().endswith("Lookback: 28 bars of data")
