"""A world's repositories over HTTPS on loopback, with latency, and some of them failing.

Files are served from the world's cache, and only notification files are made on the spot.
There is a snapshot for the first serial alone. A client that asks for a later one has given up on
deltas that it should have taken, which is recorded as a fault.
"""

import shutil
import socket
import ssl
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from email.utils import formatdate
from enum import Enum, auto
from hashlib import sha256
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from uuid import uuid4

import trustme

from benchmarks.churn import Delta
from benchmarks.rrdp_files import FIRST_SERIAL, notification, session_of
from benchmarks.shape import PORT, Site
from benchmarks.world import World

LATENCY = 0.1

# Real notification files list hours of deltas, which a client must read past.
_EARLIER_DELTAS_OF_A_REGISTRY = 200
_EARLIER_DELTAS_OF_OTHERS = 20
_IDLE_SECONDS = 60
_SECONDS_BETWEEN_DRIPS = 1


class Failure(Enum):
    DEAD = auto()  # refuses connections
    SILENT = auto()  # reads a request and never answers
    DRIPPING = auto()  # starts a new session, and sends its snapshot a byte at a time


class Host:
    """One repository's server."""

    def __init__(self, world: World, site: Site, tls: ssl.SSLContext) -> None:
        self.world, self.site, self._tls = world, site, tls
        self.is_delegated = site in world.shape.delegated
        self.failure: Failure | None = None
        self.faults: list[str] = []
        self.closed = threading.Event()
        self.rewind()
        try:
            self._listener = socket.create_server((site.address, PORT))
        except OSError as error:
            raise SystemExit(f"{error}; is a benchmark running at this scale?") from None
        threading.Thread(target=self._accept, daemon=True).start()

    def rewind(self) -> None:
        """Go back to the first serial."""
        self.first_polled: dict[int, float] = {}  # when each serial was first told to a client
        self.files = {f"/snapshot-{FIRST_SERIAL}.xml": self.world.snapshot_path(self.site)}
        if (anchor := self.world.directory / f"{self.site.name}.cer").exists():
            self.files[f"/{anchor.name}"] = anchor
        earlier = _EARLIER_DELTAS_OF_OTHERS if self.is_delegated else _EARLIER_DELTAS_OF_A_REGISTRY
        self._deltas = {FIRST_SERIAL - age: _placeholder(-age) for age in range(earlier)}
        self._announce(
            session_of(self.site), FIRST_SERIAL, self.world.snapshots[self.site.name].sha256
        )

    def publish(self, delta: Delta) -> None:
        self.files[f"/delta-{delta.serial}.xml"] = delta.path
        self._deltas[delta.serial] = delta.sha256
        self._announce(session_of(self.site), delta.serial, _placeholder(delta.serial))

    def fail(self, failure: Failure) -> None:
        self.failure = failure
        if failure is Failure.DEAD:
            self._stop_listening()
        elif failure is Failure.DRIPPING:
            self._deltas = {}
            self._announce(str(uuid4()), 1, _placeholder(1))

    def close(self) -> None:
        self.closed.set()
        self._stop_listening()  # closing alone does not end an accept
        self._listener.close()

    def _stop_listening(self) -> None:
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)

    def _announce(self, session: str, serial: int, snapshot_hash: str) -> None:
        self.latest = serial, notification(self.site, session, serial, snapshot_hash, self._deltas)

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                accepted = self._listener.accept()
                threading.Thread(target=self._converse, args=accepted, daemon=True).start()

    def _converse(self, plain: socket.socket, client: tuple[str, int]) -> None:
        plain.settimeout(_IDLE_SECONDS)
        with suppress(OSError), plain, self._tls.wrap_socket(plain, server_side=True) as secured:
            _Handler(secured, client, self)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Host

    def do_GET(self) -> None:
        host = self.server
        if host.failure is Failure.DEAD:
            self.close_connection = True
        elif host.failure is Failure.SILENT:
            self.connection.settimeout(None)
            self.rfile.read()
        elif self.path == "/notification.xml":
            self._send_notification()
        elif host.failure is Failure.DRIPPING:
            self._begin(200, {"Content-Length": str(1 << 20)})
            while not host.closed.wait(_SECONDS_BETWEEN_DRIPS):
                self.wfile.write(b" ")
        elif self.path in host.files:
            self._send_file(host.files[self.path])
        else:
            host.faults.append(host.site.url + self.path.lstrip("/"))
            print(f"FAULT: {host.faults[-1]} was asked for, and is not kept", file=sys.stderr)
            self._begin(404, {"Content-Length": "0"})

    def _send_notification(self) -> None:
        host = self.server
        serial, body = host.latest
        host.first_polled.setdefault(serial, time.monotonic())
        etag, date = f'"{serial}"', formatdate(host.world.signed_at + serial, usegmt=True)
        headers = {"ETag": etag, "Last-Modified": date}
        condition = self.headers.get("If-None-Match") or self.headers.get("If-Modified-Since")
        if condition in (etag, date):
            self._begin(304, headers | self._last_headers())
        else:
            self._begin(200, headers | {"Content-Length": str(len(body))})
            self.wfile.write(body)

    def _send_file(self, path: Path) -> None:
        headers = {"Content-Length": str(path.stat().st_size)}
        is_last = self.path.endswith(f"-{self.server.latest[0]}.xml")
        self._begin(200, headers | self._last_headers() if is_last else headers)
        with path.open("rb") as file:
            shutil.copyfileobj(file, self.wfile, 1 << 20)

    def _last_headers(self) -> dict[str, str]:
        """For an answer that ends a poll. Small servers then hang up, in fairness to rpki-client.

        It has 64 connections and keeps an idle one for 10 s, so it would wait for a free one.
        """
        return {"Connection": "close"} if self.server.is_delegated else {}

    def _begin(self, status: int, headers: dict[str, str]) -> None:
        time.sleep(LATENCY)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, format: str, *args: object) -> None:
        """Requests are not printed."""


@contextmanager
def hosted(world: World, ca_bundle: Path) -> Iterator[dict[str, Host]]:
    """The servers by their sites' names. What clients must trust is written to `ca_bundle`."""
    issuer = trustme.CA()
    issuer.cert_pem.write_to_path(str(ca_bundle))
    with ExitStack() as stack:
        hosts = {}
        for site in world.shape.sites:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            issuer.issue_cert(site.address).configure_cert(tls)
            hosts[site.name] = Host(world, site, tls)
            stack.callback(hosts[site.name].close)
        yield hosts


def _placeholder(number: int) -> str:
    """The hash listed for a file that no client should need."""
    return sha256(str(number).encode()).hexdigest()
