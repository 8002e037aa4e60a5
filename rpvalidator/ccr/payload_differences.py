"""Why our payloads differ from those in another validator's CCR.

Two validators that use the same manifest have the same files, so they must find the same payloads.
We know which CA gave each of our payloads. A CCR does not say that of its own. So a payload that
only they have is traced by a file that we hold, then by our history, and last by resources.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from rpvalidator.ccr import cache_state, writer
from rpvalidator.ccr.ca_differences import ONLY_OURS, UNEXPLAINED, CaComparison, CaDifference, Cause
from rpvalidator.ccr.reader import Ccr
from rpvalidator.ccr.unused_files import HeldFiles
from rpvalidator.compare.differences import change_of
from rpvalidator.compare.other_validators import PayloadKey
from rpvalidator.model import uri
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix, Resources
from rpvalidator.objects import lenient
from rpvalidator.store.payload_kinds import KINDS, PROVIDERS, ROUTER_KEYS, VRPS, PayloadKind
from rpvalidator.store.result import history, provenance
from rpvalidator.store.result.history import Change
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published

Difference = CaDifference | Change


class Comparison(NamedTuple):
    explained: list[Difference]  # each CA is followed by the payloads that follow from it
    unexplained: list[Difference]


class _Payload(NamedTuple):
    kind: PayloadKind
    key: PayloadKey
    columns: tuple[object, ...]  # the values of `kind.key`
    is_ours: bool


class _Trace(NamedTuple):
    cause: Cause
    follows: CaDifference | None = None
    ta: str = ""
    uri: str | None = None  # of the object that states the payload


class _Holder(NamedTuple):
    """The nearest that we know of a CA's resources."""

    point: PublishedPoint | None  # the CA itself, or one above it
    certificate: StoredFile | None  # one below that point, which we did not use


def compare_with_ccr(
    published: Published, theirs: Ccr, asns: Collection[int], prefixes: Collection[Prefix]
) -> Comparison:
    """With `asns` or `prefixes`, a CA is listed only if a selected payload follows from it."""
    files, is_everything = HeldFiles(published), not asns and not prefixes
    cas = CaComparison(published, theirs, files)
    payloads = [
        each
        for each in _differing_payloads(published, theirs)
        if change_of(published, each.kind, each.key, each.is_ours).concerns(asns, prefixes)
    ]
    payloads.sort(key=lambda each: (KINDS.index(each.kind), each.key))
    traces = _Tracer(published, theirs, cas, files).trace(payloads)
    following: dict[CaDifference | None, list[Change]] = defaultdict(list)
    explained: list[Difference] = []
    unexplained: list[Difference] = []
    for each in (*cas.trust_anchors(), *cas.certificates()) if is_everything else ():
        (unexplained if each.cause.is_unexplained else explained).append(each)
    for payload in payloads:
        trace = traces[payload]
        change = change_of(published, payload.kind, payload.key, payload.is_ours)._replace(
            ta=trace.ta or (trace.follows.ta if trace.follows else ""),
            uri=trace.uri,
            cause=trace.cause.text,
            cause_uri=trace.cause.uri,
            cause_code=trace.cause.code,
        )
        (unexplained if trace.cause.is_unexplained else following[trace.follows]).append(change)

    for difference in sorted(cas.manifests.values(), key=lambda each: (each.uri, each.key_id)):
        if is_everything or difference in following:
            explained += [difference, *following[difference]]
    return Comparison(explained + following[None], unexplained)


def _differing_payloads(published: Published, theirs: Ccr) -> Iterator[_Payload]:
    """Of the kinds that the CCR has."""
    if writer.VRPS in theirs.hashes:
        for asn, address, is_ours in _on_one_side(cache_state.vrps(published), theirs.vrps):
            prefix, most = writer.split_roa_address(address)
            yield _Payload(VRPS, PayloadKey(prefix, most, asn), (prefix.pack(), most, asn), is_ours)
    if writer.ROUTER_KEYS in theirs.hashes:
        ours = cache_state.router_keys(published)
        for asn, key, is_ours in _on_one_side(ours, theirs.router_keys):
            yield _Payload(ROUTER_KEYS, PayloadKey(asn=asn, ski=key[0]), (asn, *key), is_ours)
    if writer.ASPAS in theirs.hashes:
        for asn, each, is_ours in _on_one_side(cache_state.aspas(published), theirs.aspas):
            yield _Payload(PROVIDERS, PayloadKey(asn=asn, provider=each), (asn, each), is_ours)


