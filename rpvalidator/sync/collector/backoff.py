"""Back-off: how long a failing repository is left alone. It must never cost a VRP."""

from collections.abc import Iterable
from dataclasses import replace
from math import inf

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.findings import Reason
from rpvalidator.model.repository import FetchHealth
from rpvalidator.model.times import HOUR, MINUTE

LONGEST_PAUSE = 4 * HOUR
_LONGEST_RETRY_AFTER = HOUR
_SOON = 2 * HOUR


def after_failure(
    health: FetchHealth, error: Reason, now: float, retry_after: int, others_answered_at: float
) -> FetchHealth:
    """A repository that has been dead for over an hour rests for a quarter of that time.

    Both times are counted at the last answer from another repository. What has failed since then
    may be our own network, which may come back at any moment.
    """
    since, failures = min(health.failing_since or now, now), health.failures + 1
    pause: float = min(retry_after, _LONGEST_RETRY_AFTER)
    if failures >= 3 and (dead_for := others_answered_at - since) > HOUR:
        pause = max(pause, others_answered_at + min(dead_for / 4, LONGEST_PAUSE) - now)
    return replace(
        health,
        attempted_at=now,
        failing_since=since,
        failures=failures,
        error=error,
        retry_at=now + pause,
        asked_to_wait=0 < pause <= retry_after,
    )


def is_resting(health: FetchHealth, now: float) -> bool:
    return (health.attempted_at or 0) <= now < health.retry_at


def age_of_copy(health: FetchHealth, now: float) -> float:
    """Infinite if there is no copy, or if its date is in the future and so proves nothing."""
    return inf if health.fetched_at is None or health.fetched_at > now else now - health.fetched_at


def soon(pace: float, asked_pause: float | None = None) -> float:
    """A copy that expires within this many seconds is fetched despite a pause.

    `pace` is the time between polls. At least one poll must come before the expiry.
    """
    one_poll = 1.5 * min(pace, LONGEST_PAUSE)
    if asked_pause is None:
        return max(_SOON, one_poll)
    return asked_pause + max(10 * MINUTE, one_poll)


def is_lapsing(
    points: Iterable[Point], fetched_at: float, now: float, within: float, lately: float
) -> bool:
    """Whether a manifest or CRL ends in the next `within` or the last `lately` seconds.

    One that had already ended when the copy was fetched is its CA's own fault.
    """
    recently = max(now - lately, fetched_at if int(fetched_at) <= now else 0)
    return any(recently <= point.lapses < now + within for point in points)


def is_worth_an_rsync(point: Point, tried_at: float, now: float, within: float) -> bool:
    """Whether rsync should be asked for the directory of a CA that RRDP does not renew.

    The pauses halve up to the lapse, and double after it. Then the CA is taken for dead.
    """
    lapses = point.lapses
    if now < lapses - within or (now > lapses + LONGEST_PAUSE and not point.owed):
        return False
    if tried_at <= lapses:
        return now >= (tried_at + lapses) / 2
    return now >= tried_at + max(tried_at - lapses, 10 * MINUTE)
