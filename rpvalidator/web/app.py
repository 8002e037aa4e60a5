"""The HTTP listener and its routes. No request changes anything."""

import asyncio
import re
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import uvicorn
from anyio import CancelScope, CapacityLimiter, to_thread
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from rpvalidator.export.formats import FORMATS
from rpvalidator.listening import ConnectionCap
from rpvalidator.model.errors import Error, InputError, PastError
from rpvalidator.model.text import printable
from rpvalidator.model.version import VERSION
from rpvalidator.monitoring.health import Health
from rpvalidator.store.result.published import Published
from rpvalidator.web import api
from rpvalidator.web.deltas import Deltas
from rpvalidator.web.downloads import Download, write_origins
from rpvalidator.web.file_answers import UnsharedAnswers
from rpvalidator.web.pages.site import PAGES, not_found, page_view, render
from rpvalidator.web.running_server import RunningServer

MOST_CONNECTIONS = 256

View = Callable[[Request, Published], Response]

_TICK = 0.5
_LONGEST_STALL = 60  # seconds for which a client may leave its answer unread
_IDLE_AFTER = 2  # seconds of such a stall; then the connection may make way for a new one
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
    def __init__(self, state: RunningServer) -> None:
        class Connection(_Connection):
            cap = ConnectionCap(MOST_CONNECTIONS)

        self._application, self._cap = application(state), Connection.cap
        super().__init__(
            uvicorn.Config(
                self._application,
                http=Connection,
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
            for connection in self._cap.clients():
                if connection.stalled_for > _LONGEST_STALL:
                    connection.transport.abort()
            await asyncio.sleep(_TICK)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Clients that have stalled are cut off before uvicorn would log them as errors."""
        self._application.state.is_stopping = True  # which ends long polls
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


class _Connection(H11Protocol):
    """When a connection ends, whatever is being done or awaited for it is cancelled."""

    cap: "ConnectionCap[_Connection]"
    _answering: CancelScope | None = None
    _stalled_at: float | None = None

    @property
    def address(self) -> str:
        return self.client[0] if self.client else ""

    @property
    def stalled_for(self) -> float:
        return 0 if self._stalled_at is None else time.monotonic() - self._stalled_at

    @property
    def is_idle(self) -> bool:
        return self.cycle is None or self.cycle.response_complete or self.stalled_for > _IDLE_AFTER

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.app = self._answer
        transport.set_write_buffer_limits(0)  # so that even the last bytes can stall
        if evicted := self.cap.admit(self):
            evicted.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.cap.remove(self)
        super().connection_lost(exc)
        if self._answering:
            self._answering.cancel()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._stalled_at = time.monotonic()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._stalled_at = None

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        with CancelScope() as self._answering:
            await self.config.loaded_app(scope, receive, send)


class _Gzip(GZipMiddleware):
    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Starlette takes `gzip;q=0` for consent, and RFC 9110 12.5.3 makes it a refusal."""
        codings = Request(scope).headers.get("Accept-Encoding", "")
        is_refused = re.search(r"gzip\s*;\s*[qQ]=0(?![.0]*[1-9])", codings)
        await (self.app if is_refused else super().__call__)(scope, receive, send)


def application(state: RunningServer) -> Starlette:
    """Views run in threads, so that the event loop stays free for routers."""
    made = Starlette(
        # Higher levels take several times as long on a table of VRPs, and gain little.
        middleware=[Middleware(_Gzip, minimum_size=1024, compresslevel=3)],
        exception_handlers=dict.fromkeys((Error, HTTPException), partial(_refuse, state)),
    )
    made.state.is_stopping = False
    # Anyone can ask for work that takes many seconds. So each kind of work has its own threads.
    quick, status, pages, queries, feeds, whole, selected = (CapacityLimiter(2) for _ in range(7))
    selections, deltas = UnsharedAnswers(selected), Deltas(state, feeds)
    origins = Download(state, whole, "json", selections, write_origins)

    def health(request: Request, published: Published) -> Response:
        return _health_answer(state.health(published))

    def route(path: str, threads: CapacityLimiter, view: View) -> Route:
        async def endpoint(request: Request) -> Response:
            return await to_thread.run_sync(answer, view, request, limiter=threads)

        return Route(path, endpoint)

    def answer(view: View, request: Request) -> Response:
        with state.result() as published:
            return view(request, published)

    async def posted_routes(request: Request) -> Response:
        view = partial(api.posted_validities, await api.posted_body(request))
        return await to_thread.run_sync(answer, view, request, limiter=selected)

    async def metrics(request: Request) -> Response:
        text = await to_thread.run_sync(state.metrics, limiter=quick)
        return Response(text, media_type="text/plain; version=0.0.4")

    async def version(request: Request) -> Response:
        return PlainTextResponse(VERSION)

    def download(name: str) -> Route:
        threads = feeds if name in ("json", "csv") else whole
        return Route(f"/{name}", Download(state, threads, name, selections).respond)

    made.router.routes = [
        *(route(path, pages, page_view(state, page)) for path, page in PAGES.items()),
        route("/healthz", quick, health),
        Route("/metrics", metrics),
        Route("/version", version),
        route("/validity", quick, api.validity),
        Route("/validity", posted_routes, methods=["POST"]),
        route("/api/v1/validity/{asn}/{prefix:path}", quick, api.validity),
        route("/api/v1/status", status, api.StatusAnswer(state).respond),
        *(route(f"/api/v1/{name}", queries, view) for name, view in api.QUERIES.items()),
        *map(download, FORMATS),
        Route("/api/v1/origins/", origins.respond),
        Route("/json-delta", deltas.respond),
        Route("/json-delta/notify", deltas.notify),
    ]
    return made


def _health_answer(health: Health) -> Response:
    """Only what makes this validator unfit fails, since a load balancer may be asking."""
    text = f"{health.state.word}: {printable(health.reasons)}" if health.problems else "ok"
    return PlainTextResponse(f"{text}\n", 200 if health.is_fit else 503)


async def _refuse(state: RunningServer, request: Request, error: Exception) -> Response:
    """People get a page, and programs get JSON."""
    if isinstance(error, HTTPException):
        status, text, headers = error.status_code, error.detail, error.headers
    elif isinstance(error, InputError):
        status, text, headers = 400, str(error), None
    elif isinstance(error, PastError):
        status, text, headers = 404, str(error), None
    else:
        status, text, headers = 503, str(error), {"Retry-After": "60"}
    path, is_of_past = request.url.path, isinstance(error, PastError)
    if status == 503 and path == "/healthz":
        answer = _health_answer(state.health_without_result(error))
    elif status == 503 and path in PAGES:
        health = state.health_without_result(error)
        answer = render(request, "unavailable.html", status, health=health)
    elif status == 404 and (path in PAGES if is_of_past else not path.startswith("/api/")):
        answer = not_found(request, text)
    else:
        answer = JSONResponse({"error": text}, status)
    answer.headers.update(headers or {})
    return answer