def _on_one_side(
    ours: Iterable[tuple[int, Sequence[Any]]], theirs: Mapping[int, Sequence[Any]]
) -> Iterator[tuple[int, Any, bool]]:
    """Each item that only one side has for an AS, and whether that side is ours."""
    unmatched = dict(theirs)
    for asn, items in ours:
        if items != (others := unmatched.pop(asn, ())):
            own = set(items)
            yield from ((asn, each, each in own) for each in sorted(own ^ set(others)))
    yield from ((asn, each, False) for asn, others in unmatched.items() for each in others)


class _Tracer:
    def __init__(
        self, published: Published, theirs: Ccr, cas: CaComparison, files: HeldFiles
    ) -> None:
        self._published, self._theirs, self._cas, self._files = published, theirs, cas, files

    def trace(self, payloads: list[_Payload]) -> dict[_Payload, _Trace]:
        if writer.MANIFESTS not in self._theirs.hashes:
            return dict.fromkeys(payloads, _Trace(Cause("their CCR lists no manifests")))
        found = {each: trace for each in payloads if (trace := self._by_file(each))}
        found |= self._by_history([each for each in payloads if each not in found])
        found |= self._by_resources([each for each in payloads if each not in found])
        nowhere = _Trace(Cause(f"{UNEXPLAINED}no CA whose manifest differs holds this resource"))
        found = {each: found.get(each, nowhere) for each in payloads}
        return found | self._of_overridden_as0(found)

    def _by_file(self, payload: _Payload) -> _Trace | None:
        traces = [*self._of_used_files(payload)]
        if not payload.is_ours:
            traces += self._of_unused_files(payload)
        # They lack our payload only if they lack each file. One file is enough to give them theirs.
        choose = max if payload.is_ours else min
        return choose(traces, key=lambda each: each.cause.is_unexplained, default=None)

    def _of_used_files(self, payload: _Payload) -> Iterator[_Trace]:
        published, produced_at = self._published, self._theirs.produced_at
        for source in cache_state.sources(published, payload.kind, payload.columns):
            point, has_expired = self._cas.points[source.point_id], source.expires < published.now
            if payload.is_ours and has_expired:
                continue
            location = point.directory + provenance.file_name(published, source.file_id)
            manifest = self._cas.our_manifests.get(point.id)
            difference = self._cas.manifests.get(point.key_id)
            if has_expired and produced_at <= source.expires:
                trace = _Trace(Cause("it has expired since their CCR was made", location))
            elif difference and not (manifest and manifest.sha256 in self._cas.their_hashes):
                trace = _Trace(difference.cause, difference)
            elif manifest is None and not has_expired:
                trace = _Trace(Cause("we use this CA's files without a manifest", point.directory))
            else:
                validity = self._files.validity(source.file_id)
                cause, _ = self._cas.why_one_side_accepts(
                    point, validity, None, is_ours=payload.is_ours
                )
                trace = _Trace(cause.at(location))
            yield trace._replace(ta=point.ta, uri=location)

    def _of_unused_files(self, payload: _Payload) -> Iterator[_Trace]:
        for file in self._files.unused_stating(payload.key):
            key = lenient.authority_key_id(file.content) or b""
            point, difference = self._cas.point_with_key(key), self._cas.manifests.get(key)
            finding = point and self._files.finding(point, file)
            if difference and difference.change != ONLY_OURS:
                yield _Trace(difference.cause, difference, uri=file.uri)
            if difference or point is None or finding is None:
                continue
            validity = self._files.validity(file.id)
            cause, above = self._cas.why_one_side_accepts(point, validity, finding, is_ours=False)
            yield _Trace(cause, above, point.ta, file.uri)

    def _by_history(self, payloads: list[_Payload]) -> dict[_Payload, _Trace]:
        """A payload that we lost came from a directory that we know."""
        published, found = self._published, {}
        by_directory = {
            uri.split_file(each.uri or "")[0]: each for each in self._their_differences()
        }
        lost = history.losses_of_ases(published, {each.key.asn for each in payloads})
        origins = {each.payload: each.uri for each in lost if each.uri}
        for each in payloads:
            origin = origins.get(change_of(published, each.kind, each.key, False).payload)
            if origin and (difference := by_directory.get(uri.split_file(origin)[0])):
                found[each] = _Trace(difference.cause, difference, uri=origin)
        return found

    def _by_resources(self, payloads: list[_Payload]) -> dict[_Payload, _Trace]:
        """Of the differing CAs that could have signed a payload, the deepest is the likeliest.

        A CA that we have not certified may hold whatever the nearest certificate above it holds.
        """
        if not payloads:
            return {}
        by_holder: dict[_Holder, list[CaDifference]] = defaultdict(list)
        for difference in self._their_differences():
            for holder in self._holders(difference.key_id):
                by_holder[holder].append(difference)
        index = _PayloadIndex(payloads)
        found: dict[_Payload, _Trace] = {}
        for holder in sorted(by_holder, key=self._depth):  # so a deeper CA replaces its issuers
            difference = min(by_holder[holder], key=self._unlikeliness)
            cause = difference.cause._replace(text=f"probably because {difference.cause.text}")
            resources = self._files.resources(holder.point)
            if holder.certificate:
                resources = lenient.resources_in(holder.certificate.content).under(resources)
            found |= dict.fromkeys(index.within(resources), _Trace(cause, difference))
        return found

    def _holders(self, key: bytes) -> list[_Holder]:
        *uncertified, top = self._cas.their_lineage(key)
        held = (file for each in uncertified for file in self._files.unused_certificates(each))
        certificate = next(held, None)
        found = [_Holder(point, certificate) for point in self._cas.certified_under(top)]
        return found or [_Holder(None, certificate)]

    def _their_differences(self) -> list[CaDifference]:
        """Those where they use a manifest that we do not, in a fixed order."""
        found = self._cas.manifests
        return [found[key] for key in sorted(found) if found[key].change != ONLY_OURS]

    def _depth(self, holder: _Holder) -> int:
        point, depth = holder.point, int(holder.certificate is not None)
        while point:
            point, depth = self._cas.points.get(point.parent_id or 0), depth + 1
        return depth

    def _unlikeliness(self, difference: CaDifference) -> bool:
        """An issuer's manifest changes whenever it gains a CA, so that CA is the likelier."""
        return self._cas.point_with_key(difference.key_id) is not None

    @staticmethod
    def _of_overridden_as0(traces: dict[_Payload, _Trace]) -> dict[_Payload, _Trace]:
        """Other providers override AS0. So AS0 differs for the reason that they do."""
        providers = {each: trace for each, trace in traces.items() if each.kind is PROVIDERS}
        causes = {
            (each.key.asn, not each.is_ours): trace._replace(uri=None)
            for each, trace in providers.items()
            if each.key.provider and not trace.cause.is_unexplained
        }
        return {
            each: causes.get((each.key.asn, each.is_ours), trace)
            for each, trace in providers.items()
            if each.key.provider == 0 and trace.cause.is_unexplained
        }


class _PayloadIndex:
    """Payloads in order of the resource that their signer must hold."""

    def __init__(self, payloads: list[_Payload]) -> None:
        self._payloads = sorted(payloads, key=self._span)
        self._starts = [self._span(each)[:2] for each in self._payloads]

    def within(self, resources: Resources) -> Iterator[_Payload]:
        for width, ranges in zip((IPV4_WIDTH, IPV6_WIDTH, 0), resources, strict=True):
            for first, last in ranges or ():
                start = bisect_left(self._starts, (width, first))
                end = bisect_right(self._starts, (width, last))
                yield from (
                    each for each in self._payloads[start:end] if self._span(each)[2] <= last
                )

    @staticmethod
    def _span(payload: _Payload) -> tuple[int, int, int]:
        """The width of its address family, or 0 for an AS, then the first and last number."""
        prefix, asn = payload.key.prefix, payload.key.asn
        return (prefix.width, prefix.address, prefix.last) if prefix else (0, asn, asn)
