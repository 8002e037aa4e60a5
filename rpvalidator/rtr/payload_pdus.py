"""Payloads as records: byte strings that sort in the order of section 11.2.

A record is its PDU type followed by the fields that the order compares. So one sort gives the
order on the wire, and one set difference gives a delta, whatever the kind of payload.

    prefix      type, address, max length, prefix length, AS
    router key  type, SKI, length of the key, key, AS
    ASPA        type, customer, providers
"""

from collections.abc import Collection, Iterator
from struct import pack

from rpvalidator.model.payloads import Aspa, RouterKeyRow
from rpvalidator.rtr.pdu import Type, encode, is_defined

ADDRESS_SIZES = {Type.IPV4_PREFIX: 4, Type.IPV6_PREFIX: 16}

MOST_PROVIDERS = 10_000
"""A PDU could hold 16,380. But OpenBGPD ignores a longer ASPA than this, and when that ASPA is
withdrawn, it ends the session and empties its tables."""

WITHDRAW, ANNOUNCE = 0, 1


def prefix_fields_size(kind: Type) -> int:
    """Of a record without its type."""
    return ADDRESS_SIZES[kind] + 2 + 4


def of_router_key(key: RouterKeyRow) -> bytes:
    head = pack("!B20sH", Type.ROUTER_KEY, key.ski, len(key.public_key))
    return head + key.public_key + key.asn.to_bytes(4)


def of_aspa(aspa: Aspa) -> bytes:
    return pack(f"!BI{len(aspa.providers)}I", Type.ASPA, aspa.customer, *aspa.providers)


def encode_prefixes(version: int, kind: Type, flag: int, ascending: bytes) -> bytearray:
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
    return pdus


def encode_changes(
    version: int, announced: Collection[bytes], withdrawn: Collection[bytes]
) -> Iterator[bytes]:
    """One part for each type, with announcements first. What the version lacks is left out."""
    # An announcement replaces the customer's ASPA, so none is withdrawn as well (5.12).
    replaced = {record[:5] for record in announced if record[0] == Type.ASPA}
    withdrawn = [record for record in withdrawn if record[:5] not in replaced]
    for kind in (*ADDRESS_SIZES, Type.ROUTER_KEY, Type.ASPA):
        if not is_defined(kind, version):
            continue
        pdus: list[bytes | bytearray] = []
        for flag, records in ((ANNOUNCE, announced), (WITHDRAW, withdrawn)):
            chosen = sorted(record for record in records if record[0] == kind)
            if kind in ADDRESS_SIZES:
                fields = b"".join(each[1:] for each in chosen)
                pdus.append(encode_prefixes(version, kind, flag, fields))
            else:
                pdus += (encode(version, kind, flag << 8, _body(flag, each)) for each in chosen)
        if part := b"".join(pdus):
            yield part


def _body(flag: int, record: bytes) -> bytes:
    if record[0] == Type.ASPA:
        return record[1:] if flag == ANNOUNCE else record[1:5]
    ski, public_key, asn = record[1:21], record[23:-4], record[-4:]
    return ski + asn + public_key
