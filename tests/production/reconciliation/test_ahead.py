"""Inputs known ahead through the real jobs: what is published, captured and named."""

import mlflow
import pandas as pd
import pytest

from dataflow_core import Dag, DataFlowError, load_system, production, research
from dataflow_core.sources import Table
from tests.site import causes
from tests.vintages import cells_as_known, cells_of, vintages

pytestmark = pytest.mark.slow
AHEAD = 4
HOURS = pd.date_range("2024-01-06", "2024-01-10", freq="1h", tz="UTC")
DAY = HOURS[48:72]
EMBARGO = pd.Timedelta("10min")
WEATHER = 'sources.Table("weather.csv", "valid", "zone", known_at="issued", freq="1h", ahead=4)'
PLAN = 'sources.Table("weather.csv", "valid", "zone", freq="1h", ahead=4)'
NOON = pd.Timestamp("2024-01-08 12:00", tz="UTC")


def set_up(site, table, source=WEATHER, rest='dag.add("out", nodes.Join(), "own", "weather")'):
    write(site, table)
    site.write_code(rest=f'dag.add("weather", {source})\n{rest}')
    assert site.fit().promoted


def write(site, table):
    table.to_csv(site.folder / "weather.csv", index=False)


def forecasts():
    return vintages(HOURS[6:-6], zones="abc")[["valid", "zone", "issued", "temp"]]


def plan():
    index = pd.MultiIndex.from_product([HOURS, list("abc")], names=["valid", "zone"])
    return pd.DataFrame({"temp": map(float, range(len(index)))}, index).reset_index()


def published(site):
    table = site.published().query("field != 'x'")
    return cells_of(table.pivot(index="time", columns=["field", "entity"], values="value"))


def listed_rows(result):
    return [
        (finding["cause"], row["time"][:16], row["entity"], *value.values())
        for finding in result.findings
        for row in finding["rows"]
        for value in row["values"]
    ]


def test_later_issues_match_and_an_issue_that_came_late_or_was_edited_is_named(site):
    table = forecasts()
    table = table[(table["valid"] != NOON) | (table["zone"] != "b")]
    set_up(site, table)
    for hour in DAY[::8]:
        write(site, table[table["issued"] <= hour + pd.Timedelta("7h") + EMBARGO])
        notes = site.predict(hour, hour + pd.Timedelta("8h")).notes
        assert not any("had no row" in note for note in notes)
    assert published(site) == cells_as_known(table, HOURS, DAY, AHEAD, EMBARGO)
    write(site, table)
    result = site.reconcile()
    assert (result.verdict, result.findings) == ("match", [])
    assert result.content["lateness"][1]["late"] == 0
    ((captured,),) = site.query("select sum(rows) from dataflow_captures where source = 'weather'")
    assert captured < 2 * table["valid"].between(DAY[0], HOURS[72 + AHEAD]).sum()

    issued = NOON - pd.Timedelta("150min")
    late = pd.DataFrame({"valid": [NOON], "zone": "b", "issued": issued, "temp": 5.0})
    # This row lies after the day, whose last bars read it.
    is_edited = (table["valid"] == HOURS[73]) & (table["zone"] == "a")
    edited = table[is_edited & (table["issued"] <= DAY[-1])].dropna()["issued"].idxmax()
    old = table.loc[edited, "temp"]
    table.loc[edited, "temp"] = 77.0
    write(site, pd.concat([table, late]))
    result = site.reconcile()
    assert result.verdict == "explained"
    assert causes(result) == [("late_data", "weather"), ("revised_data", "weather")]
    assert sorted(listed_rows(result)) == [
        ("late_data", "2024-01-08 12:00", "b", "temp", None, 5),
        ("revised_data", "2024-01-09 01:00", "a", "temp", old, 77),
    ]
    (row,) = next(finding["rows"] for finding in result.findings if finding["cause"] == "late_data")
    assert (row["needed_at"][:16], row["known_at"][:16]) == ("2024-01-08 10:10", "2024-01-08 09:30")


@pytest.mark.parametrize("node", ["nodes.Lag(1)", 'nodes.CumSum(origin="2024-01-07")'])
def test_an_edited_plan_is_a_revision_at_its_own_time(site, node):
    table = plan()
    rest = f"""
        dag.add("next", nodes.Select("temp+3"), "weather")
        dag.add("below", {node}, "next")
        dag.add("out", nodes.Join(), "own", "below")
    """
    set_up(site, table, PLAN, "\n".join(line.strip() for line in rest.splitlines()))
    site.predict(DAY[0], DAY[12])
    site.predict(DAY[12])
    assert site.reconcile().verdict == "match"
    is_edited = (table["valid"] == HOURS[73]) & (table["zone"] == "c")
    old = table.loc[is_edited, "temp"].item()
    table.loc[is_edited, "temp"] = -1.0
    write(site, table)
    result = site.reconcile()
    assert causes(result) == [("revised_data", "weather")]
    assert listed_rows(result) == [("revised_data", "2024-01-09 01:00", "c", "temp", old, -1)]


