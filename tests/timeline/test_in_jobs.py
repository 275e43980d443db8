"""Durations and bins behave in the cache, a backtest and a fit as they do in a plain run."""

import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from dataflow_core import nodes, research
from dataflow_core.errors import DataFlowWarning
from dataflow_core.production.job import Job
from tests.frames import chain, panel
from tests.site import rows


def test_bins_and_joins_are_cached(tmp_path):
    dag = chain(panel(100, tz="Europe/Berlin"), nodes.Resample("6h"), nodes.Resample("1D"))
    dag.add("join", nodes.AsOfJoin("1 month", "last_"), "data", "n1")
    dag.predict(cache=tmp_path)
    assert dag.predict(cache=tmp_path).cache["misses"].sum() == 0


def test_a_backtest_warns_of_rows_outside_the_sessions():
    dag = chain(panel(900), nodes.Resample("1D", calendar="XNYS"), nodes.Model(Ridge(), 1))
    with pytest.warns(DataFlowWarning, match="outside the sessions"):
        research.backtest(dag, research.TrainTest(5))


def test_a_fit_trains_on_a_month_of_the_calendar(site):
    site.write_data(rows(70))
    site.write_config(train_on="1 month")
    site.fit(end="2024-03-05")
    job = Job.open("look", site.path)
    training = job.registry.load_bundle(job.registry.require_champion(), job.path).training
    assert training.first_bar == pd.Timestamp("2024-02-05").value
