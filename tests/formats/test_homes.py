"""A home that a release left in the middle of its work goes on in this version."""

import shutil
import sqlite3
from pathlib import Path

import pytest

from dataflow_core import DataFlowError, load_system, production
from dataflow_core.production.job import Job
from tests.formats.write_home import HOURS
from tests.site import command

pytestmark = pytest.mark.slow
LATER = "2024-01-03 09:00"


@pytest.fixture(params=sorted(Path(__file__).parent.glob("homes/*")), ids=lambda path: path.name)
def system(request, tmp_path, monkeypatch):
    sample, home = shutil.copytree(request.param, tmp_path / "sample"), tmp_path / "home"
    monkeypatch.setenv("DATAFLOW_HOME", str(home))
    shutil.copytree(sample / "artifacts", home / "artifacts")
    registry = Job.open("restore", sample / "system").registry
    with registry.run("fit") as run_id, registry.client() as client:
        client.log_artifacts(run_id, str(sample / "model"), "model")
    registry.promote(registry.register(run_id))
    # MLflow's own database is not ours to keep, and it gave the model's run a new id.
    dump = (sample / "ledger.sql").read_text().replace((sample / "run").read_text(), run_id)
    with sqlite3.connect(home / "ledger.db") as ledger:
        ledger.executescript(dump)
    assert command("db", "upgrade").code == 0
    return sample / "system"


def test_the_carry_goes_on_and_the_pending_mail_is_sent_once(system, smtp, monkeypatch):
    published = (system.parent / "published.csv").read_text()
    assert production.published(system).to_csv(index=False) == published

    checkpoints = system.parents[1] / "home/artifacts/checkpoints"
    hidden = checkpoints.rename(checkpoints.with_name("hidden"))
    with pytest.raises(DataFlowError, match="checkpoint .* is gone"):
        production.predict(system, end=LATER, replay=True)
    hidden.rename(checkpoints)
    assert production.predict(system, end=LATER, replay=True).bars.total() == 3
    totals = production.published(system).query("output == 'total'")["value"].to_numpy()
    research = load_system(system).simulate(HOURS[0], LATER, embargo="10min", outputs="total")
    assert totals.tobytes() == research["total"].to_numpy().tobytes()

    for name, value in smtp.settings.items():
        monkeypatch.setenv(f"DATAFLOW_{name}", str(value))
    for _ in range(2):
        assert production.reconcile(system, HOURS[2], LATER).verdict == "match"
    assert [mail.delivered_to for mail in smtp.mails] == [["team@example.com"]] * 2
    (pending,) = system.parent.glob("artifacts/reports/*/*/mail.eml")
    assert smtp.mails[0]["Message-ID"] in pending.read_text()


def test_each_result_of_a_sweep_runs_again_to_the_same_bits(system):
    for folder in ("sweep/000", "sweep/001"):
        assert command("backtest", system.parent / folder, "--json").json["same_bits"]
