"""`dataflow up` with real servers on loopback, and `dataflow doctor`."""

import os
import signal
import subprocess
import sys

import pandas as pd
import psutil
import pytest

from tests.frames import long, panel
from tests.servers import free_port
from tests.site import command


@pytest.mark.slow
def test_up_runs_the_demo_in_the_present_on_loopback_and_stops_everything(tmp_path, monkeypatch):
    monkeypatch.setenv("DATAFLOW_HOME", str(tmp_path))
    ports = ["--port", str(free_port()), "--mlflow-port", str(free_port())]
    arguments = [sys.executable, "-m", "dataflow_core", "up", *ports]
    process = subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=os.environ)
    output = ""
    try:
        while "Ctrl-C" not in output:
            output += (line := process.stdout.readline())
            assert line, output
        children = psutil.Process(process.pid).children(recursive=True)
        child_pids = {child.pid for child in children}
        listening = {
            c.laddr.ip
            for c in psutil.net_connections()
            if c.status == "LISTEN" and c.pid in child_pids
        }
        assert "is in use" in command("up", *ports).err
    finally:
        process.send_signal(signal.SIGINT)
        process.wait(60)
    assert (process.returncode, listening) == (0, {"127.0.0.1"})
    assert all(words in output for words in ("password", "shifted", "Yesterday's report"))
    _, alive = psutil.wait_procs(children, 10)
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
    assert "live" in command("predictions", tmp_path / "demo-shifted").out


@pytest.mark.slow
def test_up_runs_a_system_that_init_wrote_on_postgres(postgres, tmp_path, monkeypatch):
    monkeypatch.setenv("DATAFLOW_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("DATAFLOW_LEDGER_URL", url := postgres.new_database())
    now = pd.Timestamp.now("UTC").floor("1h")
    rows = long(panel(400))
    rows["time"] += now - rows["time"].max()
    rows.to_csv(tmp_path / "own.csv", index=False)
    assert command("init", tmp_path / "own", "--data", tmp_path / "own.csv").code == 0
    ports = ["--port", str(free_port()), "--mlflow-port", str(free_port())]
    arguments = [
        sys.executable,
        "-m",
        "dataflow_core",
        "up",
        tmp_path / "own",
        "--postgres",
        url,
        *ports,
    ]
    process = subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=os.environ)
    output = ""
    try:
        while "Ctrl-C" not in output:
            output += (line := process.stdout.readline())
            assert line, output
    finally:
        process.send_signal(signal.SIGINT)
        process.wait(60)
    runs = {(run["job"], run["status"]) for run in command("runs", "--json").json}
    assert {("fit", "succeeded"), ("save_state", "succeeded")} <= runs
    assert not list((tmp_path / "home").glob("**/*.db"))


def test_doctor_says_what_to_mend(site, monkeypatch):
    assert command("doctor").code == 0
    assert "Run `dataflow fit` first" in site.command("doctor").out
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    closed = f"127.0.0.1:{free_port()}"
    site.set(LEDGER_URL=f"postgresql://me:hunter22@{closed}/x", MLFLOW_URI=f"http://{closed}")
    site.set(SMTP_HOST="127.0.0.1", SMTP_PORT=free_port(), ARTIFACTS=site.path / "below a file")
    result = command("doctor", "--json")
    faults = {check["what"]: check["detail"] for check in result.json if not check["ok"]}
    assert (result.code, list(faults)) == (1, ["ledger", "mlflow", "artifacts", "mail"])
    assert all("Check" in detail and "hunter22" not in detail for detail in faults.values())
