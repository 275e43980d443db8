"""`Sql` reads bars from a table of a database."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.source import Reader
from dataflow_core.sources.table import Table
from dataflow_core.timeline.moments import Duration


class Sql(Table):
    """Bars from a long table or view of Postgres or SQLite. A tile reads only its own rows.

    The other arguments are those of `Table`. Index the time column. Unless `entities` lists
    them, each run also asks the database for the distinct entities.

    Args:
        url: Such as "postgresql://user@host/database". Take it from the environment if it holds
            a password.
        table: The table's name, or "schema.name".
    """

    def __init__(
        self,
        url: str,
        table: str,
        time: str,
        entity: str | None = None,
        fields: str | Sequence[str] | None = None,
        known_at: str | None = None,
        freq: Duration | None = None,
        tz: str | None = None,
        delay: Duration | None = None,
        label: Literal["start", "end"] | None = None,
        *,
        ahead: int | None = None,
        calendar: str | None = None,
        offset: Duration | None = None,
        entities: Sequence[str | int] | None = None,
    ) -> None:
        # Not at the top, since it imports SQLAlchemy, which is slow.
        from dataflow_core.sources.readers.database import Address

        self._address, self.table = Address.parse(url), table
        self._set_bars(freq, label, calendar, offset)
        self._set_columns(time, entity, fields, known_at, tz, delay, entities)
        self._set_ahead(ahead)
        if self._columns.entity_parts:
            raise DataFlowError("Sql takes one column for entity=. Join them in a view.")

    def _open(self) -> Reader:
        from dataflow_core.sources.readers.database import SqlScan

        return self._open_scan(SqlScan(self._address, self.table, self._columns))
