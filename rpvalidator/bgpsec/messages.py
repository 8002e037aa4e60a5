"""The BGP message header (RFC 4271 4.1), and cutting a stream into messages."""

import re
from collections.abc import Iterable, Iterator

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted

MARKER = b"\xff" * 16
HEADER_LENGTH = 19
MAXIMUM_LENGTH = 4096
EXTENDED_MAXIMUM_LENGTH = 65535  # RFC 8654

_HEADER = re.compile(rb"\xff{16}(?!\x00[\x00-\x12])..[\x01-\x05]", re.DOTALL)

# The name, and the least and greatest length (RFC 4271 4 and 6.1).
# An OPEN and a KEEPALIVE are never extended (RFC 8654 4).
_TYPES = {
    1: ("OPEN", 29, MAXIMUM_LENGTH),
    2: ("UPDATE", 23, EXTENDED_MAXIMUM_LENGTH),
    3: ("NOTIFICATION", 21, EXTENDED_MAXIMUM_LENGTH),
    4: ("KEEPALIVE", HEADER_LENGTH, HEADER_LENGTH),
    5: ("ROUTE_REFRESH", HEADER_LENGTH, EXTENDED_MAXIMUM_LENGTH),
}


class MalformedError(InputError):
    """A message breaks the protocol. `prefixes` are those to withdraw, if they could be read."""

    def __init__(self, reason: str, prefixes: tuple[Prefix, ...] = ()) -> None:
        super().__init__(reason)
        self.prefixes = prefixes


class TooLargeError(InputError):
    """A message would exceed the size limit, so its route cannot be sent (RFC 4271 9.2)."""


def message_type(message: bytes) -> str:
    """The name of the type of one whole message, once its header is checked (RFC 4271 6.1)."""
    if not _HEADER.match(message):
        raise MalformedError(
            f"{counted(len(message), 'octet')} with no BGP header's marker, length and type"
        )
    length = int.from_bytes(message[16:18])
    if length != len(message):
        cut = "the message is cut off: " if len(message) < length else ""
        raise MalformedError(f"{cut}the header gives {length} octets, and there are {len(message)}")
    kind, least, most = _TYPES[message[18]]
    if not least <= length <= most:
        raise MalformedError(f"a message of type {kind} cannot have {length:,} octets")
    return kind


def message_body(message: bytes, expected: str) -> bytes:
    found = message_type(message)
    if found != expected:
        raise MalformedError(f"the message is of type {found}, not {expected}")
    return message[HEADER_LENGTH:]


def with_length(value: bytes, *, inclusive: bool = False) -> bytes:
    """`value` after its two-octet length, which counts itself if it is `inclusive`."""
    length = len(value) + 2 * inclusive
    if length > EXTENDED_MAXIMUM_LENGTH:
        raise TooLargeError(f"a field of {length:,} octets fits in no BGP message")
    return length.to_bytes(2) + value


def frame_update(body: bytes, *, extended: bool) -> bytes:
    length = HEADER_LENGTH + len(body)
    limit = EXTENDED_MAXIMUM_LENGTH if extended else MAXIMUM_LENGTH
    if length > limit:
        raise TooLargeError(f"the message would have {length:,} octets, and the limit is {limit:,}")
    return MARKER + length.to_bytes(2) + b"\x02" + body


def split_messages(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Each message of a stream, however the stream is cut into chunks.

    No octet is dropped. Octets between messages, and a last message that is cut off, are yielded
    separately. The decoders report these pieces as malformed.
    """
    buffer = b""
    for chunk in chunks:
        buffer += chunk
        start = 0
        while end := _end_of_piece(buffer, start):
            yield buffer[start:end]
            start = end
        buffer = buffer[start:]
    if buffer:
        yield buffer


def _end_of_piece(data: bytes, start: int) -> int | None:
    """None if more octets are needed to tell where the piece ends."""
    limit = start + EXTENDED_MAXIMUM_LENGTH
    header = _HEADER.search(data, start, limit + HEADER_LENGTH)
    if header is None:
        return limit if len(data) >= limit + HEADER_LENGTH else None
    if header.start() > start:
        return header.start()
    end = start + int.from_bytes(data[start + 16 : start + 18])
    return end if end <= len(data) else None
