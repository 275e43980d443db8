"""`Registry`: the client for MLflow, which keeps each fit and names the champion."""

from __future__ import annotations

import functools
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlsplit

from filelock import FileLock

from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.production.registry.bundle import Bundle, read_folder, write_folder
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace

if TYPE_CHECKING:
    from mlflow import MlflowClient

# MLflow's alias for the version that production publishes with.
CHAMPION = "champion"
_MODEL_FOLDER, _BUNDLE_FOLDER = "model", "system"
_NOT_FOUND = "RESOURCE_DOES_NOT_EXIST"


@dataclass(frozen=True)
class Version:
    """A registered model version: its number, and the MLflow run of the fit behind it."""

    number: int
    run_id: str


@dataclass(frozen=True)
class RunContent:
    """What MLflow's pages show of a run, such as a fit or a backtest.

    Attributes:
        files: The run's artifacts, by their relative paths.
        signature: For a fit, MLflow's `ModelSignature`, if there is one.
    """

    description: str
    params: Mapping[str, object]
    metrics: Mapping[str, float]
    tags: Mapping[str, str]
    files: Mapping[str, bytes]
    signature: Any = None


class Registry:
    """One system's experiment and registered model in MLflow, both of which have its name."""

    def __init__(self, settings: Settings, system: str) -> None:
        self._settings, self.system = settings, system
        self._workspace = Workspace(settings)
        self._workspace.confine_libraries()

    def log_fit(self, bundle: Bundle, display: RunContent) -> str:
        """Store a fit as a new MLflow run with a pyfunc model, and return the run's id."""
        with self.run("fit") as run_id, _scratch_folder(self._workspace) as scratch:
            write_folder(scratch / _BUNDLE_FOLDER, bundle.files())
            # Inside the client's block, so that MLflow's errors are translated here too.
            with self.client():
                _save_model(
                    scratch / _MODEL_FOLDER, scratch / _BUNDLE_FOLDER, bundle, display.signature
                )
            files = dict(display.files)
            for name, content in read_folder(scratch / _MODEL_FOLDER).items():
                files[f"{_MODEL_FOLDER}/{name}"] = content
            self.log_content(run_id, replace(display, files=files))
        return run_id

    @contextmanager
    def run(self, name: str, parent: str | None = None) -> Iterator[str]:
        """Create an MLflow run and yield its id. It counts as finished only if the block succeeds.

        Args:
            parent: The id of the run to nest it under.
        """
        with self.client() as client:
            tags = {"mlflow.parentRunId": parent} if parent else {}
            run_id: str = client.create_run(self.experiment(), tags=tags, run_name=name).info.run_id
        try:
            yield run_id
        except BaseException as error:
            with suppress(DataFlowError), self.client() as client:
                client.set_terminated(
                    run_id, "FAILED" if isinstance(error, Exception) else "KILLED"
                )
            raise
        with self.client() as client:
            client.set_terminated(run_id)

    def log_content(self, run_id: str, display: RunContent) -> None:
        """Log a description, parameters, metrics, tags and files to an MLflow run."""
        from mlflow.entities import Metric, Param, RunTag

        tags = {**display.tags, "mlflow.note.content": display.description[:5000]}
        # MLflow restricts keys and lengths; config.yaml is the true copy.
        params = {_sanitize_key(key): str(value)[:500] for key, value in display.params.items()}
        metrics = [
            Metric(_sanitize_key(key), value, 0, 0) for key, value in display.metrics.items()
        ]
        with self.client() as client, _scratch_folder(self._workspace) as scratch:
            client.log_batch(
                run_id,
                metrics,
                [Param(key, value) for key, value in params.items()],
                [RunTag(key, value) for key, value in tags.items()],
            )
            write_folder(scratch, display.files)
            client.log_artifacts(run_id, str(scratch))

    def register(self, run_id: str) -> Version:
        """Return the model version of a finished fit, creating it unless an earlier try did."""
        with self.client() as client:
            run = client.get_run(run_id)
            if run.info.status != "FINISHED":
                raise DataFlowError(f"The fit {run_id} did not finish. Fit again.")
            if self._find_registered_model() is None:
                client.create_registered_model(self.system)
            for existing in self.versions():
                if existing.run_id == run_id:
                    return Version(int(existing.version), run_id)
            tags = run.data.tags
            version = client.create_model_version(
                self.system,
                f"{run.info.artifact_uri}/{_MODEL_FOLDER}",
                run_id,
                {key: value for key, value in tags.items() if key.startswith("dataflow.")},
                description=tags.get("mlflow.note.content"),
            )
        return Version(int(version.version), run_id)

    def promote(self, version: Version) -> None:
        """Make a version the champion. The caller has checked the gates."""
        with self.client() as client:
            client.set_registered_model_alias(self.system, CHAMPION, str(version.number))

    def champion(self) -> Version | None:
        """Return the version that production publishes with, or None if there is none yet."""
        with self.client():
            model = self._find_registered_model()
        number = model and model.aliases.get(CHAMPION)
        return self.version(int(number)) if number else None

    def require_champion(self) -> Version:
        """Return the champion, or raise an error that says to fit first."""
        if champion := self.champion():
            return champion
        raise DataFlowError(
            f"The system {self.system!r} has no champion in MLflow at "
            f"{self._workspace.redact(self._settings.mlflow)}. Run `dataflow fit` first."
        )

    def version(self, number: int) -> Version:
        """Return the version with this number, or raise if there is none."""
        with self.client() as client:
            return Version(number, client.get_model_version(self.system, str(number)).run_id or "")

    def tags(self, run_id: str) -> Mapping[str, str]:
        """Return the tags of an MLflow run."""
        with self.client() as client:
            return dict(client.get_run(run_id).data.tags)

    def artifact(self, run_id: str, name: str) -> bytes:
        """Download one file of an MLflow run, and return its content."""
        with self.client() as client, _scratch_folder(self._workspace) as scratch:
            return Path(client.download_artifacts(run_id, name, str(scratch))).read_bytes()

    def ui_links(self, run_id: str, number: int | None = None) -> tuple[str | None, str | None]:
        """Return the URLs of a run and of a version in MLflow's UI.

        Both are None if there is no UI, and the second is None without a version's `number`.
        """
        address = urlsplit(self._settings.mlflow_ui or self._settings.mlflow)
        if not address.scheme.startswith("http"):
            return None, None
        host_without_login = address.netloc.rpartition("@")[2]
        root = f"{address.scheme}://{host_without_login}{address.path.rstrip('/')}/#"
        version_page = f"{root}/models/{quote(self.system)}/versions/{number}" if number else None
        return f"{root}/experiments/{self.experiment()}/runs/{run_id}", version_page

    def versions(self) -> Sequence[Any]:
        """Return MLflow's `ModelVersion` records of the system, newest first."""
        with self.client() as client:
            versions = client.search_model_versions(f"name = '{self.system}'")
        return sorted(versions, key=lambda version: -int(version.version))

    def load_fit_bundle(self, run_id: str, path: Path, label: str) -> Bundle:
        """Return the bundle that a fit stored. `path` and `label` are as in `Bundle.from_files`."""
        return Bundle.from_files(
            _download_bundle_files(self._settings, self.system, run_id), path, label
        )

    def load_bundle(self, version: Version, path: Path) -> Bundle:
        """Return a version's bundle. `path` is where the system's YAML is today."""
        return self.load_fit_bundle(version.run_id, path, f"{self.system} version {version.number}")

    def experiment(self) -> str:
        """Return the id of the system's MLflow experiment, creating it if need be."""
        from mlflow.exceptions import MlflowException

        settings = self._settings
        server_keeps_artifacts = settings.mlflow.startswith("http") and not settings.artifacts
        root = (
            None if server_keeps_artifacts else (self._workspace.store / "mlflow" / self.system).uri
        )
        with self.client() as client:
            if client.get_experiment_by_name(self.system) is None:
                try:
                    client.create_experiment(self.system, root)
                except MlflowException as error:
                    if error.error_code != "RESOURCE_ALREADY_EXISTS":
                        raise
            return str(client.get_experiment_by_name(self.system).experiment_id)  # type: ignore[union-attr]

    @contextmanager
    def client(self) -> Iterator[MlflowClient]:
        """Yield MLflow's own client, and translate the errors that the block raises.

        A missing resource becomes a `DataFlowError`, and any other failure a `ServiceError`.
        Neither shows a secret.
        """
        try:
            yield _cached_client(self._settings.mlflow, self._workspace.folder("locks"))
        except DataFlowError:
            raise
        except Exception as error:
            # Its stores raise the errors of requests, boto3 and SQLAlchemy as well as its own.
            reason = " ".join(str(error).split())
            message = self._workspace.redact(f"MLflow at {self._settings.mlflow} failed: {reason}")
            is_not_found = getattr(error, "error_code", None) == _NOT_FOUND
            raise (DataFlowError if is_not_found else ServiceError)(message) from None

    def _find_registered_model(self) -> Any:
        from mlflow.exceptions import MlflowException

        with self.client() as client:
            try:
                return client.get_registered_model(self.system)
            except MlflowException as error:
                if error.error_code != _NOT_FOUND:
                    raise
        return None


