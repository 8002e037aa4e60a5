"""One HTTPS connection to a checked address: opening it, reusing it and ending it on time.

Only this module uses urllib3. Its pools, retries and redirects are not used.
"""

import http.client
import socket
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from urllib3 import HTTPResponse
from urllib3.connection import HTTPSConnection, ProxyConfig
from urllib3.exceptions import HTTPError
from urllib3.util import Url, parse_url

from rpvalidator.fetch.addresses import check_name, resolve
from rpvalidator.fetch.connecting import Network
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.proxies import Proxy, proxy_for
from rpvalidator.fetch.tls import tls_context
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule

_CHUNK = 256 * 1024
_MOST_HEADER_BYTES = 32 * 1024
_IDLE_TOO_LONG = 408  # some servers send this as they close (RFC 9110 15.5.9)
_TRANSPORT_ERRORS = (HTTPError, http.client.HTTPException, OSError, ValueError)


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
            response = self._request_again(location, headers) or self._request_anew(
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

    def _request_again(self, location: str, headers: Mapping[str, str]) -> HTTPResponse | None:
        """Reuses the open connection. None if there is none, or it was closed (RFC 9112 9.3.1)."""
        if self._open and not self._open.is_closed and self._origin == uri.origin(location):
            with suppress(*_TRANSPORT_ERRORS):
                response = _request(self._open, location, headers)
                if response.status != _IDLE_TOO_LONG:
                    return response
                response.close()
        return None

    def _request_anew(self, location: str, headers: Mapping[str, str]) -> HTTPResponse:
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
        context = tls_context(network.ca_bundle)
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
            where = f"the proxy {proxy.host}, port {proxy.port}" if proxy else host
            cause = f"{where}: {error.strerror or error}"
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