def test_every_use_of_a_system_has_its_embargo(site, mlflow_file):
    table = forecasts()
    set_up(site, table)
    site.write_config(embargo="45min")
    expected = cells_as_known(table, HOURS, DAY, AHEAD, pd.Timedelta("45min"))
    assert expected != cells_as_known(table, HOURS, DAY, AHEAD, EMBARGO)
    site.predict()
    assert published(site) == expected
    assert site.reconcile().verdict == "match"
    batch = load_system(site.path).predict(DAY[0], HOURS[72], outputs="weather")
    assert cells_of(batch["weather"]) == expected
    tested = research.backtest(site.path, research.TrainTest("2024-01-08")).predictions["out"]
    assert cells_of(tested.loc[DAY].drop(columns="x", level=0)) == expected
    # A served model has the embargo with which it was fitted.
    mlflow.set_tracking_uri(mlflow_file)
    model = mlflow.pyfunc.load_model(f"models:/{site.name}@champion")
    served = model.predict({"data": site.rows, "weather": table}).drop(columns="x")
    frame = served.set_index(["time", "entity"]).unstack().loc[DAY]
    assert cells_of(frame) == cells_as_known(table, HOURS, DAY, AHEAD, EMBARGO)


def test_a_plan_that_reaches_on_does_not_hide_that_the_data_has_ended(site):
    now = pd.Timestamp.now("UTC").floor("h")
    coming = pd.DataFrame({"valid": [now + pd.Timedelta("2h")], "zone": "a", "temp": 1.0})
    set_up(site, pd.concat([plan(), coming]), PLAN)
    with pytest.raises(DataFlowError, match="ends at 2024-01-10 23:00"):
        production.predict(site.path)
    assert production.predict(site.path, replay=True).last.startswith("2024-01-10 23:00")
    assert site.reconcile(None, None).verdict == "match"


def test_an_ingested_dataset(site):
    table = forecasts()
    columns = {"time": "valid", "entity": "zone", "known_at": "issued", "freq": "1h"}
    with pytest.raises(DataFlowError, match=r"Observations\('weather', ahead=4\)"):
        production.ingest("weather", Table(table, **columns, ahead=AHEAD))
    production.ingest("weather", Table(table, **columns))
    dag = Dag()
    dag.add("weather", production.Observations("weather", ahead=AHEAD))
    frame = dag.predict(DAY[0], HOURS[72], tile=10)["weather"]
    assert cells_of(frame) == cells_as_known(table, HOURS, DAY, AHEAD)


def test_a_booking_that_was_entered_late_is_named(site):
    table = forecasts().dropna()
    how = '"valid", "zone", freq="1h", how={"temp": "sum"}, known_at="issued", ahead=4'
    is_late = (table["valid"] == HOURS[73]) & (table["zone"] == "a") & (table["issued"] < DAY[-1])
    extra = table[is_late][:1].assign(temp=5.0)
    set_up(site, table, f'sources.Events("weather.csv", {how})')
    site.predict(DAY[20])
    assert site.reconcile(DAY[20]).verdict == "match"
    write(site, pd.concat([table, extra]))
    (row,) = listed_rows(site.reconcile(DAY[20]))
    assert row[:4] == ("late_data", "2024-01-09 01:00", "a", "temp")
    assert row[5] == pytest.approx(row[4] + 5)


def test_a_sweep_is_run_again_only_if_an_issue_that_it_read_has_changed(site):
    table = forecasts()
    write(site, table)
    model = 'dag.add("model", nodes.Model(Ridge(), 1, target="x"), "next", "data")'
    select = 'dag.add("next", nodes.Select("temp+1"), "weather")'
    site.write_code(rest=f'dag.add("weather", {WEATHER})\n{select}\n{model}')

    def is_resumed():
        options = "--end", "2024-01-09", "--out", site.folder / "out", "--json"
        done = site.command("sweep", "--grid", "dag.smooth.window=[2, 3]", *options)
        return done.json["leaderboard"][0]["resumed"]

    assert (is_resumed(), is_resumed()) == (False, True)
    # The last version of each bar stays, so only what was known earlier differs.
    is_superseded = table.sort_values("issued").duplicated(["valid", "zone"], keep="last")
    write(site, table.assign(temp=table["temp"].mask(is_superseded, 9.0)))
    assert not is_resumed()
