"""Why our payloads differ from those in another validator's CCR.

Two validators that use the same manifest have the same files, so they must find the same payloads.
We know which CA gave each of our payloads. A CCR does not say that of its own. So a payload that
only they have is traced by a file that we hold, then by our history, and last by resources.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from rpvalidator.ccr import cache_state, writer
from rpvalidator.ccr.ca_differences import ONLY_OURS, UNEXPLAINED, CaComparison, CaDifference, Cause
from rpvalidator.ccr.reader import Ccr
from rpvalidator.explain.claims import (
    AspaClaim,
    Claim,
    ClaimSource,
    RouterKeyClaim,
    VrpClaim,
    claims_in,
    parts_of,
    sources_in,
)
from rpvalidator.explain.lost_payloads import change_of, claim_of
from rpvalidator.explain.result_index import grouped
from rpvalidator.model import uri
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix, Resources
from rpvalidator.objects import lenient
from rpvalidator.store.result import history, provenance
from rpvalidator.store.result.history import Change
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection

Difference = CaDifference | Change

_ALL_RESOURCES = Resources.parse("0.0.0.0/0", "::/0", "AS0-AS4294967295")


class _Payload(NamedTuple):
    claim: Claim
    is_ours: bool


class _Trace(NamedTuple):
    cause: Cause
    uri: str | None = None  # of the object that states the payload
    ta: str = ""


class _Holder(NamedTuple):
    """The nearest that we know of a CA's resources."""

    point: PublishedPoint | None  # the CA itself, or one above it
    certificate: StoredFile | None  # one below that point, which we did not use


def compare_with_ccr(
    published: Published, theirs: Ccr, asns: Collection[int], prefixes: Collection[Prefix]
) -> list[Difference]:
    """Each CA is followed by the payloads that follow from it. What is unexplained comes last.

    With `asns` or `prefixes`, a CA is listed only if a selected payload follows from it.
    """
    cas, is_everything = CaComparison(published, theirs), not asns and not prefixes
    differing = _differing_payloads(published, theirs)
    payloads = [each for each in differing if change_of(published, *each).concerns(asns, prefixes)]
    traces = _trace(cas, payloads)
    following = defaultdict[bytes, list[Change]](list)
    explained: list[Difference] = []
    unexplained: list[Difference] = []
    for each in (*cas.trust_anchors(), *cas.certificates()) if is_everything else ():
        (unexplained if each.cause.is_unexplained else explained).append(each)
    for payload in payloads:
        cause, location, ta = traces[payload]
        ta = ta or (cas.manifests[cause.follows].ta if cause.follows else "")
        change = change_of(published, *payload)._replace(
            ta=ta, uri=location, cause=cause.text, cause_uri=cause.uri, cause_code=cause.code
        )
        (unexplained if cause.is_unexplained else following[cause.follows]).append(change)
    for each in sorted(cas.manifests.values(), key=lambda each: (each.uri, each.key_id)):
        if is_everything or each.key_id in following:
            explained += [each, *following[each.key_id]]
    return [*explained, *following[b""], *unexplained]


def _differing_payloads(published: Published, theirs: Ccr) -> Iterator[_Payload]:
    """Of the kinds that the CCR has, in order."""
    if writer.VRPS in theirs.hashes:
        found = _on_one_side(cache_state.vrps(published), theirs.vrps)
        for address, asn, is_ours in sorted(found):
            yield _Payload(VrpClaim(*writer.split_roa_address(address), asn), is_ours)
    if writer.ROUTER_KEYS in theirs.hashes:
        found = _on_one_side(cache_state.router_keys(published), theirs.router_keys)
        yield from sorted(_Payload(RouterKeyClaim(asn, key[0]), ours) for key, asn, ours in found)
    if writer.ASPAS in theirs.hashes:
        found = _on_one_side(cache_state.aspas(published), theirs.aspas)
        yield from sorted(_Payload(AspaClaim(asn, (each,)), ours) for each, asn, ours in found)


