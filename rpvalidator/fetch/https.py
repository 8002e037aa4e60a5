"""HTTPS downloads, bounded in size, time and destination."""

import os
import socket
import ssl
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import urljoin

import requests
import urllib3
from requests.adapters import HTTPAdapter
from urllib3.connection import HTTPSConnection

from rpvalidator.fetch import addresses
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule
from rpvalidator.model.version import VERSION

_CHUNK = 256 * 1024
_EXPANDS_FREELY = 32_000_000  # bytes, below which the ratio of expansion says little
_REDIRECTS = (301, 302, 303, 307, 308)
_HEADERS = {"User-Agent": f"rpvalidator/{VERSION}", "Accept-Encoding": "gzip"}
_BUNDLE_VARIABLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE")
_TRANSPORT_ERRORS = (requests.RequestException, urllib3.exceptions.HTTPError, OSError)


@dataclass(frozen=True, slots=True)
class Network:
    """The operator's settings for reaching repositories."""

    limits: Limits
    ca_bundle: Path | None = None
    allow_dubious_hosts: bool = False


@dataclass(frozen=True, slots=True)
class Validators:
    """What makes the next request conditional (RFC 9110 8.8)."""

    etag: str | None = None
    last_modified: str | None = None


class Client:
    """One repository's requests, made one after another.

    It drives an adapter and not a `Session`, which would read the body of a redirect without
    limit and offer the operator's `.netrc` to any server.
    """

    def __init__(self, network: Network, deadline: Deadline) -> None:
        self._network = network
        self._limits = network.limits
        self._deadline = deadline
        self._adapter = _Adapter(self._open_socket)
        self._handle: socket.socket | None = None
        bundles = (network.ca_bundle, *map(os.environ.get, _BUNDLE_VARIABLES))
        self._verify: str | bool = next((str(each) for each in bundles if each), True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._watch(None)
        self._adapter.close()

    def download(
        self,
        location: str,
        write: Callable[[bytes], object],
        most_bytes: int,
        *,
        unless: Validators | None = None,
        same_origin: bool = True,
    ) -> Validators | None:
        """Pass the decoded body to `write`. None means the file has not been modified."""
        conditions = (
            {"If-None-Match": unless.etag, "If-Modified-Since": unless.last_modified}
            if unless
            else {}
        )
        headers = _HEADERS | {name: value for name, value in conditions.items() if value}
        for _ in range(self._limits.redirects + 1):
            with self._send(location, headers) as response:
                status = response.status_code
                if status in _REDIRECTS and "Location" in response.headers:
                    location = _redirected(location, response.headers["Location"], same_origin)
                    continue
                if status == 304 and any(conditions.values()):
                    return None
                if status != 200:
                    raise Rejection(Rule.FETCH_STATUS, f"HTTP {status} for {location}", 200)
                self._read_body(response.raw, write, most_bytes)
                return Validators(
                    *(_reusable(response.headers.get(name)) for name in ("ETag", "Last-Modified"))
                )
        raise Rejection(Rule.LIMIT_REDIRECTS, expected=f"at most {self._limits.redirects}")

    def _send(self, location: str, headers: Mapping[str, str]) -> requests.Response:
        if not self._network.allow_dubious_hosts:
            addresses.check_name(uri.host(location))
        self._deadline.check()
        try:
            return self._adapter.send(
                requests.Request("GET", location, headers).prepare(),
                stream=True,
                timeout=(self._limits.connect_seconds, self._limits.silence_seconds),
                verify=self._verify,
                proxies=requests.utils.get_environ_proxies(location),
            )
        except (*_TRANSPORT_ERRORS, ValueError) as error:
            raise self._explained(error, Rule.FETCH_UNREACHABLE) from None

    def _read_body(self, body: Any, write: Callable[[bytes], object], most_bytes: int) -> None:
        size = 0
        while True:
            try:
                chunk = body.read(_CHUNK, decode_content=True)
            except _TRANSPORT_ERRORS as error:
                raise self._explained(error, Rule.FETCH_INTERRUPTED) from None
            self._deadline.check()
            if not chunk:
                return
            size += len(chunk)
            if size > most_bytes:
                raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, expected=f"at most {most_bytes} bytes")
            if size > max(_EXPANDS_FREELY, self._limits.expansion * body.tell()):
                found = f"it expands more than {self._limits.expansion} times"
                raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, found)
            write(chunk)

    def _explained(self, error: BaseException, otherwise: Rule) -> Rejection:
        """The innermost cause, without the addresses of the objects that wrapped it."""
        self._deadline.check()
        while inner := error.__cause__ or error.__context__ or getattr(error, "reason", None):
            if isinstance(error, ssl.SSLError) or not isinstance(inner, BaseException):
                break
            error = inner
        if isinstance(
            error, ssl.CertificateError | urllib3.util.ssl_match_hostname.CertificateError
        ):
            return Rejection(Rule.FETCH_TLS, getattr(error, "verify_message", error))
        if isinstance(error, TimeoutError):
            return Rejection(Rule.FETCH_TIMEOUT, "it fell silent")
        if isinstance(error, ssl.SSLError) and otherwise is Rule.FETCH_UNREACHABLE:
            return Rejection(Rule.FETCH_TLS, error.reason or error)
        return Rejection(otherwise, getattr(error, "strerror", None) or error)

    def _open_socket(self, host: str, port: int, is_proxy: bool) -> socket.socket:
        public_only = not (is_proxy or self._network.allow_dubious_hosts)
        cause = ""
        for address in addresses.resolve(host, port, public_only=public_only):
            connection = None
            try:
                connection = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
                self._watch(connection.dup())  # TLS will take over the original
                self._deadline.check()
                connection.settimeout(self._limits.connect_seconds)
                connection.connect((address, port))
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return connection
            except OSError as error:
                cause = error.strerror or str(error)
                if connection:
                    connection.close()
        self._deadline.check()
        raise Rejection(Rule.FETCH_UNREACHABLE, f"{'the proxy ' * is_proxy}{host}: {cause}")

    def _watch(self, handle: socket.socket | None) -> None:
        def interrupt() -> None:
            with suppress(OSError):
                if handle:
                    handle.shutdown(socket.SHUT_RDWR)

        self._deadline.watch(interrupt)
        if self._handle:
            self._handle.close()
        self._handle = handle


