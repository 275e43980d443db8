"""The rules of docs/architecture.md that ruff and import-linter cannot hold."""

import ast
import graphlib
import re
import sys
import traceback
from collections import Counter
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]
FILES = sorted(
    file for top in ("dataflow_core", "operators") for file in (ROOT / top).rglob("*.py")
)
MOST_MODULES = 15


def test_no_folder_holds_too_many_modules():
    counts = Counter(file.parent for file in FILES if file.name != "__init__.py")
    assert len(counts) > 30
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


def test_no_import_cycle_even_inside_a_function_or_for_types():
    graph = grimp.build_graph("dataflow_core", "dataflow_airflow", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 250


def is_private(name):
    return isinstance(name, str) and name.startswith("_") and not name.endswith("__")


def foreign_private_names(source):
    """The private names that a file imports, or reads on an object, without defining them."""
    defined, used = set(), set()
    for part in ast.walk(ast.parse(source)):
        if isinstance(part, ast.FunctionDef):
            defined.add(part.name)
        elif isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store):
            defined.add(part.id)
        elif isinstance(part, ast.Attribute) and ast.unparse(part.value) in ("self", "super()"):
            defined |= {part.attr} if isinstance(part.ctx, ast.Store) else set()
        elif isinstance(part, ast.Attribute):
            used.add(part.attr)
        elif isinstance(part, ast.ImportFrom):
            used |= {alias.name for alias in part.names}
        elif isinstance(part, ast.Call) and ast.unparse(part.func) in ("getattr", "hasattr"):
            used.add(getattr(part.args[1], "value", None))
    # The standard library marks these so only to keep them apart from users' names.
    return (
        set(filter(is_private, used))
        - defined
        - {"_asdict", "_fields", "_getframe", "_make", "_replace"}
    )


@pytest.mark.parametrize(
    "source", ["x._a  # noqa: SLF001", "from m import _a", "getattr(x, '_a', None)"]
)
def test_a_foreign_private_name_is_found(source):
    assert foreign_private_names(source) == {"_a"}
    assert foreign_private_names(f"{source}\ndef _a(): ...") == set()


def test_each_exemption_from_ruffs_rule_on_private_names_is_for_the_files_own():
    found = {str(file): foreign_private_names(file.read_text()) for file in FILES}
    assert {file: names for file, names in found.items() if names} == {}


PAGE = (ROOT / "docs/architecture.md").read_text()


def test_the_files_that_the_architecture_page_names_exist():
    paths = re.findall(r"`(\w+/[\w/]+\.py)`", PAGE)
    assert len(paths) > 30
    assert [path for path in paths if not (ROOT / "dataflow_core" / path).is_file()] == []


def test_a_predict_call_goes_through_the_steps_that_the_page_lists(site):
    rows = re.findall(r"(?m)^\| (\d+) \| `(.+?)` \| `(.+?)` \|(.*?)\|", PAGE)
    steps = {(str(ROOT / "dataflow_core" / path), name): number for number, path, name, _ in rows}
    reached = {}

    def step_of(frame):
        return steps.get((frame.f_code.co_filename, frame.f_code.co_qualname))

    def note_call(frame, event, argument):
        if event == "call" and (step := step_of(frame)):
            callers = (step_of(caller) for caller, _ in traceback.walk_stack(frame.f_back))
            reached.setdefault(step, next(filter(None, callers), ""))

    site.fit()
    sys.setprofile(note_call)
    try:
        site.command("predict", "--replay", "--start", "2024-01-08", "--end", "2024-01-08 02:00")
    finally:
        sys.setprofile(None)
    assert len(rows) > 10
    assert list(reached.items()) == [(number, inside.strip()) for number, _, _, inside in rows]
