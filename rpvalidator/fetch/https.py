"""HTTPS downloads, with limits on their size, time and redirects."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Self
from urllib.parse import urljoin

from rpvalidator.fetch.address_policy import Network
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.model.version import VERSION

_EXPANDS_FREELY = 32_000_000  # bytes, below which the ratio of expansion says little
_REDIRECTS = (301, 302, 303, 307, 308)
_HEADERS = {"User-Agent": f"rpvalidator/{VERSION}", "Accept": "*/*", "Accept-Encoding": "gzip"}


@dataclass(frozen=True, slots=True)
class CacheHeaders:
    """The headers that make the next request conditional (RFC 9110 8.8)."""

    etag: str | None = None
    last_modified: str | None = None


class Client:
    """One repository's requests, made one after another."""

    def __init__(self, network: Network, deadline: Deadline) -> None:
        # A run that asks no server should not pay for importing requests and ssl.
        from rpvalidator.fetch.https_adapter import Adapter

        self._network = network
        self._adapter = Adapter(network, deadline)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if isinstance(error, Rejection):  # another address may have better files
            self._network.put_last(*self._adapter.peer)
        self._adapter.close()

    def download(
        self,
        location: str,
        write: Callable[[bytes], object],
        most_bytes: int,
        *,
        unless: CacheHeaders | None = None,
        same_origin: bool = True,
        start: int = 0,
    ) -> CacheHeaders | None:
        """Pass the decoded body from byte `start` on to `write`. None means "not modified"."""
        limits, known = self._network.limits, unless or CacheHeaders()
        conditions = {"If-None-Match": known.etag, "If-Modified-Since": known.last_modified}
        headers = _HEADERS | {name: value for name, value in conditions.items() if value}
        # A range of a compressed body could not be decoded.
        rest = {"Range": f"bytes={start}-", "Accept-Encoding": "identity"} if start else {}
        for _ in range(limits.redirects + 1):
            with closing(self._adapter.get(location, headers | rest)) as response:
                status, header = response.status_code, response.headers.get
                if status in _REDIRECTS and (target := header("Location")):
                    location = _redirected(location, target, same_origin)
                    continue
                if status == 304 and any(conditions.values()):
                    return None
                is_rest = status == 206 and _is_rest(response.headers, start)
                if rest and status in (206, 416) and not is_rest:
                    rest = {}
                    continue
                if status != 200 and not is_rest:
                    raise Rejection(Rule.FETCH_STATUS, f"HTTP {status} for {location}", 200)
                size = start if is_rest else 0
                for chunk in self._adapter.body(response):
                    held, size = max(0, start - size), size + len(chunk)
                    self._check_size(size, most_bytes, start + response.raw.tell())
                    write(chunk[held:])
                return CacheHeaders(_reusable(header("ETag")), _reusable(header("Last-Modified")))
        raise Rejection(Rule.LIMIT_REDIRECTS, expected=f"at most {limits.redirects}")

    def _check_size(self, size: int, most_bytes: int, received: int) -> None:
        expansion = self._network.limits.expansion
        if size > most_bytes:
            raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, expected=f"at most {most_bytes} bytes")
        if size > max(_EXPANDS_FREELY, expansion * received):
            raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, f"it expands more than {expansion} times")


def _is_rest(headers: Mapping[str, str], start: int) -> bool:
    is_plain = headers.get("Content-Encoding", "identity") == "identity"
    return is_plain and headers.get("Content-Range", "").startswith(f"bytes {start}-")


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
