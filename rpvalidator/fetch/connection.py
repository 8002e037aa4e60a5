"""One HTTPS connection to a checked address: its proxy, its TLS, its reuse and its deadline.

Only this module uses urllib3. Its pools, retries and redirects are not used.
"""

import http.client
import ipaddress
import os
import socket
import ssl
import threading
from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit

from urllib3 import HTTPResponse
from urllib3.connection import HTTPSConnection, ProxyConfig
from urllib3.exceptions import HTTPError
from urllib3.util import Url, parse_url

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.network import Network, check_name, resolve
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule

_CHUNK = 256 * 1024
_MOST_HEADER_BYTES = 32 * 1024
_IDLE_TOO_LONG = 408  # some servers send this as they close (RFC 9110 15.5.9)
_TRANSPORT_ERRORS = (HTTPError, http.client.HTTPException, OSError, ValueError)
_PROXY_PORTS = {"http": 80, "https": 443}
_BUNDLE_VARIABLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE")
_loading = threading.Lock()  # so that the threads of a first run load the bundle once


class Proxy(NamedTuple):
    scheme: str
    host: str
    port: int
    headers: dict[str, str]  # for the CONNECT request


class Connection:
    def __init__(self, network: Network, deadline: Deadline) -> None:
        self._network = network
        self._deadline = deadline
        self._open: HTTPSConnection | None = None
        self._origin: tuple[str, str, int] | None = None
        self._handle: socket.socket | None = None

    @contextmanager
    def get(self, location: str, headers: Mapping[str, str]) -> Iterator[HTTPResponse]:
        """The connection is kept only if the block reads the whole body."""
        try:
            response = self._request_on_open(location, headers) or self._request_on_new(
                location, headers
            )
        except _TRANSPORT_ERRORS as error:
            self.close()
            raise self._as_rejection(error, Rule.FETCH_UNREACHABLE) from None
        try:
            yield response
        finally:
            if not response.isclosed():
                response.close()
                self.close()

    def read(self, response: HTTPResponse) -> bytes:
        """The next piece of the decoded body, which is empty at its end."""
        try:
            chunk = response.read(_CHUNK, decode_content=True)
        except _TRANSPORT_ERRORS as error:
            self.close()
            raise self._as_rejection(error, Rule.FETCH_INTERRUPTED) from None
        self._deadline.check()
        return chunk

    def close(self) -> None:
        self._deadline.watch(None)
        for each in (self._open, self._handle):
            if each:
                each.close()
        self._open = self._handle = None

    def _request_on_open(self, location: str, headers: Mapping[str, str]) -> HTTPResponse | None:
        """Reuses the open connection. None if there is none, or it was closed (RFC 9112 9.3.1)."""
        if self._open and not self._open.is_closed and self._origin == uri.origin(location):
            with suppress(*_TRANSPORT_ERRORS):
                response = _request(self._open, location, headers)
                if response.status != _IDLE_TOO_LONG:
                    return response
                response.close()
        return None

    def _request_on_new(self, location: str, headers: Mapping[str, str]) -> HTTPResponse:
        self.close()
        self._deadline.check()
        self._origin = _, host, port = uri.origin(location)
        self._open = self._connect(host, port)
        self._open.timeout = self._network.limits.silence_seconds
        return _request(self._open, location, headers)

    def _connect(self, host: str, port: int) -> HTTPSConnection:
        network = self._network
        if not network.allow_dubious_hosts:
            check_name(host)
        proxy = proxy_for(host, port)
        peer = (proxy.host, proxy.port) if proxy else (host, port)
        found = resolve(*peer, public_only=not (proxy or network.allow_dubious_hosts))
        context = _tls_context(network.ca_bundle)
        failure: Rejection | None = None
        try:
            for address, plain in network.connections(*peer, found, self._deadline):
                try:
                    self._watch(plain.dup())  # TLS will take over the original
                    secured = _start_tls(plain, host, port, proxy, context)
                except _TRANSPORT_ERRORS as error:
                    plain.close()
                    self.close()
                    failure = failure or self._as_rejection(error, Rule.FETCH_UNREACHABLE)
                else:
                    network.remember(*peer, address)
                    return secured
        except OSError as error:
            cause = f"{'the proxy ' if proxy else ''}{peer[0]}: {error.strerror or error}"
            failure = failure or Rejection(Rule.FETCH_UNREACHABLE, cause)
        assert failure
        raise failure

    def _watch(self, handle: socket.socket) -> None:
        def interrupt() -> None:
            with suppress(OSError):
                handle.shutdown(socket.SHUT_RDWR)

        self._handle = handle
        self._deadline.watch(interrupt)

    def _as_rejection(self, error: BaseException, otherwise: Rule) -> Rejection:
        """Reports the innermost exception, since its wrappers print Python object addresses."""
        self._deadline.check()
        while isinstance(error, HTTPError) and (inner := error.__cause__ or error.__context__):
            error = inner
        if isinstance(error, ssl.CertificateError):
            return Rejection(Rule.FETCH_TLS, getattr(error, "verify_message", error))
        if isinstance(error, TimeoutError):
            return Rejection(Rule.FETCH_TIMEOUT, "the server stopped sending")
        if isinstance(error, ssl.SSLError) and otherwise is Rule.FETCH_UNREACHABLE:
            return Rejection(Rule.FETCH_TLS, error.reason or error)
        return Rejection(otherwise, getattr(error, "strerror", None) or error)


