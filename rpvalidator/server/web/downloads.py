"""`/json` and `/csv`.

An export is written once to a temporary file, and streamed from there. So a slow client holds no
transaction open, and many clients cost no more than one.
"""

import asyncio
import hashlib
import os
import weakref
from collections.abc import AsyncIterator
from tempfile import TemporaryFile

from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from rpvalidator.export.formats import export_to_stream
from rpvalidator.export.json_csv import json_head
from rpvalidator.model.errors import Error, InputError
from rpvalidator.model.times import MINUTE
from rpvalidator.server.web.state import State
from rpvalidator.server.web.threads import Threads
from rpvalidator.store.result import all_vrps
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import Run

_CHUNK_SIZE = 64 << 10
_MOST_LAG = 3 * MINUTE  # how far a download's `buildtime` may be behind the last renewal


def _head(name: str, run: Run) -> bytes:
    return json_head(run).encode() if name == "json" else b""


class _Body:
    """An export without its head. The file is kept until the last client has read it."""

    def __init__(self, published: Published, name: str) -> None:
        self.revision = published.run.revision
        self._identity = self._identify(published)
        self._since, self._until = published.now, all_vrps.next_expiry(published)
        self._start = len(_head(name, published.run))
        try:
            self._file = TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            export_to_stream(published, name, self._file)
            self.size = self._file.tell() - self._start
            self._file.seek(self._start)
            self.digest = hashlib.file_digest(self._file, "sha256").digest()
        except OSError as error:
            raise Error(f"cannot write a temporary file: {error.strerror}; check TMPDIR") from None

    def has_the_payloads_of(self, published: Published) -> bool:
        """If the clock has gone back, payloads that had expired may be valid again."""
        is_same_run = self._identity == self._identify(published)
        return is_same_run and self._since <= published.now <= self._until

    def read(self, offset: int) -> bytes:
        return os.pread(self._file.fileno(), _CHUNK_SIZE, self._start + offset)

    @staticmethod
    def _identify(published: Published) -> tuple[int, ...]:
        return published.database, published.run.id, published.run.published_at


class _Export:
    """StayRTR drops everything a day after the `buildtime` that it last downloaded, and downloads
    only under a new ETag. So a renewal gives a new head and ETag, though the body may stay."""

    def __init__(self, body: _Body, name: str, run: Run) -> None:
        self.body, self.run, self._head = body, run, _head(name, run)
        self.size = len(self._head) + body.size
        self.etag = f'"{hashlib.sha256(self._head + body.digest).hexdigest()[:32]}"'

    def is_recent(self, published: Published) -> bool:
        age = published.now - self.run.validated_at
        return 0 <= age <= _MOST_LAG and not published.run.fixed_time

    async def chunks(self) -> AsyncIterator[bytes]:
        yield self._head
        for offset in range(0, self.body.size, _CHUNK_SIZE):
            yield self.body.read(offset)
            await asyncio.sleep(0)  # or a fast client would block the event loop


class Download:
    def __init__(self, state: State, threads: Threads, name: str, media: str) -> None:
        self._state, self._threads, self._name, self._media = state, threads, name, media
        self._export: _Export | None = None
        self._lock = asyncio.Lock()

    async def respond(self, request: Request) -> Response:
        if request.query_params:
            raise InputError("an export takes no parameters; /api/v1/vrps has filters")
        async with self._lock:
            export = await self._threads.run(self._current)
        headers = {"ETag": export.etag, "Cache-Control": "no-cache"}
        held = request.headers.get("If-None-Match", "").split(",")
        if {export.etag, "*"} & {tag.strip().removeprefix("W/") for tag in held}:
            return Response(status_code=304, headers=headers)
        headers["Content-Length"] = str(export.size)
        if request.method == "HEAD":
            return Response(headers=headers, media_type=self._media)
        return StreamingResponse(export.chunks(), headers=headers, media_type=self._media)

    def _current(self) -> _Export:
        with self._state.result() as published:
            export, run = self._export, published.run
            body = export.body if export and export.body.has_the_payloads_of(published) else None
            if export and body and export.is_recent(published):
                return export
            if body is None or body.revision != run.revision:
                body = _Body(published, self._name)
            self._export = _Export(body, self._name, run)
            return self._export
