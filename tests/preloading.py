"""What the jobs load as they run, for `forking` to load once. It opens no store."""

import gc

import matplotlib.backends.backend_agg
import matplotlib.figure  # noqa: F401
import mlflow.pyfunc
import mlflow.store.model_registry.sqlalchemy_store
import mlflow.store.tracking.sqlalchemy_store  # noqa: F401
import skops.io  # noqa: F401
import sqlalchemy.dialects.postgresql.psycopg2
import sqlalchemy.orm

from dataflow_core import cli  # noqa: F401
from dataflow_core.kernels import (
    interpreter,  # noqa: F401
    linear,  # noqa: F401
)
from dataflow_core.production import environment  # noqa: F401
from dataflow_core.production.prediction import daemon  # noqa: F401
from dataflow_core.production.reconciliation import reconcile_job  # noqa: F401
from dataflow_core.production.training import backtests  # noqa: F401

sqlalchemy.orm.configure_mappers()
gc.freeze()
