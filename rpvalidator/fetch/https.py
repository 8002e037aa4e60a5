"""HTTPS downloads with `requests`. We add checked addresses, a deadline, limits and blame.

The client is an adapter that is used without a session. A session would read `.netrc`, keep
cookies, and read the body of a redirect without a limit.
"""

import http.client
import os
import re
import socket
import ssl
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote, unquote_to_bytes, urljoin

import requests
from requests.adapters import HTTPAdapter
from requests.utils import get_environ_proxies, select_proxy
from urllib3.connection import HTTPSConnection
from urllib3.exceptions import HTTPError
from urllib3.util import Retry, parse_url

from rpvalidator.fetch.address_policy import Network, RetryLater, proxy_failure
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.model.version import VERSION

_HEADERS = {"User-Agent": f"rpvalidator/{VERSION}", "Accept": "*/*", "Accept-Encoding": "gzip"}
_REDIRECTS = (301, 302, 303, 307, 308)
_CHUNK = 256 * 1024
_EXPANDS_FREELY = 32_000_000  # bytes, below which the ratio of expansion says little
_MOST_HEADER_BYTES = 32 * 1024
_LONGEST_WAIT = 2**31 - 1  # seconds; only so that the number is safe to store and to add
_ERRORS = (HTTPError, http.client.HTTPException, OSError, ValueError)
_BUNDLE_VARIABLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE")
_loading = threading.Lock()  # so that the threads of a first run load the CAs once


class Client(HTTPAdapter):
    """One repository's requests. It has one connection at a time, which the deadline can end."""

    def __init__(self, network: Network, deadline: Deadline) -> None:
        super().__init__()
        self._peer = "", ""  # the host and the address that were last asked
        self._network, self._deadline = network, deadline
        self._addresses = cache(network.addresses)
        self._origin = "", "", 0
        self._handle: socket.socket | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if isinstance(error, Rejection):  # another address may have better files
            self._network.put_last(*self._peer)
        self.close()

    def download(
        self,
        location: str,
        write: Callable[[bytes], object],
        most_bytes: int,
        *,
        unless: tuple[str | None, str | None] = (None, None),
        same_origin: bool = True,
        start: int = 0,
    ) -> tuple[str | None, str | None] | None:
        """Pass the decoded body from byte `start` on to `write`. None means "not modified".

        Returns the ETag and Last-Modified, which `unless` takes next time (RFC 9110 8.8).
        """
        limits, (etag, date) = self._network.limits, unless
        conditions = {"If-None-Match": etag, "If-Modified-Since": date}
        headers = _HEADERS | {name: value for name, value in conditions.items() if value}
        # A range of a compressed body could not be decoded.
        rest = {"Range": f"bytes={start}-", "Accept-Encoding": "identity"} if start else {}
        for _ in range(limits.redirects + 1):
            with closing(self._get(location, headers | rest)) as response:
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
                for chunk in self._body(response):
                    held, size = max(0, start - size), size + len(chunk)
                    self._check_size(size, most_bytes, start + response.raw.tell())
                    write(chunk[held:])
                return _reusable(header("ETag")), _reusable(header("Last-Modified"))
        raise Rejection(Rule.LIMIT_REDIRECTS, expected=f"at most {limits.redirects}")

    def _check_size(self, size: int, most_bytes: int, received: int) -> None:
        expansion = self._network.limits.expansion
        if size > most_bytes:
            raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, expected=f"at most {most_bytes} bytes")
        if size > max(_EXPANDS_FREELY, expansion * received):
            raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, f"it expands more than {expansion} times")

    def _get(self, location: str, headers: Mapping[str, str]) -> requests.Response:
        origin, host, proxy = uri.origin(location), uri.host(location), _proxy_for(location)

        def ask(address: str, seconds: float) -> requests.Response:
            self._deadline.check()
            if (self._origin, self._peer) != (origin, (host, address)):
                self.close()
                self._origin, self._peer = origin, (host, address)
            seconds = min(seconds, self._deadline.seconds_left + 0.1)  # nothing else ends a connect
            timeout = seconds, self._network.limits.silence_seconds
            try:
                named = {"Host": str(parse_url(location).netloc).removesuffix(":443"), **headers}
                request = requests.Request("GET", location, named).prepare()
                response = self.send(request, True, timeout, proxies=proxy)
            except requests.ConnectTimeout:
                raise Rejection(Rule.FETCH_UNREACHABLE, "timed out") from None
            except _ERRORS as error:
                raise _as_rejection(error, Rule.FETCH_UNREACHABLE) from None
            if response.status_code >= 400 and response.status_code != 416:  # 416 is about a range
                response.close()
                raise _refusal(location, response)
            return response

        return self._network.at_any(host, self._addresses(host, bool(proxy)), self._deadline, ask)

    def _body(self, response: requests.Response) -> Iterator[bytes]:
        """Unlike `iter_content`, this also yields all that arrived before a failure."""
        arrived, failure = bytearray(), None
        try:
            while piece := response.raw.read1(_CHUNK, decode_content=True):
                arrived += piece
                if len(arrived) >= _CHUNK:
                    yield bytes(arrived)
                    arrived.clear()
                self._deadline.check()
        except (Rejection, *_ERRORS) as error:
            failure = _as_rejection(error, Rule.FETCH_INTERRUPTED)
        yield bytes(arrived)
        self._deadline.check()
        if failure:
            raise failure

    def get_connection_with_tls_context(
        self, request: Any, verify: Any, proxies: Any = None, cert: Any = None
    ) -> Any:
        """The pool is for the checked address, and the certificate must have the host's name."""
        (host, address), context = self._peer, _tls_context(self._network.ca_bundle)
        manager = self.poolmanager
        if proxies:
            manager = self.proxy_manager_for(proxies["https"], proxy_ssl_context=context)
        tls = {"ssl_context": context, "server_hostname": host}
        pool: Any = manager.connection_from_host(address, self._origin[2], "https", tls)
        pool.ConnectionCls = partial(_Connection, self._watch)
        return pool

    def cert_verify(self, conn: Any, url: str, verify: Any, cert: Any) -> None:
        """The context checks certificates. `requests` would add its own list of CAs to it."""

    def close(self) -> None:
        self._watch(None)
        super().close()

    def _watch(self, connected: socket.socket | None) -> None:
        self._deadline.watch(None)
        if self._handle:
            self._handle.close()
        if connected:
            connected.settimeout(self._network.limits.connect_seconds)  # for the handshake
            self._handle = connected.dup()  # TLS will take over the original
            self._deadline.watch(partial(_shut_down, self._handle))


