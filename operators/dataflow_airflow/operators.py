"""The operators, one for each job: fit, save state, predict, reconcile and backtest.

Tasks share only the ledger, MLflow and the artifact store.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from airflow.sdk import BaseOperator, BaseOperatorLink
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException, AirflowTaskTerminated

from dataflow_airflow._intervals import scheduled_run
from dataflow_airflow._links import ModelLink, ReportLink, RunLink
from dataflow_airflow.hook import DataFlowHook
from dataflow_core import production
from dataflow_core.errors import DataFlowError, ServiceError, is_retryable
from dataflow_core.production.scheduled import NothingDueError
from dataflow_core.production.settings import Settings


def resolve_system_path(system: str, context: Any) -> Path:
    """Return a system's path, taking a relative one from the DAG file's folder."""
    return Path(context["dag"].fileloc).parent / Path(system).expanduser()


class _JobOperator(BaseOperator):
    """The base of the operators: it finds the settings, runs `_run`, and decides on retries.

    `system` is the path of `system.yaml`; a relative one starts at the DAG file's folder.
    A service that is down, or data that is not there, is retried. Any other fault is not.
    """

    template_fields: Sequence[str] = ("system", "dataflow_conn_id")
    operator_extra_links: Sequence[BaseOperatorLink] = (RunLink(), ModelLink())
    ui_color = "#dcebfa"

    def __init__(
        self,
        *,
        system: str | os.PathLike[str],
        dataflow_conn_id: str = DataFlowHook.default_conn_name,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.system, self.dataflow_conn_id = os.fspath(system), dataflow_conn_id
        self.links: dict[str, str | None] = {}
        self._is_running = False

    def execute(self, context: Any) -> dict[str, Any]:
        """Run the job and return its summary, the task's XCom. Skip the task if nothing is due."""
        self._is_running = True
        try:
            settings = DataFlowHook(self.dataflow_conn_id).get_conn()
            return self._run(resolve_system_path(self.system, context), settings, context)
        except NothingDueError as nothing_due:
            raise AirflowSkipException(str(nothing_due)) from None
        except DataFlowError as error:
            if is_retryable(error):
                raise
            raise AirflowFailException(str(error)) from error
        finally:
            self._is_running = False

    def on_kill(self) -> None:
        """Unwind the job, so that its transaction is rolled back and its run is recorded."""
        if self._is_running:
            raise AirflowTaskTerminated("Airflow stopped the task.")

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        """Run the job, and return a summary that can be stored as JSON."""
        raise NotImplementedError

    def _set_mlflow_links(
        self, settings: Settings, name: str, run_id: str | None, version: int | None
    ) -> None:
        """Set the task's links to MLflow. Without `run_id`, link the run that made `version`."""
        from dataflow_core.production.registry.client import Registry

        # The job is done, and must not fail because a link cannot be made.
        with suppress(DataFlowError):
            registry = Registry(settings, name)
            run_id = run_id or registry.version(version or 0).run_id
            self.links[RunLink.name], self.links[ModelLink.name] = registry.ui_links(
                run_id, version
            )


