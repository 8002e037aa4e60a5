"""The HTTP listener and its routes. No request changes anything."""

import asyncio
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from uvicorn.protocols.http.h11_impl import H11Protocol

from rpvalidator.export.formats import FORMATS
from rpvalidator.model.errors import Error, InputError, NoResultError
from rpvalidator.model.text import printable
from rpvalidator.model.version import VERSION
from rpvalidator.server.connection_cap import ConnectionCap
from rpvalidator.server.web import api, metrics, validity
from rpvalidator.server.web.compression import compressing
from rpvalidator.server.web.deltas import Deltas
from rpvalidator.server.web.downloads import Download
from rpvalidator.server.web.file_answers import UnsharedAnswers
from rpvalidator.server.web.pages.site import PAGES, page_view, render
from rpvalidator.server.web.state import State
from rpvalidator.server.web.status import Status
from rpvalidator.server.web.threads import Threads
from rpvalidator.store.result.published import Published

MOST_CONNECTIONS = 256

View = Callable[[Request, Published], Response]

_TICK = 0.5
_TIME_TO_FINISH = 1  # seconds, for the answers under way when the server stops
_HEADERS = [
    ("X-Content-Type-Options", "nosniff"),
    ("Referrer-Policy", "no-referrer"),
    (
        "Content-Security-Policy",
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'",
    ),
]


class HttpServer(uvicorn.Server):
    def __init__(self, state: State) -> None:
        self._application = application(state)
        super().__init__(
            uvicorn.Config(
                self._application,
                http=_capped_protocol(),
                ws="none",
                lifespan="off",
                log_config=None,
                access_log=False,
                proxy_headers=False,
                server_header=False,
                headers=_HEADERS,
                backlog=128,  # this many can be accepted at once, before the cap is applied
                timeout_graceful_shutdown=_TIME_TO_FINISH + 2,
            )
        )

    async def main_loop(self) -> None:
        """Uvicorn's own loop wakes ten times a second, which doubles an idle server's work."""
        while not await self.on_tick(0):  # renews the Date header, and says whether to stop
            await asyncio.sleep(_TICK)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Clients that have stalled are cut off before uvicorn would log them as errors."""
        self._application.state.is_stopping = True  # which ends long polls and exports
        cutting_off = asyncio.get_running_loop().call_later(_TIME_TO_FINISH, self._cut_off)
        await super().shutdown(sockets)
        cutting_off.cancel()

    def _cut_off(self) -> None:
        for connection in list(self.server_state.connections):
            connection.transport.abort()

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """`service.py` handles the signals, so uvicorn must not."""
        yield


def _capped_protocol() -> type[asyncio.Protocol]:
    class Capped(H11Protocol):
        @property
        def address(self) -> str:
            return self.client[0] if self.client else ""

        @property
        def is_idle(self) -> bool:
            return self.cycle is None or self.cycle.response_complete

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            if evicted := cap.admit(self):
                evicted.transport.abort()

        def connection_lost(self, exc: Exception | None) -> None:
            cap.remove(self)
            super().connection_lost(exc)

    cap: ConnectionCap[Capped] = ConnectionCap(MOST_CONNECTIONS)
    return Capped


def application(state: State) -> Starlette:
    """Views run in threads. Slow views have their own threads, so they cannot delay quick views."""
    made = Starlette(exception_handlers={Error: _refuse, HTTPException: _refuse})
    made.state.is_stopping = False
    pool = partial(Threads, is_stopping=lambda: made.state.is_stopping)
    quick, slow = pool("quick"), pool("slow")
    # Anyone can ask for work that takes many seconds. It must not delay `/json`, pages or deltas.
    whole, selected = pool("whole"), pool("selected")
    selections = UnsharedAnswers(selected)
    deltas = Deltas(state, slow, UnsharedAnswers(slow))

    def health(request: Request, published: Published) -> Response:
        """Only what makes this validator unfit fails, since a load balancer may be asking."""
        found = state.health(published)
        text = f"{found.state.word}: {printable(found.reasons)}" if found.problems else "ok"
        return PlainTextResponse(f"{text}\n", 200 if found.is_fit else 503)

    def route(path: str, threads: Threads, view: View) -> Route:
        def work(request: Request) -> Response:
            with state.result() as published:
                return view(request, published)

        async def endpoint(request: Request) -> Response:
            return await threads.run(partial(work, request))

        return Route(path, compressing(endpoint, threads))

    async def posted_routes(request: Request) -> Response:
        body = await validity.posted_body(request)

        def work() -> Response:
            with state.result() as published:
                return validity.of_posted_routes(body, published)

        return await selected.run(work)

    async def version(request: Request) -> Response:
        return PlainTextResponse(VERSION)

    def download(name: str) -> Route:
        threads = slow if name in ("json", "csv") else whole
        return Route(f"/{name}", Download(state, threads, name, selections).respond)

    made.router.routes = [
        *(route(path, slow, page_view(state, page)) for path, page in PAGES.items()),
        route("/healthz", quick, health),
        Route("/metrics", compressing(metrics.endpoint(state, quick), quick)),
        Route("/version", version),
        route("/validity", quick, validity.of_one_route),
        Route("/validity", compressing(posted_routes, selected), methods=["POST"]),
        route("/api/v1/validity/{asn}/{prefix:path}", quick, validity.of_one_route),
        route("/api/v1/status", pool("status"), Status(state).respond),
        *(route(f"/api/v1/{name}", slow, view) for name, view in api.QUERIES.items()),
        *map(download, FORMATS),
        Route("/json-delta", deltas.respond),
        Route("/json-delta/notify", deltas.notify),
    ]
    return made


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, text, headers = error.status_code, error.detail, error.headers
    elif isinstance(error, InputError):
        status, text, headers = 400, str(error), None
    else:
        text = "there is no result yet" if isinstance(error, NoResultError) else str(error)
        status, headers = 503, {"Retry-After": "60"}
    if request.url.path in PAGES and status != 405:
        page = render(request, "refusal.html", status, code=status, reason=text)
        page.headers.update(headers or {})
        return page
    if request.url.path == "/healthz":
        return PlainTextResponse(f"{text}\n", status, headers)
    return JSONResponse({"error": text}, status, headers)
