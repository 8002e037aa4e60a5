"""Payloads that earlier runs served, with when and why each was lost, from the history."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.chain import Explainer, kind_of
from rpvalidator.explain.claims import AspaClaim, Claim, RouterKeyClaim, VrpClaim, selects
from rpvalidator.explain.explanation import Cause, ExplainedObject, Link
from rpvalidator.explain.result_index import VANISHED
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


def losses_in(published: Published, scope: Selection) -> Iterator[Change]:
    for asn in scope.asns:
        yield from history.losses(published, asn=asn)
    for prefix in scope.prefixes:
        found = history.losses(published, prefix=prefix)
        yield from (each for each in found if selects(scope, claim_of(each)))


def parts_of(claim: Claim) -> list[Claim]:
    """The history has a separate row for each provider of an ASPA."""
    if isinstance(claim, AspaClaim):
        return [AspaClaim(claim.asn, (each,)) for each in claim.providers]
    return [claim]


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
        together = defaultdict[tuple[object, ...], list[Change]](list)
        for claim, change in self._changes.items():
            if claim not in known:
                together[change.uri, change.run_id, change.cause].append(change)
        return sorted(together.values(), key=lambda each: -each[0].run_id)

    def explain(self, changes: list[Change]) -> ExplainedObject:
        """An object that is gone. Its chain has the CAs that are still in the tree."""
        change, claims = changes[0], claims_of(changes)
        index, cause = self._explainer.index, _cause(change)
        if change.uri is None:
            return ExplainedObject(None, claims, (), None, (cause,), (), change.at)
        directory, name = uri.split_file(change.uri)
        nearest = directory if index.points_at(directory) else uri.split_file(cause.uri)[0]
        point = index.point_under(change.ta, nearest)
        above = self._explainer.chain_to(point) if point else ()
        chain = (*above, Link(kind_of(name), change.uri, VANISHED))
        finding = index.finding(point, cause.code, cause.uri) if point else None
        causes = (Cause.of(finding) if finding else cause,)
        contacts = self._explainer.contacts(point)
        return ExplainedObject(change.uri, claims, chain, None, causes, contacts, change.at)


def claims_of(changes: list[Change]) -> tuple[Claim, ...]:
    providers = tuple(each.provider for each in changes if each.provider is not None)
    return (AspaClaim(changes[0].asn, providers),) if providers else tuple(map(claim_of, changes))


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
