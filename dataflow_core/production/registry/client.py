"""MLflow, which keeps each fit and says which is production's."""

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

CHAMPION = "champion"
_MODEL, _BUNDLE = "model", "system"
_NOT_FOUND = "RESOURCE_DOES_NOT_EXIST"


@dataclass(frozen=True)
class Version:
    number: int
    run_id: str


@dataclass(frozen=True)
class Display:
    """What MLflow's pages show of a fit."""

    description: str
    params: Mapping[str, object]
    metrics: Mapping[str, float]
    tags: Mapping[str, str]
    files: Mapping[str, bytes]
    signature: Any = None


class Registry:
    def __init__(self, settings: Settings, system: str) -> None:
        self._settings, self.system = settings, system
        self._workspace = Workspace(settings)
        self._workspace.confine_libraries()

    def log_fit(self, bundle: Bundle, display: Display) -> str:
        with self.run("fit") as run_id, _scratch_folder(self._workspace) as scratch:
            write_folder(scratch / _BUNDLE, bundle.files())
            with self.client():
                _save_model(scratch / _MODEL, scratch / _BUNDLE, bundle, display.signature)
            model = {
                f"{_MODEL}/{name}": part for name, part in read_folder(scratch / _MODEL).items()
            }
            self.show(run_id, replace(display, files={**display.files, **model}))
        return run_id

    @contextmanager
    def run(self, name: str, parent: str | None = None) -> Iterator[str]:
        """An MLflow run, which is finished only once it is whole."""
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

    def show(self, run_id: str, display: Display) -> None:
        from mlflow.entities import Metric, Param, RunTag

        tags = {**display.tags, "mlflow.note.content": display.description[:5000]}
        # MLflow restricts keys and lengths; config.yaml is the true copy.
        params = {_key(key): str(value)[:500] for key, value in display.params.items()}
        metrics = [Metric(_key(key), value, 0, 0) for key, value in display.metrics.items()]
        with self.client() as client, _scratch_folder(self._workspace) as scratch:
            pairs = (
                [Param(*pair) for pair in params.items()],
                [RunTag(*tag) for tag in tags.items()],
            )
            client.log_batch(run_id, metrics, *pairs)
            write_folder(scratch, display.files)
            client.log_artifacts(run_id, str(scratch))

    def register(self, run_id: str) -> Version:
        """The run's model version, made unless an earlier try made it."""
        with self.client() as client:
            run = client.get_run(run_id)
            if run.info.status != "FINISHED":
                raise DataFlowError(f"The fit {run_id} did not finish. Fit again.")
            if self._model() is None:
                client.create_registered_model(self.system)
            made = [v for v in self.versions() if v.run_id == run_id]
            tags = {k: v for k, v in run.data.tags.items() if k.startswith("dataflow.")}
            version = (
                made[0]
                if made
                else client.create_model_version(
                    self.system,
                    f"{run.info.artifact_uri}/{_MODEL}",
                    run_id,
                    tags,
                    description=run.data.tags.get("mlflow.note.content"),
                )
            )
        return Version(int(version.version), run_id)

    def promote(self, version: Version) -> None:
        with self.client() as client:
            client.set_registered_model_alias(self.system, CHAMPION, str(version.number))

    def champion(self) -> Version | None:
        with self.client():
            model = self._model()
        number = model and model.aliases.get(CHAMPION)
        return self.version(int(number)) if number else None

    def require_champion(self) -> Version:
        if champion := self.champion():
            return champion
        raise DataFlowError(
            f"The system {self.system!r} has no champion in MLflow at "
            f"{self._workspace.redact(self._settings.mlflow)}. Run `dataflow fit` first."
        )

    def version(self, number: int) -> Version:
        with self.client() as client:
            return Version(number, client.get_model_version(self.system, str(number)).run_id or "")

    def tags(self, run_id: str) -> Mapping[str, str]:
        with self.client() as client:
            return dict(client.get_run(run_id).data.tags)

    def artifact(self, run_id: str, name: str) -> bytes:
        with self.client() as client, _scratch_folder(self._workspace) as scratch:
            return Path(client.download_artifacts(run_id, name, str(scratch))).read_bytes()

    def pages(self, run_id: str, number: int | None = None) -> tuple[str | None, str | None]:
        """The addresses of a run and of a version in MLflow's UI, if there is one."""
        address = urlsplit(self._settings.mlflow_ui or self._settings.mlflow)
        if not address.scheme.startswith("http"):
            return None, None
        root = f"{address.scheme}://{address.netloc.rpartition('@')[2]}{address.path.rstrip('/')}/#"
        model = f"{root}/models/{quote(self.system)}/versions/{number}" if number else None
        return f"{root}/experiments/{self.experiment()}/runs/{run_id}", model

    def versions(self) -> Sequence[Any]:
        """MLflow's records, newest first."""
        with self.client() as client:
            found = client.search_model_versions(f"name = '{self.system}'")
        return sorted(found, key=lambda version: -int(version.version))

    def bundle(self, run_id: str, path: Path, label: str) -> Bundle:
        return Bundle.from_files(_download(self._settings, self.system, run_id), path, label)

    def bundle_of(self, version: Version, path: Path) -> Bundle:
        return self.bundle(version.run_id, path, f"{self.system} version {version.number}")

    def experiment(self) -> str:
        from mlflow.exceptions import MlflowException

        settings = self._settings
        served = settings.mlflow.startswith("http") and not settings.artifacts
        root = None if served else (self._workspace.store / "mlflow" / self.system).uri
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
        try:
            yield _client(self._settings.mlflow, self._workspace.folder("locks"))
        except DataFlowError:
            raise
        except Exception as error:
            # Its stores raise the errors of requests, boto3 and SQLAlchemy as well as its own.
            reason = " ".join(str(error).split())
            message = self._workspace.redact(f"MLflow at {self._settings.mlflow} failed: {reason}")
            absent = getattr(error, "error_code", None) == _NOT_FOUND
            raise (DataFlowError if absent else ServiceError)(message) from None

    def _model(self) -> Any:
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
def _client(uri: str, locks: Path) -> MlflowClient:
    # skops looks for each of its functions through all modules loaded before it: a second's work.
    import scipy.special  # noqa: F401
    from mlflow import MlflowClient

    # Two processes that create MLflow's tables at once leave them broken.
    with FileLock(locks / "mlflow"):
        return MlflowClient(uri, uri)


@functools.lru_cache(maxsize=8)
def _download(settings: Settings, system: str, run_id: str) -> Mapping[str, bytes]:
    registry = Registry(settings, system)
    with registry.client() as client, _scratch_folder(Workspace(settings)) as scratch:
        folder = client.download_artifacts(run_id, f"{_MODEL}/data/{_BUNDLE}", str(scratch))
        return read_folder(Path(folder))


def _save_model(path: Path, bundle_folder: Path, bundle: Bundle, signature: Any) -> None:
    import mlflow.pyfunc

    # Not DataFlow itself: an installer would fetch whatever a package index has by that name.
    libraries = bundle.training.libraries.items()
    pins = [f"{n}=={version}" for n, version in libraries if n not in ("python", "dataflow-mlops")]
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


def _key(name: str) -> str:
    return re.sub(r"\.{2,}|^\.|[^\w. -]", "_", name)[:250]
