"""A Forecaster whose inputs come late: what its fit sees, and what each mode's notes say."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from dataflow_core import Dag, DataFlowError, ReplayClock, nodes, research
from dataflow_core.sources import Table
from tests.frames import assert_same_bits

DAYS = pd.date_range("2023-01-02", periods=400, tz="UTC")
RANDOM = np.random.default_rng(0)
SIGNAL = RANDOM.normal(size=400)
# Today's signal tells tomorrow's sales.
SALES = 50 + 5 * np.roll(SIGNAL, 1) + RANDOM.normal(size=400) / 2
ON_TIME = DAYS + pd.Timedelta("1D")
SYSTEM = """\
name: shop
builder: pipeline.py:build
production: {embargo: 1h, train_as_known: true}
"""
PIPELINE = """\
from tests.nodes.forecasting.test_late_rows import revised_signal, shop

def build(config):
    return shop(signal=revised_signal())
"""


def rows(name, values, known=ON_TIME):
    return pd.DataFrame({"time": DAYS.date, name: values, "known": known})


def revised_signal():
    """Return a signal that is noise when it is first known, and right two days later."""
    first = rows("signal", np.random.default_rng(1).normal(size=400))
    return pd.concat([first, rows("signal", SIGNAL, ON_TIME + pd.Timedelta("2D"))])


def shop(sales=None, signal=None, **settings):
    dag, options = Dag(), {"time": "time", "known_at": "known", "freq": "1D"}
    dag.add("sales", Table(rows("sales", SALES) if sales is None else sales, **options))
    dag.add("signal", Table(rows("signal", SIGNAL) if signal is None else signal, **options))
    forecaster = nodes.Forecaster(1, estimator=Ridge(), lags=14, **settings)
    dag.add("f", forecaster, "sales", past="signal")
    return dag


@pytest.mark.slow
def test_a_fit_as_known_does_not_trust_a_past_input_that_is_right_only_later(tmp_path):
    def error(forecasts):
        return abs(forecasts["sales+1"].to_numpy()[:-1] - SALES[341:]).mean()

    dag = shop(signal=revised_signal())
    misled = dag.fit(end=DAYS[340]).simulate(DAYS[340], embargo="1h")["f"]
    dag.fit(end=DAYS[340], as_of=DAYS[340] + pd.Timedelta("1h"), embargo="1h")
    honest = dag.simulate(DAYS[340], embargo="1h")["f"]
    of_the_mean = abs(SALES[341:] - 50).mean()
    assert error(honest) < 1.15 * of_the_mean < error(misled)

    (tmp_path / "system.yaml").write_text(SYSTEM)
    (tmp_path / "pipeline.py").write_text(PIPELINE)
    backtest = research.backtest(
        tmp_path / "system.yaml", research.TrainTest(DAYS[340]), check=False
    )
    assert backtest.forecasts()["forecast"].tolist() == honest["sales+1"].tolist()


def test_every_mode_notes_a_row_that_was_missing_at_the_decision():
    known = ON_TIME.where(DAYS[395] != DAYS, ON_TIME + pd.Timedelta("5h"))
    dag = shop(rows("sales", SALES, known), rows("signal", SIGNAL, known)).fit(end=DAYS[390])
    expected = [
        "'f' fills a gap from earlier values: the target is missing at the time of issue.",
        "'f' repeats earlier values of 'signal': it is missing at the time of issue.",
    ]
    stream = dag.stream(DAYS[390], DAYS[-1], embargo="1h", clock=ReplayClock())
    list(stream)
    design = research.TrainTest(DAYS[390])
    for result in (
        stream,
        dag.simulate(DAYS[390], embargo="1h"),
        dag.simulate(DAYS[390], embargo="1h", tile=3),
        dag.simulate(DAYS[390], embargo="6h", delays={"sales": "2h", "signal": "2h"}),
        research.backtest(dag, design, embargo="1h", check=False),
    ):
        assert [note for note in result.notes if note.startswith("'f'")] == expected
    assert not dag.predict(DAYS[390]).notes
    assert not dag.simulate(DAYS[390], embargo="6h").notes


def test_an_issue_that_is_asked_for_is_made_though_the_target_ends_before_it():
    dag = shop(rows("sales", SALES)[:-2], at="Mon").fit(end=DAYS[390])
    interval = {"start": DAYS[-1], "end": ON_TIME[-1], "embargo": "1h"}
    (decision,) = dag.stream(**interval, clock=ReplayClock())
    simulated = dag.simulate(**interval)
    assert_same_bits(simulated["f"], decision["f"])
    assert "the target is missing at the time of issue" in simulated.notes[0]
    assert dag.predict()["f"].index[-1] == DAYS[-8]


def test_an_issue_waits_for_a_bar_of_its_target_that_is_still_being_summed():
    hours = pd.date_range(DAYS[0], DAYS[-1] - pd.Timedelta("3h"), freq="1h")
    dag = Dag()
    dag.add("hourly", Table(pd.DataFrame({"sales": RANDOM.random(len(hours))}, hours), freq="1h"))
    dag.add("sales", nodes.Resample("1D", "sum"), "hourly")
    dag.add("f", nodes.Forecaster(1, at="Mon", estimator=Ridge(), lags=14), "sales")
    assert dag.fit().predict(DAYS[-9], ON_TIME[-1])["f"].index.tolist() == [DAYS[-8]]


def test_a_warm_up_before_the_data_is_no_missing_forecast():
    dag = shop()
    dag.add("earlier", nodes.Lag(30), "f")
    assert not any("no forecast" in note for note in dag.fit().predict().notes)


@pytest.mark.parametrize("model", [nodes.Model(Ridge(), 1), nodes.Forecaster(1)])
def test_a_target_that_has_only_issue_times_is_refused(model):
    with pytest.raises(DataFlowError, match="could count issues or bars"):
        weekly_forecast_into(model).fit()


def weekly_forecast_into(model):
    dag = shop(at="Mon")
    dag.add("second", model, "f")
    return dag
