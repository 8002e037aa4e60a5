"""`explain` for the URI of an object, a publication point or a repository, and for a host."""

from dataclasses import replace

from rpvalidator.explain.chain import Explainer, kind_of
from rpvalidator.explain.claims import VrpClaim, claims_in
from rpvalidator.explain.explanation import Cause, ExplainedObject, Explanation, Link
from rpvalidator.explain.lost_payloads import LostPayloads
from rpvalidator.explain.result_index import VANISHED, PathToFile
from rpvalidator.model import uri
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.store.result import history, listings, provenance
from rpvalidator.store.result.provenance import StoredFile
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.search import known_host, repositories_of_cas_at
from rpvalidator.store.result.selection import Selection
from rpvalidator.store.runs import FetchReport

_MOST_CLAIMS_IN_SCOPE = 8
_MOST_REPOSITORIES = 10


def explain_uri(published: Published, location: str) -> Explanation:
    answer, explainer = Explanation(location, "", published.now), Explainer(published)
    for attempt in (_as_anchor, _as_file, _as_directory, _as_unreached_directory, _as_repository):
        if explanation := attempt(explainer, answer):
            return explanation
    summary = f"{location} is not in the cache, on a manifest in use, or in the history."
    points = explainer.index.points_at(uri.split_file(location)[0])
    if points:
        summary += " The CA that publishes in its directory is shown."
    return replace(answer, summary=summary, suspects=tuple(map(explainer.of_point, points)))


def explain_host(published: Published, text: str) -> Explanation:
    host = known_host(published, text)
    findings = tuple(listings.findings(published, hosts=[host]))
    of_its_cas = repositories_of_cas_at(published, host)
    sentences = [f"{host} has {counted(len(findings), 'finding')}."]
    sentences += [
        f"{fetch.uri}: {_last_fetch(fetch)}"
        for fetch in listings.fetches(published)
        if fetch.uri in of_its_cas or uri.host(fetch.uri) == host
    ][:_MOST_REPOSITORIES]
    return Explanation(host, " ".join(sentences), published.now, findings=findings)


def _last_fetch(fetch: FetchReport) -> str:
    when = f"at {format_time(fetch.fetched_at)}" if fetch.fetched_at else "never"
    return f"Last fetched: {when}; {counted(fetch.objects, 'object')} stored."


def _as_anchor(explainer: Explainer, answer: Explanation) -> Explanation | None:
    points = provenance.anchor_points(explainer.published)
    anchors = [each for each in points if each.name == answer.query]
    if not anchors:
        return None
    summary = f"{answer.query} is the valid certificate of the trust anchor {anchors[0].ta}."
    return replace(answer, summary=summary, present=tuple(map(explainer.of_point, anchors)))


def explain_file(published: Published, file: StoredFile) -> ExplainedObject:
    claims = claims_in(file.name, file.content)
    first = claims[:_MOST_CLAIMS_IN_SCOPE]
    prefixes = tuple(each.prefix for each in first if isinstance(each, VrpClaim))
    asns = tuple(each.asn for each in first if not isinstance(each, VrpClaim))
    explainer = Explainer(published, Selection(asns, prefixes))
    path = explainer.index.path_to(file)
    explained = explainer.of_file(path, claims)
    directory = explained.chain[-1].publication_point
    if path.point and directory and not explained.causes:
        for point in explainer.index.points_at(directory):
            if (point.parent_id, point.name) == (path.point.id, file.name):
                of_ca = explainer.of_point(point)
                return replace(explained, chain=of_ca.chain, contacts=of_ca.contacts)
    return explained


