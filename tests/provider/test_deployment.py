"""docker-compose.yml's entry script and settings, as plain processes on loopback."""

import json
import os
import re
import shutil
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import mlflow
import pandas as pd
import pytest
import yaml

from dataflow_core.cli.stack.airflow_api import AirflowApi
from dataflow_core.cli.stack.processes import Processes
from tests import servers
from tests.day_ahead import AUTUMN, TZ, DayAhead, assert_published
from tests.servers import wait_until
from tests.site import Site, command

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
OWN_DAGS = """
import pendulum
from airflow.sdk import DAG, Asset
from dataflow_airflow import DataFlowFreshDataSensor, DataFlowReconcileOperator, predictions_asset
from dataflow_airflow import create_dags

day = pendulum.parse("{day}")
with DAG("own.daily", schedule="@daily", start_date=day, end_date=day, catchup=True):
    DataFlowReconcileOperator(task_id="reconcile", system="../systems/shop")
with DAG("own.refill", schedule="@daily", start_date=day.subtract(days=9), end_date=day):
    DataFlowReconcileOperator(task_id="reconcile", system="../systems/shop")
with DAG("own.on_asset", schedule=[predictions_asset("{name}")]):
    DataFlowReconcileOperator(task_id="reconcile", system="../systems/shop")
with DAG("own.sensor"):
    DataFlowFreshDataSensor(task_id="wait", system="../systems/shop", poke_interval=1)
# With an end in the past, these run only when they are asked to.
create_dags("../day_ahead", start_date=pendulum.datetime(2025, 1, 1), end_date=day)
"""
TODAY = pd.Timestamp.now("UTC").normalize()
DAY = pd.Timedelta("1D")


def secrets_in(folder):
    """Run make_secrets.py for the folder, and return what its `.env` then holds."""
    subprocess.run([sys.executable, ROOT / "deploy/make_secrets.py", folder / ".env"], check=True)
    return dict(line.split("=", 1) for line in (folder / ".env").read_text().splitlines())


def test_the_compose_file_is_valid_and_keeps_to_loopback(tmp_path):
    assert secrets_in(tmp_path) == secrets_in(tmp_path)
    assert (tmp_path / ".env").stat().st_mode & 0o777 == 0o600
    for name, service in COMPOSE["services"].items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert "healthcheck" in service or name == "migrate"
    if not shutil.which("docker-compose"):
        pytest.skip("docker-compose is not installed")
    subprocess.run(
        ["docker-compose", "--env-file", tmp_path / ".env", "config", "-q"], cwd=ROOT, check=True
    )


