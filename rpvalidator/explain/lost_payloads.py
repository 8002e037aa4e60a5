"""What only the history knows: payloads whose objects are gone, and when each was lost."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.causes import VANISHED
from rpvalidator.explain.chain import Link, kind_of
from rpvalidator.explain.claims import Claim, Origin, Providers, Router, Scope
from rpvalidator.explain.explanation import Cause, Trace
from rpvalidator.explain.one_object import Tracer
from rpvalidator.model import uri
from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.store.result import history
from rpvalidator.store.result.history import Change
from rpvalidator.store.result.published import Published

_RULES = {rule.code: rule for rule in Rule}  # an earlier release may have recorded others


def claim_of(change: Change) -> Claim:
    if change.prefix is not None:
        return Origin(Prefix.parse(change.prefix), change.max_length or 0, change.asn)
    if change.ski is not None:
        return Router(change.asn, change.ski)
    return Providers(change.asn, (change.provider or 0,))


def losses_in(published: Published, scope: Scope) -> Iterator[Change]:
    for asn in scope.asns:
        yield from history.losses(published, asn=asn)
    for prefix in scope.prefixes:
        found = history.losses(published, prefix=prefix)
        yield from (each for each in found if scope.includes(claim_of(each)))


def parts_of(claim: Claim) -> list[Claim]:
    """The history counts each provider of an ASPA apart."""
    if isinstance(claim, Providers):
        return [Providers(claim.asn, (each,)) for each in claim.providers]
    return [claim]


class Losses:
    def __init__(self, tracer: Tracer, changes: Iterable[Change]) -> None:
        self._tracer = tracer
        self._changes = {claim_of(change): change for change in changes}

    def dated(self, trace: Trace) -> Trace:
        """With the time of the loss, and its cause where the cache no longer shows one."""
        parts = (part for claim in trace.payloads for part in parts_of(claim))
        change = next(filter(None, map(self._changes.get, parts)), None)
        if change is None or trace.lost_at is not None:
            return trace
        causes = trace.causes
        if change.uri == trace.uri and causes[0].code is None:
            is_whole = trace.chain[0].kind == "trust anchor"
            first = causes[0]._replace(since=change.at) if is_whole else _cause(change)
            causes = (first, *causes[1:])
        return replace(trace, causes=causes, lost_at=change.at)

    def others(self, explained: Iterable[Claim] = ()) -> list[list[Change]]:
        """The losses not yet explained, those of one object and cause together, newest first."""
        known = {part for claim in explained for part in parts_of(claim)}
        together = defaultdict[tuple[object, ...], list[Change]](list)
        for claim, change in self._changes.items():
            if claim not in known:
                together[change.uri, change.run_id, change.cause].append(change)
        return sorted(together.values(), key=lambda each: -each[0].run_id)

    def trace(self, changes: list[Change]) -> Trace:
        """The chain goes down as far as the tree still does."""
        change, claims = changes[0], claims_of(changes)
        blame, chains, cause = self._tracer.blame, self._tracer.chains, _cause(changes[0])
        if change.uri is None:
            return Trace(None, claims, (), None, (cause,), (), change.at)
        directory, name = uri.split_file(change.uri)
        nearest = directory if blame.places_at(directory) else uri.split_file(cause.uri)[0]
        place = blame.place_under(change.ta, nearest)
        chain = (
            *(chains.to_place(place) if place else ()),
            Link(kind_of(name), change.uri, VANISHED),
        )
        finding = blame.finding(place, cause.code, cause.uri) if place else None
        causes = (Cause.of(finding) if finding else cause,)
        return Trace(change.uri, claims, chain, None, causes, chains.contacts(place), change.at)


def claims_of(changes: list[Change]) -> tuple[Claim, ...]:
    providers = tuple(each.provider for each in changes if each.provider is not None)
    return (Providers(changes[0].asn, providers),) if providers else tuple(map(claim_of, changes))


def _cause(change: Change) -> Cause:
    rule = _RULES.get(change.cause_code or "")
    return Cause(
        change.cause_code,
        change.cause or "",
        change.cause_uri or change.uri or "",
        advice_for(rule.code) if rule else "If this was not meant, whoever did it must undo it.",
        change.at,
        rule.reference if rule else None,
        rule.letter if rule else None,
    )