def _as_file(explainer: Explainer, answer: Explanation) -> Explanation | None:
    location, published = answer.query, explainer.published
    stored = provenance.stored_at(published, location)
    # Another transport may have brought the same bytes again, which are no other version.
    newest_and_used = {f.content: f for f in (*stored[:1], explainer.in_use(stored)) if f}
    copies = [explain_file(published, file) for file in newest_and_used.values()]
    present = [each for each in copies if not each.causes][:1]
    is_newest_used = copies and not copies[0].causes  # then the history need not be searched
    losses = LostPayloads(
        explainer, () if is_newest_used else history.losses(published, uri=location)
    )
    missing = [losses.with_loss_time(each) for each in copies[:1] if each.causes]
    # If a version is in use, another is shown only if it is still published.
    if present and missing and missing[0].chain[-1].status == VANISHED:
        missing = []
    if not copies:
        gone = list(map(losses.explain, losses.others()))
        missing = gone or _listed_but_absent(explainer, location)
    if not present and not missing:
        return None
    if present:
        summary = f"{location} is valid."
        if missing:
            summary = f"An earlier version of {location} is in use. The newest is not."
        claims = present[0].payloads
        if filtered := {each for each in claims if each not in explainer.served}:
            withheld = replace(present[0], payloads=tuple(sorted(filtered)))
            missing.append(explainer.as_withheld(withheld))
            summary += f" Routers do not get {counted(len(filtered), 'payload')} of it: "
            summary += f"{missing[-1].causes[0].message}."
            served = tuple(each for each in claims if each not in filtered)
            present = [replace(present[0], payloads=served)]
    else:
        summary = f"{location} is not in use: {missing[0].causes[0].message}."
    return replace(answer, summary=summary, present=tuple(present), missing=tuple(missing))


def _listed_but_absent(explainer: Explainer, location: str) -> list[ExplainedObject]:
    directory, name = uri.split_file(location)
    objects = []
    for point in explainer.index.points_at(directory) if name else ():
        if findings := explainer.index.findings_about(point, name):
            chain = (*explainer.chain_to(point), Link(kind_of(name), location, VANISHED))
            causes = tuple(map(Cause.of, findings + explainer.index.fetch_trouble(point)))
            contacts = explainer.contacts(point)
            objects.append(ExplainedObject(location, (), chain, None, causes, contacts))
    return objects


def _as_directory(explainer: Explainer, answer: Explanation) -> Explanation | None:
    directory = answer.query.rstrip("/") + "/"
    points = explainer.index.points_at(directory)
    if not points:
        return None
    present = tuple(explainer.of_point(each) for each in points if each.usable)
    missing = tuple(explainer.of_point(each) for each in points if not each.usable)
    findings = tuple(dict.fromkeys(f for each in points for f in explainer.index.findings(each.id)))
    vrps = counted(max(point.vrp_count for point in points), "VRP")
    state = f"gives {vrps}" if present else "is not in use"
    count = counted(len(findings), "finding")
    summary = f"The publication point {directory} {state}, with {count}."
    return replace(answer, summary=summary, present=present, missing=missing, findings=findings)


def _as_unreached_directory(explainer: Explainer, answer: Explanation) -> Explanation | None:
    directory = answer.query.rstrip("/") + "/"
    file = next(provenance.stored_in(explainer.published, directory, ".mft"), None)
    if file is None:
        return None
    point, files = explainer.index.path_to(file)
    explained = explainer.of_file(PathToFile(point, files[:-1] or files), ())
    summary = f"The publication point {directory} is not reached: {explained.causes[0].message}."
    return replace(answer, summary=summary, missing=(explained,))


def _as_repository(explainer: Explainer, answer: Explanation) -> Explanation | None:
    published, uris = explainer.published, (answer.query, answer.query + "/")
    of_run = listings.findings(published)
    findings = tuple(each for each in of_run if each.repository in uris or each.uri in uris)
    fetch = next((each for each in listings.fetches(published) if each.uri in uris), None)
    if fetch is None and not findings:
        return None
    summary = f"{answer.query} has {counted(len(findings), 'finding')}."
    if fetch:
        summary += f" {_last_fetch(fetch)}"
    return replace(answer, summary=summary, findings=findings)
