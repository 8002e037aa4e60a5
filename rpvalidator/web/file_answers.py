"""Long answers, which are written to a temporary file and streamed from there.

So a slow client holds no transaction open, and many clients of one answer share one file.
The file has no name, so that a server that is killed leaves nothing behind. That is why
starlette's `FileResponse` is not used.
"""

import asyncio
import hashlib
import io
import json
import os
import time
import weakref
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import suppress
from email.utils import formatdate, mktime_tz, parsedate_tz
from functools import partial
from tempfile import TemporaryFile
from typing import IO, Any

from anyio import CapacityLimiter, from_thread, to_thread
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from rpvalidator.model.errors import BusyError, Error
from rpvalidator.model.streaming import json_array

_CHUNK_SIZE = 128 << 10  # starlette gzips a chunk of this size in a thread
_MOST_UNSHARED = 256 << 20  # bytes; at this, no further answer is written for a single client


class _AbandonableFile(io.BufferedRandom):
    def write(self, data: Any) -> int:
        from_thread.check_cancelled()
        return super().write(data)


class FileAnswer:
    """What `write` writes. The file is kept until its last reader ends."""

    def __init__(self, write: Callable[[IO[bytes]], None], modified: int | None = None) -> None:
        try:
            self._file = _AbandonableFile(TemporaryFile(buffering=0))  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            write(self._file)
            self.size = self._file.tell()
            self._file.seek(0)
            # The gzipped answer has the same tag. No ranges are served, so they cannot be mixed.
            self.etag = f'"{hashlib.file_digest(self._file, "sha256").hexdigest()[:32]}"'
        except OSError as error:
            raise Error(f"cannot write a temporary file: {error.strerror}; check TMPDIR") from None
        self._modified = modified

    def response(self, request: Request, media: str) -> Response:
        headers = {"ETag": self.etag, "Cache-Control": "no-cache"}
        if self._modified:
            headers["Last-Modified"] = formatdate(self._modified, usegmt=True)
        if self._is_held(request):
            return Response(status_code=304, headers=headers | {"Vary": "Accept-Encoding"})
        headers["Content-Length"] = str(self.size)
        if request.method == "HEAD":
            return Response(headers=headers | {"Vary": "Accept-Encoding"}, media_type=media)
        chunks = self.chunks()
        # A cancelled request is left in reference cycles, which must not keep the file open.
        _when_request_ends(chunks.close)
        return StreamingResponse(chunks, headers=headers, media_type=media)

    def chunks(self) -> Generator[bytes, None, None]:
        for offset in range(0, self.size, _CHUNK_SIZE):
            yield os.pread(self._file.fileno(), _CHUNK_SIZE, offset)

    def _is_held(self, request: Request) -> bool:
        """RFC 9110 13.2.2. A date in the future is ignored, since it would hide each change."""
        if tags := request.headers.get("If-None-Match"):
            held = {tag.strip().removeprefix("W/") for tag in tags.split(",")}
            return self.etag in held or "*" in held
        with suppress(ValueError, OverflowError):
            since = parsedate_tz(request.headers.get("If-Modified-Since"))
            if since and self._modified:
                return self._modified <= mktime_tz(since) <= max(self._modified, time.time())
        return False


class UnsharedAnswers:
    """Answers that are each made for one client. Clients that do not read cannot fill TMPDIR."""

    def __init__(self, threads: CapacityLimiter) -> None:
        self._threads = threads
        self._sizes: list[int] = []  # of the answers under way

    async def make(self, make: Callable[[], FileAnswer]) -> FileAnswer:
        def admit() -> FileAnswer:
            if sum(self._sizes) >= _MOST_UNSHARED:
                raise BusyError("too many long answers are being downloaded; try again")
            return make()

        answer = await to_thread.run_sync(admit, limiter=self._threads)
        self._sizes.append(answer.size)
        _when_request_ends(partial(self._sizes.remove, answer.size))
        return answer


def write_json(head: dict[str, Any], lists: Mapping[str, Iterable[str]], file: IO[bytes]) -> None:
    """An object with the members of `head`, and then long lists whose items are JSON already."""
    file.write(json.dumps(head).removesuffix("}").encode())
    for name, items in lists.items():
        file.write(f',\n"{name}": '.encode())
        file.writelines(map(str.encode, json_array(items)))
    file.write(b"\n}\n")


def _when_request_ends(then: Callable[[], None]) -> None:
    """Uvicorn answers each request in a task of its own."""
    task = asyncio.current_task()
    assert task
    task.add_done_callback(lambda _: then())
