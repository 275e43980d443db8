"""Each job tells what it did, on request, and never a secret."""

import logging
import re
import subprocess
import sys
import threading

import pytest

from dataflow_core import DataFlowError, production
from dataflow_core.production.prediction import daemon
from dataflow_core.sources import Table
from tests.references import commands
from tests.servers import PASSWORD, free_port
from tests.site import DAY, at, command

INTERVAL = "--start", DAY[0], "--end", DAY[1]


@pytest.fixture
def log(caplog):
    """Return a function that gives the lines logged at INFO or above since it was last called."""
    caplog.set_level(logging.INFO, "dataflow_core")

    def take():
        lines = [r.getMessage() for r in caplog.records if r.name.startswith("dataflow_core")]
        caplog.clear()
        return lines

    return take


def assert_lines(lines, *patterns):
    """Assert that there is one line for each pattern, in order, and that it begins with a match."""
    assert len(lines) == len(patterns), lines
    for line, pattern in zip(lines, patterns, strict=True):
        assert re.match(pattern, line), (line, pattern)


def test_the_four_jobs_tell_what_they_read_decided_and_wrote(site, smtp, log):
    site.write_config(recipients=["team@example.com"])
    site.set(**smtp.settings)
    run_id = site.fit().run_id
    assert_lines(
        log(),
        re.escape(f"Started fit for '{site.name}' from {site.path}."),
        r"Read \d+ bars of 'data'",
        "Fitted 'model': trained on 2024-01-01 .* to 2024-01-06 23:00",
        "The gate 'check' passed",
        "The gate 'reload' passed",
        f"Wrote the state, config and code to MLflow run {run_id}",
        "Wrote ledger run 1",
        r"Finished fit for .* in \d+\.\d\d s",
        "Started save_state",
        f"Loaded MLflow run {run_id}",
        "Registered it as version 1",
        "Made version 1 the champion, as it passes the gates",
        "Wrote ledger run 2",
        "Finished save_state",
    )
    site.write_data(site.rows[~at(site.rows, "2024-01-08 10:00", "a")])
    site.predict()
    assert_lines(
        log(),
        "Started predict",
        f"Loaded version 1 from MLflow run {run_id}: trained on",
        r"Due for 'model': 24 bars \(24 replay\), 2024-01-08 00:00.* 23:00.* embargo of 10min",
        "Read 86 rows of 'data' on 29 bars",
        "Wrote ledger run 3, with 24 bars up to 2024-01-08 23:00.* and 1 capture",
        "Finished predict",
    )
    site.predict()
    assert "Left out 24 bars that had been published before." in log()
    site.write_data()
    report = site.reconcile().report
    assert_lines(
        log(),
        "Started reconcile",
        "It covers the bars from 2024-01-08 00:00.* to before 2024-01-09 00:00",
        "Read 24 bars that version 1 published",
        r"Research read \d+ bars of 'data'",
        "The verdict is explained",
        "Late data: 1 row of 'data' arrived after",
        re.escape(f"Wrote report 1, of ledger run 4, to {report}"),
        "Mailed report 1 to team@example.com",
        "Finished reconcile",
    )


def test_the_other_jobs_tell_what_they_did(site, log):
    def verbose_log(name, *arguments):
        result = site.command(name, *arguments, "-v")
        assert result.code == 0, result.err
        return result.err

    production.ingest("rows", Table(site.rows, "time", "entity", "x", freq="1h"))
    assert_lines(
        log(),
        "Started ingest for 'rows'",
        "Read 720 rows on 240 bars, with the fields x",
        "Wrote ledger run 1: 720 new rows, 0 revised, and 0 unchanged",
        "Finished ingest",
    )
    site.fit()
    site.fit()
    assert "Rolled back from version 2 to version 1." in verbose_log("models", "--rollback")
    assert "in place of version 1, by force." in verbose_log("models", "--promote", "2", "--force")
    assert "Would delete 0 files" in verbose_log("prune", "--older-than", "1D", "--dry-run")
    assert re.search("tested 1 fold from .*: mae .*\n.*Wrote MLflow run", verbose_log("backtest"))
    sweep = verbose_log("sweep", "--grid", "dag.smooth.window=[0, 2]")
    assert "The config {'dag.smooth.window': 0} failed" in sweep
    assert "The best of 2 configs by mae is {'dag.smooth.window': 2}." in sweep


