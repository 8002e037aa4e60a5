"""Carries RTR sessions over sockets. A bad client can harm only its own connection."""

import asyncio
import secrets
import socket
import time
from collections import Counter
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from rpvalidator.listening import ConnectionCap, Endpoint, client_log
from rpvalidator.model.times import DAY
from rpvalidator.rtr.pdu import LONGEST_PDU
from rpvalidator.rtr.session import Answer, Reply, Session, Terms
from rpvalidator.rtr.settings import RouterSettings, load_context
from rpvalidator.rtr.table import CacheVersion, Pdus

_FIRST_QUERY_WITHIN = 60
_WRITE_SIZE = 64 << 10  # a connection buffers little more than this
_READ_SIZE = 4 << 10
_TABLES_IN_TRANSFER = 4  # each keeps a superseded table in memory
_KEEP_ALIVE_AFTER = 60  # seconds; the system's default of two hours is too long for firewalls
_WITHOUT_ASPAS_FOR = DAY  # then they are offered again, since the router may have been upgraded

_PAUSE_AFTER_REJECTION = 62
"""OpenBGPD 8.0 to 8.5 take a lock at Cache Response. After an error, only a timer of 60 seconds
frees it. If a new Cache Response comes first, the router uses no VRP until it is restarted."""


class Dropped(Exception):
    """We end a connection, for the reason given."""


def _keep_alive(connection: socket.socket) -> None:
    """Send TCP keep-alives, as 8210bis 9 asks."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name in ("TCP_KEEPIDLE", "TCP_KEEPALIVE", "TCP_KEEPINTVL"):  # macOS has TCP_KEEPALIVE
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), _KEEP_ALIVE_AFTER)


def _names_address(certificate: dict[str, Any], address: str) -> bool:
    """Whether one of a router's iPAddress identities is the address it connects from."""
    for kind, value in certificate.get("subjectAltName", ()):
        with suppress(ValueError):
            if kind == "IP Address" and ip_address(value.strip()) == ip_address(address):
                return True
    return False


class _Reader(asyncio.StreamReader):
    """Gives all that arrived before the connection broke, and only then raises.

    A router that rejects a PDU sends an Error Report, and closes with the rest of our answer
    unread. That resets the connection, and asyncio's reader would discard the report.
    """

    def __init__(self, unencrypted: socket.socket | None) -> None:
        super().__init__(_READ_SIZE)
        self._unencrypted = unencrypted
        self._failure: BaseException | None = None

    def set_exception(self, exc: BaseException) -> None:
        with suppress(OSError):  # if a write met the reset, the report is still in the socket
            if self._unencrypted and (rest := self._unencrypted.recv(LONGEST_PDU)):
                self.feed_data(rest)
        self._failure = exc
        self.feed_eof()

    async def read(self, n: int = -1) -> bytes:
        data = await super().read(n)
        if self._failure and not data:
            raise self._failure
        return data


