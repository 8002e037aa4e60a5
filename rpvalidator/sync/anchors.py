"""Getting each trust anchor's certificate: from its URIs, or from what is held."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.findings import Action, Breach, Finding, breach
from rpvalidator.model.policy import Policy
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.objects.certificate import Certificate
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache import CacheWriter
from rpvalidator.sync.transports import Transports, attempt
from rpvalidator.validation.anchor import check_anchor, displaces


class Candidate(NamedTuple):
    uri: str
    data: bytes
    certificate: Certificate


class Anchor(NamedTuple):
    tal: Tal
    chosen: Candidate | None
    findings: list[Finding]


@dataclass(frozen=True, slots=True)
class AnchorSearch:
    transports: Transports
    cache: CacheWriter
    policy: Policy
    now: int

    def acquire(self, tal: Tal, deadline: Deadline) -> Anchor:
        fetched, failures = self._fetch(tal, deadline)
        held, held_failure = self._held(tal)
        chosen = fetched or held
        if fetched and held and not displaces(fetched.certificate, held.certificate):
            found, newer = (_period(each.certificate) for each in (fetched, held))
            failures.append((fetched.uri, breach(Rule.TA_SUPERSEDED, found, newer)))
            chosen = held

        if chosen is None:
            failures += [each for each in held_failure if each not in failures]
            failures.append((tal.uris[0], breach(Rule.TA_UNUSABLE, tal.name)))
            return Anchor(tal, None, [Finding(why, uri, Action.NOTHING) for uri, why in failures])

        self.cache.hold_anchor(tal, chosen.uri, chosen.data)
        action = Action.OTHER_URI if chosen is fetched else Action.HELD
        findings = [Finding(why, uri, action) for uri, why in failures]
        tolerated = (code for code in chosen.certificate.lapses if code in self.policy.tolerate)
        findings += (Finding(Breach(code), chosen.uri, Action.ACCEPTED) for code in tolerated)
        return Anchor(tal, chosen, findings)

    def _fetch(
        self, tal: Tal, deadline: Deadline
    ) -> tuple[Candidate | None, list[tuple[str, Breach]]]:
        """RFC 8630 3: the next URI is tried whenever one fails or has the wrong certificate."""
        failures: list[tuple[str, Breach]] = []
        uris, limits = self.transports.anchor_uris(tal), self.policy.limits
        for uri in uris:
            seconds = min(
                2 * (limits.connect_seconds + limits.silence_seconds), deadline.seconds / len(uris)
            )
            with deadline.part(seconds) as own:
                data = attempt(partial(self.transports.fetch_anchor, tal, uri, own))
            outcome = (
                data
                if isinstance(data, Breach)
                else attempt(partial(self._checked, tal, uri, data))
            )
            if isinstance(outcome, Candidate):
                return outcome, failures
            failures.append((uri, outcome))
        return None, failures

    def _held(self, tal: Tal) -> tuple[Candidate | None, list[tuple[str, Breach]]]:
        held = self.cache.held_anchor(tal)
        if held is None:
            return None, []
        outcome = attempt(partial(self._checked, tal, *held))
        return (outcome, []) if isinstance(outcome, Candidate) else (None, [(held[0], outcome)])

    def _checked(self, tal: Tal, uri: str, data: bytes) -> Candidate:
        return Candidate(uri, data, check_anchor(data, tal, self.policy, self.now))


def _period(certificate: Certificate) -> str:
    return f"{format_time(certificate.not_before)} to {format_time(certificate.not_after)}"
