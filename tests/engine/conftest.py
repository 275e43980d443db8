import subprocess
import sys

import pytest

from tests.servers import free_port, is_listening, wait_until


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Its workers stand in another folder, so they cannot import the tests or a system."""
    port, folder = free_port(), tmp_path_factory.mktemp("dask")
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    on_loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    lines = [[*dask, "scheduler", "--port", str(port), *on_loopback]]
    lines += [[*dask, "worker", address, "--nthreads", "1", "--no-nanny", *on_loopback]] * 3
    processes = [subprocess.Popen(line, cwd=folder, stderr=subprocess.DEVNULL) for line in lines]
    wait_until(lambda: is_listening(port))
    yield address, [process.pid for process in processes[1:]]
    for process in processes:
        process.kill()
        process.wait()
