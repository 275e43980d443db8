"""Predict and reconcile tell the user what is odd, also where it is no failure."""

import shutil

import pandas as pd
import pytest

from dataflow_core import DataFlowError, production
from tests.site import DAY, MODEL, causes


def test_an_entity_without_a_forecast_is_named_by_predict_and_by_the_report(site):
    site.write_code(rest=MODEL.replace('target="x"', 'target="x", pooled=False'))
    site.write_data(site.rows[(site.rows["entity"] != "c") | (site.rows["time"] >= "2024-01-07")])
    site.fit()
    output = site.command("predict", "--start", DAY[0], "--end", DAY[1], "--replay").out
    note = "Of 72 values published for 'model', 24 are empty, including all those of c;"
    assert note in output
    result = site.reconcile()
    assert (result.verdict, note in result.content["notes"][0]) == ("match", True)


def test_a_source_that_lags_is_named_and_a_day_of_blanks_is_not_blamed_on_predict(site):
    site.fit()
    assert site.predict().notes == site.reconcile().content["notes"] == []
    after_the_data = "2024-01-12", "2024-01-13"
    note = site.predict(*after_the_data).notes[1]
    assert "'data' had no row for 2024-01-12 23:00" in note
    assert f"ended at {site.rows['time'].max():%Y-%m-%d %H:%M}" in note
    (finding,) = site.reconcile(*after_the_data).findings
    assert "that the source has rows" in finding["advice"]


@pytest.mark.parametrize("is_moved", [False, True])
def test_two_systems_with_one_name_do_not_share_a_champion_unawares(site, tmp_path, is_moved):
    site.fit()
    other = (shutil.move if is_moved else shutil.copytree)(site.folder, tmp_path / "other")
    fitted = production.fit(other, end="2024-01-07")
    saved = production.save_state(other, fitted.run_id)
    assert saved.promoted == is_moved
    if not is_moved:
        assert saved.refusal.gate == "name"
        with pytest.raises(DataFlowError, match=f"fitted from {site.path}"):
            production.predict(other, *DAY, replay=True)
        assert production.save_state(other, fitted.run_id, force=True).promoted
    assert production.predict(other, *DAY, replay=True).bars == {"replay": 24}


def test_no_bar_is_due_before_the_first_live_one(site):
    shift = pd.Timestamp.now("UTC").floor("1h") - site.rows["time"].max()
    times = site.rows["time"] + shift
    site.write_data(site.rows.assign(time=times, known_at=times))
    site.write_config(embargo="0s")
    site.fit(end=None)
    assert "live" in site.predict(None, None, replay=False).bars
    first = site.published()["time"].min()
    result = site.reconcile(first - pd.Timedelta("1D"), first + pd.Timedelta("1h"))
    assert (causes(result), result.content["bars"]["due"]) == ([], 1)
    assert "went live with the bar" in result.content["notes"][0]


def test_a_change_is_called_harmless_only_if_no_change_has_an_effect(site):
    site.fit()
    site.predict()
    site.write_code(rest=f"config.get('unused')\n{MODEL}")
    assert "No difference in these bars" in site.reconcile().content["notes"][0]
    code = (path := site.folder / "pipeline.py").read_text().replace('own(), "', 'other(), "')
    path.write_text(f"{code}\n\n@node\ndef other(x):\n    return x\n")
    (note,) = site.reconcile().content["notes"]
    assert note.endswith("also differs from version 1 in 'pipeline.py:other'.")


def test_a_sink_that_no_published_output_feeds_is_named(site):
    sink = (
        'dag.add("side", nodes.Log(), "data")\ndag.add("out", sources.ParquetSink("out"), "side")'
    )
    site.write_code(rest=sink)
    site.write_config(outputs=["own"])
    site.fit()
    (note,) = site.predict(replay=False).notes
    assert note.startswith("The sink 'out' got nothing")
    assert not (site.folder / "out").exists()
    site.write_config(outputs=["own", "side"])
    site.fit()
    assert site.predict("2024-01-09", "2024-01-10", replay=False).notes == []
    assert len(pd.read_parquet(site.folder / "out")) == 24 * 3
