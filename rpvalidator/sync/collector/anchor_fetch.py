"""Fetches a trust anchor's certificate, and stores it unless the stored one is better."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.log import log
from rpvalidator.model.findings import Reason
from rpvalidator.model.policy import Policy
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.objects.certificate import Certificate
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.writer import CacheWriter, HeldAnchor
from rpvalidator.sync.collector.transports import Failure, Transports, attempt
from rpvalidator.validation.anchor import check_anchor, displaces
from rpvalidator.validation.clock import Clock


class AnchorFetch(NamedTuple):
    succeeded: bool = False  # the certificate now held is the one fetched
    failures: tuple[tuple[str, Reason], ...] = ()  # each with its URI


def fetch_anchor(
    tal: Tal,
    transports: Transports,
    cache: CacheWriter,
    policy: Policy,
    now: Callable[[], int],
    deadline: Deadline,
) -> AnchorFetch:
    """RFC 8630 3: the next URI is tried whenever one fails or has the wrong certificate."""

    def check(data: bytes) -> Certificate | Failure:
        return attempt(partial(check_anchor, data, tal, policy, Clock(now())))

    def note_failure(uri: str, reason: Reason) -> None:
        log.debug("%s: not used: %s", uri, reason.message)
        failures.append((uri, reason))

    failures: list[tuple[str, Reason]] = []
    uris, limits = transports.anchor_uris(tal), policy.limits
    for uri in uris:
        log.debug("%s: fetching the certificate of the trust anchor %s", uri, tal.name)
        patience = 2 * (limits.connect_seconds + limits.silence_seconds)
        with deadline.part(min(patience, deadline.seconds / len(uris))) as own:
            data = attempt(partial(transports.fetch_anchor, tal, uri, own))
        fetched = data if isinstance(data, Failure) else check(data)
        if isinstance(fetched, Failure):
            note_failure(uri, fetched.reason)
            continue

        anchor = cache.held_anchor(tal)
        held = anchor and check(anchor.certificate)
        if isinstance(held, Certificate) and not displaces(fetched, held):
            note_failure(uri, Reason.of(Rule.TA_SUPERSEDED, _period(fetched), _period(held)))
            break
        assert isinstance(data, bytes)
        cache.hold_anchor(tal, HeldAnchor(uri, data))
        log.debug("%s: fetched, and valid", uri)
        return AnchorFetch(True, tuple(failures))
    return AnchorFetch(False, tuple(failures))


def _period(certificate: Certificate) -> str:
    return f"{format_time(certificate.not_before)} to {format_time(certificate.not_after)}"
