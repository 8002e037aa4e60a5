"""`explain` for a prefix or an AS number: why each payload is served or missing.

A missing payload is looked for among the unused files, and then in the history. Files that are in
use are decoded only if they are shown.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, groupby
from operator import attrgetter
from typing import NamedTuple

from rpvalidator.explain.by_uri import explain_host, explain_uri
from rpvalidator.explain.chain import Explainer, as_filtered, as_left_out
from rpvalidator.explain.claims import (
    AspaClaim,
    Claim,
    RouterKeyClaim,
    VrpClaim,
    in_words,
)
from rpvalidator.explain.explanation import ExplainedObject, Explanation
from rpvalidator.explain.lost_payloads import LostPayloads, claims_of, losses_in
from rpvalidator.explain.result_index import PathToFile
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.text import counted
from rpvalidator.model.times import NEVER
from rpvalidator.objects import lenient
from rpvalidator.store.result import payload_sources, provenance, search, served_payloads
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection

Query = Prefix | int | str
"""A prefix, an AS number, or a URI or host name."""

_HOST_NAME = re.compile(r"(localhost|([\w-]+\.)+[a-z][\w-]*)(:[0-9]+)?", re.ASCII | re.IGNORECASE)


def prefix_lists_in_scope(explainer: Explainer) -> list[StoredFile]:
    """One for each URI, in order: the copy that is in use, or else the newest."""
    scope, copies = explainer.selection, defaultdict[str, list[StoredFile]](list)
    valid = search.valid_prefix_lists(explainer.published)
    for file in chain(valid, explainer.index.unused_files(".spl")):
        listed = lenient.prefix_list_in(file.content)
        if listed and (listed.asn in scope.asns or _names(scope, listed.prefixes)):
            copies[file.uri].append(file)
    return [explainer.in_use(same) or max(same) for _, same in sorted(copies.items())]


def _names(scope: Selection, prefixes: tuple[Prefix, ...]) -> bool:
    """Section 4 of the draft: a listed prefix does not stand for its more specifics."""
    return any(
        asked.covers(listed) if scope.more_specifics else asked == listed
        for asked in scope.prefixes
        for listed in prefixes
    )


class _Source(NamedTuple):
    point_id: int
    file_id: int
    expires: int
    claim: Claim


class _Found(NamedTuple):
    """An object's payloads. `explained` is called only if the object is shown."""

    payloads: list[Claim]
    explained: Callable[[], ExplainedObject]


def parse_query(text: str) -> Query:
    text = text.strip()
    if "://" in text:
        if location := uri.rsync_uri(text) or uri.https_uri(text):
            return location
        raise InputError(f"{text!r} is not the rsync or HTTPS URI of an object or a repository")
    if _HOST_NAME.fullmatch(text):
        return text
    if ":" in text or text.count(".") > 1:
        return Prefix.parse(text)
    try:
        return parse_asn(text)
    except InputError:
        raise InputError(
            f"{text!r} is not a prefix, an AS number, a host or a URI; write it like 192.0.2.0/24, "
            "AS64496 or rsync://host/module/file.roa"
        ) from None


def explain(
    published: Published, query: Query, *, more_specifics: bool = False, most: int | None = None
) -> Explanation:
    """`most` limits each list of objects. The summary still counts everything."""
    if isinstance(query, str):
        return (explain_uri if "://" in query else explain_host)(published, query)
    scope = (
        Selection((query,)) if isinstance(query, int) else Selection((), (query,), more_specifics)
    )
    explainer = Explainer(published, scope)
    losses = LostPayloads(explainer, losses_in(published, scope))
    sources, is_left_out = list(_sources(published, scope)), explainer.served.leaves_out
    current = [each for each in sources if each.expires >= published.now]
    expired = [each for each in sources if each.expires < published.now]
    left_out = [each for each in current if is_left_out(each.claim)]
    served = _by_object(explainer, (each for each in current if not is_left_out(each.claim)))
    missing = _missing(explainer, expired, left_out, losses)

    present = tuple(each.explained() for each in served[:most])
    absent = tuple(losses.with_loss_time(each.explained()) for each in missing[:most])
    shown = {link.uri for each in present + absent for link in each.chain}
    suspects = tuple(each for each in _suspects(explainer) if each.uri not in shown)
    lists = prefix_lists_in_scope(explainer)
    named_in = tuple(explainer.of_file(explainer.index.path_to(each), ()) for each in lists[:most])
    omitted = sum(len(each) - len(each[:most]) for each in (served, missing, suspects, lists))
    summary = _summary(published, scope, served, missing, len(suspects), len(lists))
    suspects, now = suspects[:most], published.now
    return Explanation(
        in_words(scope), summary, now, present, absent, suspects, (), omitted, named_in
    )


def _sources(published: Published, scope: Selection, withheld: bool = False) -> Iterator[_Source]:
    for source in payload_sources.vrp_sources(published, scope, withheld=withheld):
        yield _Source(source.point_id, source.file_id, source.expires, VrpClaim.of(source))
    for asn in scope.asns:
        for key in payload_sources.key_sources(published, asn, withheld):
            assert isinstance(key.detail, bytes)
            yield _Source(key.point_id, key.file_id, key.expires, RouterKeyClaim(asn, key.detail))
        rows = payload_sources.provider_sources(published, asn, withheld)
        by_file = attrgetter("point_id", "file_id", "not_after", "expires")
        for (point_id, file_id, _, expires), same in groupby(sorted(rows, key=by_file), by_file):
            claim = AspaClaim(asn, tuple(int(each.detail) for each in same))
            yield _Source(point_id, file_id, expires, claim)