@pytest.fixture(scope="module")
def stack(tmp_path_factory, postgres, s3):
    """Start the compose file's services. The value has each of this function's locals."""
    folder, smtp = tmp_path_factory.mktemp("stack"), servers.Smtp()
    secrets = secrets_in(folder) | {"POSTGRES_PASSWORD": servers.PASSWORD}
    ports = {"5432": postgres.port, "8333": s3.port, "1025": smtp.port}
    ports |= {"5000": servers.free_port(), "8080": servers.free_port()}

    def local(text):
        """Replace the compose file's secrets, hosts, ports and paths with this test's."""
        text = re.sub(r"\$\{(\w+)[^}]*\}", lambda found: secrets[found[1]], text)
        text = re.sub(
            r"\b(postgres|mlflow|s3|api-server)(?=:\d)|^mail$|^0.0.0.0$", "127.0.0.1", text
        )
        text = re.sub(
            r"(?<![\w-])(5432|8333|1025|5000|8080)\b", lambda found: str(ports[found[1]]), text
        )
        text = text.replace("/opt/dataflow/deploy", f"{ROOT}/deploy")
        return re.sub("/opt/dataflow|/var/lib/dataflow", str(folder), text)

    postgres.new_database("dataflow")
    for name in ("dags", "plugins"):
        shutil.copytree(ROOT / name, folder / name)
    (folder / "systems").mkdir()
    with pytest.MonkeyPatch.context() as patch, Processes(folder) as processes:
        site = Site(folder / "systems" / "shop", patch)
        shift = TODAY - 8 * DAY - site.rows["time"].min()
        site.rows[["time", "known_at"]] += shift
        site.write_data()
        site.write_config(schedules={"train": None, "predict": None, "reconcile": None})
        schedules = {"train": None, "predict": "15 10 * * *", "reconcile": None, "tz": TZ}
        day_ahead = DayAhead(Site(folder / "day_ahead", patch), AUTUMN, schedules=schedules)
        (folder / "dags/own.py").write_text(
            OWN_DAGS.format(day=(TODAY - 2 * DAY).isoformat(), name=site.name)
        )
        settings = {name: local(value) for name, value in COMPOSE["x-environment"].items()}
        for name, value in settings.items():
            if not name.startswith("AIRFLOW"):
                patch.setenv(name, value)
        environment = (
            os.environ | settings | {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"}
        )
        for name, service in COMPOSE["services"].items():
            if "build" in service:
                start = processes.run if name == "migrate" else processes.start
                start(name, [str(ROOT / "deploy/entrypoint.sh"), *service["command"]], environment)
        api = AirflowApi(
            settings["AIRFLOW__API__BASE_URL"], "admin", secrets["AIRFLOW_ADMIN_PASSWORD"]
        )
        for dag in (f"{site.name}.train", "own.daily"):
            processes.wait_for(dag, lambda dag=dag: api.try_call("GET", f"dags/{dag}"))
        yield SimpleNamespace(**locals())
    smtp.stop()


def finish(stack, dag, run):
    """Wait for a DAG run, and fail with its logs unless it succeeded."""
    wait_until(lambda: stack.api.run_state(dag, run) in ("success", "failed"), 180, dag)
    logs = "".join(log.read_text() for log in stack.folder.glob(f"airflow/logs/*{dag}/**/*.log"))
    assert stack.api.run_state(dag, run) == "success", logs[-3000:]


def trigger(stack, dag, **conf):
    assert stack.api.unpause(dag)
    assert stack.api.trigger(dag, "by-hand", **conf)
    finish(stack, dag, "by-hand")


@pytest.fixture(scope="module")
def ran(stack):
    """The stack, after the system has been trained, has predicted and has been reconciled."""
    name, start = stack.site.name, (TODAY - 5 * DAY).isoformat()
    assert stack.api.unpause("own.on_asset")
    trigger(stack, f"{name}.train", end=start)
    trigger(stack, f"{name}.predict", start=start)
    trigger(stack, f"{name}.reconcile")
    return stack


def test_triggered_dags_make_the_model_version_the_predictions_and_the_mail(ran):
    site, uri = ran.site, ran.settings["DATAFLOW_MLFLOW_URI"]
    version = mlflow.MlflowClient(uri, uri).get_model_version_by_alias(site.name, "champion")
    assert version.source.startswith("s3://dataflow/")
    assert site.published(end=TODAY)["value"].count() == 5 * 24 * 3
    assert [mail["Subject"] for mail in ran.smtp.mails] == [
        f"[match] {site.name}, {TODAY - DAY:%Y-%m-%d}"
    ]
    trigger(ran, f"{site.name}.backtest")
    assert command("doctor", site.path).code == 0
    logs = "".join(log.read_text() for log in ran.folder.rglob("*.log"))
    assert not [secret for secret in ran.secrets.values() if secret in logs]


def test_each_tasks_log_tells_what_its_job_did(ran):
    expected = {
        "fit": "The gate 'check' passed.",
        "save_state": "Made version 1 the champion",
        "predict": "Due for 'model': ",
        "reconcile": "The verdict is match.",
    }
    for task, sentence in expected.items():
        pattern = f"airflow/logs/*{ran.site.name}.*/*by-hand/task_id={task}/*.log"
        log = "".join(file.read_text() for file in ran.folder.glob(pattern))
        assert log.count(sentence) == 1, log
        assert f"Finished {task} for" in log


def test_the_health_checks_pass_and_migrating_again_does_no_harm(ran):
    for name in ("mlflow", "api-server", "scheduler", "dag-processor", "triggerer"):
        check = list(map(ran.local, COMPOSE["services"][name]["healthcheck"]["test"][1:]))
        assert subprocess.run(check, env=ran.environment).returncode == 0, name
    ran.processes.run("again", [str(ROOT / "deploy/entrypoint.sh"), "migrate"], ran.environment)


def test_every_kind_of_run_covers_its_own_day(ran):
    api, dag = ran.api, "own.daily"

    def covered(dag, kind):
        path = f"dags/{dag}/dagRuns?run_type={kind}"
        run = wait_until(lambda: api.call("GET", path)["dag_runs"])[0]["dag_run_id"]
        finish(ran, dag, run)
        found = ran.site.query(
            "SELECT start_time, end_time FROM dataflow_reconciliations c "
            f"JOIN dataflow_runs r ON r.id = run_id WHERE airflow_run = '{dag}/{run}'"
        )
        return run, [((TODAY - start) // DAY, (TODAY - end) // DAY) for start, end in found]

    api.unpause(dag)
    earlier = (TODAY - 3 * DAY).isoformat()
    assert covered("own.on_asset", "asset_triggered")[1] == [(1, 0)]
    run, days = covered(dag, "scheduled")
    assert days == [(3, 2)]
    api.call("POST", f"dags/{dag}/dagRuns/{run.replace('+', '%2B')}/clear", {"dry_run": False})
    assert covered(dag, "scheduled")[1] == [(3, 2)] * 2
    reconcile = f"{ran.site.name}.reconcile"
    assert covered(reconcile, "manual")[1] == [(1, 0)]
    api.call(
        "POST", "backfills", {"dag_id": "own.refill", "from_date": earlier, "to_date": earlier}
    )
    api.unpause("own.refill")
    assert covered("own.refill", "backfill")[1] == [(4, 3)]


def test_the_sensor_defers_until_the_data_is_there(ran):
    site = ran.site
    site.write_data(site.rows[site.rows["time"] < TODAY - DAY])
    try:
        ran.api.unpause("own.sensor")
        ran.api.trigger("own.sensor", "by-hand")
        path = "dags/own.sensor/dagRuns/by-hand/taskInstances/wait"
        wait_until(lambda: ran.api.call("GET", path)["state"] == "deferred")
        wait_until(
            lambda: any(
                "no row yet" in log.read_text() for log in ran.folder.rglob("*trigger.*.log")
            )
        )
    finally:
        site.write_data()
    finish(ran, "own.sensor", "by-hand")


def test_without_a_login_every_route_is_refused(ran):
    paths = [
        "",
        f"systems/{ran.site.name}",
        "reports/1",
        "reports/1/report.html",
        "docs",
        "openapi.json",
    ]
    codes = []
    for path in paths:
        with pytest.raises(urllib.error.HTTPError) as refused:
            urllib.request.urlopen(f"{ran.api.address}/dataflow/{path}")
        codes.append(refused.value.code)
    assert codes == [401, 401, 401, 401, 404, 404]


def test_a_browser_opens_the_page_a_report_and_a_tasks_model_in_mlflow(ran, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    name, outside, shots = ran.site.name, [], Path(os.environ.get("TESTS_SCREENSHOTS", tmp_path))
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(
            executable_path=chromium, args=[offline, "--disable-quic"]
        )
        page = browser.new_page(viewport={"width": 1280, "height": 860}, locale="en-US")
        page.on(
            "request",
            lambda r: (
                outside.append(r.url) if not re.match(r"data:|blob:|http://127", r.url) else None
            ),
        )
        page.goto(ran.api.address)
        page.fill("[name=username]", "admin")
        page.fill("[name=password]", ran.api.password)
        page.click("[type=submit]")
        page.get_by_role("link", name="DataFlow").click()
        inner = page.frame_locator("iframe")
        inner.get_by_role("link", name=name).click()
        expect(inner.get_by_text("Version 1")).to_be_visible()
        expect(inner.locator("img")).to_be_visible()
        page.screenshot(path=shots / "system.png")
        inner.get_by_role("link", name="Report of").click()
        expect(inner.frame_locator("iframe").get_by_role("heading", name="Match")).to_be_visible()
        page.screenshot(path=shots / "report.png")
        assert outside == []
        page.goto(f"{ran.api.address}/dags/{name}.train/runs/by-hand/tasks/save_state/details")
        with page.context.expect_page() as opened:
            page.get_by_role("link", name="Model version").click()
        page.screenshot(path=shots / "task.png")
        expect(opened.value.get_by_text("trained on").first).to_be_visible()
        assert opened.value.url.endswith(f"/models/{name}/versions/1")
        opened.value.screenshot(path=shots / "mlflow.png")
    links = ran.api.call(
        "GET", f"dags/{name}.reconcile/dagRuns/by-hand/taskInstances/reconcile/links"
    )
    assert "/dataflow/reports/" in json.dumps(links)


def test_a_day_ahead_forecast_runs_through_the_week_of_a_long_day(ran):
    system, site = ran.day_ahead, ran.day_ahead.site
    start, end = system.at(-3), system.at(4)
    week = {"start": start.isoformat(), "end": end.isoformat()}
    trigger(ran, f"{site.name}.train", end=week["start"])

    # The scheduler's own runs lie on either side of the change, and one run replays the rest.
    dag = f"{site.name}.predict"
    dates = {"from_date": system.at(-1).isoformat(), "to_date": system.at(1).isoformat()}
    ran.api.call("POST", "backfills", {"dag_id": dag, "dag_run_conf": {"replay": True}, **dates})
    assert ran.api.unpause(dag)
    runs = [run["dag_run_id"] for run in ran.api.call("GET", f"dags/{dag}/dagRuns")["dag_runs"]]
    for run in runs:
        finish(ran, dag, run)
    assert [run[-25:-9] for run in sorted(runs)] == ["2025-10-25T08:15", "2025-10-26T09:15"]
    assert set(site.published()["time"]) == {system.at(-1, "10:00"), system.at(0, "10:00")}
    trigger(ran, dag, replay=True, **week)
    trigger(ran, f"{site.name}.reconcile", **week)

    assert ran.smtp.mails[-1]["Subject"] == f"[match] {site.name}, 2025-10-23 to 2025-10-29"
    hours = site.published().groupby("time")["target_time"].nunique()
    assert hours.tolist() == [24, 24, 25, 24, 24, 24, 24]
    assert_published(system, start, end)
    counts = f"SELECT count(*), count(value) FROM dataflow_predictions WHERE system = '{site.name}'"
    assert site.query(counts) == [(169 * 2 * 3,) * 2]
