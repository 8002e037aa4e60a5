"""Why a payload is there, or is not.

A missing payload is looked for among the files that no path made valid, then in the record of
losses. Files that gave their payloads are read only to be shown.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from rpvalidator.explain.by_uri import explain_location
from rpvalidator.explain.causes import Blame, Descent
from rpvalidator.explain.claims import Claim, Origin, Providers, Router, Scope, claims_in
from rpvalidator.explain.explanation import Explanation, Trace
from rpvalidator.explain.lost_payloads import Losses, claims_of, losses_in
from rpvalidator.explain.one_object import Tracer, as_filtered, as_left_out
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.text import counted
from rpvalidator.model.times import NEVER
from rpvalidator.objects import lenient
from rpvalidator.store.result import history, provenance
from rpvalidator.store.result.provenance import Held, Place
from rpvalidator.store.result.published import Published

Query = Prefix | int | str
"""A prefix, an AS number or a URI."""

_Statement = tuple[int, int, int, Claim]  # its point, file and expiry, and a payload


class _Found(NamedTuple):
    """An object's payloads, and how to trace it if there is room to show it."""

    payloads: list[Claim]
    trace: Callable[[], Trace]


def parse_query(text: str) -> Query:
    text = text.strip()
    if "://" in text:
        if location := uri.rsync_uri(text) or uri.https_uri(text):
            return location
        raise InputError(f"{text!r} is not the rsync or HTTPS URI of an object or a repository")
    if ":" in text or text.count(".") > 1:
        return Prefix.parse(text)
    try:
        return parse_asn(text)
    except InputError:
        raise InputError(
            f"{text!r} is not a prefix, an AS number or a URI; write it like 192.0.2.0/24, "
            "AS64496 or rsync://host/module/file.roa"
        ) from None


def explain(
    published: Published, query: Query, *, more_specifics: bool = False, most: int | None = None
) -> Explanation:
    """`most` bounds each list of traces; the summary still counts everything."""
    if isinstance(query, str):
        return explain_location(published, query)
    scope = Scope((query,)) if isinstance(query, int) else Scope((), (query,), more_specifics)
    tracer = Tracer(published, scope)
    losses = Losses(tracer, losses_in(published, scope))
    statements = list(_published(published, scope))
    current = [each for each in statements if each[2] >= published.now]
    lapsed = [each for each in statements if each[2] < published.now]
    left_out = [each for each in current if tracer.served.leaves_out(each[3])]
    served = _by_object(tracer, (each for each in current if not tracer.served.leaves_out(each[3])))
    missing = _missing(tracer, scope, lapsed, left_out, losses)

    shown = (
        tuple(each.trace() for each in served[:most]),
        tuple(losses.dated(each.trace()) for each in missing[:most]),
    )
    drawn = {link.uri for traces in shown for trace in traces for link in trace.chain}
    suspects = [each for each in _suspects(tracer, scope) if each.uri not in drawn]
    omitted = sum(len(each) - len(each[:most]) for each in (served, missing, suspects))
    summary = _summary(published, scope, served, missing, len(suspects))
    return Explanation(
        str(scope), summary, published.now, shown[0], shown[1], tuple(suspects[:most]), (), omitted
    )


def _of_ases(published: Published, scope: Scope, withheld: bool) -> Iterator[_Statement]:
    for asn in scope.asns:
        for key in provenance.key_sources(published, asn, withheld):
            assert isinstance(key.detail, bytes)
            yield key.point_id, key.file_id, key.expires, Router(asn, key.detail)
        rows = sorted(
            provenance.provider_sources(published, asn, withheld), key=lambda each: each[2:]
        )
        for (point_id, file_id, _, expires), same in groupby(rows, lambda each: each[2:]):
            yield point_id, file_id, expires, Providers(asn, tuple(int(s.detail) for s in same))


def _published(published: Published, scope: Scope) -> Iterator[_Statement]:
    for source in scope.sources(published):
        yield source.point_id, source.file_id, source.expires, Origin.of(source)
    yield from _of_ases(published, scope, withheld=False)


def _withheld(published: Published, scope: Scope) -> Iterator[_Statement]:
    asn, prefix = next(iter(scope.asns), None), next(iter(scope.prefixes), None)
    for vrp in history.withheld_vrps(published, asn=asn, prefix=prefix):
        claim = Origin(Prefix.parse(vrp.prefix), vrp.max_length, vrp.asn)
        if scope.includes(claim):
            yield vrp.point_id, vrp.file_id, 0, claim
    yield from _of_ases(published, scope, withheld=True)


def _by_object(
    tracer: Tracer, statements: Iterable[_Statement], why: Callable[[Trace], Trace] | None = None
) -> list[_Found]:
    by_file = defaultdict[tuple[int, int], list[Claim]](list)
    for point_id, file_id, _, claim in sorted(statements, key=itemgetter(0)):
        by_file[point_id, file_id].append(claim)

    def trace(point_id: int, file_id: int, claims: list[Claim]) -> Trace:
        file = provenance.held(tracer.published, file_id)
        if file is None:
            whole = Trace(None, tuple(claims), (), NEVER)
        else:
            whole = tracer.of_file(Descent(tracer.blame.place(point_id), (file,)), claims)
        return why(whole) if why else whole

    return [_Found(claims, partial(trace, *key, claims)) for key, claims in by_file.items()]


