"""Waiting for data without holding a worker."""

from __future__ import annotations

import asyncio
import datetime as dt
import os
from collections.abc import AsyncIterator, Sequence
from typing import Any

from airflow.sdk import BaseSensorOperator
from airflow.triggers.base import BaseTrigger, TriggerEvent

from dataflow_airflow._intervals import scheduled_run
from dataflow_airflow.hook import DataFlowHook
from dataflow_airflow.operators import system_path


class DataFlowFreshDataSensor(BaseSensorOperator):
    """Wait until each source has a row for the newest bar that the run needs.

    It defers, so the triggerer must have the system's folder too. `sources` names those to wait
    for; by default all.
    """

    template_fields: Sequence[str] = ("system", "dataflow_conn_id")

    def __init__(
        self,
        *,
        system: str | os.PathLike[str],
        sources: Sequence[str] | None = None,
        deferrable: bool = True,
        dataflow_conn_id: str = DataFlowHook.default_conn_name,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.system, self.sources, self.deferrable = os.fspath(system), sources, deferrable
        self.dataflow_conn_id = dataflow_conn_id

    def poke(self, context: Any) -> bool:
        return self._trigger(context).is_fresh()

    def execute(self, context: Any) -> None:
        if not self.deferrable:
            super().execute(context)
        elif not self.poke(context):
            timeout = dt.timedelta(seconds=self.timeout)
            self.defer(trigger=self._trigger(context), method_name="resume", timeout=timeout)

    def resume(self, context: Any, event: Any) -> None:
        self.log.info("The data is there.")

    def _trigger(self, context: Any) -> FreshDataTrigger:
        return FreshDataTrigger(
            str(system_path(self.system, context)),
            scheduled_run(context).moment.isoformat(),
            None if self.sources is None else list(self.sources),
            self.dataflow_conn_id,
            self.poke_interval,
        )


class FreshDataTrigger(BaseTrigger):
    def __init__(
        self, system: str, moment: str, sources: list[str] | None, conn_id: str, interval: float
    ) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.system, self.moment, self.sources = system, moment, sources
        self.conn_id, self.interval = conn_id, interval

    def serialize(self) -> tuple[str, dict[str, Any]]:
        names = ("system", "moment", "sources", "conn_id", "interval")
        return f"{__name__}.{type(self).__name__}", {name: getattr(self, name) for name in names}

    def is_fresh(self) -> bool:
        from dataflow_core.production.monitoring.freshness import awaited

        settings = DataFlowHook(self.conn_id).get_conn()
        lacking = awaited(self.system, self.moment, self.sources, settings)
        for reason in lacking:
            self.log.info("%s", reason)
        return not lacking

    async def run(self) -> AsyncIterator[TriggerEvent]:
        from asgiref.sync import sync_to_async

        while not await sync_to_async(self.is_fresh, thread_sensitive=False)():
            await asyncio.sleep(self.interval)
        yield TriggerEvent({"fresh": True})
