"""The ledger keeps runs, bars, ingested rows and captures exactly, and each of them once."""

import datetime as dt
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from dataflow_core import DataFlowError, load_system
from dataflow_core.production import Observations, ScheduledRun, Settings, ingest
from dataflow_core.production.ledger import schema
from dataflow_core.production.ledger.database import VERSION_TABLE, Database
from dataflow_core.production.snapshots import captures
from dataflow_core.sources import Table
from dataflow_core.sources.readers.database import Address
from tests.frames import assert_same_bits, chain, only
from tests.site import DAY, at, causes, command


def scheduled_run(time, previous):
    """Return a scheduler's run between two times of day, such as "15:00", on 2024-01-08 in UTC."""

    def moment(clock_time):
        return dt.datetime.fromisoformat(f"2024-01-08T{clock_time}+00:00")

    return ScheduledRun(f"dag/{time}", moment(time), moment(previous))


def published_hours(site):
    return site.published().drop_duplicates("time")["time"].dt.hour.tolist()


def test_the_migrations_make_the_schema_and_a_newer_ledger_is_refused(ledger):
    assert command("db", "upgrade", "--json").json["before"] is None
    database = Database.open(Settings.from_environment())
    with database.transaction() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, schema.metadata) == []
        connection.execute(sa.text(f"UPDATE {VERSION_TABLE} SET version_num = '9999'"))
    for arguments in (["runs"], ["db", "upgrade"], ["predict", ledger.path]):
        result = command(*arguments)
        assert result.code == 2
        assert "newer than this DataFlow" in result.err


def test_values_of_every_type_come_back_bit_for_bit(ledger):
    floats = [np.nan, np.inf, -np.inf, -0.0, 5e-324, 0.1 + 0.2]
    texts = ["", None, 'a,"b"\n\'); DROP TABLE x; --', "\\N", "é€", "NULL"]
    frame = pd.DataFrame(
        {"f": floats, "i": [2**62 + 1, *range(5)], "b": [True, False] * 3, "t": texts},
        pd.date_range(DAY[0], periods=6, freq="1h", tz="UTC", name="time"),
    )
    frame.to_parquet(ledger.folder / "data.parquet")
    (ledger.folder / "pipeline.py").write_text(
        "from dataflow_core import Dag, sources\n"
        "def build(config):\n    dag = Dag()\n    config['smooth']['window']\n"
        "    dag.add('data', sources.Table('data.parquet', 'time', freq='1h'))\n    return dag\n"
    )
    ledger.fit(end=None)
    ledger.predict(end="2024-01-08 06:00")
    published = ledger.published().pivot(index="time", columns="field", values="value")
    assert published["f"].to_numpy(float).tobytes() == frame["f"].to_numpy().tobytes()
    assert (published["i"].tolist(), published["b"].tolist()) == (
        frame["i"].tolist(),
        frame["b"].tolist(),
    )
    assert published["t"].replace({np.nan: None}).tolist() == texts
    assert ledger.reconcile(end="2024-01-08 06:00").verdict == "match"


def test_a_run_records_who_ran_what(ledger):
    ledger.fit()
    ledger.predict(None, None, replay=False, scheduled=scheduled_run("15:10", "14:10"))
    run = ledger.command("runs", "--json").json[0]
    assert (run["job"], run["status"], run["model_version"]) == ("predict", "succeeded", 1)
    assert (run["airflow_run"], run["as_of"]) == ("dag/15:10", "2024-01-08 15:10+00:00")
    assert all(
        [run["config_fingerprint"], run["code_fingerprint"], run["operator"], run["seconds"]]
    )
    published = ledger.published()
    assert (published["target_time"] - published["time"] == pd.Timedelta("2h")).all()
    assert "predict" in ledger.command("runs").out


def test_a_bar_is_published_once_by_the_run_at_its_time_and_missed_bars_are_caught_up(ledger):
    ledger.write_config(embargo="0s")
    ledger.write_data(ledger.rows.assign(known_at=ledger.rows["time"]))
    ledger.fit()
    for time, previous in (("15:00", "14:00"), ("16:00", "15:00"), ("16:00", "15:00")):
        ledger.predict(None, None, scheduled=scheduled_run(time, previous))
    query = "SELECT airflow_run FROM dataflow_bars b JOIN dataflow_runs r ON r.id = run_id"
    assert sorted(run for (run,) in ledger.query(query)) == ["dag/15:00", "dag/16:00"]
    ledger.predict(None, None, scheduled=scheduled_run("20:00", "19:00"))
    assert published_hours(ledger) == [15, 16, 17, 18, 19, 20]


def test_a_row_that_comes_after_its_run_is_used_by_the_next_and_changes_nothing(ledger):
    ledger.write_code(source='sources.Table("data.csv", "time", "entity", "x", freq="1h")')
    ledger.fit()
    ledger.write_data(ledger.rows[~at(ledger.rows, "2024-01-08 10:00", "a")])
    ledger.predict("2024-01-08 10:00", "2024-01-08 11:00")
    before = ledger.published()
    ledger.write_data()
    ledger.predict("2024-01-08 10:00", "2024-01-08 12:00")
    pd.testing.assert_frame_equal(ledger.published(end="2024-01-08 11:00"), before)
    assert ledger.reconcile("2024-01-08 11:00", "2024-01-08 12:00").verdict == "match"
    assert causes(ledger.reconcile("2024-01-08 10:00", "2024-01-08 12:00")) == [
        ("late_data", "data")
    ]


