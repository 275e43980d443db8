"""The manual's code runs, its links lead somewhere, and its references are the code's."""

import re
import shlex
import subprocess
import sys

import nbclient
import nbformat
import pytest

from dataflow_core.definition import spec
from tests.references import ROOT, WRITTEN
from tests.site import command

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh|yaml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NEEDS_SERVICES = ("tutorial", "operations", "research", "airflow", "config", "data")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in NEEDS_SERVICES))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_a_pages_code_runs(page, site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, said = {"__name__": "__main__"}, ""
    for language, code in BLOCK.findall(page.read_text()):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            (tmp_path / file[1]).write_text(code)
        elif page.stem in ("airflow", "operations") and re.search("airflow|mlflow", code):
            # These libraries keep their settings for the whole process.
            before = "from dataflow_core import production\n" * ("production" in code)
            subprocess.run([sys.executable, "-c", before + code], check=True)
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                if program == "cd":
                    monkeypatch.chdir(*arguments)
                else:
                    done = command(*arguments)
                    assert (program, done.code) == ("dataflow", 0), done.err or done.out
                    said += done.out
    if page.stem == "tutorial":
        assert re.search("MATCH.*EXPLAINED.*3 rows", said, re.DOTALL)


@pytest.mark.slow
def test_the_notebook_runs(site, tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    shown = {
        kind
        for cell in notebook.cells
        for o in cell.get("outputs", ())
        for kind in o.get("data", ())
    }
    assert {"image/svg+xml", "image/png", "text/html"} <= shown
    assert "1 (champion)" in command("models", tmp_path).out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")([^)"\s]+)', page.read_text()):
        path, _, anchor = link.partition("#")
        assert (page.parent / path).is_file(), link
        if anchor:
            titles = re.findall(r"(?m)^#+ (.+)", (page.parent / path).read_text())
            assert anchor in [title.lower().replace(" ", "-") for title in titles], link


@pytest.mark.parametrize("path", WRITTEN)
def test_references_and_public_names_are_those_of_the_code(path):
    assert (ROOT / path).read_text() == WRITTEN[path](), "If it is meant, run `make references`."


def test_every_key_of_the_config_is_documented():
    page = (ROOT / "docs/config.md").read_text()
    keys = [
        key for part in (spec.Spec, spec.Backtest, spec.Production) for key in part.model_fields
    ]
    assert [key for key in keys if f"`{key}`" not in page] == []
