"""Judges the stored certificate of each trust anchor, from which the walk starts."""

from collections.abc import Iterator
from hashlib import sha256
from typing import NamedTuple

from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.policy import Policy
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.writer import HeldAnchor
from rpvalidator.sync.collector.anchor_fetch import AnchorFetch
from rpvalidator.sync.workers.jobs import Certified, certify
from rpvalidator.validation.anchor import check_anchor
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.path import Subject
from rpvalidator.validation.products import Child
from rpvalidator.validation.proofs import as_reason


class Anchor(NamedTuple):
    tal: Tal
    held: HeldAnchor | None
    span: Clock
    certified: Certified | None = None
    rejected: Reason | None = None
    deviations: tuple[str, ...] = ()

    def stands(self, held: HeldAnchor | None, now: int) -> bool:
        return held == self.held and self.span.since <= now < self.span.until

    def findings(self, fetch: AnchorFetch | None, policy: Policy) -> Iterator[Finding]:
        """`fetch` is None until the first has ended."""
        failures = list(fetch.failures) if fetch else []
        if self.certified and self.held:
            action = Action.OTHER_URI if fetch and fetch.succeeded else Action.HELD
            yield from (Finding(why, uri, action) for uri, why in failures)
            tolerated = (code for code in self.deviations if code in policy.tolerate)
            yield from (Finding(Reason(code), self.held.uri, Action.ACCEPTED) for code in tolerated)
            return
        if self.held and self.rejected and (self.held.uri, self.rejected) not in failures:
            failures.append((self.held.uri, self.rejected))
        failures.append((self.tal.uris[0], Reason.of(Rule.TA_UNUSABLE, self.tal.name)))
        yield from (Finding(why, uri, Action.NOTHING) for uri, why in failures)


def judge_anchor(tal: Tal, held: HeldAnchor | None, policy: Policy, now: int) -> Anchor:
    span = Clock(now)
    if held is None:
        return Anchor(tal, held, span)
    try:
        certificate = check_anchor(held.certificate, tal, policy, span)
    except Exception as error:
        return Anchor(tal, held, span, rejected=as_reason(error))
    digest, subject = sha256(held.certificate).digest(), Subject.of(certificate)
    root = Child(held.uri, digest, certificate.not_after, subject)
    certified = certify(tal.name.encode(), Resources(), root)
    return Anchor(tal, held, span, certified, deviations=certificate.deviations)
