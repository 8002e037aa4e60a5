"""Octets from hexadecimal text, as it is pasted from an RFC, Wireshark, tcpdump or xxd.

An unreadable line is an error, because skipping the line would change a signed message.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field

from rpvalidator.bgpsec.messages import EXTENDED_MAXIMUM_LENGTH, MARKER
from rpvalidator.model.errors import InputError

_COMMENT_OR_DECLARATION = re.compile(r"/\*.*?\*/|(?:#|//).*|^[\w ]+\[\d*\] *=")
_DECORATION = re.compile(r"0x|\\x|[,:;\"'\\{}-]", re.IGNORECASE)
_NOT_DATA = re.compile(
    r"""[-=]* | \#.* | ```\w*
    | .*\[Page\ \d+\] | RFC\ \d+\ .*\ \d{4}  # the foot and head of an RFC's page
    | (?!(?:0x)?[0-9a-f]{4})(?=.*[g-z]{2}).*:  # a title
    | (?:Frame|Packet)\ .* | \d\d:\d\d:\d\d\.\d+\ .*  # what Wireshark and tcpdump put above a dump
    """,
    re.VERBOSE | re.IGNORECASE,
)
_PART_OF_MARKER = re.compile(r"ff\W?ff", re.IGNORECASE)
_SWAPPED_WORDS = re.compile(r"0000000 [0-9a-f]{4} ")
_OFFSET = re.compile(r"(?:0x)?([0-9a-f]{4,8})(?::\s+|\s+(?=[0-9a-f]{2}(?:\s|$))|$)", re.IGNORECASE)
# One space separates the octets, and two may follow the eighth. A wider gap begins the column of
# characters, which can look like hexadecimal too.
_DUMPED = re.compile(
    r"(?:(?:[0-9a-f]{2} ){8} )?(?:[0-9a-f]{2}){1,4}(?: (?:[0-9a-f]{2}){1,4})*(?=$|\t|\s\s| \|)",
    re.IGNORECASE,
)

_LINK_HEADER_LENGTHS = (14, 18, 16, 20, 4, 0)  # Ethernet, with a VLAN, Linux's two, loopback, none
_SHORTEST_FRAME = 64
_TCP = 6

Lines = list[tuple[int, str]]


def read_hex(text: str) -> bytes:
    """The BGP stream in `text`, without the headers of any captured packet."""
    with suppress(ValueError):
        stream = bytes.fromhex(text)
        if stream.startswith(MARKER):
            return stream
    numbered = enumerate(text.replace("\xa0", " ").split("\n"), 1)
    lines = [(number, line) for number, line in numbered if not _NOT_DATA.fullmatch(line.strip())]
    for place, (number, line) in enumerate(lines):  # skips any heading above the first octets
        if _SWAPPED_WORDS.match(line):
            raise InputError("a dump in 16-bit words hides the octets' order; use `hexdump -C`")
        offset = _OFFSET.match(line.strip())
        if offset and offset.end() < len(line.strip()):
            return b"".join(map(_tcp_payload, _read_dump(lines[place:])))
        if _only_digits(line):
            return _tcp_payload(_read_plain(lines[place:]))
        if _PART_OF_MARKER.search(line):
            raise _not_hex(number, line)
    return b""


def _only_digits(line: str) -> str | None:
    """The digits of a line that holds nothing else."""
    digits = "".join(_DECORATION.sub(" ", _COMMENT_OR_DECLARATION.sub("", line)).split())
    return digits if re.fullmatch("[0-9a-fA-F]*", digits) else None


def _read_plain(lines: Lines) -> bytes:
    runs, odd = [], None
    for number, line in lines:
        digits = _only_digits(line)
        if digits is None:
            raise _not_hex(number, line)
        runs.append(digits)
        odd = odd or (number if len(digits) % 2 else None)
    whole = "".join(runs)
    if len(whole) % 2:  # a long line may have been wrapped anywhere, so only the sum must be even
        raise InputError(f"line {odd} has an odd number of hexadecimal digits; copy it again")
    return bytes.fromhex(whole)


@dataclass(slots=True)
class _Packet:
    indent: int
    next_offset: int
    data: bytearray = field(default_factory=bytearray)
    last_row: bytes = b""

    def add(self, row: bytes) -> None:
        self.data += row
        self.next_offset += len(row)

    def repeat_until(self, offset: int) -> None:
        missing = offset - self.next_offset
        if self.last_row and 0 < missing <= EXTENDED_MAXIMUM_LENGTH:
            self.add(self.last_row * (missing // len(self.last_row)))


def _read_dump(lines: Lines) -> list[bytes]:
    """Rows that begin with their offset. An offset of 0 begins another packet."""
    packets: list[_Packet] = []
    repeating = False
    for number, line in lines:
        if line.strip() == "*" and packets:  # hexdump's mark for rows like the last
            repeating = True
            continue
        offset, row = _read_row(number, line)
        indent = len(line) - len(line.lstrip())
        if repeating:
            packets[-1].repeat_until(offset)
        elif offset == 0 or not packets:
            packets.append(_Packet(indent, offset))
        # Wireshark interleaves the two directions of a connection, and indents one.
        fitting = [each for each in packets[-2:] if each.next_offset == offset]
        if not fitting:
            raise InputError(
                f"line {number} is at offset {offset:#x}, not {packets[-1].next_offset:#x}; "
                "copy the whole dump again"
            )
        packet = min(reversed(fitting), key=lambda each: each.indent != indent)
        packet.add(row)
        packet.last_row, repeating = row, False
    return [bytes(packet.data) for packet in packets]


def _read_row(number: int, line: str) -> tuple[int, bytes]:
    line = line.strip()
    if offset := _OFFSET.match(line):
        if offset.end() == len(line):
            return int(offset[1], 16), b""
        if row := _DUMPED.match(line, offset.end()):
            return int(offset[1], 16), bytes.fromhex(row[0])
    raise _not_hex(number, line)


def _not_hex(number: int, line: str) -> InputError:
    return InputError(
        f"line {number} is not hexadecimal ({line.strip()[:60]!r}); correct or remove it"
    )


def _tcp_payload(data: bytes) -> bytes:
    """What a captured frame carries over TCP. Anything else comes back as it is."""
    if data.startswith(MARKER):
        return data
    for start in _LINK_HEADER_LENGTHS:
        packet = data[start:]
        if len(packet) < 40:
            continue
        if packet[0] >> 4 == 4 and packet[9] == _TCP:
            header, length = 4 * (packet[0] & 0xF), int.from_bytes(packet[2:4])
        elif packet[0] >> 4 == 6 and packet[6] == _TCP:
            header, length = 40, 40 + int.from_bytes(packet[4:6])
        else:
            continue
        padded = length < len(packet) and len(data) <= _SHORTEST_FRAME
        if header + 20 <= length and (length == len(packet) or padded):
            return packet[header + 4 * (packet[header + 12] >> 4) : length]
    return data