@contextmanager
def _scratch_folder(workspace: Workspace) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=workspace.folder("tmp")) as folder:
        yield Path(folder)


@functools.lru_cache(maxsize=8)
def _cached_client(uri: str, locks: Path) -> MlflowClient:
    # skops looks for each of its functions through all modules loaded before it: a second's work.
    import scipy.special  # noqa: F401
    from mlflow import MlflowClient

    # Two processes that create MLflow's tables at once leave them broken.
    with FileLock(locks / "mlflow"):
        return MlflowClient(uri, uri)


@functools.lru_cache(maxsize=8)
def _download_bundle_files(settings: Settings, system: str, run_id: str) -> Mapping[str, bytes]:
    """Return the files of a fit's bundle. They never change, so they are cached."""
    registry = Registry(settings, system)
    with registry.client() as client, _scratch_folder(Workspace(settings)) as scratch:
        folder = client.download_artifacts(
            run_id, f"{_MODEL_FOLDER}/data/{_BUNDLE_FOLDER}", str(scratch)
        )
        return read_folder(Path(folder))


def _save_model(path: Path, bundle_folder: Path, bundle: Bundle, signature: Any) -> None:
    """Write an MLflow pyfunc model to `path`, with the bundle's folder as its data."""
    import mlflow.pyfunc

    # Not DataFlow itself: an installer would fetch whatever a package index has by that name.
    pins = [
        f"{name}=={version}"
        for name, version in bundle.training.libraries.items()
        if name not in ("python", "dataflow-mlops")
    ]
    with warnings.catch_warnings():
        # It asks for an example, which would copy the user's data into MLflow.
        warnings.filterwarnings("ignore", ".*An input example was not provided")
        mlflow.pyfunc.save_model(
            str(path),
            loader_module="dataflow_core.production.pyfunc",
            data_path=str(bundle_folder),
            pip_requirements=pins,
            signature=signature or False,
        )


def _sanitize_key(name: str) -> str:
    """Return a name that MLflow accepts as the key of a parameter or a metric."""
    return re.sub(r"\.{2,}|^\.|[^\w. -]", "_", name)[:250]
