"""The ASN.1 types that the lab writes. Values are not checked, so that it can issue defects."""

from functools import cache

from asn1crypto import core

from rpvalidator.model.times import to_datetime
from rpvalidator.objects.der_writer import element as element
from rpvalidator.objects.der_writer import generalized_time as generalized_time
from rpvalidator.objects.der_writer import integer as integer

NULL = b"\x05\x00"
TRUE = b"\x01\x01\xff"


def sequence(*parts: bytes) -> bytes:
    return element(0x30, b"".join(parts))


def set_of(*parts: bytes) -> bytes:
    return element(0x31, b"".join(sorted(parts)))


def tagged(number: int, *parts: bytes) -> bytes:
    """A constructed element with a context-specific tag."""
    return element(0xA0 | number, b"".join(parts))


def bit_string(octets: bytes, unused: int = 0) -> bytes:
    return element(0x03, bytes((unused,)) + octets)


def octet_string(octets: bytes) -> bytes:
    return element(0x04, octets)


@cache
def oid(dotted: str) -> bytes:
    return bytes(core.ObjectIdentifier(dotted).dump())


def printable_string(text: str) -> bytes:
    return element(0x13, text.encode())


def ia5_string(text: str) -> bytes:
    return element(0x16, text.encode())


def time(instant: int) -> bytes:
    """RFC 5280 4.1.2.5."""
    moment = to_datetime(instant)
    if moment.year >= 2050:
        return generalized_time(instant)
    return element(0x17, f"{moment:%y%m%d%H%M%SZ}".encode())
