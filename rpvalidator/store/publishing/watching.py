"""Carrying what is remembered of the watched routes from one publication to the next."""

import json
from collections.abc import Collection, Iterable

from sqlalchemy import exists, select

from rpvalidator.model.times import DAY
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection, decoding
from rpvalidator.store.schema import watched_routes, watched_vrps
from rpvalidator.store.statements import compiled, replacing, taking
from rpvalidator.store.watched import Renewal, WatchedLink, WatchedRoute

_KEPT_UNLISTED = DAY  # so that one sync without --watch loses nothing
_KEPT_GONE = 30 * DAY
_VRP_COLUMNS = ("asn", "packed", "max_length", "first_seen", "gone_at")
_SAVE_VRP = taking(replacing(watched_vrps), *_VRP_COLUMNS)
_SAVE_ROUTE = taking(replacing(watched_routes), "packed", *WatchedRoute._fields[1:])
_LINKS = compiled(select(*schema.watched_links.c[WatchedLink._fields]))

VrpKey = tuple[int, bytes, int]
"""The AS, the packed prefix and the maxLength."""


def note_vrps(
    connection: Connection, now: int, present: Collection[VrpKey], baseline: Collection[VrpKey]
) -> dict[VrpKey, int]:
    """Returns when each VRP came. Those of the `baseline` were always there, even if now absent.

    A VRP that has gone is remembered for a while, so that its renewal is not new.
    """
    connection.run(watched_vrps.delete().where(watched_vrps.c.gone_at < now - _KEPT_GONE))
    known = {row[:3]: row[3:] for row in connection.run(select(*watched_vrps.c[_VRP_COLUMNS]))}
    changed: dict[VrpKey, tuple[int, int | None]] = {
        vrp: (0 if vrp in baseline else now, None if vrp in present else now)
        for vrp in (*present, *baseline)
        if vrp not in known
    }
    for vrp, (first_seen, gone_at) in known.items():
        if (vrp in present) == (gone_at is not None):
            changed[vrp] = first_seen, None if vrp in present else now
    rows = ((*vrp, *times) for vrp, times in changed.items())
    connection.executemany(_SAVE_VRP, rows)
    return {vrp: first_seen for vrp, (first_seen, _) in (known | changed).items()}


def watched_links(connection: Connection) -> dict[str, WatchedLink]:
    return {row[0]: decode_link(*row) for row in connection.execute(_LINKS)}


@decoding("a watched link's record")
def decode_link(uri: str, expires: int, checked_at: int, renewals: str) -> WatchedLink:
    return WatchedLink(uri, expires, checked_at, tuple(map(Renewal._make, json.loads(renewals))))


def save_watched(
    connection: Connection,
    now: int,
    routes: Iterable[WatchedRoute] = (),
    links: Iterable[WatchedLink] = (),
) -> None:
    listed = watched_routes.update().where(watched_routes.c.is_listed)
    connection.run(listed.values(is_listed=False, checked_at=now))
    connection.executemany(_SAVE_ROUTE, ((each.prefix.pack(), *each[1:]) for each in routes))
    if rows := [each._asdict() for each in links]:
        connection.run(replacing(schema.watched_links), rows)
    for table in (watched_routes, schema.watched_links):
        connection.run(table.delete().where(table.c.checked_at < now - _KEPT_UNLISTED))
    connection.run(watched_vrps.delete().where(~exists().select_from(watched_routes)))
