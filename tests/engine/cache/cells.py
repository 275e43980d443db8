"""Code as users write it in a notebook, for the tests of what the cache may keep.

Each cell defines a function `f`, or a node `made`. An edit makes the word VALUE 3 in place of 2.
"""

import itertools
import textwrap

import numpy as np

from dataflow_core import node
from tests.frames import chain, series

PREAMBLE = """
import collections, configparser, dataclasses, datetime, decimal, enum, functools, json, logging
import math, operator, os, pathlib, re, sqlite3, sys, time, types, warnings
import numpy as np, pandas as pd, scipy
from sklearn.linear_model import *
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import *
from dataflow_core import Node, node, nodes
def write(name, text): pathlib.Path(name).write_text(text)
def module(name, text):
    made = sys.modules[name] = types.ModuleType(name)
    exec(text, vars(made))
    return made
"""
FRAME = series(np.random.default_rng(0).normal(size=40).cumsum().round(2) % 7)


def run_cell(text, value=2, namespace=None):
    """Return the graph of a cell's node, fitted if it learns."""
    cell = {"__name__": "__main__"} if namespace is None else namespace
    exec(PREAMBLE + textwrap.dedent(text).replace("VALUE", str(value)), cell)
    return chain(FRAME, cell.get("made") or node(cell["f"])())


def cells(text):
    """Split a text at its lines that begin with `##`, and return the cells by those titles."""
    parts = [part.partition("\n") for part in itertools.islice(text.split("\n## "), 1, None)]
    assert len({title for title, _, _ in parts}) == len(parts)
    return {title: body for title, _, body in parts}


