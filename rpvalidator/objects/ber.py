"""Giving a BER-encoded CMS wrapper the definite, shortest lengths that DER requires.

Only the wrapper is rewritten. The parts that signatures cover (the content, the body of the
certificate and the signed attributes) are copied byte for byte, and nothing is dropped, so a
repair can neither mend nor hide any other defect.
"""

_CONSTRUCTED = 0x20
_OCTET_STRING = 0x04
_SEGMENTED_OCTET_STRING = _OCTET_STRING | _CONSTRUCTED
_END_OF_CONTENTS = b"\x00\x00"

# ContentInfo > [0] > SignedData > certificates > Certificate. Whatever lies deeper is signed.
_WRAPPER_DEPTH = 4
_MOST_ELEMENTS = 100_000  # content comes in segments of 1,000 octets


def wrapper_as_der(data: bytes) -> bytes | None:
    """The wrapper in DER, or None if it is not BER either."""
    try:
        tag, contents, end = _read(data, 0, 0)
    except (IndexError, ValueError):
        return None
    return _encode(tag, contents) if end == len(data) else None


def _read(data: bytes, start: int, depth: int) -> tuple[int, bytes, int]:
    """The tag and DER contents of the element at `start`, and the offset that follows it."""
    tag, position, end = _read_header(data, start)
    is_content = tag == _SEGMENTED_OCTET_STRING and depth == _WRAPPER_DEPTH + 1
    if not is_content and (depth > _WRAPPER_DEPTH or not tag & _CONSTRUCTED):
        if end is None:
            raise ValueError("an indefinite length outside the wrapper")
        if depth > _WRAPPER_DEPTH and data[start:end] != _encode(tag, data[position:end]):
            raise ValueError("a padded length outside the wrapper")
        return tag, data[position:end], end

    parts: list[bytes] = []
    while not data.startswith(_END_OF_CONTENTS, position) if end is None else position < end:
        inner_tag, contents, position = _read(data, position, depth + 1)
        if (is_content and inner_tag != _OCTET_STRING) or len(parts) > _MOST_ELEMENTS:
            raise ValueError("not a plausible wrapper")
        parts.append(contents if is_content else _encode(inner_tag, contents))
    if end not in (None, position):
        raise ValueError("an element runs past its parent")
    following = position + len(_END_OF_CONTENTS) if end is None else end
    return _OCTET_STRING if is_content else tag, b"".join(parts), following


def _read_header(data: bytes, start: int) -> tuple[int, int, int | None]:
    """The tag, and where the contents begin and end. An indefinite length has no end."""
    tag, length, position = data[start], data[start + 1], start + 2
    if tag == 0 or tag & 0x1F == 0x1F:
        raise ValueError("no such tag occurs in CMS")
    if length == 0x80:
        return tag, position, None
    if length > 0x80:
        position += length - 0x80
        length = int.from_bytes(data[start + 2 : position])
    if position + length > len(data):
        raise ValueError("cut short")
    return tag, position, position + length


def _encode(tag: int, contents: bytes) -> bytes:
    if len(contents) < 0x80:
        return bytes((tag, len(contents))) + contents
    length = len(contents).to_bytes((len(contents).bit_length() + 7) // 8)
    return bytes((tag, 0x80 + len(length))) + length + contents
