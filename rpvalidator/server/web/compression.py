"""gzip for the clients that ask for it. It runs in threads, and zlib lets go of the GIL."""

import re
import zlib
from collections.abc import Awaitable, Callable, Iterable, Iterator

from starlette.requests import Request
from starlette.responses import Response

from rpvalidator.server.web.threads import Threads

Endpoint = Callable[[Request], Awaitable[Response]]

_LEAST_SIZE = 1024  # a smaller answer fits in a packet anyway
_LEVEL = 3  # higher levels take several times as long on a table of VRPs, and gain little
_GZIP_FRAMING = 16 + zlib.MAX_WBITS


def wants_gzip(request: Request, size: int) -> bool:
    """RFC 9110 12.5.3. HEAD describes the plain answer, so nothing is compressed in vain."""
    is_refused = {}
    for item in ",".join(request.headers.getlist("Accept-Encoding")).lower().split(","):
        coding, _, weight = item.partition(";")
        is_refused[coding.strip()] = bool(re.fullmatch(r"q=0(\.0*)?", weight.strip()))
    is_accepted = not is_refused.get("gzip", is_refused.get("*", True))
    return is_accepted and size >= _LEAST_SIZE and request.method != "HEAD"


def gzipped(parts: Iterable[bytes]) -> Iterator[bytes]:
    compressor = zlib.compressobj(_LEVEL, wbits=_GZIP_FRAMING)
    yield from map(compressor.compress, parts)
    yield compressor.flush()


def compressing(endpoint: Endpoint, threads: Threads) -> Endpoint:
    """For an endpoint whose answer is in memory. `file_answers.py` compresses the others."""

    async def respond(request: Request) -> Response:
        response = await endpoint(request)
        response.headers.add_vary_header("Accept-Encoding")
        if wants_gzip(request, len(response.body)):
            response.body = await threads.run(lambda: b"".join(gzipped([bytes(response.body)])))
            response.headers["Content-Encoding"] = "gzip"
            response.headers["Content-Length"] = str(len(response.body))
        return response

    return respond