def test_an_end_in_the_future_publishes_only_what_is_due_and_a_backfill_is_marked(ledger):
    now = pd.Timestamp.now("UTC")
    shift = now.floor("1h") + pd.Timedelta("5h") - ledger.rows["time"].max()
    ledger.write_data(
        ledger.rows.assign(time=lambda t: t["time"] + shift, known_at=lambda t: t["time"])
    )
    ledger.fit(end=now - pd.Timedelta("1D"))
    start = now - pd.Timedelta("6h")
    ledger.predict(start, now + pd.Timedelta("3D"), replay=False)
    bars = ledger.published().drop_duplicates("time")
    assert bars["time"].max() + pd.Timedelta("10min") <= pd.Timestamp.now("UTC")
    assert bars["mode"].tolist() == ["backfill"] * (len(bars) - 1) + ["live"]
    assert (bars["known_at"] >= now).all()
    assert ledger.published(as_of=now).empty
    assert ledger.command("predictions", "--as-of", now.isoformat(), "--json").json == []
    ledger.write_config(embargo="0s")
    ledger.predict(None, None, replay=False)
    assert ledger.published()["time"].max() >= now.floor("1h")


@pytest.mark.parametrize(("end", "bars"), [(None, 1), ("2024-01-08", 72)])
def test_on_recorded_data_the_commands_need_no_dates(site, end, bars):
    site.fit(end=end)
    assert "add --replay" in site.command("predict").err
    assert site.command("predict", "--replay", "--json").json["bars"] == {"replay": bars}
    result = site.command("reconcile", "--json").json
    assert (result["verdict"], result["bars"]["due"]) == ("match", min(bars, 24))
    assert "no bar was ever live" in result["notes"][0]


@pytest.mark.parametrize("has_ended", [True, False])
def test_a_rehearsal_never_stands_in_for_a_day_that_production_missed(site, has_ended):
    site.fit()
    site.predict(replay=not has_ended)
    if not has_ended:
        today = pd.Timestamp.now("UTC").normalize()
        fresh = site.rows[-3:].assign(time=today, known_at=today)
        site.write_data(pd.concat([site.rows, fresh]))
    assert causes(site.reconcile(None, None)) == [("missing_output", "model")]


def test_a_model_that_has_seen_a_bars_future_is_refused_and_its_predecessor_catches_up(site):
    site.fit()
    site.predict(end="2024-01-08 03:00")
    site.fit(end="2024-01-08 07:00")
    with pytest.raises(DataFlowError, match="has seen that bar's future"):
        site.predict()
    site.predict(None, "2024-01-08 09:00")
    assert site.published().drop_duplicates("time")["model_version"].tolist() == [1] * 6 + [2] * 3
    assert site.predict("2024-01-06", "2024-01-07", allow_in_sample=True).bars.total() == 24


def test_a_slow_transactions_row_is_seen_once_and_not_in_the_replay_of_an_earlier_read(
    site, postgres, monkeypatch
):
    url = postgres.new_database()
    monkeypatch.setenv("ROWS_URL", url)
    address, known = Address.parse(url), site.rows[site.rows["time"] < "2024-01-08 10:00Z"]
    a, b = (site.rows[at(site.rows, "2024-01-08 10:00", entity)] for entity in "ab")
    with address.transaction() as connection:
        known.to_sql("rows", connection, index=False)
    source = 'sources.Sql(os.environ["ROWS_URL"], "rows", "time", "entity", None, "known_at", "1h")'
    site.write_code("return x", 'dag.add("n", nodes.RollingSum(2, 1), "data")', source)
    site.write_config(outputs=["n"])
    site.fit()
    with address.transaction() as slow:
        a.to_sql("rows", slow, index=False, if_exists="append")
        with address.transaction() as quick:
            b.to_sql("rows", quick, index=False, if_exists="append")
        site.predict("2024-01-08 10:00", "2024-01-08 11:00")
    site.predict("2024-01-08 11:00", "2024-01-08 12:00")
    assert site.published()["value"].tolist()[3:5] == [a["x"].item(), b["x"].item()]
    replay = site.command("replay", "--bar", "2024-01-08 10:00", "--json").json
    assert replay["reproduced"]
    assert (replay["nodes"][0]["example"]["entity"], replay["nodes"][0]["differing"]) == ("a", 1)
    assert replay["nodes"][0]["example"]["production"] == "None"


def test_a_sink_gets_what_production_publishes_but_not_a_replay(site):
    site.write_code(rest='dag.add("out", sources.ParquetSink("out"), "smooth")')
    site.fit()
    site.predict(end="2024-01-08 05:00")
    assert not (site.folder / "out").exists()
    site.predict(replay=False)
    stored = only(chain(site.folder / "out", time="time", entity="entity").predict())
    expected = load_system(site.path).predict("2024-01-08 05:00", DAY[1], outputs="smooth")
    assert_same_bits(stored, only(expected))


