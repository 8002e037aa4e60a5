"""The announced unicast routes in an MRT dump (RFC 6396, and RFC 8050 for ADD-PATH).

Only the prefix, the neighbour and the AS path are decoded. What cannot be read is counted.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from socket import AF_INET, AF_INET6, inet_ntop
from typing import IO

from rpvalidator.model.resources import AS_TRANS, IPV4_WIDTH, IPV6_WIDTH, Prefix
from rpvalidator.model.text import counted
from rpvalidator.routes.path_segments import AsPathSegment, SegmentType, decode_segments
from rpvalidator.routes.readers.columns import READ_ERRORS, Announcement, Peer, origin_of

_HEADER = struct.Struct("!4xHHI")
_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET = 12, 13, 16, 17
_ADDRESS_SIZE_OF_OLD_TYPE = {5: 4, 9: 16, 10: 16}  # BGP and BGP4PLUS (RFC 6396 B.2.1 and B.2.5)
_OLD_UPDATE = 1
_TYPES = (_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET, *_ADDRESS_SIZE_OF_OLD_TYPE)
_PEER_INDEX_TABLE = 1
_STATE_CHANGES = (0, 5)
_FIRST_WITH_ADD_PATH = 8  # of the subtypes, in both of these tables
_WIDTH_OF_RIB = {2: IPV4_WIDTH, 4: IPV6_WIDTH, 8: IPV4_WIDTH, 10: IPV6_WIDTH}
_ASN_SIZE_OF_MESSAGE = {1: 2, 4: 4, 6: 2, 7: 4, 8: 2, 9: 4, 10: 2, 11: 4}
_SENT_MESSAGES = frozenset((6, 7, 10, 11))  # the LOCAL subtypes (RFC 6396 4.4.5)
_WIDTH_OF_AFI = {1: IPV4_WIDTH, 2: IPV6_WIDTH}
_RIB_ENTRY, _RIB_ENTRY_WITH_PATH_ID = struct.Struct("!H4xH"), struct.Struct("!H8xH")
_UPDATE, _UNICAST = 2, 1
_LONGEST_RECORD = 1 << 24
# The header of a BGP message that is no UPDATE, wherever damage to its record has left it.
_OTHER_MESSAGE = re.compile(rb"(?s).{0,48}?\xff{16}[^\xff].[\x01\x03-\x05]")
_MALFORMED = (ValueError, LookupError, struct.error)
_AS_PATH, _AGGREGATOR, _MP_REACH_NLRI, _AS4_PATH, _AS4_AGGREGATOR = 2, 7, 14, 17, 18
_EXTENDED_LENGTH = 0x10

_Found = tuple[Prefix, str, Peer]


def _attributes(data: bytes) -> dict[int, bytes]:
    """Of a repeated attribute, the first counts (RFC 7606 3)."""
    values: dict[int, bytes] = {}
    end, size = 0, len(data)
    while end < size:
        code = data[end + 1]
        if data[end] & _EXTENDED_LENGTH:
            start, length = end + 4, data[end + 2] << 8 | data[end + 3]
        else:
            start, length = end + 3, data[end + 2]
        end = start + length
        if code not in values:
            values[code] = data[start:end]
    if end > size:
        raise ValueError("an attribute is cut off")
    return values


def _path_of(attributes: dict[int, bytes], asn_size: int) -> str:
    """Between speakers of four-octet AS numbers, AS4_PATH is discarded (RFC 6793 4.1)."""
    as4_path = attributes.get(_AS4_PATH, b"") if asn_size == 2 else b""
    if as4_path and len(attributes.get(_AS4_AGGREGATOR, b"")) == 8:
        aggregator = attributes.get(_AGGREGATOR, b"")
        if len(aggregator) == 6 and int.from_bytes(aggregator[:2]) != AS_TRANS:
            as4_path = b""  # an old speaker has aggregated, so it is out of date (4.2.3)
    return _decoded(attributes.get(_AS_PATH, b""), asn_size, as4_path)


@lru_cache(maxsize=1 << 14)
def _decoded(as_path: bytes, asn_size: int, as4_path: bytes) -> str:
    segments = list(decode_segments(as_path, asn_size))
    if as4_path:
        with suppress(ValueError):  # a malformed one is discarded (6)
            segments = _merged(segments, list(decode_segments(as4_path, 4)))
    return " ".join(map(str, segments))


def _merged(as_path: list[AsPathSegment], as4_path: list[AsPathSegment]) -> list[AsPathSegment]:
    """RFC 6793 4.2.3: AS4_PATH replaces as many AS numbers at the end of AS_PATH as it has."""
    as4_path = [segment for segment in as4_path if not segment.within_confederation]
    wanted = sum(map(_length, as_path)) - sum(map(_length, as4_path))
    if wanted < 0:
        return as_path
    leading = []
    for segment in as_path:
        if _length(segment) > wanted:
            leading += [segment._replace(asns=segment.asns[:wanted])] if wanted else []
            break
        leading.append(segment)
        wanted -= _length(segment)
    return leading + as4_path


def _length(segment: AsPathSegment) -> int:
    """As route selection counts it (RFC 4271 9.1.2.2, RFC 5065 5.3)."""
    kind, asns = segment
    return len(asns) if kind is SegmentType.AS_SEQUENCE else int(kind is SegmentType.AS_SET)


def is_dump(start: bytes) -> bool:
    """Text in UTF-16 or UTF-32 is ruled out, since its carriage return looks like MRT type 13."""
    if len(start) < 6 or start.startswith((b"\xfe\xff", b"\xff\xfe")):
        return False
    return int.from_bytes(start[4:6]) in _TYPES and not (start[1] and not start[0] + start[2])


class Dump:
    """Iterate once. After that, the attributes say what could not be read."""

    def __init__(self, stream: IO[bytes], local_as: int | None = None) -> None:
        self._stream, self._local_as = stream, local_as
        self._peers: list[Peer] = []
        self.other_records = 0  # these hold no unicast route
        self.undecoded = 0  # routes
        self.damage: str | None = None  # why the dump could not be read to its end

    def __iter__(self) -> Iterator[Announcement]:
        for number, (prefix, path, peer) in enumerate(self._routes(), 1):
            yield Announcement(number, prefix, origin_of(path, self._local_as), path, peer)

    def _peer(self, asn: int, packed: bytes, *, is_recipient: bool = False) -> Peer:
        """A speaker's own routes have peer AS0."""
        address = inet_ntop(AF_INET if len(packed) == 4 else AF_INET6, packed)
        return Peer(asn, address, not is_recipient and asn not in (0, self._local_as))

    def _routes(self) -> Iterator[_Found]:
        for kind, subtype, body in self._records():
            is_bgp4mp = kind in (_BGP4MP, _BGP4MP_ET)
            try:
                if kind == _TABLE_DUMP_V2 and subtype in _WIDTH_OF_RIB:
                    yield from self._rib_entries(subtype, body)
                elif kind == _TABLE_DUMP_V2 and subtype == _PEER_INDEX_TABLE:
                    self._peers = []  # if this table is malformed, the last one must not stand in
                    self._peers = [self._peer(*each) for each in _peer_index(body)]
                elif kind == _TABLE_DUMP and subtype in _WIDTH_OF_AFI:
                    yield self._table_entry(_WIDTH_OF_AFI[subtype], body)
                elif is_bgp4mp and subtype in _ASN_SIZE_OF_MESSAGE:
                    microseconds = 4 if kind == _BGP4MP_ET else 0
                    yield from self._announcements(subtype, body[microseconds:])
                elif kind in _ADDRESS_SIZE_OF_OLD_TYPE:
                    if subtype == _OLD_UPDATE:
                        size = _ADDRESS_SIZE_OF_OLD_TYPE[kind]
                        peer = self._peer(int.from_bytes(body[:2]), body[2 : 2 + size])
                        yield from self._of_update(body[2 * (2 + size) :], peer, 2, add_path=False)
                elif not (is_bgp4mp and subtype in _STATE_CHANGES):
                    self.other_records += 1
            except _MALFORMED:
                self.undecoded += not (is_bgp4mp and _OTHER_MESSAGE.match(body))

    def _table_entry(self, width: int, body: bytes) -> _Found:
        """RFC 6396 4.2."""
        layout = f"!4x{width // 8}sB5x{width // 8}sH"
        address, length, peer_address, peer_asn = struct.unpack_from(layout, body)
        prefix, _ = _prefix_at(bytes([length]) + address, 0, width)
        attributes, _ = _field_at(body, struct.calcsize(layout))
        return prefix, _path_of(_attributes(attributes), 2), self._peer(peer_asn, peer_address)

    def _rib_entries(self, subtype: int, body: bytes) -> Iterator[_Found]:
        """RFC 6396 4.3.2 and 4.3.4."""
        prefix, end = _prefix_at(body, 4, _WIDTH_OF_RIB[subtype])
        (count,), end = struct.unpack_from("!H", body, end), end + 2
        entry = _RIB_ENTRY_WITH_PATH_ID if subtype >= _FIRST_WITH_ADD_PATH else _RIB_ENTRY
        for done in range(count):
            start = end + entry.size
            peer, length = entry.unpack_from(body, end) if start <= len(body) else (0, 0)
            end = start + length
            if end > len(body):
                self.undecoded += count - done
                return
            try:
                yield prefix, _path_of(_attributes(body[start:end]), 4), self._peers[peer]
            except _MALFORMED:
                self.undecoded += 1

    def _announcements(self, subtype: int, body: bytes) -> Iterator[_Found]:
        """RFC 6396 4.4.2 and 4.4.3, around a message of RFC 4271 4.3."""
        asn_size = _ASN_SIZE_OF_MESSAGE[subtype]
        start = 2 * asn_size + 4
        size = _WIDTH_OF_AFI[int.from_bytes(body[start - 2 : start])] // 8
        asn, address = int.from_bytes(body[:asn_size]), body[start : start + size]
        peer = self._peer(asn, address, is_recipient=subtype in _SENT_MESSAGES)
        message = body[start + 2 * size :]
        length, kind = struct.unpack_from("!16xHB", message)
        if length != len(message):
            raise ValueError("the message does not fill its record")
        if kind == _UPDATE:
            add_path = subtype >= _FIRST_WITH_ADD_PATH
            yield from self._of_update(message[19:], peer, asn_size, add_path=add_path)

    def _of_update(
        self, message: bytes, peer: Peer, asn_size: int, *, add_path: bool
    ) -> Iterator[_Found]:
        """`message` is an UPDATE without its header."""
        _withdrawn, end = _field_at(message, 0)
        packed, end = _field_at(message, end)
        attributes = _attributes(packed)
        prefixes = _nlri(message[end:], IPV4_WIDTH, add_path=add_path)
        if reach := attributes.get(_MP_REACH_NLRI):  # RFC 4760 3
            afi, safi, next_hop_size = struct.unpack_from("!HBB", reach)
            if afi in _WIDTH_OF_AFI and safi == _UNICAST:
                prefixes += _nlri(reach[5 + next_hop_size :], _WIDTH_OF_AFI[afi], add_path=add_path)
            else:
                self.other_records += 1
        if _AS_PATH not in attributes:  # which is not the same as an empty one
            self.undecoded += len(prefixes)
            return
        path = _path_of(attributes, asn_size)
        for prefix in prefixes:
            yield prefix, path, peer

    def _records(self) -> Iterator[tuple[int, int, bytes]]:
        whole = 0
        try:
            while header := self._stream.read(_HEADER.size):
                kind, subtype, length = _HEADER.unpack(header)
                if length > _LONGEST_RECORD:
                    raise ValueError("a record is too long")
                if len(body := self._stream.read(length)) < length:
                    raise EOFError
                whole += 1
                yield kind, subtype, body
        except (ValueError, struct.error, *READ_ERRORS) as error:
            damage = "cut off" if isinstance(error, EOFError | struct.error) else "damaged"
            self.damage = f"the dump is {damage} after {counted(whole, 'record')}"