# The key covers these, so they are cached too.
KEYED_EDITS = cells("""
## a literal
def f(x): return x * VALUE
## a global
K = VALUE
def f(x): return x * K
## a default
def scale(x, k=VALUE): return x * k
def f(x): return scale(x)
## a keyword default
def scale(x, *, k=VALUE): return x * k
def f(x): return scale(x)
## a closure
f = (lambda k: lambda x: x * k)(VALUE)
## a global in a comprehension
K = VALUE
def f(x): return sum([x * K for _ in range(2)])
## a global in a class body
K = VALUE
def f(x):
    class Inner: k = K
    return x * Inner.k
## a builtin that is shadowed
abs = lambda x: x * VALUE
def f(x): return abs(x)
## a function's attribute
def scale(x): return x * scale.k
scale.k = VALUE
def f(x): return scale(x)
## a partial
scale = functools.partial(np.multiply, VALUE)
def f(x): return scale(x)
## a wrapper that takes a library function's name
@functools.wraps(np.abs)
def scale(x): return x * VALUE
def f(x): return scale(x)
## a partial that takes its function's name
def times(x, k): return x * k
scale = functools.update_wrapper(functools.partial(times, k=VALUE), times)
def f(x): return scale(x)
## a function that dispatches on types
@functools.singledispatch
def scale(x): return x
scale.register(pd.DataFrame, lambda x: x * VALUE)
def f(x): return scale(x)
## a signature for numba
import numba
scale = numba.njit("i8(f8)" if VALUE == 2 else "f8(f8)")(lambda v: v)
def f(x): return x.map(scale).astype(float)
## a signature for a ufunc of numba's
import numba
scale = numba.vectorize(["i8(f8)" if VALUE == 2 else "f8(f8)"])(lambda v: v)
def f(x): return x * 0 + scale(x.to_numpy())
## an annotation
class Schema: x: (int if VALUE == 2 else float)
def f(x): return x.astype(Schema.__annotations__).astype(float)
## a field's metadata
@dataclasses.dataclass(frozen=True)
class Config: k: int = dataclasses.field(default=1, metadata={"k": VALUE})
def f(x): return x * dataclasses.fields(Config)[0].metadata["k"]
## the field that a validator takes
import pydantic
class Config(pydantic.BaseModel):
    a2: int; a3: int
    @pydantic.field_validator("aVALUE")
    def double(cls, v): return 2 * v
def f(x): return x * Config(a2=1, a3=1).a2
## a library's holiday rules
from pandas.tseries import holiday
holiday.AbstractHolidayCalendar.start_date = pd.Timestamp("202VALUE")
def f(x): return x * len(holiday.USFederalHolidayCalendar().holidays(end="2025"))
## a partial method on a library's class
pd.DataFrame.cell_patch = functools.partialmethod(pd.DataFrame.mul, VALUE)
def f(x): return x.cell_patch()
## another name for a library's method
pd.DataFrame.cell_patch = pd.DataFrame.cummax if VALUE == 2 else pd.DataFrame.cummin
def f(x): return x.cell_patch()
## a property added to an accessor
pd.Series.dt.cell_patch = property(lambda self: VALUE)
def f(x): return x * pd.Series.dt.cell_patch.fget(None)
## one value of a long dict
TABLE = dict.fromkeys(range(5000), 1.0) | {7: VALUE}
def f(x): return x * TABLE[7]
## a remembered function
@functools.lru_cache
def k(): return VALUE
def f(x): return x * k()
## a vectorized function
scale = np.vectorize(lambda v: v * VALUE)
def f(x): return x.apply(scale)
## a context manager
import contextlib
@contextlib.contextmanager
def factor(): yield VALUE
def f(x):
    with factor() as k: return x * k
## two functions that call each other
def a(x, n): return b(x, n - 1) if n else x
def b(x, n): return a(x * VALUE, n)
def f(x): return a(x, 2)
## a constant in a module that also reads files
tools = module("cell_tools", "import os\\nK = VALUE\\ndef load(): return os.listdir()")
def f(x): return x * tools.K
## a constant found by getattr
tools = module("cell_tools", "K = VALUE")
def f(x): return x * getattr(tools, "k".upper())
## a class attribute
class Config: k = VALUE
def f(x): return x * Config.k
## a base class
class Base:
    @staticmethod
    def k(): return VALUE
class Config(Base): pass
def f(x): return x * Config.k()
## a metaclass
class Meta(type): k = VALUE
class Config(metaclass=Meta): pass
def f(x): return x * Config.k
## a property
class Config:
    k = property(lambda self: VALUE)
CONFIG = Config()
def f(x): return x * CONFIG.k
## a slot
class Config: __slots__ = ("k",)
CONFIG = Config(); CONFIG.k = VALUE
def f(x): return x * CONFIG.k
## an attribute that pickle leaves out
class Config:
    def __getstate__(self): return {}
CONFIG = Config(); CONFIG.k = VALUE
def f(x): return x * CONFIG.k
## a dataclass default
@dataclasses.dataclass
class Config: k: int = VALUE
def f(x): return x * Config().k
## a dataclass factory
@dataclasses.dataclass
class Config: k: list = dataclasses.field(default_factory=lambda: [VALUE])
def f(x): return x * Config().k[0]
## a pydantic default
import pydantic
class Config(pydantic.BaseModel): k: int = VALUE
def f(x): return x * Config().k
## a pydantic value
import pydantic
class Config(pydantic.BaseModel): k: int = pydantic.Field(1, gt=0)
CONFIG = Config(k=VALUE)
def f(x): return x * CONFIG.k
## a named tuple's default
Config = collections.namedtuple("Config", "k", defaults=[VALUE])
def f(x): return x * Config().k
## a named tuple's method
import typing
class Config(typing.NamedTuple):
    a: int
    def k(self): return VALUE
CONFIG = Config(1)
def f(x): return x * CONFIG.k()
## an enum
class Level(enum.IntEnum): LOW = 1; HIGH = VALUE
LEVEL = Level.LOW
def f(x): return x * int(type(LEVEL).HIGH)
## a namespace
CONFIG = types.SimpleNamespace(k=VALUE)
def f(x): return x * CONFIG.k
## a subclass of dict
class Table(dict):
    def __missing__(self, key): return VALUE
TABLE = Table()
def f(x): return x * TABLE["k"]
## a subclass of float
class Amount(float): pass
K = Amount(1); K.rate = VALUE
def f(x): return x * K.rate
## a default dict
TABLE = collections.defaultdict(lambda: VALUE)
def f(x): return x * TABLE.default_factory()
## the order of a dict
TABLE = dict(sorted({"a": 1, "b": 5}.items(), reverse=VALUE == 3))
def f(x): return x * next(iter(TABLE.values()))
## a pattern
PATTERN = re.compile("a{VALUE}")
def f(x): return x * len(PATTERN.match("aaaa")[0])
## a bound method
get = {"k": VALUE}.get
def f(x): return x * get("k")
## a variable in a query
LIMIT = VALUE
def f(x): return x.query("x > @LIMIT").reindex(x.index)
## an attribute in an eval
CONFIG = types.SimpleNamespace(k=VALUE)
def f(x): return x.eval("y = x * @CONFIG.k")
## a registered accessor
with warnings.catch_warnings(action="ignore"):
    @pd.api.extensions.register_dataframe_accessor("cell_patch")
    class Tools:
        def __init__(self, frame): self.frame = frame
        def scale(self): return self.frame * VALUE
def f(x): return x.cell_patch.scale()
## a method added to a library's class
pd.Series.cell_patch = lambda self: self * VALUE
def f(x): return x["x"].cell_patch()
## a constant added to a library
np.cell_patch = VALUE
def f(x): return x * np.cell_patch
## the order of categories
KIND = pd.Series(pd.Categorical(["a"], ["a", "b"] if VALUE == 2 else ["b", "a"]))
def f(x): return x + KIND.cat.codes[0]
## whether categories are ordered
TABLE = pd.DataFrame({"kind": pd.Categorical(["a"], ordered=VALUE == 2)})
def f(x): return x + TABLE["kind"].cat.ordered
## a frame's attrs
TABLE = pd.DataFrame({"a": [1.0]}); TABLE.attrs["k"] = VALUE
def f(x): return x * TABLE.attrs["k"]
## an index's frequency
TIMES = pd.date_range("2024", periods=1, freq="VALUEh")
def f(x): return x * TIMES.freq.n
## a subclass of DataFrame
class Table(pd.DataFrame):
    def k(self): return VALUE
TABLE = Table({"a": [1.0]})
def f(x): return x * TABLE.k()
## one cell of a long text column
NAMES = pd.Series(["a"] * 2000 + ["a" * VALUE])
def f(x): return x * NAMES.str.len().max()
## an array's mask
WEIGHTS = np.ma.array([1.0, 5.0], mask=[0, VALUE == 2])
def f(x): return x * WEIGHTS.sum()
## the names in a structured array
ROW = np.array([(1, 5)], [(name, "i8") for name in ("ab" if VALUE == 2 else "ba")])
def f(x): return x * ROW["a"][0]
## a sparse matrix
MATRIX = scipy.sparse.csr_array([[0, VALUE]])
def f(x): return x * MATRIX.sum()
## a frozen distribution
LAW = scipy.stats.norm(scale=VALUE)
def f(x): return x.apply(LAW.cdf)
## a spline
CURVE = scipy.interpolate.CubicSpline([0, 3, 7], [0, VALUE, 1])
def f(x): return x.apply(CURVE)
## a fitted estimator
FITTED = Ridge().fit([[0], [1]], [0, VALUE])
def f(x): return x * FITTED.coef_[0]
## a function inside an estimator
made = nodes.Transform(FunctionTransformer(lambda v: v * VALUE))
## a seed
SEED = VALUE
def f(x): return x + np.random.default_rng(SEED).normal()
## a time zone
ZONE = datetime.timezone(datetime.timedelta(hours=VALUE))
def f(x): return x.add(x.index.tz_convert(ZONE).hour, axis=0)
## the machine's zone
os.environ["TZ"] = "UTC+VALUE"; time.tzset()
def f(x): return x + datetime.datetime.fromtimestamp(0).hour
## the precision of decimals
decimal.getcontext().prec = VALUE
def f(x): return x * float(decimal.Decimal(1) / 3)
## an option of pandas
pd.set_option("mode.string_storage", "python" if VALUE == 2 else "auto")
def f(x): return x + (pd.Series(["a"]).dtype.storage == "python")
## an option of scikit-learn
import sklearn
sklearn.set_config(transform_output="pandas" if VALUE == 2 else "default")
def f(x): return x + isinstance(StandardScaler().fit_transform(x), np.ndarray)
## the command line
sys.argv = ["run", "VALUE"]
def f(x): return x * int(sys.argv[1])
## a file that the constructor reads
write("k.txt", "VALUE")
class Scale(Node):
    def __init__(self, path): self.path, self.k = path, int(path.read_text())
    def predict(self, x): return x * self.k
made = Scale(pathlib.Path("k.txt"))
## a node's slot
@dataclasses.dataclass(slots=True)
class Scale(Node):
    k: int
    def predict(self, x): return x * self.k
made = Scale(VALUE)
## a constructor that the node shares with a helper
class Base:
    def __init__(self, k=None): self.k = k and k * VALUE
class Scale(Base, Node):
    def predict(self, x): return x * Base(1).k
made = Scale()
## a declared file
write("k.txt", "VALUE")
made = node(depends_on="k.txt")(lambda x: x * int(open("k.txt").read()))()
## a declared folder that gains a file
os.makedirs("parts/deep", exist_ok=True); write("parts/deep/VALUE.txt", "")
made = node(depends_on=["parts"])(lambda x: x * len(os.listdir("parts/deep")))()
## a declared pattern
write("k-1.txt", "VALUE")
class Scale(Node):
    depends_on = ["k-*.txt"]
    def predict(self, x): return x * np.loadtxt("k-1.txt")
made = Scale()
## a declared file that a setting names
write("k.txt", "VALUE")
@node(depends_on=lambda path: path)
def scale(x, path): return x * np.loadtxt(path)
made = scale(path="k.txt")
## a declared version
os.environ["CELL_K"] = "VALUE"
@node(depends_on=lambda: {"k": os.environ["CELL_K"]})
def scale(x): return x * int(os.environ["CELL_K"])
made = scale()
## code beside a declared file
write("k.txt", "1")
made = node(depends_on="k.txt")(lambda x: x * VALUE * np.loadtxt("k.txt"))()
""")

