"""Routinator's queries for the origin state of one route, and of a posted list."""

import asyncio
import ipaddress
import json
from contextlib import suppress

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.times import format_time, parse_time
from rpvalidator.routes.one_route import announced_prefix, validated_route
from rpvalidator.store.result.past import as_of
from rpvalidator.store.result.published import Published

LARGEST_BODY = 100_000  # as in Routinator
LARGEST_ANSWER = 16 << 20  # each route lists the VRPs that cover it, and a CA can issue many

_TIME_TO_SEND = 30  # seconds
_EXAMPLE = '{"routes": [{"asn": "AS64496", "prefix": "192.0.2.0/24"}]}'


def of_one_route(request: Request, published: Published) -> Response:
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


def of_posted_routes(body: bytes, request: Request, published: Published) -> Response:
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
            try:
                return _prefix(published, prefix), parse_asn(asn)
            except InputError as error:
                raise InputError(f"route {number}: {error}") from None
    raise InputError(f"route {number} needs a prefix and an asn, as in {_EXAMPLE}")


def _prefix(published: Published, text: str) -> Prefix:
    """As in Routinator, bits beyond the length are ignored."""
    if "/" in text:
        with suppress(ValueError):  # `announced_prefix` says what is wrong
            text = str(ipaddress.ip_interface(text.strip()).network)
    return announced_prefix(published, text)
