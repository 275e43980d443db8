"""Every test runs offline, in an environment that holds none of the developer's settings."""

import os
import runpy
import tempfile
from pathlib import Path

for name in list(os.environ):
    if name.startswith(("DATAFLOW_", "MLFLOW_", "AWS_", "AIRFLOW")) or "proxy" in name.lower():
        del os.environ[name]
_home = tempfile.TemporaryDirectory(prefix="dataflow-tests-")
_STARTUP = Path(__file__).parent / "tests/startup"
os.environ |= {
    "PYTHONPATH": str(_STARTUP),
    "TESTS_SCRATCH": _home.name,
    # The tests already keep every core busy, and waiting threads spin.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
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
runpy.run_path(str(_STARTUP / "sitecustomize.py"))