def _shut_down(handle: socket.socket) -> None:
    with suppress(OSError):
        handle.shutdown(socket.SHUT_RDWR)


class _HeaderReader:
    """`http.client` allows 6 MB of headers, and parses a Content-Type in quadratic time."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._left, self.close = stream, _MOST_HEADER_BYTES, stream.close

    def readline(self, most: int) -> bytes:
        line: bytes = self._stream.readline(most)
        self._left -= len(line)
        if self._left < 0:
            found = f"headers of more than {_MOST_HEADER_BYTES} bytes"
            raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, found)
        return line


class _Response(http.client.HTTPResponse):
    fp: Any
    headers: Any

    def begin(self) -> None:
        stream, self.fp = self.fp, _HeaderReader(self.fp)
        try:
            super().begin()
            while self.status < 200:  # such as 103 Early Hints (RFC 9110 15.2)
                self.headers = None
                super().begin()
        finally:
            self.fp = self.fp and stream  # None once it is closed


class _Connection(HTTPSConnection):
    response_class = _Response

    def __init__(self, watch: Callable[[socket.socket], None], **options: Any) -> None:
        self._watch = watch
        super().__init__(**options)

    def __setattr__(self, name: str, value: Any) -> None:
        """Reports the socket before the handshake, since a server can draw that out too."""
        if name == "sock" and value is not None and self.sock is None:
            self._watch(value)
        super().__setattr__(name, value)

    def connect(self) -> None:
        try:
            super().connect()
        except _ERRORS as error:
            # Silence is not held against a proxy, which may itself be waiting for the server.
            hung_up = isinstance(error, ConnectionError | http.client.HTTPException)
            is_before_tls = self.sock is not None and self.sock.fileno() >= 0
            if self.proxy and (not self.has_connected_to_proxy or (hung_up and is_before_tls)):
                status = re.match(r"Tunnel connection failed: ([0-9]{3})", str(error))
                cause = "TLS with it failed" if isinstance(error, ssl.SSLError) else ""
                raise proxy_failure("https_proxy", status, cause) from None
            raise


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


def _refusal(location: str, response: requests.Response) -> Rejection:
    found = f"HTTP {response.status_code} for {location}"
    if response.status_code in (429, 503):
        with suppress(KeyError, HTTPError, ValueError, OverflowError):
            seconds = Retry().parse_retry_after(response.headers["Retry-After"])
            return RetryLater(found, int(min(seconds, _LONGEST_WAIT)))
    if response.status_code == 408:  # sent as an idle connection is closed (RFC 9110 15.5.9)
        return Rejection(Rule.FETCH_UNREACHABLE, found)
    return Rejection(Rule.FETCH_STATUS, found, 200)


def _as_rejection(error: BaseException, otherwise: Rule) -> Rejection:
    """Reports the innermost exception, since its wrappers print Python object addresses."""
    while isinstance(error, HTTPError | requests.RequestException):
        wrapped = (error.__cause__, *error.args, error.__context__)
        if not (inner := [each for each in wrapped if isinstance(each, BaseException)]):
            break
        error = inner[0]
    if isinstance(error, ssl.CertificateError):
        return Rejection(Rule.FETCH_TLS, getattr(error, "verify_message", error))
    if isinstance(error, TimeoutError):
        return Rejection(Rule.FETCH_TIMEOUT, "the server stopped sending")
    if isinstance(error, ssl.SSLError) and otherwise is Rule.FETCH_UNREACHABLE:
        return Rejection(Rule.FETCH_TLS, error.reason or error)
    return Rejection(otherwise, getattr(error, "strerror", None) or error)


def _proxy_for(location: str) -> dict[str, str]:
    """As `requests` reads the environment, but the password may have any character."""
    setting = (select_proxy(location, get_environ_proxies(location)) or "").strip()
    if not setting:
        return {}
    scheme, _, rest = (setting if "://" in setting else f"http://{setting}").partition("://")
    user, at, authority = rest.rpartition("@")
    user = quote(unquote_to_bytes(os.fsencode(user)).decode("latin-1"), safe=":")
    with suppress(ValueError):
        if scheme.lower() in ("http", "https") and parse_url(f"//{authority}").host:
            return {"https": f"{scheme}://{user}{at}{authority}"}
    raise proxy_failure("https_proxy", None, "it does not name an HTTP or HTTPS proxy")


class _SharedContext(ssl.SSLContext):
    def set_alpn_protocols(self, alpn_protocols: Iterable[str]) -> None:
        """urllib3 calls this for each connection, and OpenSSL would free a list that is in use."""


def _tls_context(ca_bundle: Path | None) -> ssl.SSLContext:
    """Cached until the CAs change, because loading them costs as much as a dozen polls."""
    named = next(filter(None, (ca_bundle, *map(os.environ.get, _BUNDLE_VARIABLES))), None)
    system = ssl.get_default_verify_paths()
    paths = [named] if named else list(filter(None, (system.cafile, system.capath)))
    try:
        versions = [(str(each), os.stat(each).st_ctime_ns) for each in paths]
        with _loading:
            return _load_cas(*versions)
    except OSError as error:
        raise Rejection(Rule.LOCAL_CA_BUNDLE, f"{paths[0]}: {error.strerror or error}") from None


@lru_cache(maxsize=2)
def _load_cas(*versions: tuple[str, int]) -> ssl.SSLContext:
    if not versions:
        raise Rejection(Rule.LOCAL_CA_BUNDLE, "this system has none")
    context = _SharedContext(ssl.PROTOCOL_TLS_CLIENT)
    context.hostname_checks_common_name = False
    ssl.SSLContext.set_alpn_protocols(context, ["http/1.1"])
    for path, _ in versions:
        context.load_verify_locations(*((None, path) if os.path.isdir(path) else (path, None)))
    return context
