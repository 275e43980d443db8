"""Loading a state warns of each change above its nodes that matters, and of no other."""

import json
import warnings
import zipfile

import pytest
from sklearn.linear_model import Ridge

from dataflow_core import node, nodes
from dataflow_core.errors import DataFlowError, DataFlowWarning
from tests.frames import chain, long, panel

DATA = panel(24, "ab")
SCRIPT = """
import numpy as np
import pandas as pd
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from dataflow_core import Dag, Node, node, nodes
from dataflow_core.sources import Events, Feed, Table

LIMIT, UNUSED, CALLS, MEMO = 200, 1, [], {}
DB_PASSWORD, KEY = "hunter22", "abcdef123"


class Client:
    def __getattr__(self, name):
        raise ConnectionError(name)


CLIENT = Client()


def capped(x):
    return x.clip(upper=LIMIT)


@node(window=3)
def own(x, scale=2, how="sum", url=None, weights=None):
    '''Scale the input.'''
    CALLS.append(len(x))
    MEMO[len(x)] = DB_PASSWORD, KEY, CLIENT
    assert how in {"sum", "mean", "max"}
    result = capped(x) * scale  # It is cheap.
    return result


class Centre(Node):
    share = 1.0

    def __init__(self, by=0.5, dsn="user=etl pw=letmein"):
        self._by, self.dsn, self._calls, self.mean_ = by, dsn, 0, None
        self.trend = Ridge(alpha=3)

    def fit(self, x):
        self.mean_ = x.mean()
        self.trend.fit([[0], [1]], [0, 1])

    def predict(self, x):
        self._calls += 1
        return x - self.mean_ * self._by * self.share


dag = Dag()
dag.add("data", Table(DATA, freq="1h"))
dag.add("other", Table(DATA * 2, freq="1h"))
dag.add("smooth", nodes.RollingMean(2), "data")
dag.add("own", own(url="postgresql://etl:s3cret@db/prod", weights=np.ones(60)), "smooth")
dag.add("centred", Centre(), "own")
steps = make_pipeline(FunctionTransformer(lambda x: x + 1), Ridge(alpha=1.0))
search = GridSearchCV(steps, {"ridge__tol": [0.1]}, cv=TimeSeriesSplit(2))
dag.add("model", nodes.Model(search, 1), "centred", "data")
dag.add("after", nodes.Lag(1), "model")
"""
TABLE = 'Table(DATA, freq="1h")'
FILE = 'Table(FOLDER / "rows.csv", "time", "entity", freq="1h")'
EVENTS = 'Events(ROWS, "time", "entity", freq="1h", how={"x": "sum"})'


