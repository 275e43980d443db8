"""A small system in a folder, and the jobs run on it."""

import contextlib
import io
import json
import textwrap
import uuid
from types import SimpleNamespace

import pandas as pd
import sqlalchemy as sa
import yaml

from dataflow_core import cli, production
from dataflow_core.production.ledger.database import Database
from tests.forking import Forked
from tests.frames import long, panel

DAY = "2024-01-08", "2024-01-09"

PIPELINE = """\
import os

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, node, nodes, sources
from dataflow_core.production import Observations

SCALE = 2


@node(window=3, per_entity=True)
def own(x):
{own}


def build(config):
    dag = Dag()
    dag.add("data", {source})
    dag.add("smooth", nodes.RollingMean(config["smooth"]["window"], 1), "data")
    dag.add("own", own(), "smooth")
{rest}
    return dag
"""
TABLE = 'sources.Table("data.csv", "time", "entity", known_at="known_at", freq="1h")'
MODEL = 'dag.add("model", nodes.Model(Ridge(), 2, target="x"), "own", "data")'


def rows(days=10, entities="abc"):
    table = long(panel(24 * days, entities))
    return table.assign(known_at=table["time"] + pd.Timedelta("5min"))


def at(table, time, entity):
    return (table["time"] == pd.Timestamp(time, tz="UTC")) & (table["entity"] == entity)


class Site:
    """A system with ten days of hourly rows, which tests edit and run. See the fixture `site`.

    `fit`, `predict` and `reconcile` run the jobs, by default for the one day `DAY`.
    """

    def __init__(self, folder, monkeypatch):
        folder.mkdir()
        self.folder, self._monkeypatch = folder, monkeypatch
        self.path = folder / "system.yaml"
        self.name = f"system-{uuid.uuid4().hex[:8]}"
        self.rows = rows()
        self.write_data()
        self.write_code()
        self.write_config()

    def set(self, **settings):
        for name, value in settings.items():
            self._monkeypatch.setenv(f"DATAFLOW_{name}", str(value))

    def write_data(self, table=None):
        draft = self.folder / "draft.csv"
        (self.rows if table is None else table).to_csv(draft, index=False)
        draft.replace(self.folder / "data.csv")

    def write_code(self, own="return x * SCALE - x.shift(2)", rest=MODEL, source=TABLE):
        own, rest = (textwrap.indent(textwrap.dedent(text), "    ") for text in (own, rest))
        (self.folder / "pipeline.py").write_text(PIPELINE.format(own=own, rest=rest, source=source))

    def write_config(self, window=4, description="", **keys):
        content = {
            "name": self.name,
            "description": description,
            "builder": "pipeline.py:build",
            "dag": {"smooth": {"window": window}},
            "production": {"embargo": "10min", **keys},
        }
        self.path.write_text(yaml.safe_dump(content))

    def fit(self, end="2024-01-07", force=False, **options):
        fitted = production.fit(self.path, end=end, **options)
        return production.save_state(self.path, fitted.run_id, force=force)

    def predict(self, start=DAY[0], end=DAY[1], replay=True, **options):
        return production.predict(self.path, start, end, replay=replay, **options)

    def reconcile(self, start=DAY[0], end=DAY[1], **options):
        return production.reconcile(self.path, start, end, **options)

    def published(self, **options):
        return production.published(self.path, **options)

    def query(self, text):
        with Database.open(production.Settings.from_environment()).connect() as connection:
            return connection.execute(sa.text(text)).all()

    def command(self, name, *arguments):
        return command(name, self.path, *arguments)

    def start(self, name, *arguments, **options):
        return Forked(name, self.path, *arguments, **options)


def command(*arguments):
    """Run `dataflow` in this process."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            cli.main(list(map(str, arguments)))
        except SystemExit as ended:
            code = ended.code
    content = json.loads(out.getvalue()) if "--json" in arguments and out.getvalue() else None
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue(), json=content)


def causes(reconciliation):
    return sorted((finding["cause"], finding["node"]) for finding in reconciliation.findings)
