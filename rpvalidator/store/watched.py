"""What is remembered of the watched routes, the VRPs near them and the links on their paths."""

import json
from collections.abc import Collection, Iterable
from typing import NamedTuple

from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY
from rpvalidator.store.connection import Connection, decoding

_KEPT_UNLISTED = DAY  # so that one sync without --watch loses nothing
_KEPT_GONE = 30 * DAY

VrpKey = tuple[int, bytes, int]
"""The AS, the packed prefix and the maxLength."""


class WatchedRoute(NamedTuple):
    prefix: Prefix
    asn: int
    state: str
    since: int  # when the route was first seen in this state
    checked_at: int  # or when it was first missing from the list
    expires: int | None  # when the last VRP that makes it valid expires
    cause: str | None  # of each of its findings
    roa: str | None  # the URI of the last ROA that made it valid, or had lapsed at the first check
    is_listed: bool  # false if the last run did not watch it


class Renewal(NamedTuple):
    margin: int  # the seconds that were left when the renewal arrived
    at: int


class WatchedLink(NamedTuple):
    """A certificate, CRL or manifest on the path of a watched route."""

    uri: str
    expires: int
    checked_at: int
    renewals: tuple[Renewal, ...]


def watched_routes(connection: Connection) -> list[WatchedRoute]:
    return _routes(connection, "1")


def expired_routes(connection: Connection, now: int) -> list[WatchedRoute]:
    """The listed routes whose last VRP has expired since they were checked."""
    return _routes(connection, "is_listed AND expires < ?", now)


def _routes(connection: Connection, clause: str, *values: int) -> list[WatchedRoute]:
    rows = connection.execute(f"SELECT * FROM watched_routes WHERE {clause} ORDER BY 1, 2", values)
    return [WatchedRoute._make((Prefix.unpack(packed), *rest)) for packed, *rest in rows]


def note_vrps(
    connection: Connection,
    now: int,
    present: Collection[VrpKey],
    baseline: Collection[VrpKey],
) -> dict[VrpKey, int]:
    """Returns when each VRP came. Those of the `baseline` were always there, even if now absent.

    A VRP that has gone is remembered for a while, so that its renewal is not new.
    """
    connection.execute("DELETE FROM watched_vrps WHERE gone_at < ?", (now - _KEPT_GONE,))
    known = {row[:3]: row[3:] for row in connection.execute("SELECT * FROM watched_vrps")}
    changed: dict[VrpKey, tuple[int, int | None]] = {
        vrp: (0 if vrp in baseline else now, None if vrp in present else now)
        for vrp in (*present, *baseline)
        if vrp not in known
    }
    for vrp, (first_seen, gone_at) in known.items():
        if (vrp in present) == (gone_at is not None):
            changed[vrp] = first_seen, None if vrp in present else now
    rows = ((*vrp, *times) for vrp, times in changed.items())
    connection.executemany("REPLACE INTO watched_vrps VALUES (?,?,?,?,?)", rows)
    return {vrp: first_seen for vrp, (first_seen, _) in (known | changed).items()}


def watched_links(connection: Connection) -> dict[str, WatchedLink]:
    rows = connection.execute("SELECT * FROM watched_links").fetchall()
    with decoding("a watched link's record"):
        return {
            row[0]: WatchedLink._make((*row[:3], tuple(map(Renewal._make, json.loads(row[3])))))
            for row in rows
        }


def save_watched(
    connection: Connection,
    now: int,
    routes: Iterable[WatchedRoute] = (),
    links: Iterable[WatchedLink] = (),
) -> None:
    connection.execute(
        "UPDATE watched_routes SET is_listed = 0, checked_at = ? WHERE is_listed", (now,)
    )
    connection.executemany(
        f"REPLACE INTO watched_routes VALUES ({','.join('?' * len(WatchedRoute._fields))})",
        ((each.prefix.pack(), *each[1:]) for each in routes),
    )
    connection.executemany(
        "REPLACE INTO watched_links VALUES (?,?,?,?)",
        ((*each[:-1], json.dumps(each.renewals)) for each in links),
    )
    for table in ("watched_routes", "watched_links"):
        connection.execute(f"DELETE FROM {table} WHERE checked_at < ?", (now - _KEPT_UNLISTED,))
    connection.execute("DELETE FROM watched_vrps WHERE NOT EXISTS (SELECT 1 FROM watched_routes)")