def test_live_logs_one_line_for_a_publication_and_none_while_it_is_idle(site, log, monkeypatch):
    site.write_code(source='sources.Synthetic("2024-01-01", None, "1D", 2, "x")')
    site.fit(end="2024-06-01")
    stop, waits = threading.Event(), []

    def wake_at_once(seconds):
        waits.append(seconds)
        if len(waits) == 5:
            stop.set()

    monkeypatch.setattr(stop, "wait", wake_at_once)
    log()
    daemon.live(site.path, stop)
    assert_lines(
        log(),
        "Started live",
        "Loaded version 1",
        r"Version 1 published 1 bar up to .* in \d+\.\d+ s, as ledger run 3",
        "Finished live",
    )


def test_a_failure_is_timed_and_its_text_fakes_no_line_and_shows_no_secret(site, log, tmp_path):
    site.write_code(rest='raise ValueError("hunter22\\nFinished fit \\x1b[2J\\u2028")')
    smtp = production.Smtp("127.0.0.1", password="hunter22")
    with pytest.raises(DataFlowError, match="hunter22"):
        production.fit(site.path, settings=production.Settings(tmp_path / "home", smtp=smtp))
    lines = log()
    assert_lines(lines, "Started", "Wrote ledger run 1, as failed", r"The job fit .* after \d")
    assert r"***\nFinished fit \x1b[2J\u2028" in lines[-1]
    assert all(line.isprintable() and "hunter22" not in line for line in lines)


def test_even_the_details_show_no_password(site, postgres):
    mlflow_uri = postgres.new_database().replace("postgresql:", "postgresql+psycopg2:")
    site.set(LEDGER_URL=postgres.new_database(), MLFLOW_URI=mlflow_uri)
    stderr = site.command("fit", "--end", "2024-01-07", "-vv").err
    site.set(LEDGER_URL=postgres.url("absent"))
    stderr += site.command("reconcile", "-vv").err
    assert re.search(r"ledger is \S+:\*\*\*@.*MLflow is at \S+:\*\*\*@", stderr, re.DOTALL)
    # Making MLflow's tables, as this fit did, must not turn the log off.
    assert "Finished save_state" in stderr, stderr
    assert "The job reconcile" in stderr
    assert PASSWORD not in stderr


def test_only_the_command_prints_a_warning_and_only_verbose_prints_more(site):
    site.write_config(recipients=["team@example.com"])
    site.set(SMTP_HOST="127.0.0.1", SMTP_PORT=free_port())
    (site.folder / "data.csv").unlink()
    warning, error = site.command("reconcile").err.splitlines()
    assert warning.startswith("The failure could not be mailed")
    assert error.startswith("Error: ")
    script = (
        "import contextlib, sys\n"
        "from dataflow_core import DataFlowError, production\n"
        "with contextlib.suppress(DataFlowError):\n"
        "    production.reconcile(sys.argv[1])"
    )
    run = subprocess.run([sys.executable, "-c", script, site.path], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
    assert site.query("SELECT status FROM dataflow_deliveries") == [("failed",)] * 2


def test_verbose_goes_before_or_after_the_command_and_leaves_nothing_behind(site):
    site.fit()
    logger = logging.getLogger("dataflow_core")
    before = list(logger.handlers), logger.level, logger.propagate
    predict = "predict", site.path, *INTERVAL, "--replay", "--json"
    for arguments, has_details in [
        (("--verbose", *predict), False),
        ((*predict, "--verbose"), False),
        (("-vv", *predict), True),
        (("-v", *predict, "-v"), True),
    ]:
        result = command(*arguments)
        assert result.json["version"] == 1
        assert result.err.count("Started predict") == 1
        assert ("The ledger is" in result.err) == has_details
    assert command(*predict).err == ""
    assert (logger.handlers, logger.level, logger.propagate) == before


def test_every_command_takes_verbose():
    for name, subcommand in commands().items():
        assert ["--verbose", "-v"] in [option.opts for option in subcommand.params], name
    assert command("-v", "db", "-v", "upgrade", "-v").code == 0
