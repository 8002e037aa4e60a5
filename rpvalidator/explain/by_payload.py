"""`explain` for a prefix or an AS number: why each payload is served or missing.

A missing payload is looked for among the unused files, and then in the history. Files that are in
use are decoded only if they are shown.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from rpvalidator.explain.by_uri import explain_host, explain_uri
from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.claims import Claim, in_words, sources_in, united
from rpvalidator.explain.explanation import ExplainedObject, Explanation
from rpvalidator.explain.lost_payloads import LostPayloads, claims_of, losses_in
from rpvalidator.explain.result_index import PathToFile, grouped
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted
from rpvalidator.objects import lenient
from rpvalidator.store.result import payload_sources, provenance, search, served_payloads
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection

Query = Prefix | int | str
"""A prefix, an AS number, or a URI or host name."""


class _Found(NamedTuple):
    """An object's payloads. `explained` is called only if the object is shown."""

    payloads: Sequence[Claim]
    explained: Callable[[], ExplainedObject]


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
    served, missing = _of_valid_objects(explainer)
    missing += _of_unused_files(explainer)
    gone = losses.others(claim for each in missing for claim in each.payloads)
    missing += [_Found(claims_of(each), partial(losses.explain, each)) for each in gone]

    present = tuple(each.explained() for each in served[:most])
    absent = tuple(losses.with_loss_time(each.explained()) for each in missing[:most])
    shown = {link.uri for each in present + absent for link in each.chain}
    suspects = tuple(each for each in _suspects(explainer) if each.uri not in shown)
    lists = _prefix_lists(explainer)
    named_in = tuple(explainer.of_file(explainer.index.path_to(each), ()) for each in lists[:most])
    omitted = sum(len(each) - len(each[:most]) for each in (served, missing, suspects, lists))
    summary = _summary(published, scope, served, missing, len(suspects), len(lists))
    suspects, now = suspects[:most], published.now
    return Explanation(
        in_words(scope), summary, now, present, absent, suspects, (), omitted, named_in
    )


def _of_valid_objects(explainer: Explainer) -> tuple[list[_Found], list[_Found]]:
    """What is served. Then what has expired since the run, or is withheld from routers."""
    published, served, missing = explainer.published, list[_Found](), list[_Found]()
    for is_filtered in (False, True):
        sources = sources_in(published, explainer.selection, is_filtered)
        by_object = grouped(
            ((each.point_id, each.file_id, each.expires), each.claim)
            for each in sorted(sources, key=lambda each: each.point_id)
        )
        for (point_id, file_id, expires), parts in by_object.items():
            claims = united(parts)
            is_withheld = is_filtered or explainer.served.leaves_out(claims[0])
            is_served = expires >= published.now and not is_withheld
            if shown := [each for each in claims if is_served or each not in explainer.served]:
                explained = partial(_explained, explainer, file_id, shown, point_id, is_withheld)
                (served if is_served else missing).append(_Found(shown, explained))
    return served, missing


def _of_unused_files(explainer: Explainer) -> Iterator[_Found]:
    """Each unused file, with its claims that are selected and that no other object serves."""
    # A URI may be stored twice, as an earlier version or from another transport.
    seen: set[tuple[str, Claim]] = set()
    found = [(file._replace(content=b""), claims) for file, claims in explainer.unused_claims()]
    for file, claims in sorted(found, key=lambda each: (each[0].uri, each[0].retired, -each[0].id)):
        unserved = (each for each in claims if each not in explainer.served)
        if new := [each for each in unserved if (file.uri, each) not in seen]:
            seen.update((file.uri, each) for each in new)
            yield _Found(new, partial(_explained, explainer, file.id, new, None, False))


def _explained(
    explainer: Explainer, file_id: int, claims: list[Claim], point_id: int | None, is_withheld: bool
) -> ExplainedObject:
    """The point of an unused file is not known yet. A local assertion has no file."""
    index, result = explainer.index, ExplainedObject(None, tuple(claims), ())
    if file := provenance.stored_file(explainer.published, file_id):
        path = PathToFile(index.point(point_id), (file,)) if point_id else index.path_to(file)
        result = explainer.of_file(path, claims)
    return explainer.as_withheld(result) if is_withheld else result


def _prefix_lists(explainer: Explainer) -> list[StoredFile]:
    """One for each URI, in order: the copy that is in use, or else the newest."""
    valid = search.valid_prefix_lists(explainer.published)
    files = chain(valid, explainer.index.unused_files(".spl"))
    copies = grouped((file.uri, file) for file in files if _names(file, explainer.selection))
    return [explainer.in_use(same) or max(same) for _, same in sorted(copies.items())]


def _names(file: StoredFile, scope: Selection) -> bool:
    """Section 4 of the draft: a listed prefix does not stand for its more specifics."""
    asn, prefixes = lenient.prefix_list_in(file.content) or (None, ())
    return asn in scope.asns or any(
        asked.covers(listed) if scope.more_specifics else asked == listed
        for asked in scope.prefixes
        for listed in prefixes
    )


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
    if scope.asns and payload_sources.customers_left_out(published, scope.asns):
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
