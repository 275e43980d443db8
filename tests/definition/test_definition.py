"""Loading, building and comparing systems, and the errors for a bad one."""

import traceback

import pytest

from dataflow_core import DataFlowError
from dataflow_core.definition.changes import code_changes, config_changes
from dataflow_core.definition.definition import Definition
from tests.frames import only

PIPELINE = """
import pandas as pd
from dataflow_core import Dag, node
from dataflow_core.sources import Table

@node
def constant(x, scale=1):
    from tools.numbers import answer
    return x * 0 + answer() * scale

def build(config):
    dag = Dag()
    dag.add("data", Table(pd.DataFrame({"x": [0.0]}, pd.DatetimeIndex(["2024-01-01 01:00"]))))
    dag.add("constant", constant(scale=config["constant"]["scale"]), "data")
    return dag
"""
YAML = "name: one\nbuilder: pipeline.py:build\ndag: {constant: {scale: 1}}\n"


def write_system(folder, answer=1, yaml=YAML, pipeline=PIPELINE):
    """Write and load a system whose output is `answer`, which an indirect import supplies."""
    (folder / "tools").mkdir(parents=True, exist_ok=True)
    (folder / "tools/numbers.py").write_text("from .raw import VALUE\ndef answer(): return VALUE\n")
    (folder / "tools/raw.py").write_text(f"VALUE = {answer}\n")
    (folder / "unrelated.py").write_text("raise SystemExit")
    (folder / "pipeline.py").write_text(pipeline)
    (folder / "system.yaml").write_text(yaml)
    return Definition.load(folder)


def test_two_versions_of_the_same_modules_live_in_one_process(tmp_path):
    first, second = write_system(tmp_path, 1), write_system(tmp_path, 2)
    dags = first.build(), second.build()
    assert [only(dag.predict())["x"].item() for dag in dags] == [1, 2]
    assert list(first.code.files) == ["pipeline.py", "tools/numbers.py", "tools/raw.py"]


def test_changes_are_named_and_can_be_undone_one_by_one(tmp_path):
    old = write_system(tmp_path, 1)
    new = write_system(tmp_path, 2, YAML.replace("1}", "5}"), f"# A comment.\n{PIPELINE}")
    (key,), (constant,) = config_changes(old, new), code_changes(old, new)
    assert (key.name, key.old, key.new) == ("dag.constant.scale", "1", "5")
    assert constant.name == "tools/raw.py:VALUE"
    assert [only(c.undone.build().predict())["x"].item() for c in (key, constant)] == [2, 5]


def test_a_traceback_quotes_the_code_that_ran(tmp_path):
    dag = write_system(tmp_path, pipeline=PIPELINE.replace("x * 0", "1 / 0")).build()
    write_system(tmp_path)
    with pytest.raises(DataFlowError) as raised:
        dag.predict()
    assert "1 / 0" in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(
    ("yaml", "message"),
    [
        ("name: one\n", "'builder' is missing"),
        (YAML + "production: {embrago: 1h}", "no key 'production.embrago'.*mean 'embargo'"),
        (YAML + "name: two", "line 4: the key 'name' appears twice"),
        (YAML + "production:\n\tembargo: 1h", "spaces, not tabs"),
        (YAML.replace("name: ", "name:\xa0"), "Line 1 has a no-break space"),
        (YAML + "production: {schedules: {predict: '0 25 * * *'}}", "predict is .* no cron line"),
        (YAML + "production: {schedules: {tz: Berlin}}", "no known zone"),
        (YAML + "format: 2", "Upgrade DataFlow"),
        (YAML + "production: {recipients: 'a@b.c, d'}", "not a plain mail address"),
        (YAML + "description: !!python/name:os.system", "is not allowed"),
        (YAML.replace("one", "../one"), "letters, digits"),
        (YAML.replace(":build", ":biuld"), "Did you mean 'build'"),
        (YAML.replace("pipeline", "pipe"), "no such file"),
        (
            YAML.replace("scale", "scael"),
            "pipeline.py, line 14.*no key 'dag.constant.scale'.*Spell 'scael'",
        ),
        ("- a list", "must hold keys"),
    ],
)
def test_a_bad_system_names_its_fault(tmp_path, yaml, message):
    with pytest.raises(DataFlowError, match=message):
        write_system(tmp_path, yaml=yaml).build()


def test_a_docstring_is_no_change_of_code(tmp_path):
    def version(docstring):
        (tmp_path / "empty.py").write_text(docstring)
        extra = f"import empty\nasync def fetch():\n    {docstring}\n    return 1\n"
        return write_system(tmp_path, pipeline=PIPELINE + extra)

    assert code_changes(version(""), version('"""Say more."""')) == []
