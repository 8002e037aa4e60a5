"""A DER writer that checks nothing, since defects are part of the lab's work."""

from functools import cache

from rpvalidator.model.times import to_datetime

NULL = b"\x05\x00"
TRUE = b"\x01\x01\xff"


def element(tag: int, contents: bytes) -> bytes:
    size = len(contents)
    if size < 0x80:
        return bytes((tag, size)) + contents
    octets = (size.bit_length() + 7) // 8
    return bytes((tag, 0x80 | octets)) + size.to_bytes(octets) + contents


def sequence(*parts: bytes) -> bytes:
    return element(0x30, b"".join(parts))


def set_of(*parts: bytes) -> bytes:
    return element(0x31, b"".join(sorted(parts)))


def tagged(number: int, *parts: bytes) -> bytes:
    """A constructed element with a context-specific tag."""
    return element(0xA0 | number, b"".join(parts))


def integer(value: int) -> bytes:
    octets = (value if value >= 0 else ~value).bit_length() // 8 + 1
    return element(0x02, value.to_bytes(octets, signed=True))


def bit_string(octets: bytes, unused: int = 0) -> bytes:
    return element(0x03, bytes((unused,)) + octets)


def octet_string(octets: bytes) -> bytes:
    return element(0x04, octets)


@cache
def oid(dotted: str) -> bytes:
    first, second, *rest = map(int, dotted.split("."))
    encoded = bytearray()
    for arc in (40 * first + second, *rest):
        shifts = range((max(arc.bit_length(), 1) - 1) // 7 * 7, -1, -7)
        encoded += bytes(arc >> shift & 0x7F | (0x80 if shift else 0) for shift in shifts)
    return element(0x06, bytes(encoded))


def printable_string(text: str) -> bytes:
    return element(0x13, text.encode())


def utf8_string(text: str) -> bytes:
    return element(0x0C, text.encode())


def ia5_string(text: str) -> bytes:
    return element(0x16, text.encode())


def generalized_time(instant: int) -> bytes:
    return element(0x18, f"{to_datetime(instant):%Y%m%d%H%M%SZ}".encode())


def time(instant: int) -> bytes:
    """RFC 5280 4.1.2.5."""
    moment = to_datetime(instant)
    if moment.year >= 2050:
        return generalized_time(instant)
    return element(0x17, f"{moment:%y%m%d%H%M%SZ}".encode())
