"""The queries as JSON. Each list has the fields that the command of the same name gives.

The queries for the origin state of one route, and of a posted list, are Routinator's.
"""

import asyncio
import ipaddress
import json
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TypeVar

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response

from rpvalidator.ccr import cache_state
from rpvalidator.ccr.export import StateHashes, state_hashes
from rpvalidator.explain import question as explaining
from rpvalidator.explain.explanation import explanation_record
from rpvalidator.export.json_csv import aspa_record, key_record, vrp_record
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError, naming
from rpvalidator.model.findings import Status
from rpvalidator.model.payloads import Vrp, parse_ski
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.model.times import format_time, parse_since, parse_time
from rpvalidator.monitoring.status_json import status_record
from rpvalidator.routes import timeline as periods
from rpvalidator.routes.one_route import announced_prefix, validated_route
from rpvalidator.store.result import browsing, listings, served_payloads
from rpvalidator.store.result.listings import ObjectStatus, PublishedFinding, finding_record
from rpvalidator.store.result.past import as_of
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection
from rpvalidator.web.parameters import Parameters, Rows
from rpvalidator.web.running_server import RunningServer

T = TypeVar("T")

LARGEST_BODY = 100_000  # as in Routinator
LARGEST_ANSWER = 16 << 20  # each route lists the VRPs that cover it, and a CA can issue many

_TIME_TO_SEND = 30  # seconds
_EXAMPLE = '{"routes": [{"asn": "AS64496", "prefix": "192.0.2.0/24"}]}'
_PAGING = ("limit", "offset", "run")
_USUAL_PAGE, _LARGEST_PAGE = 1000, 10_000
_USUAL_TRACES = 100


def vrps(request: Request, published: Published) -> Response:
    given = Parameters(request, "asn", "prefix", "more_specifics", "ta", "at", *_PAGING)
    more_specifics = given.flag("more_specifics")
    if more_specifics and not given.get("prefix", str):
        raise InputError("more_specifics needs prefix")
    published = as_of(published, given.get("at", parse_time))
    return _page(given, published, chosen_vrps(given, published, more_specifics), vrp_record)


def chosen_vrps(given: Parameters, published: Published, more_specifics: bool) -> Rows[Vrp]:
    asn, prefix = given.get("asn", parse_asn), given.get("prefix", Prefix.parse)
    ta = given.get("ta", str)
    served_payloads.check_trust_anchor(published, ta)
    selection = Selection.of(asn, prefix, more_specifics, ta)
    if published.is_past:  # `vrps_after` skips among the VRPs of the present
        return served_payloads.selected_vrps(published, selection)
    return partial(browsing.vrps_after, published, selection)


def keys(request: Request, published: Published) -> Response:
    given = Parameters(request, "asn", "ski", "at", *_PAGING)
    published = as_of(published, given.get("at", parse_time))
    asn, ski = given.get("asn", parse_asn), given.get("ski", parse_ski)
    return _page(given, published, served_payloads.router_keys(published, asn, ski), key_record)


def aspas(request: Request, published: Published) -> Response:
    given = Parameters(request, "customer", "at", *_PAGING)
    published = as_of(published, given.get("at", parse_time))
    found = served_payloads.aspas(published, given.get("customer", parse_asn))
    return _page(given, published, found, aspa_record)


def warnings(request: Request, published: Published) -> Response:
    given = Parameters(request, "severity", "letter", "code", "repository", "new", *_PAGING)
    found = chosen_findings(given, published, uri.host_named)
    return _page(given, published, found, finding_record)


def chosen_findings(
    given: Parameters, published: Published, host_in: Callable[[str], str]
) -> Iterator[PublishedFinding]:
    values = (
        given.choice("severity", list(map(str, Severity))),
        given.choice("letter", "ABCDEFG"),
        given.choice("code", [rule.code for rule in Rule]),
        given.get("repository", host_in),
    )
    severities, letters, codes, hosts = ([each] if each else [] for each in values)
    new = given.flag("new")
    return listings.findings(
        published, severities=severities, letters=letters, codes=codes, hosts=hosts, new=new
    )


def objects(request: Request, published: Published) -> Response:
    given = Parameters(request, "status", "type", *_PAGING)
    status = given.choice("status", list(map(str, Status)))
    found = listings.objects(published, status, given.get("type", str))
    return _page(given, published, found, ObjectStatus._asdict)


def explain(request: Request, published: Published) -> Response:
    given = Parameters(request, "q", "more_specifics", "limit")
    question = given.get("q", explaining.parse_question)
    more_specifics = given.flag("more_specifics")
    if question is None:
        raise InputError("give a prefix, an AS or a URI, as in /api/v1/explain?q=192.0.2.0/24")
    if more_specifics and not isinstance(question.query, Prefix):
        raise InputError("more_specifics needs a prefix")
    most = given.number("limit", 1, _LARGEST_PAGE) or _USUAL_TRACES
    answer = explaining.answer(published, question, more_specifics=more_specifics, most=most)
    return JSONResponse(explanation_record(answer))


