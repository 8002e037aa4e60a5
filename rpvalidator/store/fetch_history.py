"""How fetching each repository has gone, hour by hour.

The cache holds each repository's last fetch. A publication adds that fetch to its hour, so the
history needs no transaction of its own. Of several fetches between two publications, only the last
is counted.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlalchemy import func, select
from sqlalchemy.dialects.sqlite import insert

from rpvalidator.model.findings import Reason
from rpvalidator.model.text import printable
from rpvalidator.model.times import HOUR
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection, decoding
from rpvalidator.store.runs import FetchReport
from rpvalidator.store.schema import fetches, repositories

_LONGEST_DETAIL = 120  # characters; a dead repository repeats its error in every hour

_HOURS = schema.fetch_hours
_LAST_FETCHES = select(repositories.c.id, repositories.c.health, fetches.c.serial).where(
    fetches.c.transport == repositories.c.transport, fetches.c.uri == repositories.c.uri
)
_old, _new = _HOURS.c, insert(_HOURS).excluded
_ADD_FETCH = insert(_HOURS).on_conflict_do_update(
    index_elements=[_old.hour, _old.repository_id],
    set_={
        **{name: _old[name] + _new[name] for name in ("fetches", "failures", "total_ms")},
        **{name: _new[name] for name in ("last_at_ms", "serial")},
        **{name: func.ifnull(_new[name], _old[name]) for name in ("error_code", "error_detail")},
        "longest_ms": func.max(_old.longest_ms, _new.longest_ms),
    },
    where=_old.last_at_ms != _new.last_at_ms,
)


class FetchHour(NamedTuple):
    """The fetches of one repository that ended within one hour."""

    hour: int  # when it began
    fetches: int
    failures: int
    total_ms: int
    longest_ms: int
    serial: str | None  # held after the last of them
    error_code: str | None  # of the last that failed
    error_detail: str | None

    @property
    def mean_seconds(self) -> float:
        return self.total_ms / self.fetches / 1000

    @property
    def error(self) -> str | None:
        return self.error_code and Reason(self.error_code, self.error_detail or "").message


def record_fetches(connection: Connection, forget_before: int) -> None:
    """Call this on publishing, once `fetches` is written. It also drops the hours that are old."""
    first_hour = forget_before // HOUR * HOUR
    connection.run(_HOURS.delete().where(_HOURS.c.hour < first_hour))
    with decoding("a repository's record"):
        tried = (each for each in connection.run(_LAST_FETCHES) if each.health["attempted_at"])
        rows = [row for each in tried if (row := _row(*each))["hour"] >= first_hour]
    if rows:
        connection.run(_ADD_FETCH, rows)


def _row(repository_id: int, health: dict[str, Any], serial: str | None) -> dict[str, Any]:
    at, ms, failed = health["attempted_at"], round(health["seconds"] * 1000), health["failures"] > 0
    error = Reason(*health["error"]) if failed and health["error"] else None
    code, detail = (error.code, printable(error.found)[:_LONGEST_DETAIL]) if error else (None, None)
    hour = FetchHour(int(at) // HOUR * HOUR, 1, int(failed), ms, ms, serial, code, detail)
    return {**hour._asdict(), "repository_id": repository_id, "last_at_ms": int(at * 1000)}


def fetch_hours(connection: Connection, fetch: FetchReport) -> Iterator[FetchHour]:
    """Newest first."""
    repository = select(repositories.c.id).filter_by(transport=fetch.transport, uri=fetch.uri)
    query = select(*_HOURS.c[FetchHour._fields]).filter_by(
        repository_id=repository.scalar_subquery()
    )
    return map(FetchHour._make, connection.run(query.order_by(_HOURS.c.hour.desc())))
