"""The socket adapter in this process, where its limits can be made small."""

import asyncio
import socket
import threading
from contextlib import ExitStack, contextmanager

from rpvalidator.listening import Endpoint, listen
from rpvalidator.rtr import listener as adapter
from rpvalidator.rtr.pdu import Timers, Type
from rpvalidator.rtr.settings import RouterSettings
from rpvalidator.rtr.table import CacheVersion, Table
from tests.support import router
from tests.support.outside import eventually
from tests.support.router import Router, reset_query

COUNT = 20_000


def cache_version(serial):
    """Its table is far more than the sockets' buffers hold."""
    fields = b"".join(bytes(6) + asn.to_bytes(4) for asn in range(COUNT))
    families = {Type.IPV4_PREFIX: [fields], Type.IPV6_PREFIX: []}
    return CacheVersion(Table(families, frozenset()), serial)


@contextmanager
def listening():
    """Yields the port, and a way to offer a cache version."""
    routers, loop = adapter.Routers(RouterSettings(2, Timers(), (), 10, None)), None
    stop = threading.Event()

    async def run():
        nonlocal loop
        loop = asyncio.get_running_loop()
        accepting = asyncio.create_task(routers.accept_from(listener, secure=False))
        await asyncio.to_thread(stop.wait)
        accepting.cancel()
        await routers.close()

    def offer(new):
        eventually(lambda: loop).call_soon_threadsafe(routers.offer, new)
        eventually(lambda: routers.cache_version is new)

    with listen(Endpoint("127.0.0.1", 0), "--rtr") as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32768)
        thread = threading.Thread(target=asyncio.run, args=(run(),))
        thread.start()
        try:
            offer(cache_version(0))
            yield listener.getsockname()[1], offer
        finally:
            stop.set()
            thread.join()


def test_a_client_that_never_asks_is_dropped_and_one_that_has_asked_is_not(monkeypatch):
    monkeypatch.setattr(adapter, "_FIRST_QUERY_WITHIN", 1)
    with listening() as (port, _), Router(port) as steady:
        steady.reset()
        with Router(port) as silent:
            assert silent.read() is None
        assert steady.update() == 0


def test_a_notify_that_must_wait_comes_by_itself_even_within_a_query(monkeypatch):
    monkeypatch.setattr("rpvalidator.rtr.session.NOTIFY_INTERVAL", 0.3)
    with listening() as (port, offer), Router(port) as client:
        client.reset()
        client.socket.sendall(reset_query(2)[:3])
        for serial in (1, 2):
            offer(cache_version(serial))
            notify = client.read()
            assert (notify.type, int.from_bytes(notify.body)) == (router.NOTIFY, serial)
        assert client.ask(reset_query(2)[3:])[-1].type == router.END


def test_a_client_that_closes_its_own_side_still_gets_all_of_the_answer():
    with listening() as (port, _), Router(port) as client:
        client.socket.sendall(reset_query(2))
        client.socket.shutdown(socket.SHUT_WR)
        assert client.held.take(list(iter(client.read, None))) == COUNT


def test_slow_routers_finish_the_table_they_began_but_cannot_pin_many(monkeypatch):
    monkeypatch.setattr(adapter, "_TABLES_IN_TRANSFER", 1)
    with listening() as (port, offer), ExitStack() as stack:
        clients = []
        for serial in (1, 2):
            clients.append(client := stack.enter_context(Router(port)))
            client.socket.sendall(reset_query(2))
            client.stream.peek(1)
            offer(cache_version(serial))
        oldest, newer = clients
        assert len(oldest.stream.read()) < 20 * COUNT
        assert newer.held.take([newer.read() for _ in range(COUNT + 2)]) == COUNT
        assert (newer.held.serial, newer.read().type) == (1, router.NOTIFY)
