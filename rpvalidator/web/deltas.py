"""`/json-delta` and `/json-delta/notify`, which offer the routers' table and serials over HTTP.

That table already follows expiry, the clock and a replaced database, and needs no stored history.
Its serials start again with the server, so each start has a new session.

The JSON is Routinator's.
"""

import asyncio
import json
import secrets
import time
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from socket import AF_INET, AF_INET6, inet_ntop
from struct import iter_unpack

from anyio import CapacityLimiter, to_thread
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from rpvalidator.export.routinator import generated
from rpvalidator.export.slurm import unpadded_base64
from rpvalidator.model.errors import BusyError, Error, InputError
from rpvalidator.rtr.payload_pdus import ADDRESS_SIZES, announced_and_withdrawn, key_fields
from rpvalidator.rtr.pdu import Type
from rpvalidator.rtr.table import CacheVersion
from rpvalidator.web.file_answers import FileAnswer, UnsharedAnswers, write_json
from rpvalidator.web.parameters import Parameters
from rpvalidator.web.running_server import RunningServer

MOST_WAITING = 64  # a quarter of the connections
LONGEST_WAIT = 50  # seconds; reverse proxies usually give up after 60

_POLL_INTERVAL = 0.2
_SESSION_BITS = 48  # JavaScript and jq round numbers of over 53 bits


def _items(records: Iterable[bytes]) -> Iterator[str]:
    for record in records:
        kind, fields = Type(record[0]), record[1:]
        if kind is Type.ASPA:
            customer, *providers = (f"AS{asn}" for (asn,) in iter_unpack("!I", fields))
            yield json.dumps({"type": "aspa", "customerAsn": customer, "providerAsns": providers})
        elif kind is Type.ROUTER_KEY:
            ski, asn, public_key = key_fields(record)
            yield (
                f'{{"type": "routerKey", "keyIdentifier": "{ski.hex().upper()}", '
                f'"asn": "AS{int.from_bytes(asn)}", "keyInfo": "{unpadded_base64(public_key)}"}}'
            )
        else:
            yield from _origins(kind, fields)


def _origins(kind: Type, fields: bytes) -> Iterator[str]:
    family = AF_INET if kind is Type.IPV4_PREFIX else AF_INET6
    for address, max_length, length, asn in iter_unpack(f"!{ADDRESS_SIZES[kind]}sBBI", fields):
        yield (
            f'{{"type": "routeOrigin", "asn": "AS{asn}", '
            f'"prefix": "{inet_ntop(family, address)}/{length}", "maxLength": {max_length}}}'
        )


class Deltas:
    def __init__(self, state: RunningServer, threads: CapacityLimiter) -> None:
        self._state, self._threads, self._unshared = state, threads, UnsharedAnswers(threads)
        self._session = secrets.randbits(_SESSION_BITS)
        self._reset: tuple[object, FileAnswer] | None = None  # with its head, which has the serial
        self._lock = asyncio.Lock()
        self._waiting = 0

    async def respond(self, request: Request) -> Response:
        held, version = self._held_serial(request), self._version()
        if held is not None and (held == version.serial or held in version.deltas):
            answer = await self._unshared.make(lambda: self._changes(version, held))
        else:
            async with self._lock:
                answer = await to_thread.run_sync(self._current_reset, limiter=self._threads)
        return answer.response(request, "application/json")

    async def notify(self, request: Request) -> Response:
        """A client that waits holds no thread and no transaction."""
        held = self._held_serial(request)
        if held == self._version().serial:
            await self._wait(request, held)
        current = {"session": self._session, "serial": self._version().serial}
        return JSONResponse(current, headers={"Cache-Control": "no-store"})

    async def _wait(self, request: Request, held: int) -> None:
        if self._waiting >= MOST_WAITING:
            raise BusyError("too many clients are waiting for a change; try again")
        deadline = time.monotonic() + LONGEST_WAIT
        self._waiting += 1
        try:
            while held == self._version().serial and time.monotonic() < deadline:
                if request.app.state.is_stopping:
                    return
                await asyncio.sleep(_POLL_INTERVAL)
        finally:
            self._waiting -= 1

    def _held_serial(self, request: Request) -> int | None:
        """None if the client holds nothing of this session."""
        given = Parameters(request, "session", "serial")
        session = given.number("session", 0, 2**64 - 1)
        serial = given.number("serial", 0, 2**32 - 1)
        if (session is None) != (serial is None):
            raise InputError("give both session and serial, or neither")
        return serial if session == self._session else None

    def _version(self) -> CacheVersion:
        if version := self._state.follower.cache_version:
            return version
        raise Error("there is no usable result yet")

    def _head(self, version: CacheVersion, held: int | None) -> dict[str, object]:
        """Without a serial to start from, the document is a reset."""
        head = {"reset": held is None, "session": str(self._session), "serial": version.serial}
        if held is not None:
            head["fromSerial"] = held
        with self._state.result() as published:
            return head | generated(published.whole().run)

    def _changes(self, version: CacheVersion, held: int) -> FileAnswer:
        announced, withdrawn = announced_and_withdrawn(version.deltas.get(held, {}))
        lists = {"announced": _items(announced), "withdrawn": _items(withdrawn)}
        return FileAnswer(partial(write_json, self._head(version, held), lists))

    def _current_reset(self) -> FileAnswer:
        version = self._version()
        head, table = self._head(version, None), version.table
        if self._reset is None or self._reset[0] != head:
            vrps = (_origins(kind, part) for kind, parts in table.vrps.items() for part in parts)
            items = chain(chain.from_iterable(vrps), _items(sorted(table.others)))
            self._reset = head, FileAnswer(partial(write_json, head, {"announced": items}))
        return self._reset[1]