def _by_object(
    explainer: Explainer,
    sources: Iterable[_Source],
    mark: Callable[[ExplainedObject], ExplainedObject] | None = None,
) -> list[_Found]:
    by_file = defaultdict[tuple[int, int], list[Claim]](list)
    for point_id, file_id, _, claim in sorted(sources, key=attrgetter("point_id")):
        by_file[point_id, file_id].append(claim)

    def explained(point_id: int, file_id: int, claims: list[Claim]) -> ExplainedObject:
        file = provenance.stored_file(explainer.published, file_id)
        if file is None:
            result = ExplainedObject(None, tuple(claims), (), NEVER)
        else:
            result = explainer.of_file(PathToFile(explainer.index.point(point_id), (file,)), claims)
        return mark(result) if mark else result

    return [_Found(claims, partial(explained, *key, claims)) for key, claims in by_file.items()]


def _missing(
    explainer: Explainer, expired: list[_Source], left_out: list[_Source], losses: LostPayloads
) -> list[_Found]:
    def unserved(sources: Iterable[_Source]) -> Iterator[_Source]:
        return (each for each in sources if each.claim not in explainer.served)

    withheld = _sources(explainer.published, explainer.selection, withheld=True)
    missing = [
        *_by_object(explainer, unserved(expired)),
        *_by_object(explainer, unserved(withheld), as_filtered),
        *_by_object(explainer, left_out, as_left_out),
        *_unused(explainer),
    ]
    gone = losses.others(claim for each in missing for claim in each.payloads)
    return missing + [_Found(list(claims_of(each)), partial(losses.explain, each)) for each in gone]


def _unused(explainer: Explainer) -> Iterator[_Found]:
    """Each unused file, with its claims that are selected and that no other object serves."""
    found = []
    for file, selected in explainer.unused_claims():
        if unserved := [each for each in selected if each not in explainer.served]:
            found.append((file._replace(content=b""), unserved))

    def explained(file_id: int, claims: list[Claim]) -> ExplainedObject:
        file = provenance.stored_file(explainer.published, file_id)
        assert file
        return explainer.of_file(explainer.index.path_to(file), claims)

    # A URI may be stored twice, as an earlier version or from another transport.
    seen: set[tuple[str, Claim]] = set()
    for file, claims in sorted(found, key=lambda each: (each[0].uri, each[0].retired, -each[0].id)):
        if new := [each for each in claims if (file.uri, each) not in seen]:
            seen.update((file.uri, each) for each in new)
            yield _Found(new, partial(explained, file.id, new))


def holders_in_trouble(explainer: Explainer) -> Iterator[PublishedPoint]:
    """The CAs in trouble that hold resources in scope. Their ROAs may never have been fetched."""
    for point in search.troubled_points(explainer.published):
        if explainer.index.trouble(point) and explainer.selects_any(explainer.resources(point)):
            yield point


def unused_holders(explainer: Explainer) -> Iterator[PathToFile]:
    """The CA certificates with resources in scope that a point of the tree did not use."""
    index = explainer.index
    for file in index.unused_files(".cer"):
        is_in_the_tree = index.points_at(file.directory)
        if not is_in_the_tree or not explainer.selects_any(lenient.resources_in(file.content)):
            continue
        certificate = lenient.certificate_in(file.content)
        if certificate and certificate.is_ca:
            publication = certificate.publication
            if not (publication and index.point_with(certificate.key_id, publication.directory)):
                yield index.path_to(file)


def _suspects(explainer: Explainer) -> list[ExplainedObject]:
    unused = sorted(unused_holders(explainer), key=lambda path: path.files[-1].uri)
    objects = [
        *map(explainer.of_point, holders_in_trouble(explainer)),
        *(explainer.of_file(each, ()) for each in unused),
    ]
    return list({each.uri: each for each in reversed(objects)}.values())[::-1]


def _summary(
    published: Published,
    scope: Selection,
    served: list[_Found],
    missing: list[_Found],
    suspects: int,
    lists: int,
) -> str:
    noun = "payload" if scope.asns else "VRP"
    there, absent = _distinct(served), _distinct(missing)
    sentences = [f"{in_words(scope)}: {counted(there, noun) if there else f'no {noun}'} served"]
    sentences[0] += f", {absent:,} missing." if absent else "."
    if any(payload_sources.customers_left_out(published, asn) for asn in scope.asns):
        sentences.append("All its ASPAs are left out, because they list too many providers.")
    elif not there and not absent and not lists:
        sentences.append("No object in the cache or the history claims it.")
        if not suspects:
            sentences.append("A new object may not have been published or fetched yet.")
    if suspects:
        holds = "holds it and is" if suspects == 1 else "hold it and are"
        sentences.append(f"{counted(suspects, 'CA')} {holds} in trouble.")
    if scope.prefixes and not scope.more_specifics:
        (asked,) = scope.prefixes
        near = served_payloads.vrps(published, prefix=asked, more_specifics=True)
        if any(Prefix.parse(each.prefix).length > asked.length for each in near):
            sentences.append("VRPs for more specific prefixes are not shown.")
    if lists:
        named_in = counted(lists, "signed prefix list")
        sentences.append(f"It is named in {named_in}, which routers do not get.")
    return " ".join(sentences)


def _distinct(found: Iterable[_Found]) -> int:
    return len({claim for each in found for claim in each.payloads})
