"""Decides whether a certificate, CRL or manifest is late, from when it is usually renewed.

CAs differ: one renews a manifest with 16 hours left, and another with one hour left. So no fixed
time before expiry would be both quiet and early. The margin of each link is learned instead.
"""

from collections.abc import Callable
from statistics import median_low

from rpvalidator.model.times import DAY
from rpvalidator.store.watched import Renewal, WatchedLink

_LONGEST_NOTICE = 7 * DAY
_RENEWALS_KEPT = 3
_RENEWAL_COUNTS_FOR = 30 * DAY


def seen_again(known: WatchedLink | None, uri: str, expires: int, now: int) -> WatchedLink:
    """Keeps the renewals with the least margin. A CA also renews early, with each new object."""
    renewals = known.renewals if known else ()
    if known and now < known.expires < expires:
        recent = [each for each in renewals if each.at > now - _RENEWAL_COUNTS_FOR]
        renewals = tuple(sorted([*recent, Renewal(known.expires - now, now)])[:_RENEWALS_KEPT])
    return WatchedLink(uri, expires, now, renewals)


def usual_margin(link: WatchedLink) -> int | None:
    """Among several renewals, one late renewal is not yet a habit."""
    return median_low(each.margin for each in link.renewals) if link.renewals else None


def is_late(link: WatchedLink, issued: Callable[[], int]) -> bool:
    """Late is under half the usual margin, and in the last quarter of the link's life.

    Until a renewal has been seen, late is the last tenth of its life.
    """
    left, usual = link.expires - link.checked_at, usual_margin(link)
    if left >= _LONGEST_NOTICE:
        return False
    life = link.expires - issued()
    return left < (life / 10 if usual is None else min(usual / 2, life / 4))
