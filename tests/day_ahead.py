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

    def simulate(self, trained_until, start, end, output="forecast"):
        """Return what research gives for the same fit, with a row for each value."""
        dag = load_system(self.site.path)
        dag.fit(end=trained_until)
        return dag.simulate(start, end, embargo=EMBARGO, outputs=[output])[output].unstack()
