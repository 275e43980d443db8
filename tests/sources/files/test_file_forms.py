"""The demo's data, saved in every form, gives the bits of the clean file."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from dataflow_core import examples, load_system
from dataflow_core.examples.data import recorded_weather
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, only, through

ZONE = "America/New_York"
NAMES = {"time": "time_hour", "entity": "origin"}


@pytest.fixture(scope="module")
def rows():
    """Weather across the night in which the clocks go back, with gaps and numbers over 1,000."""
    weather = recorded_weather().drop(columns="known_at")
    weather = weather[weather["time_hour"].between("2013-10-12", "2013-10-16")].copy()
    weather["time_hour"] += pd.Timedelta("20D")
    weather["dewp"] = (weather["dewp"] * 100.5 - 5000).round(2).mask(weather.index % 17 == 0)
    weather = weather.replace({"origin": {"EWR": "NA", "JFK": "007"}})
    return weather.sort_values("time_hour", kind="stable").reset_index(drop=True)


def read(path, **options):
    return through(Table(path, freq="1h", tz=ZONE, **options))


def as_csv(rows, **options):
    return rows.to_csv(index=False, **options)


def format_times(rows, form, local=True):
    times = rows["time_hour"].dt.tz_convert(ZONE if local else "UTC")
    return rows.assign(time_hour=times.dt.strftime(form))


def epochs(rows, per_second):
    return rows.assign(time_hour=rows["time_hour"].dt.as_unit("s").astype("int64") * per_second)


def format_numbers(rows, write):
    return rows.assign(**{n: rows[n].map(write, na_action="ignore") for n in ("temp", "dewp")})


def german(x):
    return f"{x:,}".translate(str.maketrans(",.", ".,"))


def ranges(rows, end_form):
    """Write each time as "from - to", the hour that ends with it."""
    ends, starts = format_times(rows, end_form), rows["time_hour"] - pd.Timedelta("1h")
    starts = format_times(rows.assign(time_hour=starts), "%d.%m.%Y %H:%M")
    return rows.assign(time_hour=starts["time_hour"] + " - " + ends["time_hour"])


def zipped(text):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("weather.csv", text)
        archive.writestr("__MACOSX/._weather.csv", b"\0")
    return content.getvalue()


def workbook(rows, **options):
    naive = rows.assign(time_hour=rows["time_hour"].dt.tz_convert(ZONE).dt.tz_localize(None))
    with pd.ExcelWriter(content := io.BytesIO()) as book:
        pd.DataFrame({"About": ["Airport weather"]}).to_excel(book, sheet_name="Notes")
        naive.to_excel(book, sheet_name="Data", index=False, **options)
    return content.getvalue()


def feather(rows):
    rows.to_feather(content := io.BytesIO())
    return content.getvalue()


def under_header(text, line):
    return text.replace("\n", f"\n{line}\n", 1)


def mixed_offsets(rows):
    local, utc = (
        format_times(rows, "%Y-%m-%dT%H:%M:%S%z"),
        format_times(rows, "%Y-%m-%d %H:%M UTC", False),
    )
    return local.where(rows["origin"] == "NA", utc, axis=0)


# Each way to save the rows that `Table` must read without being told anything more.
FORMS = {
    "clean": as_csv,
    "tabs": lambda r: as_csv(r, sep="\t"),
    "bars": lambda r: as_csv(r, sep="|"),
    "semicolons": lambda r: as_csv(r, sep=";"),
    "excel's hint": lambda r: "sep=;\r\n" + as_csv(r, sep=";", lineterminator="\r\n"),
    "old mac lines": lambda r: as_csv(r, lineterminator="\r"),
    "all quoted": lambda r: as_csv(r, quoting=csv.QUOTE_ALL),
    "spaces": lambda r: as_csv(r, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "gzip": lambda r: gzip.compress(as_csv(r).encode()),
    "bzip2": lambda r: bz2.compress(as_csv(r).encode()),
    "xz": lambda r: lzma.compress(as_csv(r).encode()),
    "zstd": lambda r: pa.compress(as_csv(r).encode(), "zstd", asbytes=True),
    "zip": lambda r: zipped(as_csv(r)),
    "workbook": workbook,
    "workbook with a margin": lambda r: workbook(r, startrow=3, startcol=2),
    "json lines": lambda r: r.to_json(orient="records", lines=True, date_format="iso"),
    "json list": lambda r: epochs(r, 1000).to_json(orient="records", indent=1),
    "parquet": lambda r: r.rename(columns=str.upper).to_parquet(),
    "feather": feather,
    "utf-8 with a mark": lambda r: as_csv(r).encode("utf-8-sig"),
    "utf-16": lambda r: as_csv(r, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda r: as_csv(r).encode("utf-16-be"),
    "code page": lambda r: ("Météo\n" + as_csv(format_numbers(r, "{} €".format))).encode("cp1252"),
    "decimal commas": lambda r: as_csv(r, sep=";", decimal=","),
    "german thousands": lambda r: as_csv(format_numbers(r, german)),
    "thousands and dollars": lambda r: as_csv(format_numbers(r, "${:,}".format)),
    "spaced thousands": lambda r: as_csv(
        format_numbers(r, lambda x: f"{x:_}".replace("_", "\u202f"))
    ),
    "accountant's minus": lambda r: as_csv(format_numbers(r, lambda x: f"({-x})" if x < 0 else x)),
    "titles": lambda r: "Weather\nExported,2024-01-01,,\n\n" + as_csv(r),
    "units": lambda r: under_header(as_csv(r), ",UTC,F,F"),
    "empty rows": lambda r: under_header(as_csv(r), ",,,\n \n") + "\n,,,\n",
    "empty columns": lambda r: as_csv(r).replace("\n", ",,\n"),
    "files put end to end": lambda r: as_csv(r[:50]) + as_csv(r[50:]),
    "names": lambda r: as_csv(r.rename(columns=lambda name: f" {name.title()}\xa0")),
    "padded cells": lambda r: as_csv(r).replace(",", " , "),
    **{
        f"missing {m}": lambda r, m=m: as_csv(r, na_rep=m) for m in ("NA", "#N/A", "-", ".", "null")
    },
    "day first": lambda r: as_csv(format_times(r, "%d.%m.%Y %H:%M")),
    "month names": lambda r: as_csv(format_times(r, "%a, %b %d, %Y %I:%M %p")),
    "local time": lambda r: as_csv(format_times(r, "%Y-%m-%d %H:%M:%S")),
    "local time, newest first": lambda r: as_csv(format_times(r, "%Y/%m/%d %H:%M")[::-1]),
    "local time, by entity": lambda r: as_csv(
        format_times(r, "%Y%m%d%H%M").sort_values("origin", kind="stable")
    ),
    "mixed offsets": lambda r: as_csv(mixed_offsets(r)),
    **{f"epoch {n}": lambda r, n=n: as_csv(epochs(r, n)) for n in (1, 1.0, 10**3, 10**6, 10**9)},
    "from - to": lambda r: as_csv(ranges(r, "%d.%m.%Y %H:%M")),
    "from - to, by the clock": lambda r: as_csv(ranges(r, "%H:%M")),
    "unsorted": lambda r: as_csv(r.sample(frac=1, random_state=0)),
}
# Those that need options, with the options.
WITH_OPTIONS = {
    "own marks": (lambda r: as_csv(r, na_rep="-999.0"), {"missing": -999}),
    "own words": (lambda r: as_csv(r, na_rep="kaputt"), {"missing": ["Kaputt", -1]}),
    "month first": (lambda r: as_csv(format_times(r, "%m/%d/%Y %H:%M")), {"dayfirst": False}),
    "a format": (
        lambda r: as_csv(format_times(r, "%j of %Y %Hh")),
        {"time_format": "%j of %Y %Hh"},
    ),
    "totals": (lambda r: as_csv(r) + ",Total,1,2\nSource: NOAA\n", {"footer": 2}),
    "repeats": (lambda r: as_csv(pd.concat([r[:5].assign(temp=0), r])), {"duplicates": "last"}),
    "first repeats": (
        lambda r: as_csv(pd.concat([r, r[:5].assign(temp=0)])),
        {"duplicates": "first"},
    ),
    "no header": (
        lambda r: as_csv(r, header=False),
        {"header": ["origin", "time_hour", "temp", "dewp"]},
    ),
    "two columns": (
        lambda r: as_csv(
            format_times(r, "%d.%m.%Y").assign(at=format_times(r, "%H.%M.%S")["time_hour"])
        ),
        {"time": ["time_hour", "at"]},
    ),
}
ALL = {name: (write, {}) for name, write in FORMS.items()} | WITH_OPTIONS


def write_file(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", ALL)
def test_each_form_gives_the_clean_result(form, rows, tmp_path):
    write, options = ALL[form]
    found = read(
        write_file(tmp_path / "data", write(rows)), fields=["temp", "dewp"], **NAMES | options
    )
    assert_same_bits(found, read(rows, **NAMES))
    assert list(found["temp"]) == ["007", "LGA", "NA"]


@pytest.mark.parametrize("form", ["pandas", "merged", "swapped", "workbook", "parquet"])
def test_wide_files_with_two_header_rows(form, rows, tmp_path):
    wide, path = rows.pivot(index="time_hour", columns="origin"), tmp_path / "data.xlsx"
    if form == "workbook":
        wide.tz_convert(ZONE).tz_localize(None).to_excel(path)
    elif form == "merged":
        write_file(
            path, ",temp,,,dewp,,\ntime_hour" + ",007,LGA,NA" * 2 + "\n" + wide.to_csv(header=False)
        )
    else:
        swapped = wide.swaplevel(axis=1).rename_axis(columns=["Ticker", None])
        write_file(
            path,
            wide.to_parquet()
            if form == "parquet"
            else (wide if form == "pandas" else swapped).to_csv(),
        )
    assert_same_bits(read(path, time="time_hour"), read(rows, **NAMES))


def test_a_column_for_each_entity(rows, tmp_path):
    rows.pivot(index="time_hour", columns="origin", values="temp").to_csv(tmp_path / "wide.csv")
    found = read(tmp_path / "wide.csv", time="time_hour", wide="temp")
    assert_same_bits(found, read(rows, **NAMES, fields="temp"))


@pytest.mark.parametrize("suffix", [".csv.gz", ".parquet"])
@pytest.mark.parametrize(
    ("where", "name", "how"),
    [("", "{}", True), ("/**/*.*", "{}", True), ("/20??/x-*", "x-{}-1h", r"x-(.+)-1h")],
)
def test_a_file_for_each_entity(where, name, how, suffix, rows, tmp_path):
    (tmp_path / "2013").mkdir()
    (tmp_path / "2013" / ".draft.csv").write_text("half a")
    for entity, entity_rows in rows.groupby("origin"):
        write = getattr(
            entity_rows.drop(columns="origin"), "to_csv" if "csv" in suffix else "to_parquet"
        )
        write(tmp_path / "2013" / f"{name.format(entity)}{suffix}", index=False)
    found = read(f"{tmp_path}{where}", time="time_hour", entity_from_name=how)
    assert_same_bits(found, read(rows, **NAMES))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "  \r\n").encode(),
        lambda text: f"---\n# Météo\n{text.strip()}\n...".encode(),
    ],
)
def test_the_demo_with_its_config_as_editors_save_it(save, tmp_path):
    examples.copy("airport_temperature", tmp_path)
    recorded_weather()[:300].to_csv(tmp_path / "weather.csv", index=False)
    expected = only(load_system(tmp_path).fit().predict())
    (tmp_path / "system.yaml").write_bytes(save((tmp_path / "system.yaml").read_text()))
    assert_same_bits(only(load_system(tmp_path).fit().predict()), expected)