class RouterConnection:
    """One task does all the writing, so a Serial Notify cannot land inside an answer."""

    def __init__(self, routers: "Routers", plain: socket.socket, peer: Endpoint) -> None:
        self.address, self.peer = peer.host, peer
        self.session = Session(routers.terms_for(peer.host))
        self.sent = 0
        self.tables = 0
        self.answered_at: float | None = None
        self.transferring: int | None = None  # the serial whose table is on its way
        self._routers, self._plain = routers, plain
        self._writer: asyncio.StreamWriter | None = None
        self._waiting: asyncio.Timeout | None = None  # set while it waits for a query

    @property
    def is_idle(self) -> bool:
        return self.session.version is None

    def start(self, *, secure: bool) -> None:
        self.task = asyncio.create_task(self._run(secure))
        self.task.add_done_callback(self._release)

    def drop(self, reason: str) -> None:
        client_log.warning("router %s is dropped: %s", self.peer, reason)
        self.task.cancel()

    def plan_notify(self) -> None:
        if self._waiting and not self._waiting.expired():
            self._waiting.reschedule(self.session.notify_due(self._routers.cache_version))

    def announce_restart(self) -> None:
        if self._writer and self._waiting and (report := self.session.cache_restart()):
            self._writer.write(report)

    def _release(self, task: object) -> None:
        self._routers.cap.remove(self)
        if self._writer:
            self._writer.transport.abort()
        else:
            self._plain.close()

    async def _run(self, secure: bool) -> None:
        await asyncio.sleep(self._routers.pause_for(self.address))
        try:
            async with asyncio.timeout(_FIRST_QUERY_WITHIN) as first_query:
                reader = await self._open(secure)
                while data := await self._next_input(reader):
                    self.session.receive(data)
                    while reply := self.session.next_reply(self._routers.cache_version):
                        if not self.is_idle and first_query.when() is not None:
                            first_query.reschedule(None)
                            self._log_version()
                        await self._answer(reply)
            if not self.is_idle:
                client_log.info("router %s left", self.peer)
        except TimeoutError:
            self.drop("it sent no query" if self.is_idle else "it stopped reading")
        except (Dropped, OSError) as error:
            self.drop(str(error) or "the connection was lost")

    async def _open(self, secure: bool) -> asyncio.StreamReader:
        _keep_alive(self._plain)
        self._plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        loop, reader = asyncio.get_running_loop(), _Reader(None if secure else self._plain)
        transport, protocol = await loop.connect_accepted_socket(
            lambda: asyncio.StreamReaderProtocol(reader),
            self._plain,
            ssl=self._routers.tls if secure else None,
        )
        transport.set_write_buffer_limits(1)  # so that `drain` waits until every byte is sent
        self._writer = asyncio.StreamWriter(transport, protocol, reader, loop)
        certificate = transport.get_extra_info("peercert")
        if certificate and not _names_address(certificate, self.address):
            raise Dropped("its certificate does not name its IP address")
        return reader

    async def _next_input(self, reader: asyncio.StreamReader) -> bytes:
        """Meanwhile, each Serial Notify is sent when it is due."""
        loop = asyncio.get_running_loop()
        while True:
            try:
                async with asyncio.timeout(None) as waiting:
                    self._waiting = waiting
                    self.plan_notify()
                    return await reader.read(_READ_SIZE)
            except TimeoutError:
                if not waiting.expired():  # the connection itself has timed out
                    raise
            finally:
                self._waiting = None
            await self._send((self.session.notify(self._routers.cache_version, loop.time()),))

    def _log_version(self) -> None:
        client_log.info("router %s speaks version %s", self.peer, self.session.version)
        if self.session.withholds_aspas:
            client_log.warning("router %s gets no ASPAs, since it rejected one", self.peer)

    async def _answer(self, reply: Reply) -> None:
        self._routers.answers[reply.answer] += 1
        if reply.answer is Answer.TABLE:
            self.tables += 1
            self.transferring = self.session.serial
        with suppress(ConnectionError):  # reading on tells why
            await self._send(reply.pdus)
        self.transferring = None
        if reason := reply.ends_because:
            if reply.rejects_aspa:
                self._routers.withhold_aspas(self.address)
                reason += "; its next session gets no ASPAs, and waits a minute"
            raise Dropped(reason)
        if reply.answer in (Answer.TABLE, Answer.DELTA):
            self.answered_at = time.time()

    async def _send(self, pdus: Pdus) -> None:
        """Send in slices, so that the table is never copied whole and no other router waits."""
        assert self._writer
        for part in pdus:
            for start in range(0, len(part), _WRITE_SIZE):
                piece = memoryview(part)[start : start + _WRITE_SIZE]
                self._writer.write(piece)
                self.sent += len(piece)
                async with asyncio.timeout(3 * self._routers.terms.timers.retry):  # 8210bis 9
                    await self._writer.drain()
                await asyncio.sleep(0)


