"""A node's state comes back as it was, and a file that would run code is refused."""

import collections
import dataclasses
import datetime as dt
import decimal
import enum
import hashlib
import io
import json
import os
import pickle
import re
from functools import partial
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
import skops.io
from dateutil import tz
from scipy import interpolate, sparse, stats

from dataflow_core import DataFlowError, Node
from tests.frames import chain, series


class Keep(Node):
    """A node whose state is whatever the test puts in `value_`."""

    def fit(self, x):
        self.value_ = None

    def predict(self, x):
        return x


@pytest.fixture
def reload(tmp_path):
    """Return a function that saves a value as a node's state, and gives back the loaded one."""

    def save_and_load(value):
        dag = chain(series([1.0]), Keep()).fit()
        dag["n0"].value_ = value
        dag.save_state(tmp_path)
        return chain(series([1.0]), Keep()).load_state(tmp_path)["n0"].value_

    return save_and_load


class Side(enum.Enum):
    BUY = 1


@dataclasses.dataclass(slots=True, frozen=True)
class Holder:
    content: object


Pair = collections.namedtuple("Pair", "left right")
HOURS = pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Paris", unit="s", name="time")
COLUMNS = {
    "objects": pd.Series(["a", None, np.nan], dtype=object),
    "times as objects": pd.Series(list(HOURS), dtype=object),
    "text": pd.Series(["a", None, "c"], dtype="str"),
    "python text": pd.Series(["a", None, "c"], dtype="string[python]"),
    "order": pd.Categorical(["low", "high", None], ["low", "unused", "high"], ordered=True),
    "bins": pd.cut([1, 5, 9], 2),
    "large": pd.array([2**53 + 1, None, 0], "Int64"),
    "arrow": pd.array([1, None, 0], "int32[pyarrow]"),
    "small": np.array([0.1, -0.0, np.nan], np.float32),
    "flags": pd.array([True, None, False]),
    "zoned": HOURS,
    "offset": HOURS.tz_convert(dt.timezone(dt.timedelta(hours=5, minutes=30))),
    "months": pd.PeriodIndex(["2024-01", None, "2024-03"], freq="M"),
    "spans": pd.to_timedelta([1, None, 3]),
    "sparse": pd.arrays.SparseArray([0.0, 1.0, 0.0], fill_value=0.0),
}
INDEXES = [
    HOURS,
    pd.RangeIndex(2, 8, 2, name="n"),
    pd.Index(["a", "a", "c"], object),
    pd.Index([(1, 2), (3,), "x"], tupleize_cols=False),
    pd.MultiIndex([["z", "unused", "a"], HOURS], [[0, 2, -1], [0, 1, 2]], names=["e", None]),
    pd.bdate_range("2024-01-01", periods=3, freq="C", holidays=["2024-01-02"]),
    pd.date_range("2024-01-31", periods=3, freq=pd.DateOffset(months=1)),
    pd.date_range("2024-01-01", periods=3, freq="bh"),
]


def test_frames_keep_their_types_and_labels_inside_any_object(reload):
    frame = pd.DataFrame(COLUMNS)
    frame.attrs["unit"] = "MW"
    frames = [frame, frame[:0], frame[[]], *(series([1.0, 2, 3]).set_axis(i) for i in INDEXES)]
    found, columns = reload(Holder((frames, dict(frame.items())))).content
    for loaded, saved in zip(found, frames, strict=True):
        pd.testing.assert_frame_equal(loaded, saved, check_exact=True, check_index_type=True)
        assert (loaded.attrs, repr(loaded)) == (saved.attrs, repr(saved))
    assert list(found[7].index.levels[0]) == ["z", "unused", "a"]
    for name, column in columns.items():
        pd.testing.assert_series_equal(column, frame[name], check_exact=True)


def test_values_keep_their_types(reload):
    values = [
        *(
            {False: 1, None: 2, (1, "a"): 3, 1.5: 4, "1.5": 5},
            collections.Counter({1: 2, False: 3}),
        ),
        *(collections.defaultdict(list, {3: [1]}), collections.OrderedDict({False: HOURS[0]})),
        *(collections.deque([1, 2], 5), frozenset({1}), {HOURS[0]}, range(3), slice(1, None)),
        *(Side.BUY, Pair(1, pd.NA), pd.NaT, 1j, 2**70, -0.0, float("inf"), b"\xff"),
        *(dt.datetime(1, 1, 1), dt.date(2024, 1, 1), dt.time(6), dt.timedelta(1), HOURS[0]),
        *(pd.Period("2024Q1"), pd.Interval(0, 1), pd.Timedelta(1), decimal.Decimal("0.10")),
        *(np.float32(0.1), np.datetime64("2024-01"), np.array([[[1], None]], object)),
        *(np.ma.masked_invalid([1, np.nan]), pd.CategoricalDtype(["b", "a"]), np.dtype("i2")),
    ]
    assert list(map(repr, reload(values))) == list(map(repr, values))
    moment = dt.datetime(2024, 7, 1, tzinfo=tz.gettz("Europe/Paris"))
    assert reload(moment).isoformat() == moment.isoformat()


