"""The four jobs as operators. Tasks share only the ledger, MLflow and the artifact store."""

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


def system_path(system: str, context: Any) -> Path:
    return Path(context["dag"].fileloc).parent / Path(system).expanduser()


class _JobOperator(BaseOperator):
    """`system` is the path of `system.yaml`; a relative one starts at the DAG file's folder.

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
        self._is_running = True
        try:
            settings = DataFlowHook(self.dataflow_conn_id).get_conn()
            return self._run(system_path(self.system, context), settings, context)
        except NothingDueError as nothing:
            raise AirflowSkipException(str(nothing)) from None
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
        raise NotImplementedError

    def _link(self, settings: Settings, name: str, run_id: str | None, version: int | None) -> None:
        from dataflow_core.production.registry.client import Registry

        # The job is done, and must not fail for want of a link.
        with suppress(DataFlowError):
            registry = Registry(settings, name)
            run_id = run_id or registry.version(version or 0).run_id
            self.links[RunLink.name], self.links[ModelLink.name] = registry.pages(run_id, version)


class DataFlowFitOperator(_JobOperator):
    """Fit a system on the data known at the run's moment. Returns the MLflow run's id."""

    operator_extra_links = (RunLink(),)
    template_fields: Sequence[str] = (*_JobOperator.template_fields, "start", "end")

    def __init__(self, *, start: str | None = None, end: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.start, self.end = start, end

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        start, end = _given(self.start), _given(self.end)
        run = scheduled_run(context)
        fitted = production.fit(system, start, end, settings=settings, scheduled=run)
        self._link(settings, fitted.system, fitted.run_id, None)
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
            _given(self.mlflow_run) or self._upstream_fit(context),
            promote=_switch(self.promote, "promote") and not run.backfill,
            settings=settings,
            scheduled=run,
        )
        self._link(settings, saved.system, saved.run_id, saved.version)
        if saved.refusal:
            ending = (
                AirflowSkipException if saved.refusal.gate == "holdout" else AirflowFailException
            )
            raise ending(f"Version {saved.version} is not promoted. {saved.refusal.reason}")
        return {"system": saved.system, "mlflow_run": saved.run_id, "version": saved.version}

    def _upstream_fit(self, context: Any) -> str:
        above = self.get_flat_relatives(upstream=True)
        fits = [task for task in above if isinstance(task, DataFlowFitOperator)]
        near = [task for task in fits if task.task_id in self.upstream_task_ids] or fits
        fitted = context["ti"].xcom_pull(task_ids=near[0].task_id) if len(near) == 1 else None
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
        done = production.predict(
            system,
            _given(self.start),
            _given(self.end),
            replay=_switch(self.replay, "replay"),
            allow_in_sample=_switch(self.allow_in_sample, "allow_in_sample"),
            settings=settings,
            scheduled=scheduled_run(context),
        )
        self._link(settings, done.system, done.mlflow_run, done.version)
        if not done.bars and not done.skipped:
            raise NothingDueError(f"No bar of {done.system!r} is due in this run.")
        for note in done.notes:
            self.log.warning("%s", note)
        counts = {"bars": done.bars.total(), "first": done.first, "last": done.last}
        return {"system": done.system, "version": done.version, **counts}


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
        done = production.reconcile(
            system,
            _given(self.start),
            _given(self.end),
            patience=self.patience,
            settings=settings,
            scheduled=scheduled_run(context, whole=True),
        )
        from dataflow_airflow.page import page_url

        self.links[ReportLink.name] = page_url(f"reports/{done.id}")
        for version in done.content["model_versions"][-1:]:
            self._link(settings, done.content["system"], None, version)
        summary = {"system": done.content["system"], "reconciliation": done.id}
        summary |= {"verdict": done.verdict, "report": done.report, "mail": done.mail}
        if done.mail_error:
            raise ServiceError(done.mail_error)
        if done.verdict == "failed":
            raise AirflowFailException(f"{done.content['headline']} Report: {done.report}")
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

        edges = {"backtest.start": _given(self.start), "backtest.end": _given(self.end)}
        overrides = {key: value for key, value in edges.items() if value}
        done = run_backtest(system, overrides, settings=settings, scheduled=scheduled_run(context))
        self._link(settings, done.system, done.mlflow_run, None)
        return {"system": done.system, "mlflow_run": done.mlflow_run}


def _given(value: Any) -> Any:
    """A template renders an unset parameter as text."""
    return None if value in ("", "None") else value


def _switch(value: bool | str, name: str) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise DataFlowError(f"{name} is {value!r}, but must be true or false.")
    return str(value).lower() == "true"
