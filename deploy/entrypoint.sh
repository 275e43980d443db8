#!/bin/sh
# The image's entry point. The first argument names a role, and anything else is run as a command.
set -eu

case "$1" in
migrate)
    python -m dataflow_core.cli.stack.provisioning
    dataflow db upgrade
    airflow db migrate
    # MLflow's own upgrade refuses an empty database, which its server then fills.
    python - <<'END'
import os
import sqlalchemy
from mlflow.store.db.utils import _upgrade_db

engine = sqlalchemy.create_engine(os.environ["MLFLOW_BACKEND_STORE_URI"])
if sqlalchemy.inspect(engine).has_table("alembic_version"):
    _upgrade_db(engine)
END
    ;;
mlflow)
    exec mlflow server --host "$BIND_ADDRESS" --port "$MLFLOW_PORT" --workers 1 \
        --artifacts-destination "$DATAFLOW_ARTIFACTS/mlflow-served"
    ;;
api-server)
    exec airflow api-server --host "$BIND_ADDRESS"
    ;;
scheduler | triggerer)
    # Logs are read from the shared volume, so no port is opened for them.
    exec airflow "$1" --skip-serve-logs
    ;;
dag-processor)
    exec airflow dag-processor
    ;;
answers)
    # The health check: it succeeds if the URL in the second argument answers.
    exec python -c 'import sys, urllib.request; urllib.request.urlopen(sys.argv[1], timeout=10)' "$2"
    ;;
*)
    exec "$@"
    ;;
esac