def timeline(request: Request, published: Published) -> Response:
    given = Parameters(request, "prefix", "asn", "since", *_PAGING)
    asn = given.get("asn", parse_asn)
    parse = Prefix.parse if asn is None else partial(announced_prefix, published)
    prefix = given.get("prefix", parse)
    if prefix is None:
        raise InputError("give a prefix, as in /api/v1/timeline?prefix=192.0.2.0/24&asn=64496")
    since = given.get("since", partial(parse_since, now=published.now)) or 0
    found = periods.timeline(published, prefix, asn, since)
    return _page(given, published, found, periods.period_record)


QUERIES = {
    view.__name__: view for view in (vrps, keys, aspas, warnings, objects, explain, timeline)
}


def _page(
    given: Parameters, published: Published, found: Rows[T], record: Callable[[T], object]
) -> Response:
    """`next` names the run, so that a client cannot mix the pages of two results by mistake."""
    run = published.run.id
    if given.number("run") not in (None, run):
        raise HTTPException(409, f"run {run} has been published since; start again without `run`")
    limit = given.number("limit", 1, _LARGEST_PAGE) or _USUAL_PAGE
    part, path = given.page(found, limit, run=run), given.request.url.path
    return JSONResponse(
        {
            "run": run,
            "items": list(map(record, part.rows)),
            "count": part.counted if part.is_all_counted else None,
            "previous": part.previous and path + part.previous,
            "next": part.next and path + part.next,
        }
    )


class StatusAnswer:
    """`/api/v1/status`. Its CCR hashes take seconds, so they are kept until the result changes."""

    def __init__(self, state: RunningServer) -> None:
        self._state, self._lock = state, threading.Lock()
        self._hashes: StateHashes = {}
        self._result: tuple[int, ...] = ()  # the one that was hashed
        self._period = range(0)  # in which nothing in it expires

    def respond(self, request: Request, published: Published) -> Response:
        health = self._state.health(published)
        return JSONResponse(status_record(published, health, self._hashes_of(published)))

    def _hashes_of(self, published: Published) -> StateHashes:
        run = published.run
        result = published.database, run.id, run.published_at, run.revision
        with self._lock:
            if result != self._result or published.now not in self._period:
                period = range(published.now, cache_state.next_expiry(published) + 1)
                self._hashes, self._result, self._period = state_hashes(published), result, period
            return self._hashes


def validity(request: Request, published: Published) -> Response:
    given = request.path_params or request.query_params
    if not given.get("asn") or not given.get("prefix"):
        raise InputError("give both, as in /validity?asn=64496&prefix=192.0.2.0/24")
    asn, published = parse_asn(given["asn"]), _as_asked(request, published)
    prefix = _prefix(published, given["prefix"])
    generated = {"generatedTime": format_time(published.run.validated_at)}
    return JSONResponse(validated_route(published, prefix, asn) | generated)


async def posted_body(request: Request) -> bytes:
    """Read on the event loop, so that a slow client holds no thread."""
    media = request.headers.get("Content-Type", "").partition(";")[0]
    if media.strip().lower() != "application/json":
        raise HTTPException(415, "send the header Content-Type: application/json")
    body = bytearray()
    try:
        async with asyncio.timeout(_TIME_TO_SEND):
            async for chunk in request.stream():
                body += chunk
                if len(body) > LARGEST_BODY:
                    raise HTTPException(413, f"send at most {LARGEST_BODY} bytes at a time")
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"the body did not arrive in {_TIME_TO_SEND} seconds") from None
    return bytes(body)


def posted_validities(body: bytes, request: Request, published: Published) -> Response:
    routes, answers, size = _routes(published, body), [], 0
    published = _as_asked(request, published)
    for prefix, asn in routes:
        answers.append(json.dumps(validated_route(published, prefix, asn)["validated_route"]))
        size += len(answers[-1])
        if size > LARGEST_ANSWER:
            raise HTTPException(413, "too many VRPs cover these routes; send fewer at a time")
    generated = format_time(published.run.validated_at)
    document = f'{{"validated_routes": [{", ".join(answers)}], "generatedTime": "{generated}"}}'
    return Response(document, media_type="application/json")


def _as_asked(request: Request, published: Published) -> Published:
    at = request.query_params.get("at", "").strip()
    return as_of(published, parse_time(at) if at else None)


def _routes(published: Published, body: bytes) -> list[tuple[Prefix, int]]:
    try:
        document = json.loads(body, parse_int=str)
    except (ValueError, RecursionError):
        raise InputError(f"the body is not JSON; write it like {_EXAMPLE}") from None
    match document:
        case {"routes": list(items)}:
            return [_route(published, number, item) for number, item in enumerate(items, 1)]
    raise InputError(f"the body has no list of routes; write it like {_EXAMPLE}")


def _route(published: Published, number: int, item: object) -> tuple[Prefix, int]:
    match item:
        case {"prefix": str(prefix), "asn": str(asn)}:
            with naming(f"route {number}"):
                return _prefix(published, prefix), parse_asn(asn)
    raise InputError(f"route {number} needs a prefix and an asn, as in {_EXAMPLE}")


def _prefix(published: Published, text: str) -> Prefix:
    """As in Routinator, bits beyond the length are ignored."""
    if "/" in text:
        with suppress(ValueError):  # `announced_prefix` says what is wrong
            text = str(ipaddress.ip_interface(text.strip()).network)
    return announced_prefix(published, text)