def _peer_index(body: bytes) -> Iterator[tuple[int, bytes]]:
    """RFC 6396 4.3.1."""
    _view_name, end = _field_at(body, 4)
    (count,), end = struct.unpack_from("!H", body, end), end + 2
    for _ in range(count):
        layout = f"!5x{16 if body[end] & 1 else 4}s{'I' if body[end] & 2 else 'H'}"
        address, asn = struct.unpack_from(layout, body, end)
        end += struct.calcsize(layout)
        yield asn, address


def _nlri(data: bytes, width: int, *, add_path: bool) -> list[Prefix]:
    """Speakers older than RFC 8050 dump path identifiers under the ordinary subtypes. Read as
    prefixes, their leading zeros give the default route several times, or a malformed field."""
    if not add_path and data.startswith(b"\0"):
        with suppress(*_MALFORMED):
            prefixes = list(_prefixes(data, width, 0))
            if prefixes.count(prefixes[0]) == 1:
                return prefixes
        add_path = True
    return list(_prefixes(data, width, 4 if add_path else 0))


def _prefixes(data: bytes, width: int, path_id_size: int) -> Iterator[Prefix]:
    end = 0
    while end < len(data):
        prefix, end = _prefix_at(data, end + path_id_size, width)
        yield prefix


def _prefix_at(data: bytes, start: int, width: int) -> tuple[Prefix, int]:
    """A prefix and where it ends. The bits after its length are irrelevant (RFC 6396 4.3.2)."""
    length = data[start]
    end = start + 1 + (length + 7) // 8
    if length > width or end > len(data):
        raise ValueError("a prefix is too long")
    bits = int.from_bytes(data[start + 1 : end]) >> -length % 8
    return Prefix(width, bits << width - length, length), end


def _field_at(data: bytes, start: int) -> tuple[bytes, int]:
    """A field that begins with its length in two octets, and where it ends."""
    end = start + 2 + int.from_bytes(data[start : start + 2])
    if end > len(data):
        raise ValueError("a field is cut off")
    return data[start + 2 : end], end