class _Adapter(HTTPAdapter):
    """Opens every connection, direct or to a proxy, through the function it is given."""

    def __init__(self, open_socket: Callable[[str, int, bool], socket.socket]) -> None:
        class Connection(HTTPSConnection):
            def _new_conn(self) -> socket.socket:
                return open_socket(self.host.strip("[]"), self.port, self.proxy is not None)

        class Pool(urllib3.HTTPSConnectionPool):
            ConnectionCls = Connection

        super().__init__()
        self._pool_classes: dict[str, Any] = {"https": Pool}
        self.poolmanager.pool_classes_by_scheme = self._pool_classes

    def proxy_manager_for(self, proxy: str, **options: Any) -> Any:
        manager = super().proxy_manager_for(proxy, **options)
        if isinstance(manager, urllib3.ProxyManager):  # a SOCKS proxy brings its own connections
            manager.pool_classes_by_scheme = self._pool_classes
        return manager


def _redirected(location: str, header: str, same_origin: bool) -> str:
    try:
        target = uri.https_uri(urljoin(location, header))
    except ValueError:
        target = None
    if target is None or (same_origin and uri.origin(target) != uri.origin(location)):
        raise Rejection(Rule.RRDP_CROSS_ORIGIN, f"a redirect to {header}")
    return target


def _reusable(header: str | None) -> str | None:
    """A value we could not send back would fail every later request."""
    usable = header and len(header) < 256 and header.isascii() and header.isprintable()
    return header.strip() if header and usable else None