def _missing(
    tracer: Tracer,
    scope: Scope,
    lapsed: list[_Statement],
    left_out: list[_Statement],
    losses: Losses,
) -> list[_Found]:
    def unserved(statements: Iterable[_Statement]) -> Iterator[_Statement]:
        return (each for each in statements if each[3] not in tracer.served)

    missing = [
        *_by_object(tracer, unserved(lapsed)),
        *_by_object(tracer, unserved(_withheld(tracer.published, scope)), as_filtered),
        *_by_object(tracer, left_out, as_left_out),
        *_unused(tracer, scope),
    ]
    gone = losses.others(claim for each in missing for claim in each.payloads)
    return missing + [_Found(list(claims_of(each)), partial(losses.trace, each)) for each in gone]


def unserved_claims(tracer: Tracer, scope: Scope) -> Iterator[tuple[Held, list[Claim]]]:
    """Each unused file with its claims that are in scope and that nothing else makes good."""
    may_be_in_scope = scope.sieve()
    extensions = [".roa", ".asa", ".cer"] if scope.asns else [".roa"]
    for file in provenance.unused_files(tracer.published, extensions):
        if may_be_in_scope(file.content):
            claims = filter(scope.includes, claims_in(file.name, file.content))
            if unserved := [each for each in claims if each not in tracer.served]:
                yield file, unserved


def _unused(tracer: Tracer, scope: Scope) -> Iterator[_Found]:
    published = tracer.published
    found = [
        (file._replace(content=b""), claims) for file, claims in unserved_claims(tracer, scope)
    ]

    def trace(file_id: int, claims: list[Claim]) -> Trace:
        file = provenance.held(published, file_id)
        assert file
        return tracer.of_file(tracer.blame.descent(file), claims)

    # A URI may be held twice, as an earlier version or from another transport.
    seen: set[tuple[str, Claim]] = set()
    for file, claims in sorted(found, key=lambda each: (each[0].uri, each[0].retired, -each[0].id)):
        if new := [each for each in claims if (file.uri, each) not in seen]:
            seen.update((file.uri, each) for each in new)
            yield _Found(new, partial(trace, file.id, new))


def holders_in_trouble(tracer: Tracer, scope: Scope) -> Iterator[Place]:
    """A ROA that was never fetched claims nothing, but its CA's certificate holds the prefix."""
    for place in provenance.troubled_places(tracer.published):
        if tracer.blame.trouble(place) and scope.touches(tracer.chains.resources(place)):
            yield place


def unused_holders(blame: Blame, scope: Scope) -> Iterator[Descent]:
    """The CA certificates with resources in scope that a point of the tree did not use."""
    for file in provenance.unused_files(blame.published, [".cer"]):
        is_in_the_tree = blame.places_at(file.directory)
        if not is_in_the_tree or not scope.touches(lenient.resources_in(file.content)):
            continue
        certificate = lenient.certificate_in(file.content)
        if certificate and certificate.is_ca:
            publication = certificate.publication
            if not (publication and blame.place_with(certificate.key_id, publication.directory)):
                yield blame.descent(file)


def _suspects(tracer: Tracer, scope: Scope) -> list[Trace]:
    traces = [
        *map(tracer.of_place, holders_in_trouble(tracer, scope)),
        *(tracer.of_file(each, ()) for each in unused_holders(tracer.blame, scope)),
    ]
    return list({trace.uri: trace for trace in reversed(traces)}.values())[::-1]


def _summary(
    published: Published, scope: Scope, served: list[_Found], missing: list[_Found], suspects: int
) -> str:
    noun = "payload" if scope.asns else "VRP"
    there, absent = _distinct(served), _distinct(missing)
    sentences = [f"{scope}: {counted(there, noun) if there else f'no {noun}'} served"]
    sentences[0] += f", {absent:,} missing." if absent else "."
    if any(provenance.customers_left_out(published, asn) for asn in scope.asns):
        sentences.append("All its ASPAs are left out, because they list too many providers.")
    elif not there and not absent:
        sentences.append("No object in the cache or the history claims it.")
        if not suspects:
            sentences.append("If one was made just now, it has not been published or fetched yet.")
    if suspects:
        holds = "holds it and is" if suspects == 1 else "hold it and are"
        sentences.append(f"{counted(suspects, 'CA')} {holds} in trouble.")
    if scope.prefixes and not scope.more_specifics:
        sources = provenance.sources_within(published, scope.prefixes[0])
        if any(each.expires >= published.now for each in sources):
            sentences.append("VRPs for more specific prefixes are not shown.")
    return " ".join(sentences)


def _distinct(found: Iterable[_Found]) -> int:
    return len({claim for each in found for claim in each.payloads})
