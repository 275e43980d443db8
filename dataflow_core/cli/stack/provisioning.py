"""The setup that the Docker Compose servers need before they start.

`deploy/entrypoint.sh` runs this as a module.
"""

from __future__ import annotations

import json
import os
from pathlib import Path

from dataflow_core.production.ledger.provisioning import ensure_sibling_database
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace
from dataflow_core.storage import Location


def write_password_file(path: Path, passwords: dict[str, str]) -> None:
    """Write Airflow's password file so that only its owner can read it.

    If Airflow makes the file itself, everyone can read it, and the password is logged.
    """
    path.unlink(missing_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        json.dump(passwords, file)


def _make_bucket(store: Location) -> None:
    """Create the store's S3 bucket unless it exists."""
    import boto3

    bucket, client = store.path.partition("/")[0], boto3.client("s3")
    if bucket not in [entry["Name"] for entry in client.list_buckets()["Buckets"]]:
        client.create_bucket(Bucket=bucket)


def main() -> None:
    """Create Airflow's and MLflow's databases, the artifact bucket, and the password file."""
    settings = Settings.from_environment()
    for suffix in ("airflow", "mlflow"):
        ensure_sibling_database(settings.ledger, suffix)
    store = Workspace(settings).store
    if store.is_s3:
        _make_bucket(store)
    passwords = Path(os.environ["AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE"])
    passwords.parent.mkdir(parents=True, exist_ok=True)
    write_password_file(passwords, {"admin": os.environ["AIRFLOW_ADMIN_PASSWORD"]})


if __name__ == "__main__":
    main()