def test_scipys_objects_compute_the_same(reload):
    x = np.array([0.0, 1, 1.5, 4])
    functions = [
        *(stats.gamma(2, scale=3).cdf, stats.poisson(2).cdf, stats.ecdf(x).cdf.evaluate),
        stats.rv_histogram(np.histogram(x, 2), density=True).cdf,
        stats.rv_discrete(values=([1, 2], [0.25, 0.75])).cdf,
        *(interpolate.CubicSpline(x, x**2), np.poly1d([1, 2]), sparse.lil_array(np.eye(4)).dot),
        np.polynomial.Polynomial.fit(x, x**2, 1),
    ]
    for loaded, saved in zip(reload(functions), functions, strict=True):
        assert loaded(x).tobytes() == saved(x).tobytes()


@pytest.mark.parametrize(
    "value",
    [
        os.system,
        eval,
        pickle.loads,
        np.load,
        pd.read_pickle,
        partial(os.system),
        lambda: 0,
        re.compile("a"),
    ],
    ids=range(8),
)
def test_what_could_not_load_is_not_saved(reload, value):
    with pytest.raises(DataFlowError, match="cannot be saved.*allow pickle"):
        reload(value)


def load_forged(folder, state, edit=None):
    """Load a state file whose node's file skops wrote from `state`, and `edit` then changed."""
    chain(series([1.0]), Keep()).fit().save_state(folder)
    forged = io.BytesIO()
    with ZipFile(io.BytesIO(skops.io.dumps(state))) as old, ZipFile(forged, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "schema.json" and edit:
                content = json.dumps(json.loads(content, object_hook=edit))
            new.writestr(name, content)
    with ZipFile(folder / "state.zip") as archive:
        manifest = json.loads(archive.read("manifest.json"))
    manifest["nodes"]["n0"]["sha256"] = hashlib.sha256(forged.getvalue()).hexdigest()
    with ZipFile(folder / "state.zip", "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        archive.writestr("0.skops", forged.getvalue())
    return chain(series([1.0]), Keep()).load_state(folder)["n0"].value_


class Call:
    """Skops saves it as a call of its class with these arguments."""

    def __init__(self, *arguments):
        self.arguments = arguments

    def __reduce__(self):
        return Call, self.arguments


def tagged(kind, *parts):
    return {"__dataflow__": kind, "parts": list(parts)}


def state_of(value):
    return tagged("dict", ["value_"], [value])


def test_a_forged_file_of_harmless_values_loads(tmp_path):
    assert load_forged(tmp_path, state_of(Call(1))).arguments == (1,)


@pytest.mark.parametrize("loader", ["ConstructorFromReduceNode", "FunctionNode"])
@pytest.mark.parametrize(
    "name",
    [
        *("os.system", "builtins.exec", "subprocess.Popen", "operator.methodcaller"),
        # Of packages that are trusted in part.
        *("numpy.testing._private.utils.runstring", "numpy.load", "numpy.memmap", "pandas.eval"),
        *("numpy.lib.npyio.NpzFile", "numpy.f2py.__main__.main", "scipy.stats.rv_continuous"),
        *("scipy.optimize._nonlin._nonlin_wrapper", "sklearn.datasets.fetch_covtype"),
        *("xgboost.collective.broadcast", "collections.namedtuple", "dataflow_core.load_system"),
        # Imported by a trusted module, and defined elsewhere.
        *("dataflow_core.engine.serialization.state_file.unpickle", f"{__name__}.ZipFile"),
    ],
)
def test_a_file_that_names_what_can_run_code_is_refused(tmp_path, name, loader):
    module, _, attribute = name.rpartition(".")
    named = {"__module__": module, "__class__": attribute, "__loader__": loader}
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"

    def edit(entry):
        return entry | named if entry.get("__class__") == "Call" else entry

    with pytest.raises(DataFlowError, match="is not trusted"):
        load_forged(tmp_path, state_of(Call(code, {})), edit)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "value",
    [
        tagged("object", 0, ["call", np.log, (1,), {}], None, [], []),
        tagged("object", 0, ["call", Keep, (), {}], None, [], []),
        tagged("method", np.ones(1), "tofile"),
        tagged("method", Call(), "__reduce__"),
        tagged("special", "test"),
        tagged("distribution", "os", "system", {}),
    ],
    ids=range(6),
)
def test_a_packed_form_calls_and_binds_only_what_is_saved_that_way(tmp_path, value):
    with pytest.raises(DataFlowError, match="is not trusted"):
        load_forged(tmp_path, state_of(value))


@pytest.mark.parametrize("attribute", ["_parse_arg_template", "shapes"])
@pytest.mark.parametrize("is_packed", [False, True])
def test_a_distribution_runs_no_text_from_a_file(tmp_path, attribute, is_packed):
    distribution = stats.norm().dist
    setattr(distribution, attribute, f"open({str(tmp_path / 'ran')!r}, 'w')")
    packed = tagged(
        "distribution", type(distribution).__module__, "norm_gen", distribution.__getstate__()
    )
    with pytest.raises(DataFlowError, match="distribution with code of its own"):
        load_forged(tmp_path, state_of(packed if is_packed else distribution))
    assert not (tmp_path / "ran").exists()
