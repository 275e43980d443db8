"""The four jobs as operators. Tasks share only the ledger, MLflow and the artifact store."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from airflow.sdk import BaseOperator
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from dataflow_airflow._intervals import scheduled_run
from dataflow_core import production
from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.production.scheduled import NothingDueError
from dataflow_core.production.settings import Settings


class _JobOperator(BaseOperator):
    """`system` is the path of `system.yaml`; a relative one starts at the DAG file's folder."""

    template_fields: Sequence[str] = ("system",)
    ui_color = "#dcebfa"

    def __init__(self, *, system: str | os.PathLike[str], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.system = os.fspath(system)

    def execute(self, context: Any) -> dict[str, Any]:
        path = Path(context["dag"].fileloc).parent / Path(self.system).expanduser()
        try:
            return self._run(path, Settings.from_environment(), context)
        except NothingDueError as nothing:
            raise AirflowSkipException(str(nothing)) from None

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        raise NotImplementedError


class DataFlowFitOperator(_JobOperator):
    """Fit a system on the data known at the run's moment. Returns the MLflow run's id."""

    template_fields: Sequence[str] = ("system", "start", "end")

    def __init__(self, *, start: str | None = None, end: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.start, self.end = start, end

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        start, end = _given(self.start), _given(self.end)
        run = scheduled_run(context)
        fitted = production.fit(system, start, end, settings=settings, scheduled=run)
        self.log.info("Fitted %s: %s", fitted.system, fitted.training)
        return {"system": fitted.system, "mlflow_run": fitted.run_id}


class DataFlowSaveStateOperator(_JobOperator):
    """Register a fit as a model version, and make it the champion.

    `mlflow_run` is by default that of the fit task just upstream.
    """

    template_fields: Sequence[str] = ("system", "mlflow_run", "promote")

    def __init__(
        self, *, mlflow_run: str | None = None, promote: bool | str = True, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.mlflow_run, self.promote = mlflow_run, promote

    def _run(self, system: Path, settings: Settings, context: Any) -> dict[str, Any]:
        saved = production.save_state(
            system,
            _given(self.mlflow_run) or self._upstream_fit(context),
            promote=_switch(self.promote, "promote"),
            settings=settings,
            scheduled=scheduled_run(context),
        )
        self.log.info("Registered version %s of %s", saved.version, saved.system)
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

    template_fields: Sequence[str] = ("system", "start", "end", "replay", "allow_in_sample")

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
        self.log.info("Published %s bars, up to %s", done.bars.total(), done.last)
        counts = {"bars": done.bars.total(), "first": done.first, "last": done.last}
        return {"system": done.system, "version": done.version, **counts}


class DataFlowReconcileOperator(_JobOperator):
    """Reconcile the schedule's last whole interval, and mail the report.

    A failed verdict fails the task after the mail is sent, without a retry. `patience` is how
    long to wait for the interval's last bar, whose predict task starts at the same time.
    """

    template_fields: Sequence[str] = ("system", "start", "end")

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
        summary = {"system": done.content["system"], "reconciliation": done.id}
        summary |= {"verdict": done.verdict, "report": done.report, "mail": done.mail}
        self.log.info("%s: %s Report: %s", done.verdict, done.content["headline"], done.report)
        if done.mail_error:
            raise ServiceError(done.mail_error)
        if done.verdict == "failed":
            raise AirflowFailException(f"{done.content['headline']} Report: {done.report}")
        return summary


def _given(value: Any) -> Any:
    """A template renders an unset parameter as text."""
    return None if value in ("", "None") else value


def _switch(value: bool | str, name: str) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise DataFlowError(f"{name} is {value!r}, but must be true or false.")
    return str(value).lower() == "true"
