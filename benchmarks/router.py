"""A router's side of RTR version 1 (RFC 8210), quick enough for a million VRPs."""

import socket
import struct
from collections.abc import Iterator

from benchmarks.shape import vrp

_HEADER = struct.Struct("!BBHI")
_SERIAL_NOTIFY, _SERIAL_QUERY, _RESET_QUERY, _CACHE_RESPONSE = 0, 1, 2, 3
_IPV4_PREFIX, _IPV6_PREFIX, _END_OF_DATA, _CACHE_RESET, _ERROR_REPORT = 4, 6, 7, 8, 10
_FAMILIES = {_IPV4_PREFIX: socket.AF_INET, _IPV6_PREFIX: socket.AF_INET6}
_PATIENCE = 120


class Router:
    """Raises `ConnectionError` if the cache hangs up or reports an error, such as No Data."""

    def __init__(self, port: int) -> None:
        self.table: set[str] = set()
        self.queries = self.cache_resets = 0
        self._socket = socket.create_connection(("127.0.0.1", port), _PATIENCE)
        self._stream = self._socket.makefile("rb", 1 << 16)
        self._serial_query = b""

    def close(self) -> None:
        self._stream.close()
        self._socket.close()

    def update(self) -> None:
        self.queries += 1
        self._socket.sendall(self._serial_query or _HEADER.pack(1, _RESET_QUERY, 0, 8))
        for kind, field, body in self._pdus():
            if kind in _FAMILIES:
                self._apply(_FAMILIES[kind], body)
            elif kind == _END_OF_DATA:
                self._serial_query = _HEADER.pack(1, _SERIAL_QUERY, field, 12) + body[:4]
                return
            elif kind == _CACHE_RESET:
                self.cache_resets += 1
                self.table.clear()
                self._socket.sendall(_HEADER.pack(1, _RESET_QUERY, 0, 8))
            elif kind not in (_SERIAL_NOTIFY, _CACHE_RESPONSE):
                what = f"error {field}" if kind == _ERROR_REPORT else f"a PDU of type {kind}"
                raise ConnectionError(f"the cache sent {what}")

    def _pdus(self) -> Iterator[tuple[int, int, bytes]]:
        while len(header := self._stream.read(_HEADER.size)) == _HEADER.size:
            _, kind, field, length = _HEADER.unpack(header)
            yield kind, field, self._stream.read(length - _HEADER.size)
        raise ConnectionError("the cache hung up")

    def _apply(self, family: int, body: bytes) -> None:
        announces, length, max_length = body[:3]
        prefix = f"{socket.inet_ntop(family, body[4:-4])}/{length}"
        entry = vrp(int.from_bytes(body[-4:]), prefix, max_length)
        if (entry in self.table) == bool(announces):
            raise SystemExit(f"The cache {'repeated' if announces else 'never announced'} {entry}")
        (self.table.add if announces else self.table.remove)(entry)
