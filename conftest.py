"""Every test runs offline, in an environment that holds none of the developer's settings."""

import ipaddress
import os
import socket
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

for name in list(os.environ):
    if name.startswith(("DATAFLOW_", "MLFLOW_", "AWS_", "AIRFLOW")) or "proxy" in name.lower():
        del os.environ[name]
_home = tempfile.TemporaryDirectory(prefix="dataflow-tests-")
os.environ |= {
    "DATAFLOW_HOME": _home.name,
    "AIRFLOW_HOME": f"{_home.name}/airflow",
    "MPLCONFIGDIR": f"{_home.name}/matplotlib",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "not-a-real-key",
    "AWS_DEFAULT_REGION": "us-east-1",
}


@pytest.fixture(autouse=True, scope="session")
def _offline():
    connect = socket.socket.connect

    def connect_on_loopback(self, address):
        host = address[0] if isinstance(address, tuple) else "localhost"
        assert host == "localhost" or ipaddress.ip_address(host).is_loopback, f"called {address}"
        return connect(self, address)

    socket.socket.connect = connect_on_loopback
    yield
    socket.socket.connect = connect