class DataFlowFitOperator(_JobOperator):
    """Fit a system on the data known at the run's moment. Returns the MLflow run's id."""

    operator_extra_links = (RunLink(),)
    template_fields: Sequence[str] = (*_JobOperator.template_fields, "start", "end")

    def __init__(self, *, start: str | None = None, end: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.start, self.end = start, end

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        start, end = _none_if_unset(self.start), _none_if_unset(self.end)
        run = scheduled_run(context)
        fitted = production.fit(system, start, end, settings=settings, scheduled=run)
        self._set_mlflow_links(settings, fitted.system, fitted.run_id, None)
        for note in fitted.notes:
            self.log.warning("%s", note)
        return {"system": fitted.system, "mlflow_run": fitted.run_id}


class DataFlowSaveStateOperator(_JobOperator):
    """Register a fit as a model version, and make it the champion.

    `mlflow_run` is by default that of the fit task just upstream. A version that fails a gate
    fails the task, one that only loses to the champion skips it, and a backfill promotes none.
    """

    template_fields: Sequence[str] = (*_JobOperator.template_fields, "mlflow_run", "promote")

    def __init__(
        self, *, mlflow_run: str | None = None, promote: bool | str = True, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.mlflow_run, self.promote = mlflow_run, promote

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        run = scheduled_run(context)
        saved = production.save_state(
            system,
            _none_if_unset(self.mlflow_run) or self._find_upstream_run(context),
            promote=_parse_flag(self.promote, "promote") and not run.backfill,
            settings=settings,
            scheduled=run,
        )
        self._set_mlflow_links(settings, saved.system, saved.run_id, saved.version)
        if saved.refusal:
            message = f"Version {saved.version} is not promoted. {saved.refusal.reason}"
            if saved.refusal.gate == "holdout":
                raise AirflowSkipException(message)
            raise AirflowFailException(message)
        return {"system": saved.system, "mlflow_run": saved.run_id, "version": saved.version}

    def _find_upstream_run(self, context: Any) -> str:
        """Return the MLflow run of the one fit task upstream, preferring a direct parent."""
        ancestors = self.get_flat_relatives(upstream=True)
        fits = [task for task in ancestors if isinstance(task, DataFlowFitOperator)]
        candidates = [task for task in fits if task.task_id in self.upstream_task_ids] or fits
        fitted = None
        if len(candidates) == 1:
            fitted = context["ti"].xcom_pull(task_ids=candidates[0].task_id)
        if not fitted:
            raise AirflowFailException(
                f"Task {self.task_id!r} needs one finished DataFlowFitOperator upstream, "
                "or mlflow_run=."
            )
        return str(fitted["mlflow_run"])


class DataFlowPredictOperator(_JobOperator):
    """Publish the bars decided since the last run, and any that were missed before."""

    template_fields: Sequence[str] = (
        *_JobOperator.template_fields,
        "start",
        "end",
        "replay",
        "allow_in_sample",
    )

    def __init__(
        self,
        *,
        start: str | None = None,
        end: str | None = None,
        replay: bool | str = False,
        allow_in_sample: bool | str = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.start, self.end = start, end
        self.replay, self.allow_in_sample = replay, allow_in_sample

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        published = production.predict(
            system,
            _none_if_unset(self.start),
            _none_if_unset(self.end),
            replay=_parse_flag(self.replay, "replay"),
            allow_in_sample=_parse_flag(self.allow_in_sample, "allow_in_sample"),
            settings=settings,
            scheduled=scheduled_run(context),
        )
        self._set_mlflow_links(settings, published.system, published.mlflow_run, published.version)
        if not published.bars and not published.skipped:
            raise NothingDueError(f"No bar of {published.system!r} is due in this run.")
        for note in published.notes:
            self.log.warning("%s", note)
        counts = {"bars": published.bars.total(), "first": published.first, "last": published.last}
        return {"system": published.system, "version": published.version, **counts}


class DataFlowReconcileOperator(_JobOperator):
    """Reconcile the schedule's last whole interval, and mail the report.

    A failed verdict fails the task after the mail is sent, without a retry. `patience` is how
    long to wait for the interval's last bar, whose predict task starts at the same time.
    """

    operator_extra_links = (ReportLink(), RunLink(), ModelLink())
    template_fields: Sequence[str] = (*_JobOperator.template_fields, "start", "end")

    def __init__(
        self,
        *,
        start: str | None = None,
        end: str | None = None,
        patience: str = "10min",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.start, self.end, self.patience = start, end, patience

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        result = production.reconcile(
            system,
            _none_if_unset(self.start),
            _none_if_unset(self.end),
            patience=self.patience,
            settings=settings,
            scheduled=scheduled_run(context, whole=True),
        )
        from dataflow_airflow.page.urls import page_url

        self.links[ReportLink.name] = page_url(f"reports/{result.id}")
        if versions := result.content["model_versions"]:
            self._set_mlflow_links(settings, result.content["system"], None, versions[-1])
        summary = {"system": result.content["system"], "reconciliation": result.id}
        summary |= {"verdict": result.verdict, "report": result.report, "mail": result.mail}
        if result.mail_error:
            raise ServiceError(result.mail_error)
        if result.verdict == "failed":
            raise AirflowFailException(f"{result.content['headline']} Report: {result.report}")
        return summary


class DataFlowBacktestOperator(_JobOperator):
    """Run a system's backtest. Its metrics and its report go to MLflow."""

    template_fields: Sequence[str] = (*_JobOperator.template_fields, "start", "end")
    operator_extra_links = (RunLink(),)

    def __init__(self, *, start: str | None = None, end: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.start, self.end = start, end

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        from dataflow_core.production.training.backtests import run_backtest

        bounds = {
            "backtest.start": _none_if_unset(self.start),
            "backtest.end": _none_if_unset(self.end),
        }
        overrides = {key: value for key, value in bounds.items() if value}
        logged = run_backtest(
            system, overrides, settings=settings, scheduled=scheduled_run(context)
        )
        self._set_mlflow_links(settings, logged.system, logged.mlflow_run, None)
        return {"system": logged.system, "mlflow_run": logged.mlflow_run}


def _none_if_unset(value: Any) -> Any:
    """Return None for "" and "None", which is how a template renders an unset parameter."""
    return None if value in ("", "None") else value


def _parse_flag(value: bool | str, name: str) -> bool:
    """Return a flag as a bool, also if a template has rendered it as text."""
    if str(value).lower() not in ("true", "false"):
        raise DataFlowError(f"{name} is {value!r}, but must be true or false.")
    return str(value).lower() == "true"