def _on_one_side(
    ours: Iterable[tuple[int, Sequence[Any]]], theirs: Mapping[int, Sequence[Any]]
) -> Iterator[tuple[Any, int, bool]]:
    """Each item that only one side has for an AS, that AS, and whether the side is ours."""
    unmatched = dict(theirs)
    for asn, items in ours:
        if items != (others := unmatched.pop(asn, ())):
            own = set(items)
            yield from ((each, asn, each in own) for each in own ^ set(others))
    yield from ((each, asn, False) for asn, others in unmatched.items() for each in others)


def _trace(cas: CaComparison, payloads: list[_Payload]) -> dict[_Payload, _Trace]:
    if writer.MANIFESTS not in cas.ccr.hashes:
        return dict.fromkeys(payloads, _Trace(Cause("their CCR lists no manifests")))
    found: dict[_Payload, _Trace] = {}
    for method in (_by_files, _by_history, _by_resources):
        if untraced := [each for each in payloads if each not in found]:
            found |= method(cas, untraced)
    nowhere = _Trace(Cause(f"{UNEXPLAINED}no CA whose manifest differs holds this resource"))
    found = {each: found.get(each, nowhere) for each in payloads}
    return found | _of_overridden_as0(found)


def _by_files(cas: CaComparison, payloads: list[_Payload]) -> Iterator[tuple[_Payload, _Trace]]:
    traces: dict[_Payload, list[_Trace]] = {each: [] for each in payloads}
    published, wanted = cas.published, {each.claim for each in payloads}
    scope = Selection(tuple({each.asn for each in wanted}))
    sources = chain(sources_in(published, scope), sources_in(published, scope, withheld=True))
    signed = (each for each in sources if each.point_id and each.claim in wanted)
    for source in sorted(signed, key=lambda each: (-each.expires, each.point_id, each.file_id)):
        is_ours = source.expires >= published.now and (source.claim, True) in traces
        if (payload := _Payload(source.claim, is_ours)) in traces:
            traces[payload].append(_of_used_file(cas, source, is_ours))
    is_any_theirs = not all(each.is_ours for each in payloads)
    for file in cas.index.unused_files(".roa", ".asa", ".cer") if is_any_theirs else ():
        parts = (part for claim in claims_in(file.name, file.content) for part in parts_of(claim))
        for payload in (_Payload(each, False) for each in parts):
            if payload in traces and (trace := _of_unused_file(cas, file)):
                traces[payload].append(trace)
    for payload, found in traces.items():
        # They lack our payload only if they lack each file. One file is enough to give them theirs.
        choose = max if payload.is_ours else min
        if found:
            yield payload, choose(found, key=lambda each: each.cause.is_unexplained)


def _of_used_file(cas: CaComparison, source: ClaimSource, is_ours: bool) -> _Trace:
    point, has_expired = cas.index.point(source.point_id), source.expires < cas.published.now
    location = point.directory + provenance.file_name(cas.published, source.file_id)
    manifest, difference = cas.our_manifests.get(point.id), cas.manifests.get(point.key_id)
    if has_expired and cas.ccr.produced_at <= source.expires:
        cause = Cause("it has expired since their CCR was made")
    elif difference and not (manifest and manifest.sha256 in cas.their_hashes):
        cause = difference.cause
    elif manifest is None and not has_expired:
        cause = Cause("we use this CA's files without a manifest", point.directory)
    else:
        cause = cas.why_one_side_accepts(point, source.file_id, None, is_ours)
    return _Trace(cause.at(location), location, point.ta)


def _of_unused_file(cas: CaComparison, file: StoredFile) -> _Trace | None:
    key = lenient.authority_key_id(file.content) or b""
    if difference := cas.manifests.get(key):
        return None if difference.change == ONLY_OURS else _Trace(difference.cause, file.uri)
    if (point := cas.point_with_key(key)) and (finding := cas.finding(point, file)):
        return _Trace(cas.why_one_side_accepts(point, file.id, finding, False), file.uri, point.ta)
    return None


