"""The sensor that waits for a system's data, and its trigger, which frees the worker meanwhile."""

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
from dataflow_airflow.operators import resolve_system_path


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
        """Return whether every awaited source has its row now."""
        return self._make_trigger(context).is_fresh()

    def execute(self, context: Any) -> None:
        """Wait for the data: in the triggerer if `deferrable`, and otherwise by poking."""
        if not self.deferrable:
            super().execute(context)
        elif not self.poke(context):
            timeout = dt.timedelta(seconds=self.timeout)
            self.defer(trigger=self._make_trigger(context), method_name="resume", timeout=timeout)

    def resume(self, context: Any, event: Any) -> None:
        """Finish the task. Airflow calls this when the trigger has fired."""
        self.log.info("The data is there.")

    def _make_trigger(self, context: Any) -> FreshDataTrigger:
        return FreshDataTrigger(
            str(resolve_system_path(self.system, context)),
            scheduled_run(context).moment.isoformat(),
            None if self.sources is None else list(self.sources),
            self.dataflow_conn_id,
            self.poke_interval,
        )


class FreshDataTrigger(BaseTrigger):
    """The trigger that polls a system's sources in Airflow's triggerer.

    Attributes:
        moment: The run's moment, in ISO format. The last bar decided by then is awaited.
        sources: The names of the sources to wait for; None for all.
        interval: The seconds between polls.
    """

    def __init__(
        self, system: str, moment: str, sources: list[str] | None, conn_id: str, interval: float
    ) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.system, self.moment, self.sources = system, moment, sources
        self.conn_id, self.interval = conn_id, interval

    def serialize(self) -> tuple[str, dict[str, Any]]:
        """Return the class path and the arguments from which the triggerer rebuilds this."""
        names = ("system", "moment", "sources", "conn_id", "interval")
        return f"{__name__}.{type(self).__name__}", {name: getattr(self, name) for name in names}

    def is_fresh(self) -> bool:
        """Return whether every awaited source has its row, and log what is still missing."""
        from dataflow_core.production.monitoring.freshness import describe_missing_data

        settings = DataFlowHook(self.conn_id).get_conn()
        missing = describe_missing_data(self.system, self.moment, self.sources, settings)
        for reason in missing:
            self.log.info("%s", reason)
        return not missing

    async def run(self) -> AsyncIterator[TriggerEvent]:
        """Poll until the data is there, and then fire. A thread keeps the event loop free."""
        from asgiref.sync import sync_to_async

        while not await sync_to_async(self.is_fresh, thread_sensitive=False)():
            await asyncio.sleep(self.interval)
        yield TriggerEvent({"fresh": True})
