"""The pages about one thing: the answer to the search box, a CA, and a decoded object."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from operator import attrgetter
from typing import NamedTuple

from starlette.requests import Request

from rpvalidator.explain.by_payload import explain
from rpvalidator.explain.by_uri import explain_uri
from rpvalidator.explain.chain import Explainer, kind_of
from rpvalidator.explain.explanation import Explanation
from rpvalidator.explain.question import is_only_asserted, parse_question
from rpvalidator.explain.result_index import content_at
from rpvalidator.inspection.fields import Fields, decode_object, field_text
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Status
from rpvalidator.model.resources import Prefix, Resources
from rpvalidator.model.times import parse_time
from rpvalidator.objects import lenient
from rpvalidator.routes.one_route import route_validity
from rpvalidator.routes.timeline import Period, TooLongError, timeline
from rpvalidator.store.result import listings, provenance, served_payloads
from rpvalidator.store.result.listings import ObjectStatus
from rpvalidator.store.result.past import as_of
from rpvalidator.store.result.provenance import PublishedPoint
from rpvalidator.store.result.published import Published
from rpvalidator.web.pages import Content
from rpvalidator.web.parameters import ROWS, Parameters

_TRACES = 25
_TIME = re.compile(r"(?i)\s(?:at\s|@)?\s{0,9}(\d{4}-\d\d-\d\d.*)")
_EXAMPLE = "192.0.2.0/24 AS64496 at 2026-01-31T02:30Z"
_LISTS = ("children", "objects", "resources")
_TYPES = ("roa", "asa", "cer", "mft", "crl", "gbr", "spl", "tak")
_RANGES_IN_A_ROW = 3  # of each family
_SHORT_LIST = 8
_SPELLINGS = {each: each.upper() for each in ("aki", "asn", "ca", "crl", "ski", "uri")}
_SPELLINGS |= {"asid": "AS", "uris": "URIs"}


def search(request: Request, published: Published) -> Content:
    given = Parameters(request, "q", "more_specifics", "at")
    text, *when = _TIME.split(request.query_params.get("q", ""), maxsplit=1)
    at = parse_time(when[0]) if when else given.get("at", parse_time)
    query, origin, is_route = parse_question(text)
    if at is not None and not isinstance(query, Prefix):
        raise InputError(f"a time goes with a prefix or a route, as in {_EXAMPLE}")
    then = published if at is None else as_of(published, at)
    is_prefix = isinstance(query, Prefix)
    more_specifics = is_prefix and given.flag("more_specifics")
    validity, covering = None, None
    periods: list[Period] = []
    if isinstance(query, Prefix):
        if is_route:
            validity = route_validity(then.whole(), query, origin)
        elif origin is not None or at is not None:
            covering = list(served_payloads.vrps(then, prefix=query))
        with suppress(TooLongError):
            periods = timeline(published, query, origin if is_route else None)
    answer = explain(published, query, more_specifics=more_specifics, most=_TRACES)
    template, values = _explanation_page(answer)
    return template, values | {
        "query": query,
        "origin": origin,
        "at": at,
        "periods": periods[-ROWS:],
        "earlier_periods": len(periods[:-ROWS]),
        "validity": validity,
        "is_only_asserted": validity and is_only_asserted(validity),
        "covering": covering,
        "can_widen": is_prefix and origin is None and not more_specifics,
    }


def _explanation_page(answer: Explanation) -> Content:
    return (
        "search.html",
        {
            "answer": replace(answer, findings=()),  # a repository may have thousands
            "found": answer.findings[:ROWS],
            "unshown": len(answer.findings[ROWS:]),
            **dict.fromkeys(("validity", "covering", "can_widen", "at", "periods")),
        },
    )


class _File(NamedTuple):
    name: str
    status: str
    kind: str
    resources: list[str]  # the first few
    resource_count: int
    not_after: int | None


def ca(request: Request, published: Published) -> Content:
    """A certificate that leads to no point, such as a revoked one, is shown as an object."""
    given = Parameters(request, "uri", "show", "type", "status", "offset")
    location, explainer = _file_uri(given), Explainer(published)
    point = _point_certified_by(explainer, location)
    if point is None:
        return _object_page(given, explainer, location)
    extension = given.choice("type", _TYPES)
    status = given.choice("status", [each.value for each in Status])
    files = list(listings.objects(published, directory=point.directory))
    has_children = any(each.type == "cer" for each in files)
    show = given.choice("show", _LISTS) or ("children" if has_children else "objects")
    chain = explainer.chain_to(point)
    in_use = {each.uri for each in listings.fetches(published)}
    addresses = point.notify, uri.module(point.directory)
    values: dict[str, object] = {
        "repository": next((each for each in addresses if each in in_use), None),
        "point": point,
        "chain": chain,
        "contacts": explainer.contacts(point) if chain[-1].findings else (),
        "show": show,
        "lists": _LISTS,
        "types": _TYPES,
    }
    if show == "resources":
        return "ca.html", values | {"part": given.page(explainer.resources(point).items())}
    kind = "cer" if show == "children" else extension
    chosen = (each for each in files if kind in (None, each.type) and status in (None, each.status))
    part = given.page(chosen)
    described = [_describe(published, point, each) for each in part.rows]
    return "ca.html", values | {"part": part, "files": described}


def decoded_object(request: Request, published: Published) -> Content:
    given = Parameters(request, "uri", "offset")
    return _object_page(given, Explainer(published), _file_uri(given))


def _object_page(given: Parameters, explainer: Explainer, location: str) -> Content:
    """Shows the copy in use, or else the newest. Of a file that is gone, shows what is known."""
    published, point = explainer.published, _point_certified_by(explainer, location)
    stored, answer = provenance.stored_at(published, location), explain_uri(published, location)
    if point and not point.parent_id:
        content = explainer.certificate(point)
    elif stored:
        content = (explainer.in_use(stored) or stored[0]).content
    else:
        return _explanation_page(answer)
    directory, name = uri.split_file(location)
    listed = list(listings.objects(published, directory=directory, name=name))
    decoded = decode_object(location.rpartition(".")[2], content)
    fields = list(_flattened(decoded.fields)) if decoded else []
    long_lists = [each for each in fields if len(each[1]) > _SHORT_LIST]
    return "object.html", {
        "uri": location,
        "kind": kind_of(location),
        "size": len(content),
        "sha256": sha256(content).hexdigest(),
        "lapses": decoded.deviations if decoded else (),
        "file_status": listed[0].status if listed else "not in use",
        "answer": answer,
        "is_ca": point is not None,
        "reason": decoded and decoded.reason,
        "fields": [each for each in fields if len(each[1]) <= _SHORT_LIST],
        "counts": {label: len(items) for label, items, _ in long_lists},
        "part": given.page(
            ((label, item, name) for label, items, name in long_lists for item in items)
        ),
        "field_text": field_text,
    }


def _file_uri(given: Parameters) -> str:
    text = given.get("uri", str) or ""
    if location := uri.rsync_file_uri(text) or uri.https_uri(text):
        return location
    raise InputError(f"uri: {text!r} is not the URI of a file, like rsync://host/module/file.cer")


def _point_certified_by(explainer: Explainer, location: str) -> PublishedPoint | None:
    """If several paths lead through this certificate, a usable point is preferred."""
    published, index = explainer.published, explainer.index
    found = [each for each in provenance.anchor_points(published) if each.name == location]
    directory, name = uri.split_file(location)
    for issuer in index.points_at(directory) if name.endswith(".cer") else ():
        certificate = lenient.certificate_in(content_at(published, issuer.id, name))
        if certificate and certificate.publication:
            points = index.points_at(certificate.publication.directory)
            found += [each for each in points if (each.parent_id, each.name) == (issuer.id, name)]
    return max(found, key=attrgetter("usable"), default=None)


def _describe(published: Published, point: PublishedPoint, file: ObjectStatus) -> _File:
    """A manifest or CRL may be megabytes long, and holds no resources, so it is not read."""
    name, kind = uri.split_file(file.uri)[1], kind_of(file.uri)
    has_resources = name.endswith((".cer", ".roa", ".asa", ".spl"))
    content = content_at(published, point.id, name) if has_resources else b""
    certificate = lenient.certificate_in(content) if content else None
    if certificate is None:
        return _File(name, file.status, kind, [], 0, None)
    if kind == "certificate":
        kind = "CA" if certificate.is_ca else "router certificate"
    held = first_ranges(certificate.resources or Resources(), _RANGES_IN_A_ROW)
    return _File(name, file.status, kind, *held, certificate.not_after)


def first_ranges(held: Resources, most: int) -> tuple[list[str], int]:
    """The first few ranges of each family, and the number of all ranges."""
    return held.first(most).items(), sum(1 if ranges is None else len(ranges) for ranges in held)


def _flattened(fields: Fields, *owner: str) -> Iterator[tuple[str, list[object], str]]:
    """Each field's label, its values and its name. Those of a certificate or key come in line."""
    for name, value in fields.items():
        label = " ".join(_SPELLINGS.get(word, word) for word in (*owner, *name.split("_")))
        label = label[0].upper() + label[1:]
        if isinstance(value, dict):
            yield from _flattened(value, "EE" if name == "certificate" else name)
        elif isinstance(value, list | tuple):
            yield label, list(value), name
        elif value is not None:
            yield label, [value], name
