"""Long answers, which are written to a temporary file and streamed from there.

So a slow client holds no transaction open, and many clients of one answer cost no more than one.
"""

import asyncio
import hashlib
import io
import os
import weakref
from collections.abc import AsyncIterator, Callable, Iterator
from tempfile import TemporaryFile
from typing import IO, Any

from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from rpvalidator.model.errors import BusyError, Error
from rpvalidator.server.web.compression import gzipped, wants_gzip
from rpvalidator.server.web.threads import Threads, refuse_if_stopping

_CHUNK_SIZE = 64 << 10
_MOST_UNSHARED = 256 << 20  # bytes; at this, no further answer is written for a single client


class _StoppableFile(io.BufferedRandom):
    def write(self, data: Any) -> int:
        refuse_if_stopping()
        return super().write(data)


class Body:
    """What `write` writes after its first `skip` bytes. It is kept until the last reader ends."""

    def __init__(self, write: Callable[[IO[bytes]], None], skip: int = 0) -> None:
        self._start = skip
        try:
            self._file = _StoppableFile(TemporaryFile(buffering=0))  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            write(self._file)
            self.size = self._file.tell() - skip
            self._file.seek(skip)
            self.digest = hashlib.file_digest(self._file, "sha256").digest()
        except OSError as error:
            raise Error(f"cannot write a temporary file: {error.strerror}; check TMPDIR") from None

    def parts(self) -> Iterator[bytes]:
        for offset in range(0, self.size, _CHUNK_SIZE):
            yield os.pread(self._file.fileno(), _CHUNK_SIZE, self._start + offset)


class FileAnswer:
    """The head holds the date of the result, so that a renewal can keep the body."""

    def __init__(self, body: Body, head: bytes = b"") -> None:
        self._body, self._head = body, head
        self.size = len(head) + body.size
        # The gzipped answer has the same tag. No ranges are served, so the two cannot be mixed.
        self.etag = f'"{hashlib.sha256(head + body.digest).hexdigest()[:32]}"'
        self._gzipped: FileAnswer | None = None
        self._lock = asyncio.Lock()

    async def response(self, request: Request, media: str, threads: Threads) -> Response:
        headers = {"ETag": self.etag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
        held = request.headers.get("If-None-Match", "").split(",")
        if {self.etag, "*"} & {tag.strip().removeprefix("W/") for tag in held}:
            return Response(status_code=304, headers=headers)
        sent = self
        if wants_gzip(request, self.size):
            async with self._lock:
                sent = self._gzipped = self._gzipped or await threads.run(self._compress)
            headers["Content-Encoding"] = "gzip"
        headers["Content-Length"] = str(sent.size)
        if request.method == "HEAD":
            return Response(headers=headers, media_type=media)
        return StreamingResponse(sent.chunks(), headers=headers, media_type=media)

    async def chunks(self) -> AsyncIterator[bytes]:
        for part in self._parts():
            yield part
            await asyncio.sleep(0)  # or a fast client would block the event loop

    def _parts(self) -> Iterator[bytes]:
        yield self._head
        yield from self._body.parts()

    def _compress(self) -> "FileAnswer":
        return FileAnswer(Body(lambda file: file.writelines(gzipped(self._parts()))))


class UnsharedAnswers:
    """Answers that are each made for one client. Clients that do not read cannot fill TMPDIR."""

    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self._sizes: dict[FileAnswer, int] = {}  # of the answers under way

    def response(self, request: Request, media: str, make: Callable[[], FileAnswer]) -> Response:
        async def answer(scope: Scope, receive: Receive, send: Send) -> None:
            made = await self._threads.run(lambda: self._admit(make))
            try:
                response = await made.response(request, media, self._threads)
                await response(scope, receive, send)
            finally:
                del self._sizes[made]

        return _Deferred(answer)

    def _admit(self, make: Callable[[], FileAnswer]) -> FileAnswer:
        if sum(self._sizes.copy().values()) >= _MOST_UNSHARED:
            raise BusyError("too many long answers are being downloaded; try again")
        made = make()
        self._sizes[made] = made.size
        return made


class _Deferred(Response):
    """Lets its maker act once the answer has been sent, or the client has gone."""

    def __init__(self, answer: ASGIApp) -> None:
        super().__init__()
        self._answer = answer

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._answer(scope, receive, send)
