"""The cache keeps what is pure, and never answers with a result from before an edit."""

import decimal
import importlib
import inspect
import json
import os
import pkgutil
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from pandas.tseries.holiday import AbstractHolidayCalendar

from dataflow_core import research
from dataflow_core.graph.hashing import allow_list
from dataflow_core.graph.hashing.libraries import library_name
from tests.engine.cache.cells import FRAME, KEYED_EDITS, ORDINARY, UNKEYED_EDITS, run_cell
from tests.frames import assert_same_bits, only


@pytest.fixture(autouse=True)
def process_as_it_was(tmp_path, monkeypatch):
    """Undoes what the cells do to the process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", sys.argv)
    monkeypatch.setattr(AbstractHolidayCalendar, "start_date", AbstractHolidayCalendar.start_date)
    environment = dict(os.environ)
    options = pd.option_context("mode.string_storage", "auto", "display.precision", 6)
    with options, decimal.localcontext(), sklearn.config_context():
        yield
    for name in ("TZ", "CELL_K"):
        os.environ.pop(name, None)
    os.environ.update(environment)
    time.tzset()
    sys.modules.pop("cell_tools", None)
    pd.DataFrame._accessors.discard("cell_patch")
    for owner in (pd.DataFrame, pd.Series, pd.Series.dt, np):
        with suppress(AttributeError):
            del owner.cell_patch


def predict(cell, value=2, cache="cache", namespace=None):
    return run_cell(cell, value, namespace).fit().predict(cache=cache)


def why(result):
    return result.cache["why"].item()


@pytest.mark.parametrize("edit", KEYED_EDITS)
def test_an_edit_recomputes_and_the_same_code_hits(edit):
    cell = KEYED_EDITS[edit]
    before, after = predict(cell, 2), predict(cell, 3)
    assert "changed" in why(after)
    assert not only(before).equals(only(after))
    assert_same_bits(after, predict(cell, 3, cache=None))
    again = predict(cell, 3)
    assert (why(again), again.cache["hits"].item()) == ("", 1)
    assert_same_bits(again, after)


@pytest.mark.parametrize("edit", UNKEYED_EDITS)
def test_what_no_key_covers_runs_every_time_and_says_why(edit):
    cell = UNKEYED_EDITS[edit]
    before, after = predict(cell, 2), predict(cell, 3)
    assert not only(before).equals(only(after))
    for result in (before, after, predict(cell, 3)):
        assert why(result).startswith("not cached: ")
        assert edit.partition(": ")[2] in why(result)


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_code_hits(name):
    first = predict(ORDINARY[name])
    np.random.random()
    second = predict(ORDINARY[name])
    assert (why(first), why(second)) == ("new tile (1)", "")
    assert_same_bits(first, second)


@pytest.mark.parametrize("name", [name for name in ORDINARY if "nodes.Model" in ORDINARY[name]])
def test_an_ordinary_fit_hits(name):
    first, second = (research.backtest(run_cell(ORDINARY[name]), cache="cache") for _ in "12")
    assert second.cache["why"].to_dict() == {"n0 (fit)": "", "n0": ""}
    assert first.metrics == second.metrics


HITS = """
import json
from tests.engine.cache.cells import KEYED_EDITS, ORDINARY, run_cell
results = {n: run_cell(c).fit().predict(cache="cache") for n, c in (ORDINARY | KEYED_EDITS).items()}
print(json.dumps({name: result.cache["why"].item() for name, result in results.items()}))
"""


@pytest.mark.slow
def test_another_process_hits_too(pytestconfig):
    path = os.pathsep.join([str(pytestconfig.rootpath), os.environ.get("PYTHONPATH", "")])
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed, "PYTHONPATH": path}
        printed = subprocess.check_output([sys.executable, "-c", HITS], env=environment)
    assert {name: why for name, why in json.loads(printed).items() if why} == {}


def test_what_a_fit_keeps_in_a_slot_comes_back_from_the_cache():
    cell = """
        @dataclasses.dataclass(slots=True)
        class Centre(Node):
            mean: float = 0.0
            def fit(self, x): self.mean = x["x"].mean()
            def predict(self, x): return x - self.mean
        made = Centre()
        """
    for _ in range(2):
        result = research.backtest(run_cell(cell), research.TrainTest(0.5), cache="cache")
        assert result.predictions["n0"]["x"].equals(FRAME["x"][20:] - FRAME["x"][:20].mean())
    assert result.cache.loc["n0 (fit)", "hits"] == 1


def test_a_numba_function_hits_once_it_is_compiled():
    dag = run_cell(ORDINARY["numba"])
    assert [why(dag.predict(cache="cache")) for _ in "12"] == ["new tile (1)", ""]


def test_a_fit_without_a_seed_runs_every_time():
    cell = """
        class Scale(Node):
            def fit(self, x): self.k_ = SGDRegressor(tol=None).fit(x, x["x"]).coef_[0]
            def predict(self, x): return x * self.k_
        made = Scale()
        """
    first, second = (research.backtest(run_cell(cell), cache="cache") for _ in "12")
    assert "give SGDRegressor a random_state" in second.cache.loc["n0 (fit)", "why"]
    assert not first.predictions["n0"].equals(second.predictions["n0"])


@pytest.mark.parametrize(
    "noise",
    [
        "np.random.default_rng().normal()",
        "np.random.default_rng(None).normal()",
        "np.random.default_rng(seed).normal()",
        "np.random.default_rng(CONFIG.get('other')).normal()",
        "np.random.default_rng(CONFIG['seed']).normal()",
        "scipy.stats.bootstrap([x['x']], np.mean, n_resamples=9, method='basic').standard_error",
    ],
)
def test_a_generator_needs_a_seed(noise):
    result = predict(f"CONFIG = dict(seed=None)\ndef f(x, seed=None): return x + {noise}")
    assert "without a seed" in why(result)


def test_a_function_that_remembers_an_old_file_does_not_poison_the_cache():
    cell = """
        @functools.cache
        def factor(): return int(open("k.txt").read())
        made = node(depends_on="k.txt")(lambda x: x * factor())()
        """
    (path := Path("k.txt")).write_text("2")
    notebook = {"__name__": "__main__"}
    dag = run_cell(cell, namespace=notebook)
    doubled = only(dag.predict(cache="cache"))
    path.write_text("4")
    assert "factor remembers results from before k.txt changed" in why(dag.predict(cache="cache"))
    assert only(predict(cell)).equals(doubled * 2)
    notebook["factor"].cache_clear()
    assert why(dag.predict(cache="cache")) == ""


def test_nodes_that_talk_through_a_variable_run_every_time():
    notebook = {"__name__": "__main__"}
    cell = """
        NOTES = {}
        def f(x):
            NOTES["mean"] = x.mean()
            return x
        centre = node(lambda x: x - NOTES["mean"])()
        """
    dag = run_cell(cell, namespace=notebook)
    dag.add("centre", notebook["centre"], "n0")
    reasons = dag.predict(cache="cache").cache["why"]
    assert reasons.str.contains("'n0' changes the variable NOTES, which node 'centre'").all()


FILE_PARAMETERS = {"con", "fid", "file", "file_name", "filename", "filepath_or_buffer", "fname"}
FILE_PARAMETERS |= {"data_home", "datafile", "excel_writer", "path_or_buf", "path_or_buffer", "url"}


def public_callables(package):
    """Yield the functions and classes in each public module of a library, with their methods."""
    names = [m.name for m in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")]
    for name in [package.__name__, *names]:
        if not any(word in name for word in ("._", "test", "distutils", "f2py", "externals")):
            for key, value in vars(importlib.import_module(name)).items():
                if key[0] != "_" and (found := library_name(value)):
                    methods = vars(value).items() if inspect.isclass(value) else ()
                    yield found, "", value
                    yield from ((found, n, m) for n, m in methods if n[0] != "_" and callable(m))


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpy", "pandas", "scipy", "sklearn"])
def test_nothing_on_the_allow_list_takes_a_file(library):
    checked, takes_file = 0, set()
    with warnings.catch_warnings(action="ignore"):
        for (module, name), method, value in public_callables(importlib.import_module(library)):
            if allow_list.is_listed(module, name) and method not in allow_list.IMPURE_METHODS:
                checked += 1
                with suppress(TypeError, ValueError):
                    if FILE_PARAMETERS & inspect.signature(value).parameters.keys():
                        takes_file.add(f"{module}.{name}.{method}")
    assert checked > 500
    assert takes_file == set()


@pytest.mark.parametrize(
    "odd",
    [
        "type('Config', (dict,), {'__getattr__': dict.__getitem__})(a=1)",
        "functools.reduce(lambda rest, _: [rest], range(2000), [])",
        "math.factorial(2000)",
    ],
)
def test_an_object_that_cannot_be_hashed_stops_no_run(odd):
    cell = f"""
        ODD = {odd}
        class Scale(Node):
            def fit(self, x): self.k_ = 1 + bool(ODD)
            def predict(self, x): return x * self.k_
        made = Scale()
        """
    assert only(predict(cell))["x"].equals(FRAME["x"] * 2)
    result = research.backtest(run_cell(cell), research.InSample(), cache="cache")
    assert result.predictions["n0"]["x"].equals(FRAME["x"] * 2)
