"""The jobs score what is published: in the holdout gate, the ledger, the fit and the report."""

import pandas as pd
import pytest

from dataflow_core import production
from tests.day_ahead import SPRING, DayAhead
from tests.site import MODEL, command

LATER = '\ndag.add("later", {}, "model")'
WORSE = MODEL.replace("Ridge()", "Ridge(1e9)")
HIDE = "node(lambda x: x.where(x > x.quantile(0.3, axis=1).to_numpy()[:, None]))()"


def test_the_holdout_gate_scores_what_is_published(site):
    site.write_config(holdout="2D")
    site.write_code(rest=WORSE + LATER.format("nodes.Clip(0)"))
    assert site.fit(end=None).promoted
    site.write_code(rest=MODEL + LATER.format("nodes.Clip(upper=50)"))
    assert "times that of version 1" in site.fit(end=None).refusal.reason
    site.write_code(rest=MODEL + LATER.format(HIDE))
    assert "33.3% more of the values of model.x empty" in site.fit(end=None).refusal.reason
    site.write_code(rest=MODEL + LATER.format("nodes.Clip(0)"))
    assert site.fit(end=None).promoted


def test_the_fit_and_the_report_say_that_a_forecast_comes_too_late(site):
    site.write_config(embargo="3h")
    fitted = production.fit(site.path, end="2024-01-07")
    production.save_state(site.path, fitted.run_id)
    site.predict()
    for notes in fitted.notes, site.reconcile().content["notes"]:
        assert "embargo of 3h, step 2 is decided 55min after its target" in notes[0]


def test_the_report_scores_yesterdays_forecast_for_today_in_one_row(site):
    system = DayAhead(site, SPRING, 'dag.add("kept", nodes.Clip(upper=90), "forecast")')
    system.load = system.load[system.load["time"] < system.at(1)]
    system.write_data()
    site.fit(end=system.at(-2))
    site.predict(system.at(-1), system.at(1))
    content = site.reconcile(system.at(0), system.at(1)).content
    table = production.forecasts(site.path).dropna(subset="actual")
    assert (len(table), table["forecast"].max()) == (2 * 22, 90)
    (row,) = content["accuracy"]
    assert row["mae"] == pytest.approx((table["forecast"] - table["actual"]).abs().mean())
    assert row["coverage"] == table["actual"].between(table["q0.1"], table["q0.9"]).mean()
    assert (row["cells"], len(content["forecast_errors"])) == (44, 22)


def test_a_stored_backtest_holds_its_forecasts_and_its_summary_fits_on_a_screen(site):
    DayAhead(site, SPRING)
    folder = site.folder / "result"
    printed = site.command("backtest", "--out", folder).out
    assert "80% band" in printed
    assert len(printed.splitlines()) < 30
    stored, text = (
        pd.read_parquet(folder / "forecasts.parquet"),
        pd.read_csv(folder / "forecasts.csv"),
    )
    assert (set(stored["entity"]), set(text["entity"])) == (
        {"=north", "south"},
        {"'=north", "south"},
    )
    assert text["forecast"].tolist() == pytest.approx(stored["forecast"].tolist(), rel=1e-15)
    assert (pd.to_datetime(text["target_time"], utc=True) == stored["target_time"]).all()
    assert command("backtest", folder, "--forecasts", site.folder / "again.parquet").code == 0
    assert pd.read_parquet(site.folder / "again.parquet").equals(stored)
    assert "The calibration of the quantiles" in (folder / "report.html").read_text()
