"""The routes in an MRT dump (RFC 6396), decoded by pybgpkit-parser.

That library downloads any name that looks like a URL, and skips damaged records silently. So the
records are split and counted here, and the library gets only a temporary file of whole records.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple

from rpvalidator.model.errors import Error
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted
from rpvalidator.routes.columns import parse_prefix
from rpvalidator.routes.files import READ_ERRORS

_HEADER = struct.Struct("!4xHHI")
_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET = _TYPES = 12, 13, 16, 17
_PEER_INDEX_TABLE = 1
_UNICAST_RIBS = (2, 4, 8, 10)  # the last two have ADD-PATH (RFC 8050)
_MESSAGES = (1, 4, 6, 7, 8, 9, 10, 11)
_STATE_CHANGES = (0, 5)
_LONGEST_RECORD = 1 << 24
_BATCH = 1 << 20


class DumpedRoute(NamedTuple):
    prefix: Prefix
    origin: int | None  # None if the path ends in an AS_SET, or the route is local
    local: bool  # its origin is the dumping speaker's own AS (RFC 6811 2)
    as_path: str
    peer_asn: int
    peer_ip: str


def is_dump(start: bytes) -> bool:
    """Text in UTF-16 or UTF-32 is ruled out, since its carriage return looks like MRT type 13."""
    if len(start) < 6 or start.startswith((b"\xfe\xff", b"\xff\xfe")):
        return False
    return int.from_bytes(start[4:6]) in _TYPES and not (start[1] and not start[0] + start[2])


class Dump:
    """Iterate once. After that, `warnings` says what could not be read."""

    def __init__(self, stream: IO[bytes]) -> None:
        try:
            from pybgpkit_parser import Parser
        except ImportError:
            raise Error(
                "MRT dumps need an optional library; run `pip install 'rpvalidator[mrt]'`"
            ) from None
        self._parser = Parser
        self._stream = stream
        self._damage: str | None = None
        self._other_records = 0
        self._undecoded = 0

    @property
    def warnings(self) -> list[str]:
        warnings = [self._damage] if self._damage else []
        if self._undecoded:
            warnings.append(f"{counted(self._undecoded, 'route')} could not be decoded")
        if self._other_records:
            what = counted(self._other_records, "record")
            warnings.append(f"skipped {what} of types other than IPv4 and IPv6 unicast")
        return warnings

    def __iter__(self) -> Iterator[DumpedRoute]:
        with TemporaryDirectory(prefix="rpvalidator-") as directory:
            scratch = Path(directory).absolute() / "records"
            for batch, declared in self._batches():
                scratch.write_bytes(batch)
                text, prefix, decoded = None, Prefix(0, 0, 0), 0
                for element in self._elements(scratch):
                    if element.elem_type == "A":
                        decoded += 1
                        if text != (text := element.prefix):
                            prefix = _without_trailing_bits(text)
                        yield _route(prefix, element)
                self._undecoded += max(0, declared - decoded)

    def _elements(self, scratch: Path) -> Iterator[Any]:
        try:
            yield from self._parser(str(scratch))
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
                raise
            self._damage = "the dump is damaged, and some of its records were lost"

    def _batches(self) -> Iterator[tuple[bytearray, int]]:
        """Batches of records that can be decoded alone, each with the routes that it declares."""
        peers, batch, declared = b"", bytearray(), 0
        for kind, subtype, record in self._records():
            if kind == _TABLE_DUMP:
                declared += 1
            elif kind == _TABLE_DUMP_V2 and subtype == _PEER_INDEX_TABLE:
                peers = record
            elif kind == _TABLE_DUMP_V2 and subtype in _UNICAST_RIBS:
                declared += _entry_count(record)
            elif kind not in (_BGP4MP, _BGP4MP_ET) or subtype not in _MESSAGES + _STATE_CHANGES:
                self._other_records += 1
                continue
            batch += record
            if len(batch) > _BATCH + len(peers):
                yield batch, declared
                batch, declared = bytearray(peers), 0
        if batch:
            yield batch, declared

    def _records(self) -> Iterator[tuple[int, int, bytes]]:
        whole, damage = 0, "cut off"
        try:
            while header := self._stream.read(_HEADER.size):
                kind, subtype, length = _HEADER.unpack(header)
                if length > _LONGEST_RECORD:
                    damage = "damaged"
                    break
                body = self._stream.read(length)
                if len(body) < length:
                    break
                whole += 1
                yield kind, subtype, header + body
            else:
                return
        except (EOFError, struct.error):
            pass
        except READ_ERRORS:
            damage = "damaged"
        self._damage = (
            f"the dump is {damage} after {counted(whole, 'record')}; only those were read"
        )


def _entry_count(record: bytes) -> int:
    """RFC 6396 4.3.2. A record that is too short to have a count is counted as one route."""
    with suppress(IndexError, struct.error):
        prefix_at = _HEADER.size + 4
        count_at = prefix_at + 1 + (record[prefix_at] + 7) // 8
        return int(struct.unpack_from("!H", record, count_at)[0])
    return 1


def _without_trailing_bits(text: str) -> Prefix:
    """The bits after the prefix length are irrelevant (RFC 6396 4.3.2)."""
    address, _, length = text.partition("/")
    return parse_prefix(f"{address}/{128 if ':' in address else 32}").shortened(int(length))


def _route(prefix: Prefix, element: Any) -> DumpedRoute:
    path, origins = element.as_path or "", element.origin_asns
    # The library gives an AS_SET's members as origins, and none for a confederation's segment.
    origin = origins[0] if origins and not path.endswith("}") else None
    local = not origins and not path.endswith("{}")
    return DumpedRoute(prefix, origin, local, path, element.peer_asn, element.peer_ip)
