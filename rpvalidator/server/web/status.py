"""`/api/v1/status`. Its CCR hashes take seconds, so they are kept until the result changes."""

import threading

from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from rpvalidator.export.ccr import StateHashes, state_hashes
from rpvalidator.export.run_json import status_record
from rpvalidator.server.web.state import State
from rpvalidator.store.result import cache_state
from rpvalidator.store.result.published import Published


class Status:
    def __init__(self, state: State) -> None:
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
