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
from rpvalidator.model.errors import Error, InputError
from rpvalidator.server.state import State
from rpvalidator.server.threads import Threads
from rpvalidator.store import bulk
from rpvalidator.store.published import Published

_CHUNK_SIZE = 64 << 10


class _Copy:
    """Its file lasts until the last client that is reading it has finished."""

    def __init__(self, published: Published, name: str) -> None:
        self.run, self.stands_until = published.run, bulk.next_expiry(published)
        try:
            self._file = TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            export_to_stream(published, name, self._file)
            self.size = self._file.tell()
            self._file.seek(0)
            self.etag = f'"{hashlib.file_digest(self._file, "sha256").hexdigest()[:32]}"'
        except OSError as error:
            raise Error(f"cannot write a temporary file: {error.strerror}; check TMPDIR") from None

    async def chunks(self) -> AsyncIterator[bytes]:
        for start in range(0, self.size, _CHUNK_SIZE):
            yield os.pread(self._file.fileno(), _CHUNK_SIZE, start)
            await asyncio.sleep(0)  # a client that keeps up would never make us wait


class Download:
    def __init__(self, state: State, threads: Threads, name: str, media: str) -> None:
        self._state, self._threads, self._name, self._media = state, threads, name, media
        self._copy: _Copy | None = None
        self._turn = asyncio.Lock()

    async def respond(self, request: Request) -> Response:
        if request.query_params:
            raise InputError("an export takes no parameters; /api/v1/vrps has filters")
        async with self._turn:
            copy = await self._threads.run(self._current)
        headers = {"ETag": copy.etag, "Cache-Control": "no-cache"}
        held = request.headers.get("If-None-Match", "").split(",")
        if {copy.etag, "*"} & {tag.strip().removeprefix("W/") for tag in held}:
            return Response(status_code=304, headers=headers)
        headers["Content-Length"] = str(copy.size)
        if request.method == "HEAD":
            return Response(headers=headers, media_type=self._media)
        return StreamingResponse(copy.chunks(), headers=headers, media_type=self._media)

    def _current(self) -> _Copy:
        with self._state.result() as published:
            copy = self._copy
            if copy is None or copy.run != published.run or published.now > copy.stands_until:
                copy = self._copy = _Copy(published, self._name)
            return copy
