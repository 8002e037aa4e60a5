"""Rewriting a BER-encoded CMS wrapper with the definite, shortest lengths that DER requires.

The signed parts are copied byte for byte, and nothing is dropped, so no other defect is hidden.
This needs `asn1crypto.parser`: `dump(force=True)` drops stray fields.
The library is imported on first use, because the import takes 4 ms and few objects need it.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count

from rpvalidator.objects.der_writer import OCTET_STRING, element

_CONSTRUCTED = 0x20
_SEGMENTED_OCTET_STRING = OCTET_STRING | _CONSTRUCTED
_END_OF_CONTENTS = b"\x00\x00"

# ContentInfo > [0] > SignedData > certificates > Certificate. Anything deeper is signed.
_WRAPPER_DEPTH = 4
_MOST_ELEMENTS = 100_000  # in the whole file. Content comes in segments of 1,000 octets


def wrapper_as_der(data: bytes) -> bytes | None:
    """The wrapper in DER, or None if `data` is not valid BER."""
    try:
        tag, contents, end = _read(data, 0, 0, count())
    except ValueError:
        return None
    return element(tag, contents) if end == len(data) else None


def element_at(data: bytes, start: int) -> tuple[bytes, bytes]:
    """The header and contents of a definite-length element. Raises `ValueError` otherwise."""
    from asn1crypto.parser import parse

    # The parser takes quadratic time over a long tag, also inside an indefinite length.
    if start >= len(data) or data[start] & 0x1F == 0x1F or data.startswith(b"\x80", start + 1):
        raise ValueError("no element with a one-octet tag and a definite length")
    # The parser takes no offset. Copying the rest of `data` for each element would be quadratic.
    window = 2048
    while start + window < len(data):
        with suppress(ValueError):
            return parse(data[start : start + window])[3:5]  # type: ignore[no-any-return]
        window *= 4
    return parse(data[start:])[3:5]  # type: ignore[no-any-return]


def _read(data: bytes, start: int, depth: int, counter: Iterator[int]) -> tuple[int, bytes, int]:
    """The tag and DER contents of the element at `start`, and the offset that follows it."""
    header, end = data[start : start + 2], None
    if header[1:] != b"\x80":
        header, contents = element_at(data, start)
        end = start + len(header) + len(contents)
    tag, position = header[0], start + len(header)
    if tag == 0 or tag & 0x1F == 0x1F or next(counter) > _MOST_ELEMENTS:
        raise ValueError("a tag that CMS does not use, or too many elements")

    is_content = tag == _SEGMENTED_OCTET_STRING and depth == _WRAPPER_DEPTH + 1
    if not is_content and (depth > _WRAPPER_DEPTH or not tag & _CONSTRUCTED):
        if end is None or (depth > _WRAPPER_DEPTH and header + contents != element(tag, contents)):
            raise ValueError("an indefinite or padded length outside the wrapper")
        return tag, contents, end

    parts: list[bytes] = []
    while not data.startswith(_END_OF_CONTENTS, position) if end is None else position < end:
        inner_tag, contents, position = _read(data, position, depth + 1, counter)
        if is_content and inner_tag != OCTET_STRING:
            raise ValueError("a segment of the content is not an OCTET STRING")
        parts.append(contents if is_content else element(inner_tag, contents))
    if end not in (None, position):
        raise ValueError("an element runs past its parent")
    following = position + len(_END_OF_CONTENTS) if end is None else end
    return OCTET_STRING if is_content else tag, b"".join(parts), following
