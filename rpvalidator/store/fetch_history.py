"""How fetching each repository has gone, hour by hour.

The cache holds each repository's last fetch. A publication adds that fetch to its hour, so the
history needs no transaction of its own. Of several fetches between two publications, only the last
is counted.
"""

from collections.abc import Iterator
from typing import NamedTuple

from rpvalidator.model.findings import Reason
from rpvalidator.model.times import HOUR, NEVER
from rpvalidator.store.connection import Connection
from rpvalidator.store.runs import FetchReport

_LONGEST_DETAIL = 120  # characters; a dead repository repeats its error in every hour

_RECORD = f"""
    INSERT INTO fetch_hours
    SELECT at_ms / 1000 / {HOUR} * {HOUR} AS hour, id, 1, failed, ms, ms, at_ms, serial,
           iif(failed, json_extract(health, '$.error[0]'), NULL),
           iif(failed, substr(json_extract(health, '$.error[1]'), 1, {_LONGEST_DETAIL}), NULL)
    FROM (SELECT id, serial, health, json_extract(health, '$.failures') > 0 AS failed,
                 CAST(json_extract(health, '$.attempted_at') * 1000 AS INTEGER) AS at_ms,
                 CAST(round(json_extract(health, '$.seconds') * 1000) AS INTEGER) AS ms
          FROM fetches JOIN repositories USING (transport, uri))
    WHERE hour >= ?
    ON CONFLICT (hour, repository_id) DO UPDATE SET
        fetches = fetches + 1, failures = failures + excluded.failures,
        total_ms = total_ms + excluded.total_ms, longest_ms = max(longest_ms, excluded.longest_ms),
        last_at_ms = excluded.last_at_ms, serial = excluded.serial,
        error_code = ifnull(excluded.error_code, error_code),
        error_detail = ifnull(excluded.error_detail, error_detail)
    WHERE last_at_ms != excluded.last_at_ms"""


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
    connection.execute("DELETE FROM fetch_hours WHERE hour < ?", (first_hour,))
    connection.execute(_RECORD, (first_hour,))


def fetch_hours(connection: Connection, fetch: FetchReport) -> Iterator[FetchHour]:
    """Newest first. The query steps from hour to hour, so it reads no other repository's rows."""
    query = f"""
        WITH RECURSIVE hours(hour) AS (
            SELECT {NEVER} UNION ALL
            SELECT (SELECT max(hour) FROM fetch_hours WHERE hour < hours.hour) FROM hours
            WHERE hour NOT NULL)
        SELECT {", ".join(FetchHour._fields)} FROM hours CROSS JOIN fetch_hours USING (hour)
        WHERE repository_id = (SELECT id FROM repositories WHERE transport = ? AND uri = ?)
        ORDER BY hour DESC"""
    return map(FetchHour._make, connection.execute(query, (fetch.transport, fetch.uri)))