def _their_manifests(cas: CaComparison) -> list[CaDifference]:
    """Those that they use and we do not, in a fixed order."""
    return [each for _, each in sorted(cas.manifests.items()) if each.change != ONLY_OURS]


def _by_history(cas: CaComparison, payloads: list[_Payload]) -> Iterator[tuple[_Payload, _Trace]]:
    """A payload that we lost came from a directory that we know."""
    by_directory = {uri.split_file(each.uri or "")[0]: each for each in _their_manifests(cas)}
    lost = history.losses_of_ases(cas.published, {each.claim.asn for each in payloads})
    origins = {claim_of(each): each.uri for each in lost}
    for each in payloads:
        origin = origins.get(each.claim)
        if origin and (difference := by_directory.get(uri.split_file(origin)[0])):
            yield each, _Trace(difference.cause, origin)


def _by_resources(cas: CaComparison, payloads: list[_Payload]) -> Iterator[tuple[_Payload, _Trace]]:
    """Of the differing CAs that could have signed a payload, the deepest is the likeliest.

    A CA that we have not certified may hold whatever the nearest certificate above it holds.
    """

    def depth(holder: _Holder) -> int:
        above = cas.index.lineage(holder.point) if holder.point else ()
        return len(above) + bool(holder.certificate)

    by_holder = grouped((at, each) for each in _their_manifests(cas) for at in _holders(cas, each))
    in_order = sorted(payloads, key=_span)
    for holder in sorted(by_holder, key=depth):  # so a deeper CA replaces its issuers
        # An issuer's manifest changes whenever it gains a CA, so that CA is the likelier.
        cause = min(by_holder[holder], key=lambda each: bool(cas.point_with_key(each.key_id))).cause
        trace = _Trace(cause._replace(text=f"probably because {cause.text}"))
        resources = cas.explainer.resources(holder.point) if holder.point else _ALL_RESOURCES
        if holder.certificate:
            resources = lenient.resources_in(holder.certificate.content).under(resources)
        yield from ((each, trace) for each in _within(resources, in_order))


def _holders(cas: CaComparison, difference: CaDifference) -> list[_Holder]:
    *uncertified, top = cas.their_lineage(difference.key_id)
    held = (file for each in uncertified for file in cas.index.unused_certificates[each])
    certificate = next(held, None)
    found = [_Holder(point, certificate) for point in cas.certified_under(top)]
    return found or [_Holder(None, certificate)]


def _of_overridden_as0(traces: dict[_Payload, _Trace]) -> dict[_Payload, _Trace]:
    """Other providers override AS0. So AS0 differs for the reason that they do."""
    found = {}
    for (claim, is_ours), trace in traces.items():
        if isinstance(claim, AspaClaim) and any(claim.providers) and not trace.cause.is_unexplained:
            as0 = _Payload(AspaClaim(claim.asn, (0,)), not is_ours)
            if as0 in traces and traces[as0].cause.is_unexplained:
                found[as0] = trace._replace(uri=None)
    return found


def _within(resources: Resources, in_order: list[_Payload]) -> Iterator[_Payload]:
    """The payloads that a holder of these resources could sign. They are sorted by `_span`."""
    for width, ranges in zip((IPV4_WIDTH, IPV6_WIDTH, 0), resources, strict=True):
        for first, last in ranges or ():
            start = bisect_left(in_order, (width, first, 0), key=_span)
            end = bisect_left(in_order, (width, last + 1, 0), key=_span)
            yield from (each for each in in_order[start:end] if _span(each)[2] <= last)


def _span(payload: _Payload) -> tuple[int, int, int]:
    """The width of its address family, or 0 for an AS, then the first and last number."""
    if isinstance(claim := payload.claim, VrpClaim):
        return claim.prefix.width, claim.prefix.address, claim.prefix.last
    return 0, claim.asn, claim.asn
