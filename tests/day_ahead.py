"""A day-ahead system for a `Site`: hourly load in Berlin, and weather that is issued each day."""

import numpy as np
import pandas as pd
import yaml

from dataflow_core import load_system

TZ = "Europe/Berlin"
# 30 March 2025 has 23 hours there, and 26 October has 25.
SPRING, AUTUMN = "2025-03-30", "2025-10-26"
EMBARGO = "15min"
PIPELINE = """\
from sklearn.linear_model import Ridge

from dataflow_core import Dag, node, nodes, sources


@node(per_entity=True)
def filled(x):
    return x.fillna(0.0).round(3)


def build(config):
    dag = Dag()
    where = {{"entity": "zone", "freq": "1h", "tz": "Europe/Berlin"}}
    dag.add("load", sources.Table("load.csv", "time", **where))
    dag.add("weather", sources.Table("weather.csv", "time", known_at="issued", ahead=48, **where))
    forecaster = nodes.Forecaster(
        "next day", at={at!r}, estimator=Ridge(), quantiles=[0.1, 0.9], lags=48, holidays="DE"
    )
    dag.add("forecast", forecaster, "load", ahead="weather")
{rest}
    return dag
"""


def local(time, days=0):
    """Return a time in Berlin, so many calendar days later."""
    return (pd.Timestamp(time) + pd.Timedelta(days=days)).tz_localize(TZ)


class DayAhead:
    """Makes a `Site` a day-ahead system, with data from 40 days before `day` to 5 days after.

    Weather is issued at 06:00 for the next 60 hours. `rest` are further lines of the builder.
    """

    def __init__(self, site, day, *rest, at="10:00", zones=("=north", "south"), **keys):
        self.site, self.day = site, day
        random = np.random.default_rng(0)
        hours = pd.date_range(local(day, -40), local(day, 8), freq="1h")
        loads, issues = [], []
        for zone in zones:
            temp = pd.Series(10 + random.normal(size=len(hours)).cumsum() / 3, hours)
            load = 100 + 20 * np.sin(hours.hour / 3.8) - 2 * temp + random.normal(size=len(hours))
            loads.append(pd.DataFrame({"time": hours, "zone": zone, "load": load}))
            for issued in hours[hours.hour == 6]:
                ahead = temp[issued:][1:61]
                guess = ahead + random.normal(size=len(ahead)) / 2
                rows = {"time": ahead.index, "zone": zone, "issued": issued, "temp": guess}
                issues.append(pd.DataFrame(rows))
        self.load = pd.concat(loads, ignore_index=True).query("time < @local(@day, 5)")
        self.weather = pd.concat(issues, ignore_index=True).query("issued < @local(@day, 5)")
        self.write_data()
        lines = "".join(f"    {line}\n" for line in rest)
        (site.folder / "pipeline.py").write_text(PIPELINE.format(at=at, rest=lines))
        keys = {"embargo": EMBARGO, "schedules": {"predict": "15 10 * * *", "tz": TZ}, **keys}
        content = {"name": site.name, "builder": "pipeline.py:build", "production": keys}
        site.path.write_text(yaml.safe_dump(content))

    def write_data(self):
        self.load.to_csv(self.site.folder / "load.csv", index=False)
        self.weather.to_csv(self.site.folder / "weather.csv", index=False)

    def at(self, days, time="00:00"):
        """Return a local time, so many days after `day`."""
        return local(f"{self.day} {time}", days)


def assert_published(system, start, end, output="forecast"):
    """Assert that the ledger has just tomorrow's hours of each day, with the bits of `simulate`.

    The system was fitted on the bars before `start`.
    """
    stored = system.site.published()
    assert stored["value"].notna().all()
    days = pd.date_range(start, end, inclusive="left")
    assert len(days) == stored["time"].nunique()
    for day, (issued, rows) in zip(days, stored.groupby("time"), strict=True):
        assert issued == local(f"{day.date()} 10:00")
        hours = pd.date_range(local(day.date(), 1), local(day.date(), 2), freq="1h")[1:]
        steps = (hours - issued) // pd.Timedelta("1h")
        expected = [
            (f"load+{step}{quantile}", hour, zone)
            for step, hour in zip(steps, hours, strict=True)
            for quantile in ("", "@0.1", "@0.9")
            for zone in system.load["zone"].unique()
        ]
        assert sorted(rows[["field", "target_time", "entity"]].itertuples(False)) == sorted(
            expected
        )
    dag = load_system(system.site.path)
    dag.fit(end=start)
    simulated = dag.simulate(start, end, embargo=EMBARGO)[output].unstack()
    keys = pd.MultiIndex.from_frame(stored[["field", "entity", "time"]])
    assert stored["value"].tolist() == simulated.reindex(keys).tolist()
