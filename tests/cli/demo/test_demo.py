"""`dataflow demo` from start to end, in a process of its own."""

import email
import email.policy
import os
import re
import sqlite3
import subprocess
import sys

import pandas as pd
import pytest

from dataflow_core.cli.demo.band_chart import draw_band


def test_the_chart_puts_the_band_and_its_marks_on_one_scale():
    columns = {"q0.1": [10, 20], "forecast": [12, 30], "q0.9": [14, 33], "actual": [53, None]}
    table = pd.DataFrame(columns).assign(target_time=pd.date_range("2024", periods=2, freq="h"))
    assert draw_band(table)[1:] == [
        f"00:00      12.0  10.0 to 14.0    53.0  --o--{' ' * 38}x",
        f"01:00      30.0  20.0 to 33.0          {' ' * 10}----------o---",
    ]


@pytest.mark.slow
def test_the_demo_runs_twice_through_airflow_and_stays_inside_its_home(tmp_path):
    home, outside = tmp_path / "data flow", tmp_path / "outside"
    outside.mkdir()
    inherited = {name: value for name, value in os.environ.items() if name != "MPLCONFIGDIR"}
    environment = inherited | {"DATAFLOW_HOME": str(home), "HOME": str(outside)}
    for new_bars in (24, 0):
        command = [sys.executable, "-m", "dataflow_core", "demo"]
        run = subprocess.run(command, env=environment, cwd=outside, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        assert run.stdout.count(f"  {new_bars} new bars published") == 2
        assert "Day 1   match: Production matched research in all 1,296 values, bit" in run.stdout
        assert len(re.findall(r"\d\d:00 +[\d.]+  [\d.]+ to [\d.]+ .*[o*]", run.stdout)) == 6
        assert "Day 2   explained" in run.stdout
        assert "late_data: EWR at 2013-07-02 12:00" in run.stdout
        assert "revised_data: LGA at 2013-07-02 16:00" in run.stdout
        with sqlite3.connect(home / "ledger.db") as ledger:
            (count,) = ledger.execute("SELECT count(*) FROM dataflow_predictions").fetchone()
        # Hours, airports and steps, each with its two quantiles.
        assert count == 48 * 3 * 6 * 3
    assert list(outside.iterdir()) == []
    (saved,) = home.glob("artifacts/reports/*/2013-07-02-*/mail.eml")
    message = email.message_from_bytes(saved.read_bytes(), policy=email.policy.default)
    assert message["Subject"].startswith("[explained] airport-temperature, 2013-07-02")
    assert "image/png" in [part.get_content_type() for part in message.walk()]
