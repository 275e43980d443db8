"""What is no failure, but must not pass without a word."""

import shutil

import pandas as pd
import pytest

from dataflow_core import production
from tests.site import DAY, MODEL, causes


def test_an_entity_without_a_forecast_is_named_by_predict_and_by_the_report(site):
    site.write_code(rest=MODEL.replace('target="x"', 'target="x", pooled=False'))
    site.write_data(site.rows[(site.rows["entity"] != "c") | (site.rows["time"] >= "2024-01-07")])
    site.fit()
    said = site.command("predict", "--start", DAY[0], "--end", DAY[1], "--replay").out
    note = "Of 72 values published for 'model', 24 are empty, including all those of c;"
    assert note in said
    done = site.reconcile()
    assert (done.verdict, note in done.content["notes"][0]) == ("match", True)


def test_a_source_that_lags_is_named_and_a_day_of_blanks_is_not_blamed_on_predict(site):
    site.fit()
    assert site.predict().notes == site.reconcile().content["notes"] == []
    after_the_data = "2024-01-12", "2024-01-13"
    assert "'data' had no row for 2024-01-12 23:00" in site.predict(*after_the_data).notes[1]
    (finding,) = site.reconcile(*after_the_data).findings
    assert "that the source has rows" in finding["advice"]


@pytest.mark.parametrize("is_moved", [False, True])
def test_two_systems_with_one_name_do_not_share_a_champion_unawares(site, tmp_path, is_moved):
    site.fit()
    other = (shutil.move if is_moved else shutil.copytree)(site.folder, tmp_path / "other")
    fitted = production.fit(other, end="2024-01-07")
    saved = production.save_state(other, fitted.run_id)
    notes = production.predict(other, *DAY, replay=True).notes
    if is_moved:
        assert (saved.promoted, notes) == (True, [])
    else:
        assert (saved.promoted, saved.refusal.gate) == (False, "name")
        assert f"fitted from {site.path}" in notes[0]
        assert production.save_state(other, fitted.run_id, force=True).promoted


def test_no_bar_is_due_before_the_first_live_one(site):
    shift = pd.Timestamp.now("UTC").floor("1h") - site.rows["time"].max()
    times = site.rows["time"] + shift
    site.write_data(site.rows.assign(time=times, known_at=times))
    site.write_config(embargo="0s")
    site.fit(end=None)
    assert "live" in site.predict(None, None, replay=False).bars
    first = site.published()["time"].min()
    done = site.reconcile(first - pd.Timedelta("1D"), first + pd.Timedelta("1h"))
    assert (causes(done), done.content["bars"]["due"]) == ([], 1)
    assert "went live with the bar" in done.content["notes"][0]
