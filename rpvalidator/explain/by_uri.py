"""Explaining a URI: an object's, a publication point's or a repository's."""

from dataclasses import replace

from rpvalidator.explain.causes import VANISHED, Descent
from rpvalidator.explain.chain import Link, kind_of
from rpvalidator.explain.claims import Origin, Scope, claims_in
from rpvalidator.explain.explanation import Cause, Explanation, Trace
from rpvalidator.explain.lost_payloads import Losses
from rpvalidator.explain.one_object import Tracer, as_filtered, as_left_out
from rpvalidator.model import uri
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.store.result import history, provenance, reports
from rpvalidator.store.result.provenance import Held
from rpvalidator.store.result.published import Published

_MOST_IN_FOCUS = 8


def explain_location(published: Published, location: str) -> Explanation:
    answer = Explanation(location, "", published.now)
    for attempt in (_as_an_anchor, _as_a_file, _as_a_directory, _as_a_repository):
        if explanation := attempt(published, answer):
            return explanation
    summary = f"{location} is not in the cache, on a manifest in use, or in the history."
    places = provenance.places_at(published, uri.split_file(location)[0])
    if places:
        summary += " The CA that publishes in its directory is shown."
    return replace(
        answer, summary=summary, suspects=tuple(map(Tracer(published, Scope()).of_place, places))
    )


def _as_an_anchor(published: Published, answer: Explanation) -> Explanation | None:
    tracer = Tracer(published, Scope())
    anchors = [each for each in provenance.anchor_places(published) if each.name == answer.query]
    if not anchors:
        return None
    summary = f"{answer.query} is the valid certificate of the trust anchor {anchors[0].ta}."
    return replace(answer, summary=summary, present=tuple(map(tracer.of_place, anchors)))


def trace_file(published: Published, file: Held) -> Trace:
    claims = claims_in(file.name, file.content)
    prefixes = tuple(each.prefix for each in claims[:_MOST_IN_FOCUS] if isinstance(each, Origin))
    asns = tuple(each.asn for each in claims[:_MOST_IN_FOCUS] if not isinstance(each, Origin))
    tracer = Tracer(published, Scope(asns, prefixes))
    descent = tracer.blame.descent(file)
    trace = tracer.of_file(descent, claims)
    directory = trace.chain[-1].publication_point
    if descent.place and directory and not trace.causes:
        for place in tracer.blame.places_at(directory):
            if (place.parent_id, place.name) == (descent.place.id, file.name):
                whole = tracer.of_place(place)
                return replace(trace, chain=whole.chain, contacts=whole.contacts)
    return trace


def _as_a_file(published: Published, answer: Explanation) -> Explanation | None:
    location, tracer = answer.query, Tracer(published, Scope())
    held = provenance.held_at(published, location)
    newest_and_used = dict.fromkeys(filter(None, (*held[:1], tracer.in_use(held))))
    copies = [trace_file(published, file) for file in newest_and_used]
    present = [each for each in copies if not each.causes][:1]
    # Beside a version in use, only a newer one that was set aside is news.
    losses = Losses(tracer, history.losses(published, uri=location))
    missing = [losses.dated(each) for each in copies[:1] if each.causes]
    if present and missing and missing[0].chain[-1].status == VANISHED:
        missing = []
    if not copies:
        missing = list(map(losses.trace, losses.others())) or _listed_but_absent(
            published, location
        )
    if not present and not missing:
        return None
    if present:
        summary = f"{location} is valid."
        if missing:
            summary = f"An earlier version of {location} is in use; the one now published is not."
        claims = present[0].payloads
        if filtered := {each for each in claims if each not in tracer.served}:
            why = as_left_out if tracer.served.leaves_out(claims[0]) else as_filtered
            missing.append(why(replace(present[0], payloads=tuple(sorted(filtered)))))
            served = tuple(each for each in claims if each not in filtered)
            present = [replace(present[0], payloads=served)]
    else:
        summary = f"{location} is not in use: {missing[0].causes[0].message}."
    return replace(answer, summary=summary, present=tuple(present), missing=tuple(missing))


def _listed_but_absent(published: Published, location: str) -> list[Trace]:
    tracer, (directory, name) = Tracer(published, Scope()), uri.split_file(location)
    traces = []
    for place in tracer.blame.places_at(directory) if name else ():
        if findings := tracer.blame.naming(place, name):
            chain = (*tracer.chains.to_place(place), Link(kind_of(name), location, VANISHED))
            causes = tuple(map(Cause.of, findings + tracer.blame.fetch_trouble(place)))
            traces.append(Trace(location, (), chain, None, causes, tracer.chains.contacts(place)))
    return traces


def _as_a_directory(published: Published, answer: Explanation) -> Explanation | None:
    directory, tracer = answer.query.rstrip("/") + "/", Tracer(published, Scope())
    places = tracer.blame.places_at(directory)
    if not places:
        return _as_an_unreached_directory(tracer, answer, directory)
    traces = [(place.usable, tracer.of_place(place)) for place in places]
    findings = tuple(dict.fromkeys(f for place in places for f in tracer.blame.findings(place.id)))
    vrps = counted(max(place.vrp_count for place in places), "VRP")
    state = f"gives {vrps}" if any(place.usable for place in places) else "is not in use"
    return replace(
        answer,
        summary=f"The publication point {directory} {state}, with "
        f"{counted(len(findings), 'finding')}.",
        present=tuple(trace for usable, trace in traces if usable),
        missing=tuple(trace for usable, trace in traces if not usable),
        findings=findings,
    )


def _as_an_unreached_directory(
    tracer: Tracer, answer: Explanation, directory: str
) -> Explanation | None:
    file = next(provenance.held_in(tracer.published, directory, ".mft"), None)
    if file is None:
        return None
    place, files = tracer.blame.descent(file)
    trace = tracer.of_file(Descent(place, files[:-1] or files), ())
    summary = f"The publication point {directory} is not reached: {trace.causes[0].message}."
    return replace(answer, summary=summary, missing=(trace,))


def _as_a_repository(published: Published, answer: Explanation) -> Explanation | None:
    addresses = (answer.query, answer.query + "/")
    findings = tuple(
        each
        for each in reports.findings(published)
        if each.repository in addresses or each.uri in addresses
    )
    fetch = next((each for each in reports.fetches(published) if each.uri in addresses), None)
    if fetch is None and not findings:
        return None
    summary = f"{answer.query} has {counted(len(findings), 'finding')}."
    if fetch:
        when = f"at {format_time(fetch.fetched_at)}" if fetch.fetched_at else "never"
        summary += f" Last fetched: {when}; {counted(fetch.objects, 'object')} held."
    return replace(answer, summary=summary, findings=findings)
