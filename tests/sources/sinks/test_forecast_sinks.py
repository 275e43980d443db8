"""With `forecasts=True`, a sink holds the table of a backtest's forecasts."""

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from sklearn.linear_model import Ridge

from dataflow_core import Dag, DataFlowError, nodes, research
from dataflow_core.errors import DataFlowWarning
from dataflow_core.sources import ParquetSink, SqlSink, Table
from dataflow_core.sources.readers.database import Address

pytestmark = pytest.mark.filterwarnings("error::dataflow_core.errors.DataFlowWarning")
TZ = "Europe/Berlin"
START, END = "2025-10-24", "2025-10-27"


def build(model, freq="1h", sink=None, field="x", periods=24 * 20):
    times = pd.date_range(end="2025-10-26 23:00", periods=periods, freq=freq, tz=TZ)
    times = times if freq == "1h" else times.date
    values = np.random.default_rng(0).normal(size=2 * periods)
    rows = pd.DataFrame({"time": [*times] * 2, "shop": np.repeat([3, 10], periods), field: values})
    dag = Dag()
    dag.add("data", Table(rows, "time", "shop", freq=freq, tz=TZ))
    dag.add("model", model, "data")
    dag.add("clip", nodes.Clip(-0.5), "model")
    if sink:
        dag.add("sink", sink, "clip")
    return dag


def day_ahead():
    return nodes.Forecaster("next day", at="10:00", estimator=Ridge(), quantiles=[0.9], lags=24)


def in_order(table):
    return table.sort_values(["entity", "time", "horizon"], ignore_index=True)


@pytest.mark.parametrize("kind", ["parquet", "sqlite", "postgres"])
def test_every_kind_of_run_writes_the_backtests_table(kind, tmp_path, request):
    url = f"sqlite:///{tmp_path}/out.db"
    if kind == "postgres":
        url = request.getfixturevalue("postgres").new_database()

    def read():
        if kind == "parquet":
            return in_order(pd.read_parquet(tmp_path / "out").drop(columns="time_month"))
        with Address.parse(url).transaction() as connection:
            table = pd.read_sql(sa.text("SELECT * FROM out"), connection)
        for name in "time", "target_time":
            table[name] = pd.to_datetime(table[name], utc=True).dt.tz_convert(TZ)
        return in_order(table)

    def sink():
        if kind == "parquet":
            return ParquetSink(tmp_path / "out", forecasts=True)
        return SqlSink(url, "out", forecasts=True)

    backtest = research.backtest(build(day_ahead()), research.TrainTest(START), check=False)
    expected = backtest.forecasts().drop(columns="actual")
    assert len(expected) == 2 * (24 + 25 + 24)
    dag = build(day_ahead(), sink=sink()).fit(end=START)
    for run in (
        lambda: list(dag.stream(START, END)),
        lambda: dag.predict("2025-10-25", END, tile=1, executor="threads"),
        lambda: dag.predict(START, "2025-10-26"),
    ):
        run()
        pd.testing.assert_frame_equal(read(), expected, check_exact=True)
    other = build(day_ahead(), sink=sink(), field="y").fit(end=START)
    with pytest.warns(DataFlowWarning, match="held for the fields x"):
        other.predict(START, END)


def test_days_stay_dates_and_a_bar_without_a_forecast_has_no_row(tmp_path):
    dag = build(nodes.Model(Ridge(), 2), "1D", ParquetSink(tmp_path, forecasts=True), periods=9)
    dag.fit().predict("2025-10-26", "2025-10-28")
    dag.predict("2025-10-28", "2025-10-29")
    rows = pd.read_parquet(tmp_path)[["entity", "time", "target_time"]].astype(str)
    assert rows.to_numpy().tolist() == [[shop, "2025-10-26", "2025-10-28"] for shop in ("3", "10")]


def test_it_needs_forecasts_and_a_place_of_its_own(tmp_path):
    with pytest.raises(DataFlowError, match="its input holds no forecast"):
        build(nodes.Lag(1), sink=ParquetSink(tmp_path, forecasts=True)).predict()
    build(nodes.Lag(1), sink=ParquetSink(tmp_path)).predict()
    with pytest.raises(DataFlowError, match="was written with forecasts=False"):
        build(nodes.Model(Ridge(), 1), sink=ParquetSink(tmp_path, forecasts=True)).fit().predict()