def _request(
    connection: HTTPSConnection, location: str, headers: Mapping[str, str]
) -> HTTPResponse:
    url = parse_url(location)
    # Through a tunnel, http.client would put a second pair of brackets around an IPv6 address.
    headers = {"Host": str(url.netloc).removesuffix(":443"), **headers}
    connection.request(
        "GET", url.request_uri, headers=headers, preload_content=False, decode_content=False
    )
    return connection.getresponse()


def _start_tls(
    plain: socket.socket, host: str, port: int, proxy: Proxy | None, context: ssl.SSLContext
) -> HTTPSConnection:
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if proxy:
        connection = _OverSocket(
            proxy.host,
            proxy.port,
            ssl_context=context,
            proxy=Url(proxy.scheme, host=proxy.host, port=proxy.port),
            proxy_config=ProxyConfig(context, False, None, None),
        )
        name = f"[{host}]" if ":" in host else host
        connection.set_tunnel(name, port, proxy.headers, proxy.scheme)
    else:
        connection = _OverSocket(host, port, ssl_context=context)
    connection.plain = plain
    try:
        connection.connect()
    except BaseException:
        connection.close()
        raise
    return connection


class _HeaderReader:
    """Reads a response's header lines, up to a limit.

    `http.client` allows 6 MB of headers, and parses a Content-Type in quadratic time.
    """

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._left = _MOST_HEADER_BYTES
        self.close = stream.close

    def readline(self, most: int) -> bytes:
        line: bytes = self._stream.readline(most)
        self._left -= len(line)
        if self._left < 0:
            found = f"headers of more than {_MOST_HEADER_BYTES} bytes"
            raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, found)
        return line


class _Response(http.client.HTTPResponse):
    fp: Any

    def begin(self) -> None:
        stream, self.fp = self.fp, _HeaderReader(self.fp)
        try:
            super().begin()
        finally:
            self.fp = self.fp and stream  # None once it is closed


class _OverSocket(HTTPSConnection):
    """Uses a socket that is already connected, so it cannot bypass the address checks."""

    response_class = _Response
    plain: socket.socket

    def _new_conn(self) -> socket.socket:
        return self.plain


def proxy_for(host: str, port: int) -> Proxy | None:
    exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    for variable in ("https_proxy", "all_proxy"):
        if setting := os.environ.get(variable, os.environ.get(variable.upper(), "")).strip():
            entries = exempt.lower().replace(",", " ").split()
            if any(_is_exempt(entry, host, port) for entry in entries):
                return None
            return _parse_proxy(variable, setting)
    return None


def _parse_proxy(variable: str, setting: str) -> Proxy:
    """`[scheme://][user[:password]@]host[:port]`. Messages must not quote the password."""
    scheme, _, rest = (setting if "://" in setting else f"http://{setting}").partition("://")
    credentials, _, authority = rest.rpartition("@")
    scheme = scheme.lower()
    try:
        parts = urlsplit(f"//{authority}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or scheme not in _PROXY_PORTS:
        raise Rejection(Rule.FETCH_UNREACHABLE, f"{variable} does not name an HTTP or HTTPS proxy")
    headers = {}
    if credentials:
        pair = os.fsencode(credentials if ":" in credentials else f"{credentials}:")
        headers["Proxy-Authorization"] = f"Basic {b64encode(unquote_to_bytes(pair)).decode()}"
    return Proxy(scheme, host, port or _PROXY_PORTS[scheme], headers)


def _is_exempt(entry: str, host: str, port: int) -> bool:
    """An entry of `no_proxy` is `*`, a range of addresses, or a domain with or without a port."""
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        suffix = f".{entry.lstrip('.')}"
        return entry == "*" or f".{host}".endswith(suffix) or f".{host}:{port}".endswith(suffix)


class _SharedContext(ssl.SSLContext):
    def set_alpn_protocols(self, alpn_protocols: Iterable[str]) -> None:
        """urllib3 calls this for each connection, and OpenSSL would free a list that is in use."""


def _tls_context(ca_bundle: Path | None) -> ssl.SSLContext:
    """Cached until the CA bundle changes, because loading it costs as much as a dozen polls."""
    bundles = (ca_bundle, *map(os.environ.get, _BUNDLE_VARIABLES))
    path = next((str(each) for each in bundles if each), None) or _mozilla_bundle()
    try:
        with _loading:
            status = os.stat(path)
            return _load_ca_bundle(path, (status.st_ino, status.st_size, status.st_ctime_ns))
    except OSError as error:
        cause = f"cannot read the CA bundle {path}: {error.strerror or error}"
        raise Rejection(Rule.FETCH_TLS, cause) from None


@lru_cache(maxsize=2)
def _load_ca_bundle(path: str, version: tuple[int, ...]) -> ssl.SSLContext:
    context = _SharedContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.hostname_checks_common_name = False
    ssl.SSLContext.set_alpn_protocols(context, ["http/1.1"])
    if os.path.isdir(path):
        context.load_verify_locations(capath=path)
    else:
        context.load_verify_locations(cafile=path)
    return context


def _mozilla_bundle() -> str:
    import certifi  # slow to import, and not needed with any other bundle

    return certifi.where()
