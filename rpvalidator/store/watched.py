"""What is remembered of the watched routes, the VRPs near them and the links on their paths."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from rpvalidator.model.resources import Prefix
from rpvalidator.store.connection import Connection

# The health needs these, and `status --check` does not import SQLAlchemy.
_ROUTES = """SELECT packed, asn, state, since, checked_at, expires, cause, roa, is_listed
    FROM watched_routes"""
_ROUTES_SQL = f"{_ROUTES} ORDER BY packed, asn"
_EXPIRED_SQL = f"{_ROUTES} WHERE is_listed AND expires < ? ORDER BY packed, asn"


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
    return _routes(connection.execute(_ROUTES_SQL))


def expired_routes(connection: Connection, now: int) -> list[WatchedRoute]:
    """The listed routes whose last VRP has expired since they were checked."""
    return _routes(connection.execute(_EXPIRED_SQL, (now,)))


def _routes(rows: Iterable[Any]) -> list[WatchedRoute]:
    return [WatchedRoute._make((Prefix.unpack(packed), *rest)) for packed, *rest in rows]
