"""The routes in an MRT dump (RFC 6396), decoded by pybgpkit-parser.

That library downloads a name that looks like a URL, and passes over damage in silence. So the
records are framed and counted here, and it only ever sees a scratch file of whole records.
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
from rpvalidator.routes.files import READ_ERRORS
from rpvalidator.routes.parsing import parse_prefix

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
    """Text in UTF-16 or UTF-32 has zeros too, and its carriage return is 13."""
    if len(start) < 6 or start.startswith((b"\xfe\xff", b"\xff\xfe")):
        return False
    return int.from_bytes(start[4:6]) in _TYPES and not (start[1] and not start[0] + start[2])


class Dump:
    """Iterate once. After that, `losses` says what could not be read."""

    def __init__(self, stream: IO[bytes]) -> None:
        try:
            from pybgpkit_parser import Parser
        except ImportError:
            raise Error(
                "MRT dumps need an optional library; run `pip install 'rpvalidator[mrt]'`"
            ) from None
        self._parser = Parser
        self._stream = stream
        self._ending: str | None = None
        self._other_records = 0
        self._undecoded = 0

    @property
    def losses(self) -> list[str]:
        losses = [self._ending] if self._ending else []
        if self._undecoded:
            losses.append(f"{counted(self._undecoded, 'route')} could not be decoded")
        if self._other_records:
            what = counted(self._other_records, "record")
            losses.append(f"passed over {what} of other types than IPv4 and IPv6 unicast")
        return losses

    def __iter__(self) -> Iterator[DumpedRoute]:
        with TemporaryDirectory(prefix="rpvalidator-") as directory:
            scratch = Path(directory).absolute() / "records"
            for batch, promised in self._batches():
                scratch.write_bytes(batch)
                text, prefix, given = None, Prefix(0, 0, 0), 0
                for element in self._elements(scratch):
                    if element.elem_type == "A":
                        given += 1
                        if text != (text := element.prefix):
                            prefix = _without_trailing_bits(text)
                        yield _route(prefix, element)
                self._undecoded += max(0, promised - given)

    def _elements(self, scratch: Path) -> Iterator[Any]:
        try:
            yield from self._parser(str(scratch))
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
                raise
            self._ending = "the dump is damaged, and some of its records were lost"

    def _batches(self) -> Iterator[tuple[bytearray, int]]:
        """Runs of records that can be decoded alone, and how many table entries each declares."""
        peers, batch, promised = b"", bytearray(), 0
        for kind, subtype, record in self._records():
            if kind == _TABLE_DUMP:
                promised += 1
            elif kind == _TABLE_DUMP_V2 and subtype == _PEER_INDEX_TABLE:
                peers = record
            elif kind == _TABLE_DUMP_V2 and subtype in _UNICAST_RIBS:
                promised += _entry_count(record)
            elif kind not in (_BGP4MP, _BGP4MP_ET) or subtype not in _MESSAGES + _STATE_CHANGES:
                self._other_records += 1
                continue
            batch += record
            if len(batch) > _BATCH + len(peers):
                yield batch, promised
                batch, promised = bytearray(peers), 0
        if batch:
            yield batch, promised

    def _records(self) -> Iterator[tuple[int, int, bytes]]:
        whole, fault = 0, "cut off"
        try:
            while header := self._stream.read(_HEADER.size):
                kind, subtype, length = _HEADER.unpack(header)
                if length > _LONGEST_RECORD:
                    fault = "damaged"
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
            fault = "damaged"
        self._ending = f"the dump is {fault} after {counted(whole, 'record')}; only those were read"


def _entry_count(record: bytes) -> int:
    """RFC 6396 4.3.2. A record too short to say has lost at least one."""
    with suppress(IndexError, struct.error):
        prefix_at = _HEADER.size + 4
        return int(
            struct.unpack_from("!H", record, prefix_at + 1 + (record[prefix_at] + 7) // 8)[0]
        )
    return 1


def _without_trailing_bits(text: str) -> Prefix:
    """RFC 6396 4.3.2: their value is irrelevant."""
    address, _, length = text.partition("/")
    return parse_prefix(f"{address}/{128 if ':' in address else 32}").shortened(int(length))


def _route(prefix: Prefix, element: Any) -> DumpedRoute:
    path, origins = element.as_path or "", element.origin_asns
    # The library gives an AS_SET's members as origins, and none for a confederation's segment.
    origin = origins[0] if origins and not path.endswith("}") else None
    local = not origins and not path.endswith("{}")
    return DumpedRoute(prefix, origin, local, path, element.peer_asn, element.peer_ip)
