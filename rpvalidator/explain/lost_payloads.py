"""Payloads that earlier runs served, with when and why each was lost, from the history."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.chain import Explainer, kind_of
from rpvalidator.explain.claims import (
    AspaClaim,
    Claim,
    RouterKeyClaim,
    VrpClaim,
    parts_of,
    selects,
    united,
)
from rpvalidator.explain.explanation import Cause, ExplainedObject, Link
from rpvalidator.explain.result_index import VANISHED, grouped
from rpvalidator.model import uri
from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.store.result import history
from rpvalidator.store.result.history import Change
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection


def claim_of(change: Change) -> Claim:
    if change.prefix is not None:
        return VrpClaim(Prefix.parse(change.prefix), change.max_length or 0, change.asn)
    if change.ski is not None:
        return RouterKeyClaim(change.asn, change.ski)
    return AspaClaim(change.asn, (change.provider or 0,))


def change_of(published: Published, part: Claim, gained: bool) -> Change:
    """The reverse of `claim_of`: as if the last run had gained or lost this payload."""
    run = published.run
    change = Change("", part.asn, None, None, None, None, gained, run.id, run.validated_at, "")
    if isinstance(part, VrpClaim):
        return change._replace(kind="vrp", prefix=str(part.prefix), max_length=part.max_length)
    if isinstance(part, RouterKeyClaim):
        return change._replace(kind="router_key", ski=part.ski)
    return change._replace(kind="aspa", provider=part.providers[0])


def losses_in(published: Published, scope: Selection) -> Iterator[Change]:
    for asn in scope.asns:
        yield from history.losses(published, asn=asn)
    for prefix in scope.prefixes:
        found = history.losses(published, prefix=prefix)
        yield from (each for each in found if selects(scope, claim_of(each)))


class LostPayloads:
    def __init__(self, explainer: Explainer, changes: Iterable[Change]) -> None:
        self._explainer = explainer
        self._changes = {claim_of(change): change for change in changes}

    def with_loss_time(self, explained: ExplainedObject) -> ExplainedObject:
        """Adds the time of the loss. Adds its cause too, if the cache no longer shows the cause."""
        parts = (part for claim in explained.payloads for part in parts_of(claim))
        change = next(filter(None, map(self._changes.get, parts)), None)
        if change is None or explained.lost_at is not None:
            return explained
        causes = explained.causes
        if change.uri == explained.uri and causes[0].code is None:
            first = causes[0]._replace(since=change.at)
            if explained.chain[0].kind != "trust anchor":  # a certificate above it is gone
                gone, first = self.explain([change]), _cause(change)
                chain = (*gone.chain[:-1], *explained.chain)
                explained = replace(explained, chain=chain, contacts=gone.contacts)
            causes = (first, *causes[1:])
        return replace(explained, causes=causes, lost_at=change.at)

    def others(self, explained: Iterable[Claim] = ()) -> list[list[Change]]:
        """The losses outside `explained`, grouped by object and cause, newest first."""
        known = {part for claim in explained for part in parts_of(claim)}
        unknown = (change for claim, change in self._changes.items() if claim not in known)
        together = grouped(((each.uri, each.run_id, each.cause), each) for each in unknown)
        return sorted(together.values(), key=lambda each: -each[0].run_id)

    def explain(self, changes: list[Change]) -> ExplainedObject:
        """An object that is gone. Its chain has the CAs that are still in the tree."""
        change, claims = changes[0], claims_of(changes)
        index, cause = self._explainer.index, _cause(change)
        if change.uri is None:
            return ExplainedObject(None, claims, (), None, (cause,), (), change.at)
        directory, name = uri.split_file(change.uri)
        nearest = directory if index.points_at(directory) else uri.split_file(cause.uri)[0]
        point = index.point_with(change.ta, nearest)
        above = self._explainer.chain_to(point) if point else ()
        chain = (*above, Link(kind_of(name), change.uri, VANISHED))
        findings = index.findings_about(point, uri.split_file(cause.uri)[1]) if point else ()
        same = (each for each in findings if (each.code, each.uri) == (cause.code, cause.uri))
        causes = (next(map(Cause.of, same), cause),)
        contacts = self._explainer.contacts(point)
        return ExplainedObject(change.uri, claims, chain, None, causes, contacts, change.at)


def claims_of(changes: list[Change]) -> tuple[Claim, ...]:
    return united(list(map(claim_of, changes)))


def _cause(change: Change) -> Cause:
    rule = Rule(change.cause_code) if change.cause_code else None
    return Cause(
        change.cause_code,
        change.cause or "",
        change.cause_uri or change.uri or "",
        advice_for(rule.code) if rule else "If this was not meant, whoever did it must undo it.",
        change.at,
        rule.reference if rule else None,
        rule.letter if rule else None,
    )
