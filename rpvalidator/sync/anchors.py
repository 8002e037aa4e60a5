"""Judges the stored certificate of each trust anchor, and says why none is usable."""

from collections.abc import Iterator
from hashlib import sha256
from typing import NamedTuple

from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.policy import Policy
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import OUR_OWN, Rule, Severity
from rpvalidator.model.times import format_time
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.writer import HeldAnchor
from rpvalidator.sync.collector.fetcher import AnchorFetch
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.workers.jobs import Certified, certify
from rpvalidator.sync.workspace import Workspace
from rpvalidator.validation.anchor import check_anchor
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.path import Subject
from rpvalidator.validation.products import Child
from rpvalidator.validation.proofs import as_reason

_NO_CAUSE = OUR_OWN - {Rule.LOCAL_RSYNC_MISSING, Rule.LOCAL_BUG, Rule.LIMIT_RUN_TIME}
_NO_CAUSE -= {Rule.LOCAL_PROXY, Rule.LOCAL_CA_BUNDLE, Rule.LOCAL_DISK}
_NO_CAUSE |= {Rule.TA_SUCCESSOR_FAILED}
_OF_THE_NETWORK = {Rule.FETCH_UNREACHABLE, Rule.FETCH_TIMEOUT}
_OF_THE_CLOCK = {
    Rule.PATH_EXPIRED,
    Rule.PATH_NOT_YET_VALID,
    Rule.MANIFEST_EXPIRED,
    Rule.MANIFEST_PREMATURE,
    Rule.MANIFEST_STALE,
}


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


def judge_anchor(workspace: Workspace, tal: Tal, now: int) -> Anchor:
    held, span = workspace.cache.held_anchor(tal), Clock(now)
    if held is None:
        return Anchor(tal, held, span)
    try:
        certificate = check_anchor(held.certificate, tal, workspace.settings.policy, span)
    except Exception as error:
        return Anchor(tal, held, span, rejected=as_reason(error))
    digest, subject = sha256(held.certificate).digest(), Subject.of(certificate)
    root = Child(held.uri, digest, certificate.not_after, subject)
    certified = certify(tal.name.encode(), Resources(), root)
    return Anchor(tal, held, span, certified, deviations=certificate.deviations)


def why_nothing_is_usable(findings: list[Finding], settings: Settings, now: int) -> str:
    causes = [
        each for each in findings if each.rule not in _NO_CAUSE and each.severity != Severity.NOTICE
    ]
    if not causes:
        remedy = (
            "give the --tal of the last sync, or leave out --offline"
            if settings.offline
            else "allow rsync, or add an HTTPS URI"
        )
        return f"no trust anchor certificate is held or can be fetched; {remedy}"

    of_publishers = [each for each in causes if each.rule is not Rule.LOCAL_RSYNC_MISSING] or causes
    first = of_publishers[0]
    example = f"{first.uri}: {first.reason.message} [{first.reason.code}]"
    if all(each.rule in _OF_THE_NETWORK for each in of_publishers):
        return (
            f"no trust anchor can be reached, so the network seems to be down ({example}); "
            "check it and any proxy, or try `rpvalidator demo`, which needs no network"
        )
    message = f"no trust anchor is usable ({example})"
    if any(each.rule in _OF_THE_CLOCK for each in causes):
        return f"{message}; is the time really {format_time(now)}? An archive needs --at"
    if first.rule is Rule.FETCH_TLS:
        return f"{message}; a private HTTPS CA needs --ca-bundle"
    return message
