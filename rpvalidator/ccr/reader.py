"""Reading a Canonical Cache Representation (draft-ietf-sidrops-rpki-ccr-11).

Elements are read and checked one at a time. `objects/der.py` builds a whole list before any of it
can be checked, so a small gzip file of repeated elements would take gigabytes there.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from hashlib import sha256
from typing import Any, NamedTuple, TypeVar

from rpvalidator.ccr import writer
from rpvalidator.ccr.writer import Aspect, ManifestInstance, RoaAddress
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import MAX_ASN
from rpvalidator.model.times import format_time
from rpvalidator.objects.der import LARGEST_NUMBER
from rpvalidator.objects.der_writer import (
    BIT_STRING,
    EXPLICIT,
    GENERALIZED_TIME,
    INTEGER,
    OCTET_STRING,
    OID,
    SEQUENCE,
)

T = TypeVar("T")
_Reader = Callable[["_Elements"], T]

MOST_BYTES = 100_000_000  # once unpacked; a million VRPs with their manifests take about 25 MB

_SMALLEST_MANIFEST = 1000
_KEY_ID_SIZE, _HASH_SIZE = 20, 32
_WIDTH_OF_FAMILY = {encoded: width for width, encoded in writer.ADDRESS_FAMILIES.items()}
_START = re.compile(rb"\x30.{1,5}" + re.escape(writer.CONTENT_TYPE), re.DOTALL)


class Ccr(NamedTuple):
    """A state that the file lacks is empty here, and has no hash."""

    produced_at: int
    hashes: dict[Aspect, bytes]
    manifests: list[ManifestInstance]
    vrps: dict[int, list[RoaAddress]]  # by AS
    aspas: dict[int, list[int]]  # the providers of each customer
    trust_anchors: list[bytes]
    router_keys: dict[int, list[tuple[bytes, bytes]]]  # by AS, each SKI and SubjectPublicKeyInfo


def is_ccr(start: bytes) -> bool:
    """By its content type, which lies within the first 19 bytes."""
    return bool(_START.match(start))


def decode_ccr(data: bytes) -> Ccr:
    """Raises `InputError` for a wrong hash (5.1), a wrong order, or a value out of bounds (6)."""
    try:
        return _read_ccr(_Elements(data, 0, len(data)))
    except InputError as error:
        raise InputError(f"this CCR cannot be used: {error}") from None


class _Elements:
    """The DER elements in a part of the file. It is true while any is left."""

    __slots__ = ("_at", "_data", "_end")

    def __init__(self, data: bytes, start: int, end: int) -> None:
        self._data, self._at, self._end = data, start, end

    def __bool__(self) -> bool:
        return self._at < self._end

    @property
    def next_tag(self) -> int:
        return self._data[self._at] if self else 0

    def _skip(self, tag: int, what: str) -> int:
        """Move past one element, and return where its contents start."""
        data, start = self._data, self._at + 2
        if start > self._end or data[self._at] != tag:
            raise InputError(f"expected {what} at byte {self._at:,}")
        length = data[start - 1]
        if length & 0x80:
            octets = data[start : start + (length & 0x7F)]
            start, length = start + len(octets), int.from_bytes(octets)
            if length < 0x80 or not octets[0]:
                raise InputError(f"the length of {what} at byte {self._at:,} is not DER")
        if start + length > self._end:
            raise InputError(f"{what} at byte {self._at:,} is cut off")
        self._at = start + length
        return start

    def inside(self, what: str, tag: int = SEQUENCE) -> "_Elements":
        return _Elements(self._data, self._skip(tag, what), self._at)

    def only(self, what: str, tag: int = SEQUENCE) -> "_Elements":
        """The inside of the one element that is left."""
        inner = self.inside(what, tag)
        self.finish(what)
        return inner

    def contents(self, what: str, tag: int) -> bytes:
        return self._data[self._skip(tag, what) : self._at]

    def whole(self, what: str, tag: int) -> bytes:
        start = self._at
        self._skip(tag, what)
        return self._data[start : self._at]

    def octets(self, what: str, size: int) -> bytes:
        value = self.contents(what, OCTET_STRING)
        if len(value) != size:
            raise InputError(f"{what} has {len(value)} octets, not {size}")
        return value

    def integer(self, what: str, least: int, most: int) -> int:
        octets = self.contents(what, INTEGER)
        value = int.from_bytes(octets, signed=True)
        if not least <= value <= most:
            raise InputError(f"{what} before byte {self._at:,} is not from {least} to {most}")
        if len(octets) != value.bit_length() // 8 + 1:
            raise InputError(f"{what} before byte {self._at:,} is not DER")
        return value

    def time(self, what: str) -> int:
        text = self.contents(what, GENERALIZED_TIME)
        if re.fullmatch(rb"[0-9]{14}Z", text):
            with suppress(ValueError):
                moment = datetime.fromisoformat(f"{text[:8].decode()}T{text[8:].decode()}")
                return int(moment.timestamp())
        raise InputError(f"{what} before byte {self._at:,} is not a time")

    def finish(self, what: str) -> None:
        if self:
            raise InputError(f"more follows {what}, at byte {self._at:,}")

    def ascending(self, what: str, read: _Reader[T], *, may_repeat: bool = False) -> list[T]:
        """An item with several fields is ordered by the first."""
        items: list[T] = []
        previous: Any = None
        while self:
            start, item = self._at, read(self)
            rank = item[0] if isinstance(item, tuple) else item
            if previous is None or rank > previous:
                items.append(item)
            elif rank < previous or not may_repeat:
                fault = "has a repeat" if rank == previous else "is not in ascending order"
                raise InputError(f"the list of {what} {fault}, at byte {start:,}")
            previous = rank
        return items

    def some(self, what: str, read: _Reader[T], *, may_repeat: bool = False) -> list[T]:
        """The last field, which is an ascending SEQUENCE (SIZE(1..MAX))."""
        items = self.only(f"the list of {what}").ascending(what, read, may_repeat=may_repeat)
        if not items:
            raise InputError(f"the list of {what} before byte {self._at:,} is empty")
        return items

    def hashed_list(self, title: str) -> tuple["_Elements", bytes]:
        start, items = self._at, self.inside(f"the list of {title}")
        return items, sha256(memoryview(self._data)[start : self._at]).digest()


def _read_ccr(file: _Elements) -> Ccr:
    content_info = file.only("the ContentInfo")
    if content_info.whole("the content type", OID) != writer.CONTENT_TYPE:
        raise InputError("it has another content type")
    fields = content_info.only("the content", EXPLICIT).only("the content")
    if fields.next_tag == EXPLICIT:
        raise InputError("it states a version; only version 0 is known, which DER leaves out")
    if fields.whole("hashAlg", SEQUENCE) != writer.SHA256_ALGORITHM:
        raise InputError("its hashAlg is not SHA-256 without parameters")
    hashes: dict[Aspect, bytes] = {}
    state = partial(_read_state, fields, hashes)
    found = Ccr(
        fields.time("producedAt"),
        hashes,
        state(writer.MANIFESTS, "manifests", _manifest_instance),
        dict(state(writer.VRPS, "origin ASes", _roa_payload_set)),
        dict(state(writer.ASPAS, "customers", _aspa_payload_set)),
        state(writer.TRUST_ANCHORS, "trust anchors", _key_id),
        dict(state(writer.ROUTER_KEYS, "routers' ASes", _router_key_set)),
    )
    # 3.4: later versions may add states.
    for tag in range(EXPLICIT | len(writer.ASPECTS) + 1, EXPLICIT | 0x1F):
        if fields.next_tag == tag:
            fields.inside("a later state", tag)
    fields.finish("the states")
    if not found.hashes:
        raise InputError("it has no state that is known")
    return found


def _read_state(
    fields: _Elements, hashes: dict[Aspect, bytes], aspect: Aspect, what: str, read: _Reader[Any]
) -> list[Any]:
    """Its items, or none if the file lacks this state. Its hash is added to `hashes`."""
    title, tag = aspect.title, EXPLICIT | aspect.tag
    if fields.next_tag != tag:
        return []
    state = fields.inside(f"the state of {title}", tag).only(f"the state of {title}")
    items, hashes[aspect] = state.hashed_list(title)
    stated_update = state.time("mostRecentUpdate") if aspect is writer.MANIFESTS else None
    if state.octets(f"the hash of the {title}", _HASH_SIZE) != hashes[aspect]:
        raise InputError(f"the {title} do not match their hash, so the file is damaged")
    state.finish(f"the hash of the {title}")
    found = items.ascending(what, read)
    if stated_update is not None and stated_update != (newest := writer.most_recent_update(found)):
        raise InputError(f"mostRecentUpdate is not {format_time(newest)}")
    return found


def _key_id(elements: _Elements) -> bytes:
    return elements.octets("a key identifier", _KEY_ID_SIZE)


def _asn(elements: _Elements) -> int:
    return elements.integer("an AS number", 0, MAX_ASN)


def _manifest_instance(elements: _Elements) -> ManifestInstance:
    """3.4.1.1 forbids a repeated subordinate, but rpki-client 9.8 lists one per certificate."""
    fields = elements.inside("a ManifestInstance")
    return ManifestInstance(
        fields.octets("a manifest's hash", _HASH_SIZE),
        fields.integer("a manifest's size", _SMALLEST_MANIFEST, 2**63),
        _key_id(fields),
        fields.integer("a manifestNumber", 0, LARGEST_NUMBER),
        fields.time("a thisUpdate"),
        _locations(fields.inside("a manifest's locations")),
        tuple(fields.some("subordinates", _key_id, may_repeat=True)) if fields else (),
    )


def _locations(descriptions: _Elements) -> tuple[str, ...]:
    """The signedObject URIs. An SIA may also have others, such as rpkiNotify."""
    found: dict[str, None] = {}
    while descriptions:
        fields = descriptions.inside("an AccessDescription")
        method, tag = fields.whole("an accessMethod", OID), fields.next_tag
        location = fields.contents("an accessLocation", tag)
        fields.finish("an accessLocation")
        if (method, tag) == (writer.SIGNED_OBJECT, writer.URI):
            found[location.decode("latin-1")] = None
    if not found:
        raise InputError("a manifest has no signedObject URI")
    return tuple(found)


def _roa_payload_set(elements: _Elements) -> tuple[int, list[RoaAddress]]:
    fields = elements.inside("a ROAPayloadSet")
    asn = _asn(fields)
    try:
        families = fields.some("address families", _address_family)
    except InputError as error:
        raise InputError(f"in the VRPs of AS{asn}, {error}") from None
    return asn, [address for _, addresses in families for address in addresses]


def _address_family(elements: _Elements) -> tuple[int, list[RoaAddress]]:
    fields = elements.inside("a ROAIPAddressFamily")
    width = _WIDTH_OF_FAMILY.get(fields.whole("an addressFamily", OCTET_STRING))
    if width is None:
        raise InputError("an address family is neither IPv4 nor IPv6")
    return width, fields.some("prefixes", lambda addresses: _roa_address(addresses, width))


def _roa_address(elements: _Elements, width: int) -> RoaAddress:
    fields = elements.inside("a ROAIPAddress")
    bits = fields.contents("an address", BIT_STRING)
    if not bits or bits[0] > 7 or bits[-1] & (1 << bits[0]) - 1:
        raise InputError("the unused bits of an address are not DER")
    length = max_length = 8 * (len(bits) - 1) - bits[0]
    if not 0 <= length <= width:
        raise InputError(f"an address has {length} bits, not 0 to {width}")
    if fields:
        max_length = fields.integer("a maxLength", length, width)
        fields.finish("a maxLength")
    return b"%c%b%c%c" % (width, bits[1:].ljust(width // 8, b"\0"), length, max_length)


def _aspa_payload_set(elements: _Elements) -> tuple[int, list[int]]:
    """3.4.3 forbids AS0 beside other providers, but rpki-client 9.8 merges two ASPAs that way."""
    fields = elements.inside("an ASPAPayloadSet")
    return _asn(fields), fields.some("providers", _asn)


def _router_key_set(elements: _Elements) -> tuple[int, list[tuple[bytes, bytes]]]:
    fields = elements.inside("a RouterKeySet")
    asn, keys = _asn(fields), fields.some("router keys", _router_key)
    return asn, [(each[:_KEY_ID_SIZE], each[_KEY_ID_SIZE:]) for each in keys]


def _router_key(elements: _Elements) -> bytes:
    """The SKI and the key as one value, since 3.4.5 does not forbid two keys with one SKI."""
    fields = elements.inside("a RouterKey")
    key = _key_id(fields) + fields.whole("a SubjectPublicKeyInfo", SEQUENCE)
    fields.finish("a SubjectPublicKeyInfo")
    return key
