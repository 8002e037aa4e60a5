"""`/json-delta` and `/json-delta/notify`, which offer the routers' table and serials over HTTP.

That table already follows expiry, the clock and a replaced database, and needs no stored history.
Its serials start again with the server, so each start has a new session.

The JSON is Routinator's. Each document follows `delta_head`.
"""

import asyncio
import json
import secrets
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from socket import AF_INET, AF_INET6, inet_ntop
from struct import iter_unpack

from anyio import CapacityLimiter, to_thread
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from rpvalidator.export.routinator import generated
from rpvalidator.export.slurm import unpadded_base64
from rpvalidator.model.errors import BusyError, Error, InputError
from rpvalidator.model.streaming import json_array
from rpvalidator.rtr.payload_pdus import ADDRESS_SIZES, Delta, announced_and_withdrawn, key_fields
from rpvalidator.rtr.pdu import Type
from rpvalidator.rtr.table import CacheVersion, Table
from rpvalidator.store.runs import Run
from rpvalidator.web.file_answers import FileAnswer, UnsharedAnswers
from rpvalidator.web.parameters import Parameters
from rpvalidator.web.running_server import RunningServer

MOST_WAITING = 64  # a quarter of the connections
LONGEST_WAIT = 50  # seconds; reverse proxies usually give up after 60

_POLL_INTERVAL = 0.2
_SESSION_BITS = 48  # JavaScript and jq round numbers of over 53 bits


def delta_head(run: Run, session: int, serial: int, from_serial: int | None) -> str:
    """Without a serial to start from, the document is a reset."""
    members = {"reset": from_serial is None, "session": str(session), "serial": serial}
    if from_serial is not None:
        members["fromSerial"] = from_serial
    return json.dumps(members | generated(run)).removesuffix("}") + ",\n"


def whole_table(table: Table) -> Iterator[str]:
    vrps = (_origins(kind, part) for kind, parts in table.vrps.items() for part in parts)
    yield '"announced": '
    yield from json_array(chain(chain.from_iterable(vrps), _items(sorted(table.others))))
    yield "\n}\n"


def changes(delta: Delta) -> Iterator[str]:
    announced, withdrawn = announced_and_withdrawn(delta)
    yield '"announced": '
    yield from json_array(_items(announced))
    yield ',\n"withdrawn": '
    yield from json_array(_items(withdrawn))
    yield "\n}\n"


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
        self._reset: tuple[str, FileAnswer] | None = None  # with its head, which has the serial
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
        session, serial = (
            given.number("session", 0, 2**64 - 1),
            given.number("serial", 0, 2**32 - 1),
        )
        if (session is None) != (serial is None):
            raise InputError("give both session and serial, or neither")
        return serial if session == self._session else None

    def _version(self) -> CacheVersion:
        if version := self._state.follower.cache_version:
            return version
        raise Error("there is no usable result yet")

    def _changes(self, version: CacheVersion, held: int) -> FileAnswer:
        with self._state.result() as published:
            head = delta_head(published.run, self._session, version.serial, held)
        return _written(head, changes(version.deltas.get(held, {})))

    def _current_reset(self) -> FileAnswer:
        version = self._version()
        with self._state.result() as published:
            published.whole()
            head = delta_head(published.run, self._session, version.serial, None)
        if self._reset is None or self._reset[0] != head:
            self._reset = head, _written(head, whole_table(version.table))
        return self._reset[1]


def _written(head: str, texts: Iterable[str]) -> FileAnswer:
    return FileAnswer(lambda file: file.writelines(map(str.encode, chain([head], texts))))
