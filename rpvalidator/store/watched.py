"""What is remembered of the watched routes, and of the links on their paths, from run to run."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY
from rpvalidator.store.connection import decoding

_KEPT_UNLISTED = DAY  # so that one sync without --watch loses nothing


class Sighting(NamedTuple):
    first: int  # 0 if the VRP was there when the route was first watched
    last: int


class WatchedRoute(NamedTuple):
    prefix: Prefix
    asn: int
    state: str
    since: int  # when the route was first seen in this state
    checked_at: int
    expires: int | None  # when the last VRP that makes it valid expires
    cause: str | None  # of each of its findings
    was_valid: bool
    is_listed: bool  # false if the last run did not watch it
    other_origins: Mapping[str, Sighting]  # the VRPs that cover it or lie within it, by their text


class Renewal(NamedTuple):
    margin: int  # the seconds that were left when the renewal arrived
    at: int


class WatchedLink(NamedTuple):
    """A certificate, CRL or manifest on the path of a watched route."""

    uri: str
    expires: int
    checked_at: int
    renewals: tuple[Renewal, ...]


def watched_routes(connection: sqlite3.Connection) -> list[WatchedRoute]:
    rows = connection.execute("SELECT * FROM watched_routes ORDER BY packed, asn").fetchall()
    with decoding("a watched route's record"):
        return [
            WatchedRoute._make((Prefix.unpack(packed), *middle, _sightings(others)))
            for packed, *middle, others in rows
        ]


def _sightings(stored: str) -> dict[str, Sighting]:
    return {vrp: Sighting(*times) for vrp, times in json.loads(stored).items()}


def count_expired_routes(connection: sqlite3.Connection, now: int) -> int:
    query = "SELECT count(*) FROM watched_routes WHERE is_listed AND expires < ?"
    return int(connection.execute(query, (now,)).fetchone()[0])


def watched_links(connection: sqlite3.Connection) -> dict[str, WatchedLink]:
    rows = connection.execute("SELECT * FROM watched_links").fetchall()
    with decoding("a watched link's record"):
        return {
            row[0]: WatchedLink._make((*row[:3], tuple(map(Renewal._make, json.loads(row[3])))))
            for row in rows
        }


def save_watched(
    connection: sqlite3.Connection,
    now: int,
    routes: Iterable[WatchedRoute] = (),
    links: Iterable[WatchedLink] = (),
) -> None:
    connection.execute("UPDATE watched_routes SET is_listed = 0 WHERE is_listed")
    connection.executemany(
        f"REPLACE INTO watched_routes VALUES ({','.join('?' * len(WatchedRoute._fields))})",
        ((each.prefix.pack(), *each[1:-1], json.dumps(each.other_origins)) for each in routes),
    )
    connection.executemany(
        "REPLACE INTO watched_links VALUES (?,?,?,?)",
        ((*each[:-1], json.dumps(each.renewals)) for each in links),
    )
    for table in ("watched_routes", "watched_links"):
        connection.execute(f"DELETE FROM {table} WHERE checked_at < ?", (now - _KEPT_UNLISTED,))