# No key can cover these. The title ends with what the cache must say.
UNKEYED_EDITS = cells("""
## configparser: ConfigParser of configparser
write("k.ini", "[a]\\nk = VALUE")
def f(x):
    parser = configparser.ConfigParser(); parser.read("k.ini")
    return x * parser.getint("a", "k")
## a parser that is read again: configparser
write("k.ini", "[a]\\nk = VALUE")
PARSER = configparser.ConfigParser()
def f(x):
    PARSER.read("k.ini")
    return x * PARSER.getint("a", "k")
## openpyxl: load_workbook of openpyxl
import openpyxl
pd.DataFrame({"k": [VALUE]}).to_excel("k.xlsx")
def f(x): return x * openpyxl.load_workbook("k.xlsx").active["B2"].value
## ExcelFile: ExcelFile of pandas
pd.DataFrame({"k": [1]}).to_excel("k.xlsx", sheet_name="a" * VALUE)
def f(x):
    with pd.ExcelFile("k.xlsx") as book: return x * len(book.sheet_names[0])
## loadmat: loadmat of scipy
scipy.io.savemat("k.mat", {"k": VALUE})
def f(x): return x * scipy.io.loadmat("k.mat")["k"].item()
## a sparse file: load_npz of scipy
scipy.sparse.save_npz("k.npz", scipy.sparse.csr_array([[VALUE]]))
def f(x): return x * scipy.sparse.load_npz("k.npz").sum()
## a Polars scan: polars
import polars as pl
write("k.csv", "k\\nVALUE")
SCAN = pl.scan_csv("k.csv")
def f(x): return x * SCAN.collect().item()
## an Arrow dataset: pyarrow
import pyarrow.dataset
pd.DataFrame({"k": [VALUE]}).to_parquet("k.parquet")
def f(x): return x * pyarrow.dataset.dataset("k.parquet").to_table()["k"][0].as_py()
## a reader under another name: loadtxt of numpy
from numpy import loadtxt as get
write("k.txt", "VALUE")
def f(x): return x * get("k.txt")
## a reader imported in the function: genfromtxt of numpy
write("k.txt", "VALUE")
def f(x):
    from numpy import genfromtxt as get
    return x * get("k.txt")
## a module imported in the function: loadtxt of numpy
write("k.txt", "VALUE")
def f(x):
    import numpy as n
    return (lambda: x * n.loadtxt("k.txt"))()
## a reader in a setting: loadtxt of numpy
write("k.txt", "VALUE")
made = node(lambda x, get: x * get("k.txt"))(get=np.loadtxt)
## a reader found by name: the module pandas as a whole
write("k.csv", "k\\nVALUE")
def f(x, kind="csv"): return x * getattr(pd, f"read_{kind}")("k.csv")["k"][0]
## a reader in a query: loadtxt of numpy
write("k.txt", "VALUE")
def f(x): return x.eval("y = x * @np.loadtxt('k.txt')")
## a reader in an estimator: open of io
write("k.txt", "VALUE")
made = nodes.Transform(FunctionTransformer(lambda v: v * int(open("k.txt").read())))
## a path: read_text
write("k.txt", "VALUE")
PATH = pathlib.Path("k.txt")
def f(x): return x * int(PATH.read_text())
## a file's size: stat
write("k.txt", "a" * VALUE)
def f(x): return x * pathlib.Path("k.txt").stat().st_size
## a database: connect of sqlite3
with sqlite3.connect("k.db") as db: db.execute("pragma user_version = VALUE")
def f(x): return x * sqlite3.connect("k.db").execute("pragma user_version").fetchone()[0]
## an open connection: hides its content
DB = sqlite3.connect(":memory:", check_same_thread=False); DB.execute("pragma user_version = VALUE")
def f(x): return x * DB.execute("pragma user_version").fetchone()[0]
## a graph inside a node: dataflow_core
from dataflow_core import Dag, sources
write("k.csv", "time,k\\n2024-01-01,VALUE")
def f(x):
    inner = Dag(); inner.add("k", sources.Table("k.csv", "time"))
    return x * float(inner.predict()["k"].iloc[0, 0])
## the environment: reads the environment
os.environ["CELL_K"] = "VALUE"
def f(x): return x * int(os.environ["CELL_K"])
## the environment in a path: expandvars
os.environ["CELL_K"] = "VALUE"
def f(x): return x * int(os.path.expandvars("$CELL_K"))
## the environment in pydantic: pydantic_settings
import pydantic_settings
os.environ["CELL_K"] = "VALUE"
class Config(pydantic_settings.BaseSettings): cell_k: int = 1
def f(x): return x * Config().cell_k
## a display option: get_option of pandas
pd.set_option("display.precision", VALUE)
def f(x): return x * pd.get_option("display.precision")
## a query that is kept elsewhere: cannot be found
LIMIT, QUERY = VALUE, "x > @LIMIT"
def f(x): return x.query(QUERY).reindex(x.index)
## a query that is put together: cannot be found
LIMIT = VALUE
def f(x, name="LIMIT"): return x.query(f"x > @{name}").reindex(x.index)
## pandas' eval: eval of pandas
K = VALUE
def f(x): return pd.eval("x * K")
## globals: globals of builtins
K = VALUE
def f(x): return x * globals()["K"]
## the caller's frame: _getframe of sys
K = VALUE
def f(x): return x * sys._getframe().f_globals["K"]
## a ufunc made of a function: hides its content
scale = np.frompyfunc(lambda v: v * VALUE, 1, 1)
def f(x): return scale(x).astype(float)
## a module of one's own imported late, despite a declaration: import it at the top
module("cell_tools", "K = VALUE")
@node(depends_on=[])
def scale(x):
    import cell_tools
    return x * cell_tools.K
made = scale()
## a declared file that is misspelt: no such file
write("k.txt", "VALUE")
made = node(depends_on="j.txt")(lambda x: x * np.loadtxt("k.txt"))()
## the text now: 'now'
def f(x): return x + pd.Timestamp("now").microsecond + VALUE * 1e7
## the text today in a setting: 'Today'
made = node(lambda x, at: x + pd.to_datetime(at.lower()).day + VALUE * 99)(at="Today")
## the clock under another name: now
clock = datetime.datetime.now
def f(x): return x + clock().microsecond + VALUE * 1e7
## the global seed: random numbers
np.random.seed(VALUE)
def f(x): return x + np.random.normal()
## the global seed in pandas: give sample a random_state
np.random.seed(VALUE)
def f(x): return x + x["x"].sample(1).item()
## the global seed in SciPy: give rvs a random_state
np.random.seed(VALUE)
def f(x): return x + scipy.stats.norm.rvs()
## the global seed in scikit-learn: give SGDRegressor a random_state
np.random.seed(VALUE)
def f(x): return x * SGDRegressor().fit(x, x["x"]).coef_[0]
## a shared generator: random numbers
RANDOM = np.random.default_rng(VALUE)
def f(x): return x + RANDOM.normal()
## a shared iterator: iterator
import itertools
COUNT = itertools.count(VALUE)
def f(x): return x * next(COUNT)
## an object that a method changes: changes the variable STORE
class Store:
    def put(self, k): self._set(k)
    def _set(self, k): self.k = k
STORE = Store()
def f(x):
    STORE.put(VALUE)
    return x * STORE.k
## a dict under another name: changes the variable PARAMS
PARAMS = {}
def f(x):
    params = PARAMS
    params["k"] = VALUE
    return x * params["k"]
## a reader in a helper: (np.loadtxt in factor)
write("k.txt", "VALUE")
def factor(): return np.loadtxt("k.txt")
def f(x): return x * factor()
## a counter: changes the variable calls
calls = VALUE
def f(x):
    global calls
    calls += 1
    return x * calls
""")

