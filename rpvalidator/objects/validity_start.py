"""The notBefore of a valid certificate or signed object, without decoding anything else.

This only steps over elements. That is several times quicker than decoding, above all for a BER
wrapper, and the validator has already checked the encoding.
"""

from datetime import datetime

# At each level, how many elements come before the one to enter.
_IN_CERTIFICATE = (0, 0, 4)  # Certificate, TBSCertificate, Validity
_IN_SIGNED_OBJECT = (0, 1, 0, 3, *_IN_CERTIFICATE)  # ContentInfo, [0], SignedData, certificates
_INDEFINITE = 0x80
_UTC_TIME_SIZE = 13


def not_before(data: bytes, *, is_certificate: bool) -> int | None:
    """Unix time, or None if the file has been damaged since."""
    try:
        position = 0
        for skipped in _IN_CERTIFICATE if is_certificate else _IN_SIGNED_OBJECT:
            for _ in range(skipped):
                position = _after(data, position)
            size = data[position + 1]
            position += 2 if size <= _INDEFINITE else 2 + size - _INDEFINITE
        text = data[position + 2 : _after(data, position)].decode("ascii")
        if len(text) == _UTC_TIME_SIZE:  # RFC 5280 4.1.2.5.1
            text = ("20" if text < "50" else "19") + text
        return int(datetime.fromisoformat(f"{text[:8]}T{text[8:]}").timestamp())
    except (IndexError, ValueError, RecursionError):
        return None


def _after(data: bytes, position: int) -> int:
    size, position = data[position + 1], position + 2
    if size < _INDEFINITE:
        return position + size
    if size > _INDEFINITE:
        contents = position + size - _INDEFINITE
        return contents + int.from_bytes(data[position:contents])
    while data[position]:
        position = _after(data, position)
    return position + 2