def hourly_table(*lines, **options):
    """Return a Table of rows (time, entity, x), which may have a fourth value, `known`."""
    frame = pd.DataFrame(lines, columns=["time", "entity", "x", "known"][: len(lines[0])])
    return Table(frame, "time", "entity", freq="1h", **options)


def test_ingest_makes_a_changed_value_a_revision_and_reads_as_of_any_moment(ledger):
    def counts(*lines):
        result = ingest("meters", hourly_table(*lines))
        return result.new, result.revised, result.unchanged

    ten, eleven = "2024-01-01 10:00", "2024-01-01 11:00"
    assert counts((ten, "007", 1), (ten, "NA", 2)) == (2, 0, 0)
    between = pd.Timestamp.now("UTC")
    assert counts((ten, "007", 1.0), (ten, "NA", 2.5), (eleven, "z", np.inf)) == (1, 1, 1)
    assert counts((ten, "007", np.nan)) == (0, 1, 0)
    dag = chain(Observations("meters"))
    np.testing.assert_array_equal(only(dag.predict(as_of=between)), [[1, 2, np.nan]])
    np.testing.assert_array_equal(
        only(dag.predict()), [[np.nan, 2.5, np.nan], [np.nan, np.nan, np.inf]]
    )
    with pytest.raises(DataFlowError, match="Did you mean 'meters'"):
        chain(Observations("meter")).predict()
    with pytest.raises(DataFlowError, match="mixes text and numbers"):
        counts((eleven, "z", "broken"))


def test_ingest_keeps_stamps_and_other_fields_and_refuses_two_values_for_one_stamp(ledger):
    ten = "2024-01-01 10:00"
    vintages = (ten, "a", 1.0, "2024-01-01 10:01"), (ten, "a", 2.0, "2024-01-01 12:00")
    assert ingest("d", hourly_table(*vintages, known_at="known")).revised == 1
    assert ingest("d", hourly_table(*vintages, known_at="known")).unchanged == 2
    with pytest.raises(DataFlowError, match="Give the correction a later time"):
        ingest("d", hourly_table((ten, "a", 3.0, "2024-01-01 12:00"), known_at="known"))
    ingest("d", Table(pd.DataFrame({"t": [ten], "e": ["a"], "y": ["up"]}), "t", "e", freq="1h"))
    dag = chain(Observations("d"))
    assert only(dag.predict(as_of="2024-01-01 11:00"))["x", "a"].item() == 1
    assert only(dag.predict()).iloc[0].tolist() == [2, "up"]


def test_concurrent_ingests_store_each_row_once_and_a_system_runs_on_them(ledger):
    command("db", "upgrade")
    table = Table(ledger.rows, "time", "entity", known_at="known_at", freq="1h")
    threads = [threading.Thread(target=ingest, args=("rows", table)) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert ledger.query("SELECT count(*) FROM dataflow_observations") == [(len(ledger.rows),)]
    ledger.write_code(source='Observations("rows")')
    ledger.fit()
    ledger.predict()
    assert ledger.reconcile().verdict == "match"


def test_captures_hold_only_changes_and_old_chains_can_be_pruned(site, monkeypatch):
    monkeypatch.setattr(captures, "MAX_CHAIN_LENGTH", 3)
    site.fit()
    for hour in range(5):
        site.predict(f"2024-01-08 0{hour}:00", f"2024-01-08 0{hour + 1}:00")
    assert [n for (n,) in site.query("SELECT rows FROM dataflow_captures")] == [18, 3, 3, 18, 3]
    assert site.command("prune", "--older-than", "1D", "--json").json["files"] == 0
    assert site.command("prune", "--older-than", "1ms", "--dry-run", "--json").json["files"] == 3
    assert site.command("prune", "--older-than", "1ms", "--json").json["kept"] == 2
    assert "pruned" in site.command("replay", "--bar", "2024-01-08 01:00").err
    assert site.command("replay", "--bar", "2024-01-08 04:00").code == 0


def take_lock_in_a_thread(database):
    """Return an event that is set once another thread has the lock."""
    taken = threading.Event()

    def take():
        with database.lock("work"):
            taken.set()

    threading.Thread(target=take, daemon=True).start()
    return taken


def test_a_lock_keeps_other_threads_waiting(ledger):
    database = Database.open(Settings.from_environment())
    with database.lock("work"):
        taken = take_lock_in_a_thread(database)
        assert not taken.wait(0.3)
    assert taken.wait(30)


def test_a_killed_holder_gives_up_its_lock(site):
    database = Database.open(Settings.from_environment())
    script = (
        "from dataflow_core.production import Settings\n"
        "from dataflow_core.production.ledger.database import Database\n"
        "with Database(Settings.from_environment()).lock('work'):\n"
        "    input('held\\n')"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as holder:
        assert holder.stdout.readline() == "held\n"
        taken = take_lock_in_a_thread(database)
        assert not taken.wait(0.3)
        holder.kill()
        assert taken.wait(30)
