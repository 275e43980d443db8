"""`Settings.from_environment` reads each variable as written, and its errors show no secret."""

import subprocess
import sys
import traceback
from pathlib import Path

import pytest

from dataflow_core import DataFlowError
from dataflow_core.production import Settings, Smtp


def read_settings(**variables):
    """Return the settings of these variables, which are named without `DATAFLOW_`."""
    return Settings.from_environment({f"DATAFLOW_{k}": text for k, text in variables.items()})


def test_each_variable_is_taken_as_it_is_written():
    password = ' {"not": json} \udcff'
    settings = read_settings(
        HOME="/srv/home",
        LEDGER_URL="postgresql://db/x",
        MLFLOW_URI="http://mlflow",
        MLFLOW_UI="http://ui",
        ARTIFACTS="null",
        SMTP_HOST="mail",
        SMTP_PORT="2525",
        SMTP_SECURITY="NONE",
        SMTP_USER="007",
        SMTP_PASSWORD=password,
        MAIL_FROM="me@example.com",
        MAIL_TO="a@example.com, b@example.com c@example.com",
        UNKNOWN="ignored",
    )
    assert settings == Settings(
        Path("/srv/home"),
        "postgresql://db/x",
        "http://mlflow",
        "null",
        Smtp("mail", 2525, "none", "007", password),
        "me@example.com",
        ("a@example.com", "b@example.com", "c@example.com"),
        "http://ui",
    )


def test_only_the_given_mapping_is_read_and_an_empty_variable_is_not_set(monkeypatch):
    for name in ("DATAFLOW_LEDGER_URL", "DATAFLOW_SMTP_PORT", "MLFLOW_TRACKING_URI"):
        monkeypatch.setenv(name, "from-the-process")
    settings = read_settings(HOME="/srv/home", MAIL_FROM="", SMTP_PORT="", artifacts="lower-case")
    assert settings == Settings(Path("/srv/home"))


@pytest.mark.parametrize(("ours", "expected"), [("", "http://theirs"), ("http://a", "http://a")])
def test_mlflows_own_variable_is_the_fallback(ours, expected):
    environ = {"MLFLOW_TRACKING_URI": "http://theirs", "DATAFLOW_MLFLOW_URI": ours}
    assert Settings.from_environment(environ).mlflow == expected


@pytest.mark.parametrize(("port", "expected"), [("", ("starttls", 587)), ("465", ("tls", 465))])
def test_the_port_chooses_the_security(port, expected):
    smtp = read_settings(SMTP_HOST="mail", SMTP_PORT=port).smtp
    assert (smtp.security, smtp.address[1]) == expected


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("SMTP_PORT", port) for port in ("smtp", "65536", "-1", "25.0")),
        ("SMTP_SECURITY", "ssl"),
        ("SMTP_PASSWORD", ["hunter22"]),
    ],
)
def test_an_error_names_the_variable_and_no_secret(name, value):
    variables = {"SMTP_HOST": "mail", "SMTP_PASSWORD": "hunter22", name: value}
    with pytest.raises(DataFlowError, match=f"^DATAFLOW_{name} is ") as raised:
        read_settings(**variables)
    assert "hunter22" not in "".join(traceback.format_exception(raised.value))


@pytest.mark.slow
def test_help_and_the_settings_class_load_no_pydantic():
    script = (
        "import sys, dataflow_core.cli, dataflow_core.production.settings\n"
        "assert not {'pydantic', 'pandas', 'sqlalchemy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
