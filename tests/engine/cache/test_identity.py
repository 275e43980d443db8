"""An edit to DataFlow's own source must never be answered from the cache."""

import inspect
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dataflow_core
from dataflow_core import nodes
from dataflow_core.engine.cache import identity

PACKAGE = Path(dataflow_core.__file__).parent
RUN = """
from dataflow_core import Dag, nodes, sources
dag = Dag()
dag.add("x", sources.Synthetic("2024-01-01", "2024-01-02"))
dag.add("y", nodes.Select("close"), "x")
print(dag.predict(cache="cache").cache["why"].item())
"""


@pytest.fixture
def copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PACKAGE, tmp_path / "dataflow_core", ignore=ignored)


def test_an_edit_to_any_built_in_or_to_what_it_runs_on_changes_the_digest(copy, monkeypatch):
    monkeypatch.setattr(identity.resources, "files", lambda name: copy)
    monkeypatch.setattr(identity.metadata, "version", lambda name: "1")
    homes = {Path(inspect.getfile(getattr(nodes, name))) for name in nodes.__all__}
    layers = ("nodes", "kernels", "graph", "timeline", "engine/batch")
    files = {file for layer in layers for file in (PACKAGE / layer).rglob("*.py")}
    assert homes <= files
    digests = {identity.environment_digest.__wrapped__()}
    for file in files:
        with (copy / file.relative_to(PACKAGE)).open("a") as source:
            source.write("EDITED = True\n")
        digests.add(identity.environment_digest.__wrapped__())
    assert len(digests) == len(files) + 1


@pytest.mark.slow
def test_a_cached_built_in_runs_again_after_an_edit(copy):
    def why():
        line = [sys.executable, "-c", RUN]
        return subprocess.check_output(line, cwd=copy.parent, text=True).strip()

    assert (why(), why()) == ("new tile (1)", "")
    with (copy / "nodes/columns.py").open("a") as source:
        source.write("EDITED = True\n")
    assert why() == "libraries changed (1)"
