"""Writing DER, for the CCR, the repair of BER wrappers and the lab. Values are not checked.

`status` encodes the whole RPKI to find its hashes. An ASN.1 library would be too slow for that.
"""

from functools import lru_cache

from rpvalidator.model.times import MINUTE, to_datetime

INTEGER, BIT_STRING, OCTET_STRING, OID, GENERALIZED_TIME = 0x02, 0x03, 0x04, 0x06, 0x18
SEQUENCE, EXPLICIT = 0x30, 0xA0


@lru_cache(maxsize=4096)
def header(tag: int, length: int) -> bytes:
    """`tag` is the whole identifier octet."""
    if length < 0x80:
        return bytes([tag, length])
    octets = length.to_bytes((length.bit_length() + 7) // 8)
    return bytes([tag, 0x80 | len(octets)]) + octets


def element(tag: int, contents: bytes) -> bytes:
    return header(tag, len(contents)) + contents


def integer(value: int) -> bytes:
    size = (~value if value < 0 else value).bit_length() // 8 + 1
    return header(INTEGER, size) + value.to_bytes(size, signed=True)


def generalized_time(instant: int) -> bytes:
    minutes, second = divmod(instant, MINUTE)
    return element(GENERALIZED_TIME, _before_seconds(minutes) + b"%02dZ" % second)


@lru_cache(maxsize=4096)  # most manifests were issued within the last day
def _before_seconds(minutes: int) -> bytes:
    return b"%04d%02d%02d%02d%02d" % to_datetime(minutes * MINUTE).timetuple()[:5]
