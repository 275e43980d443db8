"""Write the secrets that docker-compose.yml needs to `.env`. Those that are there are kept."""

import base64
import os
import secrets
import sys
from pathlib import Path

NAMES = ("POSTGRES_PASSWORD", "S3_SECRET_KEY", "AIRFLOW_ADMIN_PASSWORD", "AIRFLOW_JWT_SECRET")


def main(path: Path) -> None:
    """Append a random value for each secret that the file lacks. A new file is private."""
    generated = {name: secrets.token_hex(32 if "JWT" in name else 16) for name in NAMES}
    generated["AIRFLOW_FERNET_KEY"] = base64.urlsafe_b64encode(secrets.token_bytes(32)).decode()
    text = path.read_text() if path.exists() else ""
    existing = {line.partition("=")[0] for line in text.splitlines()}
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "w") as file:
        if text and not text.endswith("\n"):
            file.write("\n")
        file.writelines(
            f"{name}={value}\n" for name, value in generated.items() if name not in existing
        )
    print(f"The secrets are in {path}. Airflow's user is admin, with AIRFLOW_ADMIN_PASSWORD.")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / ".env")
