"""Large integers, and entities that are integers, come back from all that production stores."""

import numpy as np
import pandas as pd
import pytest

from dataflow_core import DataFlowError, Recording, ReplayClock, nodes
from dataflow_core.errors import DataFlowWarning
from dataflow_core.graph.data import values
from dataflow_core.production import Observations, ingest
from dataflow_core.sources import Table
from tests.frames import chain, series, through
from tests.site import DAY, at, causes, rows

FIRST = 2**60 + 1


def test_published_values_and_captured_rows_keep_every_digit(site):
    table = rows(entities=[1, 2])
    table["x"] = FIRST + np.arange(len(table))
    table.to_parquet(site.folder / "data.parquet")
    site.write_code(
        source='sources.Table("data.parquet", "time", "entity", known_at="known_at", freq="1h")',
        rest='dag.add("lagged", nodes.Lag(0), "data")',
    )
    site.fit()
    site.predict()
    published = site.published().query("output == 'lagged'")
    of_the_day = table[table["time"].dt.strftime("%F") == DAY[0]]
    assert published["value"].tolist() == of_the_day["x"].tolist()
    assert site.reconcile().verdict == "match"
    table.loc[at(table, "2024-01-08 05:00", 2), "x"] += 1
    table.to_parquet(site.folder / "data.parquet")
    assert causes(site.reconcile()) == [("revised_data", "data")]


def test_ingest_sees_a_revision_of_the_last_digit_and_takes_no_floats_beside_it(site):
    def store(value, time="2024-01-01 01:00"):
        frame = pd.DataFrame({"time": [time], "meter": 7, "x": value})
        return ingest("meters", Table(frame, "time", "meter", freq="1h"))

    assert (store(FIRST).new, store(FIRST).unchanged, store(FIRST + 1).revised) == (1, 1, 1)
    with pytest.raises(DataFlowError, match=f"would round the integer {FIRST}"):
        store(0.5, "2024-01-01 02:00")
    assert through(Observations("meters"))["x", 7].tolist() == [FIRST + 1]


def test_a_streams_capture_keeps_every_digit(tmp_path):
    frame = series([FIRST, FIRST + 1, FIRST + 4])
    end = frame.index[-1] + pd.Timedelta("1h")
    dag = chain(frame, nodes.Diff())
    list(dag.stream(frame.index[1], end, clock=ReplayClock(), capture=tmp_path / "run"))
    recording = Recording(tmp_path / "run")
    assert recording["data"]["x"].tolist() == frame["x"].tolist()
    assert [decision["n0"]["x"].item() for decision in recording.replay(dag)] == [1, 3]


def test_a_dataset_with_floats_beside_large_integers_opens_with_a_warning(site, monkeypatch):
    with monkeypatch.context() as patch:
        # Release 0.1 stored such rows without a check.
        patch.setattr(values, "find_rounded_integer", lambda array: None)
        ingest("meters", Table(series([FIRST]), freq="1h"))
        ingest("meters", Table(series([0.5], "2024-01-01 01:00"), freq="1h"))
    with pytest.warns(DataFlowWarning, match=f"which round {FIRST}"):
        assert through(Observations("meters"))["x"].tolist() == [float(FIRST), 0.5]
    with pytest.warns(DataFlowWarning, match=f"which round {FIRST}"):
        assert ingest("meters", Table(series([0.5] * 3), freq="1h")).new == 1
