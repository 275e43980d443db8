"""The parts of libraries that are known to be pure: the same arguments give the same result.

Whatever is not listed here keeps a node out of the cache. To add a library, list its modules, and
go through their functions and methods for any that read a file, the environment, the clock or
chance.
"""

from __future__ import annotations


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each stands for its submodules too.
_PURE_MODULES = _words(
    """
    abc array bisect builtins calendar cmath collections contextlib copy dataclasses datetime
    decimal enum fractions functools heapq itertools json math numbers operator pathlib re
    statistics string textwrap types typing unicodedata warnings zoneinfo
    _abc _bisect _collections _decimal _functools _heapq _operator _warnings

    numpy pandas._libs pandas.api pandas.arrays pandas.core pandas.errors pandas.tseries
    scipy._lib scipy.cluster scipy.constants scipy.differentiate scipy.fft scipy.fftpack
    scipy.integrate scipy.interpolate scipy.linalg scipy.ndimage scipy.optimize scipy.signal
    scipy.sparse scipy.spatial scipy.special scipy.stats sklearn

    annotated_types bottleneck dateutil._common dateutil.easter dateutil.relativedelta
    lightgbm.sklearn numba.core pydantic.fields pydantic.main pydantic._internal pydantic_core pytz
    typing_extensions xgboost.sklearn

    dataflow_core.errors dataflow_core.graph dataflow_core.nodes
    dataflow_core.timeline.durations dataflow_core.timeline.edges
    dataflow_core.timeline.frequency dataflow_core.timeline.issues dataflow_core.timeline.periods
    dataflow_core.timeline.seasons
    """
)
# Pure names of modules that are not pure as a whole.
_PURE_NAMES = {
    "pandas": _words(
        """
        ArrowDtype BooleanDtype Categorical CategoricalDtype CategoricalIndex DataFrame DateOffset
        DatetimeIndex DatetimeTZDtype Flags Float32Dtype Float64Dtype Grouper Index IndexSlice
        Int8Dtype Int16Dtype Int32Dtype Int64Dtype Interval IntervalDtype IntervalIndex MultiIndex
        NA NaT NamedAgg NamedFunc Period PeriodDtype PeriodIndex RangeIndex Series SparseDtype
        StringDtype Timedelta TimedeltaIndex Timestamp UInt8Dtype UInt16Dtype UInt32Dtype
        UInt64Dtype _IndexSlice array bdate_range col concat crosstab cut date_range factorize
        from_dummies get_dummies infer_freq interval_range isna isnull json_normalize lreshape melt
        merge merge_asof merge_ordered notna notnull option_context period_range pivot pivot_table
        qcut timedelta_range to_datetime to_numeric to_timedelta unique wide_to_long
        """
    ),
    "dateutil.tz.tz": _words("tzutc tzoffset tzfile _ttinfo"),
    "hashlib": _words("md5 sha1 sha256 blake2b"),
    "_hashlib": _words("openssl_md5 openssl_sha1 openssl_sha256"),
    "lightgbm.basic": _words("Booster"),
    "logging": _words("getLogger debug info warning error exception"),
    "numba.np.ufunc.dufunc": _words("DUFunc"),
    "numba.misc.special": _words("prange"),
    "pyarrow.lib": _words("Buffer ChunkedArray DataType LargeStringArray StringArray"),
    "time": _words("sleep"),
    "xgboost.core": _words("Booster"),
    "zlib": _words("adler32 crc32"),
}
# What the pure modules hold that is not pure: submodules, and names with their modules.
_IMPURE_PARTS = _words(
    """
    builtins.__import__ builtins.breakpoint builtins.compile builtins.eval builtins.exec
    builtins.globals builtins.hash builtins.id builtins.input contextlib.chdir
    types.CodeType types.FunctionType builtins.code builtins.function typing.get_type_hints

    numpy.ctypeslib numpy.distutils numpy.f2py numpy.fromfile numpy.fromregex numpy.genfromtxt
    numpy.lib._datasource numpy.lib._format_impl numpy.lib._npyio_impl numpy.lib.format
    numpy.lib.npyio numpy.load numpy.loadtxt numpy.ma.mrecords numpy.matlib numpy.memmap
    numpy.random numpy.rec.fromfile numpy.save numpy.savetxt numpy.savez numpy.savez_compressed
    numpy.set_printoptions numpy.seterr numpy.testing

    pandas._libs.parsers pandas.api.typing pandas.core.computation scipy.sparse._matrix_io
    pandas.tseries.holiday.get_calendar pandas.tseries.holiday.register
    scipy.stats._qmc sklearn._config.set_config sklearn.datasets sklearn.feature_extraction.text
    """
)
# The classes of `pandas.api.typing` that are pure. The others read files.
_PURE_NAMES["pandas.api.typing"] = _words(
    """
    DataFrameGroupBy Expanding ExponentialMovingWindow Expression FrozenList NAType NaTType
    Resampler Rolling SeriesGroupBy Window
    """
)

# Pure if they are given a seed.
SEEDED = _words(
    """
    numpy.random.default_rng numpy.random.mtrand.RandomState numpy.random._pcg64.PCG64
    numpy.random.bit_generator.SeedSequence random.Random
    """
)

# Only objects of pure modules reach a node, so these are all the methods that it must not call.
IMPURE_METHODS = _words(
    """
    now today utcnow from_file load_model parse_file getEffectiveLevel isEnabledFor
    to_clipboard to_csv to_excel to_feather to_hdf to_html to_json to_latex to_orc to_parquet
    to_pickle to_sql to_stata to_string to_xml tofile dump
    __builtins__ __closure__ __globals__ __subclasses__ f_back f_globals gi_frame tb_frame
    """
)
# The methods by which a `pathlib.Path` looks at the disk.
PATH_METHODS = _words(
    """
    absolute cwd exists expanduser glob home is_dir is_file is_symlink iterdir lstat open
    read_bytes read_text readlink resolve rglob samefile stat walk
    """
)
# The arguments by which LightGBM and XGBoost read a file.
FILE_ARGUMENTS = _words("forcedbins_filename forcedsplits_filename init_model model_file xgb_model")


def is_listed(module: str, name: str) -> bool:
    """Return whether a library's function or class is known to be pure.

    Without a name, return whether all of the module is.

    >>> is_listed("numpy.linalg", "norm"), is_listed("numpy", "loadtxt"), is_listed("numpy", "")
    (True, False, False)
    """
    outermost = name.partition(".")[0]
    if outermost in _PURE_NAMES.get(module, ()):
        return True
    parts = [*module.split("."), outermost]
    prefixes = {".".join(parts[:count]) for count in range(1, len(parts) + 1)}
    if not name and any(part.startswith(f"{module}.") for part in _IMPURE_PARTS):
        return False
    return bool(prefixes & _PURE_MODULES) and not prefixes & _IMPURE_PARTS
