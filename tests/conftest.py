import pytest

from tests import servers
from tests.site import Site

_NEED_A_SERVER = {"postgres", "s3", "mlflow_server", "site", "stack"}
# They run first, so that no worker is left alone with one of them at the end.
_LONGEST = {"test_causes", "test_demo", "test_deployment", "test_faults", "test_up"}


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in _LONGEST)
    for item in items:
        parameters = getattr(getattr(item, "callspec", None), "params", {})
        named = {value for value in parameters.values() if isinstance(value, str)}
        needs_a_server = _NEED_A_SERVER & {*getattr(item, "fixturenames", ()), *named}
        if needs_a_server or parameters.get("seed"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def postgres():
    server = servers.Postgres()
    yield server
    server.close()


@pytest.fixture(scope="session")
def s3():
    server = servers.S3()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        yield server
    server.close()


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/test.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture(params=["local", "s3"])
def folder_uri(request, tmp_path):
    if request.param == "local":
        return str(tmp_path / "folder")
    return request.getfixturevalue("s3").new_bucket() + "/folder"


@pytest.fixture(scope="session")
def mlflow_server(tmp_path_factory):
    server = servers.Mlflow(tmp_path_factory.mktemp("mlflow-server"))
    yield server
    server.stop()


@pytest.fixture
def smtp():
    server = servers.Smtp()
    yield server
    server.stop()


@pytest.fixture(scope="session")
def mlflow_file(tmp_path_factory):
    """One store for all tests, since making its tables takes seconds."""
    return f"sqlite:///{tmp_path_factory.mktemp('mlflow')}/mlflow.db"


@pytest.fixture
def site(tmp_path, mlflow_file, monkeypatch):
    """A system's folder and a home of its own, with a SQLite ledger."""
    monkeypatch.setenv("DATAFLOW_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("DATAFLOW_MLFLOW_URI", mlflow_file)
    return Site(tmp_path / "system", monkeypatch)


@pytest.fixture
def ledger(site, database_url):
    """The same, once on each kind of ledger."""
    site.set(LEDGER_URL=database_url)
    return site