def build(folder, *edits):
    """Run the script, with each text replaced by the one after it, and return its graph."""
    script = SCRIPT
    for old, new in zip(edits[::2], edits[1::2], strict=True):
        assert old in script
        script = script.replace(old, new)
    names = {"__name__": "__main__", "DATA": DATA, "ROWS": long(DATA), "FOLDER": folder}
    exec(script, names)
    return names["dag"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Return a folder with the script's state for each source. They are saved after a run."""
    folder = tmp_path_factory.mktemp("states")
    long(DATA).to_csv(folder / "rows.csv", index=False)
    for source in (TABLE, FILE, EVENTS):
        dag = build(folder, TABLE, source).fit()
        dag.predict()
        dag.save_state(state_path(folder, source))
    return folder


def state_path(folder, source=TABLE):
    return folder / f"{len(source)}.zip"


CHANGES = [
    ("RollingMean(2)", "RollingMean(10)", "'smooth' had window=2, and now has window=10"),
    ("RollingMean(2)", "RollingMean(2, 1)", "'smooth' had min_periods=None, and now has min_"),
    ("RollingMean", "RollingSum", "'smooth' was RollingMean(window=2), and is now RollingSum("),
    ("own(url", "own(scale=3, url", "'own' had scale=2, and now has scale=3"),
    ('how="sum"', 'how="max"', "'own' had how='sum', and now has how='max'"),
    ("np.ones(60)", "np.arange(60)", "'own' had weights=<60 values"),
    ("* scale", "/ scale", "'own' has other code in own"),
    ("upper=", "lower=", "'own' has other code in capped"),
    ("= 200,", "= 100,", "'own' had capped.LIMIT=200, and now has capped.LIMIT=100"),
    ("by=0.5", "by=0.7", "'centred' had _by=0.5, and now has _by=0.7"),
    ("x - self", "x + self", "'centred' has other code in predict"),
    ("share = 1.0", "share = 0.9", "'centred' had share=1.0, and now has share=0.9"),
    ("alpha=3", "alpha=4", "'centred' had trend.alpha=3, and now has trend.alpha=4"),
    ("alpha=1.0", "alpha=9.0", "'model' had estimator.estimator.ridge.alpha=1.0, and now has"),
    ("Ridge(alpha=3)", "Lasso()", "had trend=Ridge(alpha=3), and now has trend=Lasso()"),
    ("Split(2)", "Split(3)", "'model' had estimator.cv.n_splits=2, and now has"),
    ("[0.1]", "[0.1, 1]", "ridge__tol=[0.1], and now has estimator.param_grid.ridge__tol=[0.1, 1]"),
    ("x + 1", "x + 2", "'model' has other code in estimator.estimator.functiontransformer.func"),
    ('2), "data")', '2), "other")', "'smooth' read 'data', and now reads 'other'"),
    ('Centre(), "own"', 'Centre(), "smooth"', "'centred' read 'own', and now reads 'smooth'"),
    ('Centre(), "own"', 'Centre(), dag.add("lag", nodes.Lag(1), "own")', "now reads 'lag'"),
    ('"centred", "data"', '"centred"', "read 'centred', 'data', and now reads 'centred'."),
    (TABLE, 'Table(DATA, freq="30min")', "'data' had freq='1h', and now has freq='30min'"),
    (TABLE, 'Table(DATA, freq="1h", label="start")', "'data' had label=None, and now has label="),
    (TABLE, 'Table(DATA.tz_convert("Asia/Tokyo"), freq="1h")', "now has tz='Asia/Tokyo'"),
    (TABLE, EVENTS, "'data' was Table("),
]
SOURCE_CHANGES = [
    (FILE, 'h")', 'h", tz="Asia/Tokyo")', "had tz='UTC', and now has tz='Asia/Tokyo'"),
    (FILE, 'h")', 'h", missing=-200)', "had missing=None, and now has missing=-200"),
    (EVENTS, "sum", "mean", "had how.x='sum', and now has how.x='mean'"),
    (EVENTS, "})", "}, missing=0)", "had no missing, and now has missing=0"),
]
HARMLESS = [
    (),
    ("nodes.Lag(1)", "nodes.Lag(2)"),
    ("DATA * 2, ", 'DATA, label="start", '),
    ('"smooth"', '"mean"', '"data"', '"load"'),
    ("RollingMean(2)", "RollingMean(window=np.int64(2), min_periods=None)"),
    ("own(url", "own(scale=2.0, url"),
    ("Scale the input", "Multiply", "# It is cheap.", "\n\n", "result", "scaled"),
    ("200, 1,", "200, 2,"),
    ("hunter22", "hunter23", "s3cret@db", "other@replica"),
    ("cv=", "n_jobs=2, verbose=1, cv="),
    (TABLE, 'Table(pd.concat([DATA, DATA.shift(freq="1D")]), freq="60min", tz="UTC")'),
    (TABLE, "Table(DATA, freq=pd.Timedelta(hours=1))"),
    (TABLE, FILE.replace("rows", "moved")),
    (TABLE, 'Feed("1h", "x", ["a", "b"])'),
]


@pytest.mark.parametrize(
    ("source", "old", "new", "words"),
    [(TABLE, *change) for change in CHANGES]
    + [(source, source, source.replace(a, b), words) for source, a, b, words in SOURCE_CHANGES],
    ids=lambda text: "" if text == TABLE else text[:20],
)
def test_a_change_is_named_with_both_values(folder, source, old, new, words):
    dag = build(folder, TABLE, source, old, new)
    with pytest.warns(DataFlowWarning) as caught:
        dag.load_state(state_path(folder, source))
    assert words in str(caught.pop(DataFlowWarning).message)


@pytest.mark.parametrize("edits", HARMLESS, ids=lambda edits: "".join(edits[-1:])[:30])
def test_a_change_that_does_not_matter_gives_no_warning(folder, edits):
    dag = build(folder, *edits)
    with warnings.catch_warnings(action="error", category=DataFlowWarning):
        dag.load_state(state_path(folder)).load_state(state_path(folder))


def test_a_state_whose_lambda_is_gone_is_refused(folder):
    with pytest.raises(DataFlowError, match="fitted with a lambda .* as estimator.estimator.steps"):
        build(folder, "lambda x: x + 1", "np.exp").load_state(state_path(folder))


def test_no_secret_is_stored(folder):
    with zipfile.ZipFile(state_path(folder)) as archive:
        stored = b"".join(map(archive.read, archive.namelist()))
    assert b"RollingMean" in stored
    assert [s for s in (b"hunter22", b"abcdef123", b"letmein", b"s3cret") if s in stored] == []


def test_an_upgrade_of_python_or_of_a_library_gives_no_warning(folder, tmp_path):
    def as_saved_earlier(item):
        if "code" in item:
            item["code"] = "cpython-30.0:00000000"
        if item.get("type") in ("Ridge", "RollingMean"):
            # One default had another value, one has gone since, and one was not there yet.
            item["settings"] |= {"solver": "warn", "gone": 1}
            item["settings"].pop("min_periods", None)
            item["defaults"] += ["solver", "gone"]
        return item

    with zipfile.ZipFile(state_path(folder)) as new, zipfile.ZipFile(tmp_path / "s", "w") as old:
        for name in set(new.namelist()) - {"manifest.json"}:
            old.writestr(name, new.read(name))
        manifest = json.loads(new.read("manifest.json"), object_hook=as_saved_earlier)
        old.writestr("manifest.json", json.dumps(manifest))
    with warnings.catch_warnings(action="error", category=DataFlowWarning):
        build(folder).load_state(tmp_path / "s")
    with pytest.warns(DataFlowWarning, match="window=2"):
        build(folder, "Mean(2)", "Mean(3)").load_state(tmp_path / "s")


class Station:
    def __init__(self):
        self.peers = []


def forecast_using(constant):
    dag = chain(DATA, node(lambda x: x if constant else None)())
    dag.add("model", nodes.Model(Ridge(), 1), "n0")
    return dag


def test_objects_that_all_refer_to_each_other_are_saved_and_load_without_a_warning(tmp_path):
    stations = [Station() for _ in range(14)]
    for station in stations:
        station.peers += stations
    forecast_using(stations).fit().save_state(tmp_path / "state.zip")
    with warnings.catch_warnings(action="error", category=DataFlowWarning):
        forecast_using(stations).load_state(tmp_path / "state.zip")


def test_a_long_table_of_numbers_is_compared_by_its_values_and_not_its_order(tmp_path):
    rates = {number: number / 2 for number in range(2000)}
    forecast_using(rates).fit().save_state(tmp_path / "state.zip")
    with warnings.catch_warnings(action="error", category=DataFlowWarning):
        forecast_using(dict(reversed(rates.items()))).load_state(tmp_path / "state.zip")
    with pytest.warns(DataFlowWarning, match="had constant=<2,000 values"):
        forecast_using(rates | {1500: 0.0}).load_state(tmp_path / "state.zip")