# Ordinary code, which must be cached.
ORDINARY = cells("""
## rolling and shifting
def f(x): return (x - x.rolling(5).mean()).div(x.ewm(span=3).std()).shift(1).clip(-3, 3).fillna(0)
## columns as attributes
def f(x): return x.assign(y=x.x.diff(), z=lambda d: d.y.abs()).rename(columns=str.upper)
## calendar
def f(x):
    local = x.index.tz_convert("Europe/Berlin") + pd.offsets.BDay(1) - pd.Timedelta("1h")
    return pd.DataFrame({"sin": np.sin(np.pi * local.hour / 12), "n": local.day_name()}, x.index)
## hours of the day
def f(x): return x.between_time("09:30", "16:00").reindex(x.index)
## a fixed time
START = pd.Timestamp("2024-01-01 10:00", tz="UTC")
def f(x): return x.mul(x.index > START + datetime.timedelta(hours=1), axis=0)
## groups and bins
def f(x):
    daily = x.groupby(pd.Grouper(freq="D")).cumsum() + x.resample("D").ffill().sum()
    bins = pd.get_dummies(pd.cut(x["x"], [0, 3, 7]).cat.codes, prefix="bin")
    return pd.concat([daily, bins], axis=1)
## slices and missing values
def f(x): return x.loc[pd.IndexSlice[:], :].where(pd.notna(x), pd.NA).astype(pd.Float64Dtype())
## a method by name
def f(x, how="mean"): return getattr(x.rolling(3), how)() + x.agg("abs")
## a query with a local
def f(x, limit=3): return x.query("x > @limit").reindex(x.index).eval("y = x * 2")
## numpy
WEIGHTS = np.linspace(0, 1, 5)
def f(x):
    windows = np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(4), x["x"]], 5)
    with np.errstate(all="ignore"):
        out = np.empty(len(x), np.float64); out[:] = np.log1p(windows @ WEIGHTS)
    out += np.linalg.norm(windows, axis=1) + np.abs(np.fft.rfft(windows))[:, 1]
    out += np.polyfit(WEIGHTS, windows.T, 1)[0] + np.ma.masked_less(windows, 1).count(axis=1)
    return pd.Series(np.maximum.accumulate(np.where(out > 0, out, np.nan)), x.index)
## scipy
from scipy import optimize, signal, special, stats
def f(x):
    smooth = signal.lfilter([0.5, 0.5], [1], x["x"]) + special.expit(x["x"]) + stats.norm.ppf(0.9)
    return smooth + optimize.brentq(lambda v: v - 1, 0, 2) + x["x"].rolling(5).apply(stats.skew)
## imports in the function
def f(x):
    import math, numpy as np, scipy.stats
    from scipy.ndimage import uniform_filter1d
    return x * math.pi + np.abs(scipy.stats.norm.cdf(x)) + uniform_filter1d(x.to_numpy(), 1)
## python
import statistics, fractions
def f(x):
    values = [round(math.sqrt(v), 2) for _, v in enumerate(x["x"]) if isinstance(v, float)]
    total = functools.reduce(operator.add, sorted(values)) + collections.Counter(values).total()
    return x + total + statistics.median(values) + float(fractions.Fraction(json.loads("1"), 3))
## logs and counters
LOG, CALLS, COUNTS = logging.getLogger("cell"), [], collections.Counter()
def f(x):
    LOG.info("%s rows", len(x)); CALLS.append(len(x)); COUNTS["f"] += 1; print(end="")
    if x.empty: warnings.warn("empty"); raise ValueError(f"{x!r}")
    return x
## seeded chance
def f(x, seed=1):
    noise = np.random.default_rng(seed).normal() + np.random.RandomState(0).rand()
    return x + noise + x["x"].sample(1, random_state=0).item()
## scikit-learn in a function
from sklearn.decomposition import PCA
from sklearn.metrics import mean_absolute_error
def f(x):
    scaled = PCA(1).fit_transform(StandardScaler().fit_transform(x))
    return x * mean_absolute_error(x["x"], Ridge().fit(scaled, x["x"]).predict(scaled))
## a node that learns
import typing
class Scale(Node):
    kind: typing.ClassVar[str] = "z"
    def __init__(self, k: float = 1.0): super().__init__(); self.k = k
    def fit(self, x): self.scaler_, self.mean_ = StandardScaler().fit(x), x.mean()
    def predict(self, x): return x * self.scaler_.scale_ * self.k - self.mean_
made = Scale()
## prices beside a path
@dataclasses.dataclass(frozen=True)
class Config: folder: pathlib.Path = pathlib.Path("prices")
CONFIG = Config()
def f(x):
    print(end="", file=sys.stderr)
    return x.assign(open=len(CONFIG.folder.name)).open
## holidays
from pandas.tseries.holiday import AbstractHolidayCalendar, USMemorialDay
class Plant(AbstractHolidayCalendar): rules = [USMemorialDay]
def f(x): return x + len(Plant().holidays("2024", "2025"))
## a search
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
made = nodes.Model(GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=TimeSeriesSplit(2)), 1)
## a lambda in a pipeline
made = nodes.Model(make_pipeline(FunctionTransformer(lambda v: v * 2), Ridge()), 1)
## a pipeline
made = nodes.Model(make_pipeline(StandardScaler(), PolynomialFeatures(), Ridge()), 1)
## a lasso
made = nodes.Model(Lasso(0.1), 1)
## cross-validation
from sklearn.model_selection import TimeSeriesSplit
made = nodes.Model(ElasticNetCV(alphas=[0.1, 1], cv=TimeSeriesSplit(2)), 1)
## support vectors
from sklearn.svm import SVR
made = nodes.Model(SVR(), 1)
## a forest
from sklearn.ensemble import RandomForestRegressor
made = nodes.Model(RandomForestRegressor(3, random_state=0), 1)
## boosting
from sklearn.ensemble import HistGradientBoostingRegressor
made = nodes.Model(HistGradientBoostingRegressor(max_iter=3, random_state=0), 1)
## LightGBM
from lightgbm import LGBMRegressor
made = nodes.Model(LGBMRegressor(n_estimators=3, min_child_samples=2, verbose=-1, n_jobs=1), 1)
## XGBoost
from xgboost import XGBRegressor
made = nodes.Model(XGBRegressor(n_estimators=3, n_jobs=1), 1)
## numba
import numba
@numba.njit
def double(values):
    out = np.empty_like(values)
    for i in numba.prange(len(values)): out[i] = 2 * values[i]
    return out
def f(x): return pd.Series(double(x["x"].to_numpy().copy()), x.index)
""")