class Routers:
    """All connected routers, and what they are served."""

    def __init__(self, settings: RouterSettings) -> None:
        self.terms = Terms(secrets.randbits(16), settings.highest_version, settings.timers)
        self.cache_version: CacheVersion | None = None
        self.cap: ConnectionCap[RouterConnection] = ConnectionCap(settings.most_connections)
        self.answers: Counter[Answer] = Counter()
        self.refused = 0
        self.aspa_rejections = 0
        self._rejected_aspa_at: dict[str, float] = {}  # by address, oldest first
        self._settings = settings
        self.reload_tls()

    def reload_tls(self) -> None:
        """Only new connections use the new files. If loading fails, the old files stay in use."""
        self.tls = load_context(self._settings.tls) if self._settings.tls else None

    def withhold_aspas(self, address: str) -> None:
        """OpenBGPD 7.8 to 8.5 ask for version 2, but expect the ASPA PDU of an earlier draft."""
        self.aspa_rejections += 1
        self._rejected_aspa_at.pop(address, None)
        self._rejected_aspa_at[address] = time.monotonic()
        if len(self._rejected_aspa_at) > self._settings.most_connections:
            del self._rejected_aspa_at[next(iter(self._rejected_aspa_at))]

    def terms_for(self, address: str) -> Terms:
        return self.terms._replace(has_aspas=self._since_rejection(address) >= _WITHOUT_ASPAS_FOR)

    def pause_for(self, address: str) -> float:
        """The seconds for which a new session from this address must wait."""
        return max(0, _PAUSE_AFTER_REJECTION - self._since_rejection(address))

    def _since_rejection(self, address: str) -> float:
        return time.monotonic() - self._rejected_aspa_at.get(address, float("-inf"))

    def offer(self, cache_version: CacheVersion | None) -> None:
        """Without one, routers get No Data, and keep what they hold."""
        self.cache_version = cache_version
        if cache_version is None:
            return
        connections = self.cap.clients()
        serials = {each.transferring for each in connections if each.transferring is not None}
        newest_first = sorted(serials, key=lambda serial: (cache_version.serial - serial) % 2**32)
        for connection in connections:
            connection.plan_notify()
            if connection.transferring in newest_first[_TABLES_IN_TRANSFER:]:
                connection.drop("it is too slow to take the table")

    async def accept_from(self, listener: socket.socket, *, secure: bool) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                plain, address = await loop.sock_accept(listener)
            except OSError as error:
                client_log.warning("cannot accept a router: %s", error.strerror)
                await asyncio.sleep(0.1)
            else:
                self._admit(plain, Endpoint(*address[:2]), secure)
                await asyncio.sleep(0)  # accepting does not yield while a flood lasts

    async def close(self) -> None:
        connections = self.cap.clients()
        for connection in connections:
            # BIRD 2.16 to 3.3 take an error code that they do not know as fatal, and drop all VRPs.
            if self._settings.announce_restart:
                connection.announce_restart()
            connection.task.cancel()
        await asyncio.gather(*(each.task for each in connections), return_exceptions=True)

    def _admit(self, plain: socket.socket, peer: Endpoint, secure: bool) -> None:
        allowed = self._settings.allowed
        if allowed and not any(ip_address(peer.host) in network for network in allowed):
            self._refuse(plain, peer, "--rtr-allow does not include it")
            return
        connection = RouterConnection(self, plain, peer)
        evicted = self.cap.admit(connection)
        if evicted is connection:
            self._refuse(plain, peer, "--rtr-max-connections is reached")
            return
        if evicted:
            self.refused += 1
            evicted.drop("--rtr-max-connections is reached")
        connection.start(secure=secure)

    def _refuse(self, plain: socket.socket, peer: Endpoint, reason: str) -> None:
        client_log.warning("router %s is refused: %s", peer, reason)
        self.refused += 1
        plain.close()
