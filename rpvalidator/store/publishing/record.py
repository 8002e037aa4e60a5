"""Writing the attempts, key rolls and watched routes. Their readers need no SQLAlchemy."""

import json
from collections.abc import Collection, Iterable, Mapping

from sqlalchemy import exists, func, select

from rpvalidator.model.times import DAY
from rpvalidator.store import schema
from rpvalidator.store.attempts import Outcome, Setup, last_attempt
from rpvalidator.store.connection import Connection, decoding
from rpvalidator.store.key_rolls import KeyRoll
from rpvalidator.store.schema import attempts, key_rolls, watched_routes, watched_vrps
from rpvalidator.store.statements import compiled, replacing, taking
from rpvalidator.store.watched import Renewal, WatchedLink, WatchedRoute

_IS_NEWEST = attempts.c.id == select(func.max(attempts.c.id)).correlate(None).scalar_subquery()
_IS_BEGUN = attempts.c.outcome == Outcome.BEGUN.value
_NEVER_ENDED = "it was stopped or killed before it could publish"

_KEPT_UNLISTED = DAY  # so that one sync without --watch loses nothing
_KEPT_GONE = 30 * DAY
_VRP_COLUMNS = ("asn", "packed", "max_length", "first_seen", "gone_at")
_SAVE_VRP = taking(replacing(watched_vrps), *_VRP_COLUMNS)
_SAVE_ROUTE = taking(replacing(watched_routes), "packed", *WatchedRoute._fields[1:])
_LINKS = compiled(select(*schema.watched_links.c[WatchedLink._fields]))

VrpKey = tuple[int, bytes, int]
"""The AS, the packed prefix and the maxLength."""


def begin_attempt(connection: Connection, setup: Setup, now: int) -> None:
    """A process that is killed cannot record that, so the next attempt does."""
    unended = select(attempts.c.first_at, attempts.c.setup).where(_IS_BEGUN)
    with decoding("an attempt's record"):
        for began, its_setup in connection.run(unended).all():
            end_attempt(connection, its_setup, began, Outcome.FAILED, _NEVER_ENDED)
    _insert(connection, now, outcome=Outcome.BEGUN.value, reason="", setup=setup)


def cancel_attempt(connection: Connection) -> None:
    connection.run(attempts.delete().where(_IS_NEWEST, _IS_BEGUN))


def end_attempt(
    connection: Connection, setup: Setup, now: int, outcome: Outcome, reason: str = ""
) -> None:
    cancel_attempt(connection)
    alike = {"outcome": str(outcome), "reason": reason, "setup": setup}
    repeat = attempts.update().where(_IS_NEWEST).values(last_at=now, times=attempts.c.times + 1)
    if not connection.run(repeat.filter_by(**alike)).rowcount:
        _insert(connection, now, **alike)


def note_published(connection: Connection, setup: Setup, now: int) -> None:
    """An export that failed last time counts as failing until it is known to have worked."""
    last = last_attempt(connection)
    reason = last.reason if last and last.outcome is Outcome.PUBLISHED else ""
    end_attempt(connection, setup, now, Outcome.PUBLISHED, reason)


def note_export_failure(connection: Connection, failure: str) -> None:
    """Correct the record of the attempt that has just published. Empty means no failure."""
    last = last_attempt(connection)
    if last and last.reason != failure:
        connection.run(attempts.update().where(_IS_NEWEST).values(times=attempts.c.times - 1))
        connection.run(attempts.delete().where(_IS_NEWEST, attempts.c.times == 0))
        end_attempt(connection, last.setup, last.last_at, Outcome.PUBLISHED, failure)


def forget_attempts(connection: Connection, before: int) -> None:
    """Call this on publishing. The newest attempt always stays."""
    connection.run(attempts.delete().where(attempts.c.last_at < before, ~_IS_NEWEST))


def save_rolls(connection: Connection, rolls: Mapping[str, KeyRoll]) -> None:
    for name, roll in rolls.items():
        if roll.switched or roll.successor:
            connection.run(replacing(key_rolls).values(name=name, roll=roll))
        else:
            connection.run(key_rolls.delete().where(key_rolls.c.name == name))


def _insert(connection: Connection, now: int, **values: object) -> None:
    connection.run(attempts.insert().values(first_at=now, last_at=now, times=1, **values))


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
