"""What release 0.1 stored for six-hour bars in a Berlin July opens, and goes on with its edges."""

import pickle
import shutil
import sqlite3
from pathlib import Path

import pandas as pd
import pytest

from dataflow_core import DataFlowError, Recording, production
from dataflow_core.errors import DataFlowWarning
from dataflow_core.production.job import Job
from dataflow_core.sources import Feed, Table
from dataflow_core.testing import assert_replays
from tests.formats.write_edges import BERLIN, DAY, HOURS, PUSHED, graph, push, six_hourly
from tests.frames import through
from tests.site import command

SAMPLES = Path(__file__).parent / "edges"
OLD = SAMPLES / "v0.1"
KEPT = "was written with 6h bars from 5h past UTC midnight, so those are kept"


def test_a_pickle_keeps_its_edges():
    result = pickle.loads((OLD / "dag.pickle").read_bytes()).predict(outputs=["total", "join"])
    assert set(result["total"].index.hour) == {1, 7, 13, 19}
    assert result["join"]["last_x"].iloc[7] == HOURS[2:8].sum()


def test_a_capture_replays_as_it_was_recorded():
    assert list(Recording(OLD / "capture")["total"]["time"].dt.hour) == [1, 7, 13]
    with pytest.warns(DataFlowWarning, match=KEPT):
        assert_replays(graph(Feed("1h", "x", tz=BERLIN)), OLD / "capture")


@pytest.mark.parametrize(("release", "hours"), [("v0.1", (19, 25)), ("v0.2", (18, 24))])
def test_a_stream_goes_on_from_its_checkpoint_and_counts_each_hour_once(release, hours, tmp_path):
    checkpoint, done = shutil.copy(SAMPLES / release / "checkpoint.zip", tmp_path), PUSHED
    for hour in hours:
        dag = graph(Feed("1h", "x", tz=BERLIN))
        if release == "v0.1":
            with pytest.warns(DataFlowWarning, match=KEPT):
                stream = dag.stream(checkpoint=checkpoint)
        else:
            stream = dag.stream(checkpoint=checkpoint)
        with stream:
            push(stream, HOURS[done : (done := hour + 1)])
            decision = stream.step()
        assert (decision.time, decision.array("total")) == (HOURS.index[hour], HOURS[:done].sum())


@pytest.fixture
def system(site, tmp_path):
    sample, home = shutil.copytree(OLD, tmp_path / "sample"), tmp_path / "home"
    shutil.copytree(sample / "artifacts", home / "artifacts")
    # The tests share one MLflow store, so the system needs a name of its own.
    config = sample / "system/system.yaml"
    config.write_text(config.read_text().replace("sample", site.name))
    registry = Job.open("restore", config).registry
    with registry.run("fit") as run_id, registry.client() as client:
        client.log_artifacts(run_id, str(sample / "model"), "model")
    registry.promote(registry.register(run_id))
    dump = (sample / "ledger.sql").read_text().replace((sample / "run").read_text(), run_id)
    with sqlite3.connect(home / "ledger.db") as ledger:
        ledger.executescript(dump.replace("'sample'", f"'{site.name}'"))
    assert command("db", "upgrade").code == 0
    return config


def test_a_version_keeps_its_edges_and_the_next_one_says_what_changes(system):
    assert production.reconcile(system, *DAY).verdict == "match"
    assert command("replay", system, "--bar", "2024-07-03 07:00", "--json").json["reproduced"]
    (note,) = production.predict(system, end="2024-07-04 08:00", replay=True).notes
    assert note.startswith("Version 1 keeps the 6h bars from 5h past UTC midnight")

    assert production.save_state(system, production.fit(system, end=DAY[0]).run_id).promoted
    (note,) = production.predict(system, DAY[0], "2024-07-05", replay=True).notes
    assert "from 2024-07-04 06:00+02:00 to 2024-07-04 07:00+02:00 is in both" in note

    totals = production.published(system).query("output == 'total'").set_index("time")["value"]
    assert list(totals.index.hour) == [1, 7, 13, 19, 1, 7, 12, 18]
    assert list(totals) == list(HOURS.cumsum()[totals.index])
    for day in (DAY, (DAY[1], "2024-07-05")):
        result = production.reconcile(system, *day)
        assert (result.verdict, result.content["bars"]["due"]) == ("match", 4)


def test_a_dataset_keeps_its_edges_and_refuses_others(system):
    assert production.ingest("seen", six_hourly("2024-12-01", 3)).new == 3
    hours = through(production.Observations("seen")).dropna().index.hour
    assert list(hours) == [1, 7, 0, 6, 12]
    local = pd.DataFrame({"time": ["2025-07-01 06:00"], "x": 1.0})
    with pytest.raises(DataFlowError, match="has 6h bars from 5h .* on the clock of Europe/Berlin"):
        production.ingest("seen", Table(local, "time", freq="6h", tz=BERLIN))
