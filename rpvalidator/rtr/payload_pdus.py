"""Payloads as records: byte strings that sort in the order of section 11.2.

A record is its PDU type followed by the fields that the order compares. So one sort gives the
order on the wire, and one set difference gives a delta, whatever the kind of payload.

    prefix      type, address, max length, prefix length, AS
    router key  type, SKI, length of the key, key, AS
    ASPA        type, customer, providers
"""

from collections.abc import Iterable, Iterator
from struct import pack

from rpvalidator.model.payloads import Aspa, RouterKeyRow
from rpvalidator.rtr.pdu import Type, encode, is_defined

ADDRESS_SIZES = {Type.IPV4_PREFIX: 4, Type.IPV6_PREFIX: 16}

MOST_PROVIDERS = 10_000
"""A PDU could hold 16,380. But OpenBGPD ignores a longer ASPA than this, and when that ASPA is
withdrawn, it ends the session and empties its tables."""

WITHDRAW, ANNOUNCE = 0, 1

Delta = dict[bytes, int]
"""The flag of each record that changed."""


def prefix_fields_size(kind: Type) -> int:
    """Of a record without its type."""
    return ADDRESS_SIZES[kind] + 2 + 4


def other_records(keys: Iterable[RouterKeyRow], aspas: Iterable[Aspa]) -> Iterator[bytes]:
    """An ASPA that is too long is left out, since a partial ASPA would reject good routes."""
    for key in keys:
        head = pack("!B20sH", Type.ROUTER_KEY, key.ski, len(key.public_key))
        yield head + key.public_key + key.asn.to_bytes(4)
    for aspa in aspas:
        if len(aspa.providers) <= MOST_PROVIDERS:
            yield pack(f"!BI{len(aspa.providers)}I", Type.ASPA, aspa.customer, *aspa.providers)


def key_fields(record: bytes) -> tuple[bytes, bytes, bytes]:
    """A router key's SKI, AS and public key."""
    return record[1:21], record[-4:], record[23:-4]


def announced_and_withdrawn(delta: Delta) -> tuple[list[bytes], list[bytes]]:
    """Each ascends. An announced ASPA replaces the customer's, so none is withdrawn as well. A
    withdrawn ASPA has no providers (5.12)."""

    def without_providers(record: bytes) -> bytes:
        return record[:5] if record[0] == Type.ASPA else record

    announced = [record for record, flag in delta.items() if flag == ANNOUNCE]
    withdrawn = set(map(without_providers, delta)) - set(map(without_providers, announced))
    return sorted(announced), sorted(withdrawn)


def encode_prefixes(version: int, kind: Type, flag: int, ascending: bytes) -> bytes:
    """PDUs for records laid end to end without their type.

    Announcements descend, and withdrawals ascend (11.2.1). The PDUs are filled a column at a time,
    which takes a few dozen copies however many there are.
    """
    size, address_size = prefix_fields_size(kind), ADDRESS_SIZES[kind]
    blank = encode(version, kind, 0, bytes([flag]) + bytes(3 + address_size + 4))
    pdus = bytearray(blank) * (len(ascending) // size)
    address, asn = range(12, 12 + address_size), range(len(blank) - 4, len(blank))
    for column, place in enumerate((*address, 10, 9, *asn)):
        values = ascending[column::size]
        pdus[place :: len(blank)] = values[::-1] if flag == ANNOUNCE else values
    return bytes(pdus)


def encode_changes(version: int, delta: Delta) -> Iterator[bytes]:
    """The parts of each type, with announcements first. What the version lacks is left out."""
    announced, withdrawn = announced_and_withdrawn(delta)
    for kind in (*ADDRESS_SIZES, Type.ROUTER_KEY, Type.ASPA):
        for flag, records in ((ANNOUNCE, announced), (WITHDRAW, withdrawn)):
            chosen = (record for record in records if record[0] == kind)
            if kind in ADDRESS_SIZES:
                yield encode_prefixes(version, kind, flag, b"".join(each[1:] for each in chosen))
            elif is_defined(kind, version):
                yield b"".join(encode(version, kind, flag << 8, _body(each)) for each in chosen)


def _body(record: bytes) -> bytes:
    return record[1:] if record[0] == Type.ASPA else b"".join(key_fields(record))
