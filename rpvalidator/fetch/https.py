"""HTTPS downloads, with limits on their size, time and redirects."""

import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC
from typing import TYPE_CHECKING, Self
from urllib.parse import urljoin

from rpvalidator.fetch.connecting import Network
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.model.version import VERSION

if TYPE_CHECKING:
    from urllib3 import HTTPResponse

_EXPANDS_FREELY = 32_000_000  # bytes, below which the ratio of expansion says little
_REDIRECTS = (301, 302, 303, 307, 308)
_BUSY = (429, 503)
_LONGEST_WAIT = 2**31 - 1  # seconds; only so that the number is safe to store and to add
_SECONDS = re.compile(r"[0-9]+")
_HEADERS = {"User-Agent": f"rpvalidator/{VERSION}", "Accept": "*/*", "Accept-Encoding": "gzip"}


class RetryLater(Rejection):
    """The server is busy, and has said how long to wait (RFC 9110 10.2.3)."""

    def __init__(self, found: str, seconds: int) -> None:
        super().__init__(Rule.FETCH_STATUS, found, 200)
        self.seconds = seconds


@dataclass(frozen=True, slots=True)
class CacheHeaders:
    """The headers that make the next request conditional (RFC 9110 8.8)."""

    etag: str | None = None
    last_modified: str | None = None


class Client:
    """One repository's requests, made one after another."""

    def __init__(self, network: Network, deadline: Deadline) -> None:
        # A run that asks no server should not pay for importing urllib3 and ssl.
        from rpvalidator.fetch.https_connection import Connection

        self._limits = network.limits
        self._connection = Connection(network, deadline)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._connection.close()

    def download(
        self,
        location: str,
        write: Callable[[bytes], object],
        most_bytes: int,
        *,
        unless: CacheHeaders | None = None,
        same_origin: bool = True,
    ) -> CacheHeaders | None:
        """Pass the decoded body to `write`. None means the file has not been modified."""
        known = unless or CacheHeaders()
        conditions = {"If-None-Match": known.etag, "If-Modified-Since": known.last_modified}
        headers = _HEADERS | {name: value for name, value in conditions.items() if value}
        for _ in range(self._limits.redirects + 1):
            with self._connection.get(location, headers) as response:
                status = response.status
                if status in _REDIRECTS and "Location" in response.headers:
                    location = _redirected(location, response.headers["Location"], same_origin)
                    continue
                if status == 304 and any(conditions.values()):
                    return None
                if status != 200:
                    raise _refusal(location, status, response.headers)
                self._read_body(response, write, most_bytes)
                etag, modified = map(response.headers.get, ("ETag", "Last-Modified"))
                return CacheHeaders(_reusable(etag), _reusable(modified))
        raise Rejection(Rule.LIMIT_REDIRECTS, expected=f"at most {self._limits.redirects}")

    def _read_body(
        self, response: "HTTPResponse", write: Callable[[bytes], object], most_bytes: int
    ) -> None:
        size = 0
        while chunk := self._connection.read(response):
            size += len(chunk)
            if size > most_bytes:
                raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, expected=f"at most {most_bytes} bytes")
            if size > max(_EXPANDS_FREELY, self._limits.expansion * response.tell()):
                found = f"it expands more than {self._limits.expansion} times"
                raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, found)
            write(chunk)


def _refusal(location: str, status: int, headers: Mapping[str, str]) -> Rejection:
    found = f"HTTP {status} for {location}"
    if status in _BUSY and (wait := _wait_asked_for(headers)) is not None:
        return RetryLater(found, int(max(0, min(wait, _LONGEST_WAIT))))
    return Rejection(Rule.FETCH_STATUS, found, 200)


def _wait_asked_for(headers: Mapping[str, str]) -> float | None:
    asked = headers.get("Retry-After", "").strip()
    if _SECONDS.fullmatch(asked):
        return float(asked)  # which, unlike int, takes any number of digits
    until, now = _instant(asked), _instant(headers.get("Date", ""))
    if until is None:
        return None
    return until - (time.time() if now is None else now)  # the server's clock may not be ours


def _instant(header: str) -> float | None:
    """RFC 9110 5.6.7."""
    from email.utils import parsedate_to_datetime  # slow to import, and seldom needed

    try:
        moment = parsedate_to_datetime(header)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError, IndexError):
        return None


def _redirected(location: str, header: str, same_origin: bool) -> str:
    try:
        target = uri.https_uri(urljoin(location, header))
    except ValueError:
        target = None
    if target is None or (same_origin and uri.origin(target) != uri.origin(location)):
        raise Rejection(Rule.RRDP_CROSS_ORIGIN, f"a redirect to {header}")
    return target


def _reusable(header: str | None) -> str | None:
    """Drops a value that cannot be sent back, since it would fail every later request."""
    usable = header and len(header) < 256 and header.isascii() and header.isprintable()
    return header.strip() if header and usable else None
