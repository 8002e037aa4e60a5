import struct
from textwrap import fill, indent

import pytest

from rpvalidator.bgpsec.hex_text import read_hex
from rpvalidator.model.errors import InputError
from tests.support import updates as wire
from tests.support.updates import dump

# Its column of characters has a row that looks like hexadecimal, and one that looks like a title.
TRAPS = wire.attribute(0xC0, 99, b"ab" * 16 + b"xy:" * 22)
MESSAGE = wire.signed([1, 2], 9, others=[TRAPS])
ROWS = indent(fill(MESSAGE.hex(" ").upper(), 48), "   ").splitlines()
PAGE_BREAK = [
    "",
    "Author & Author              Standards Track                   [Page 15]",
    "\f",
    "RFC 9999                     A Title                           June 2019",
]


def frame(payload, version=4):
    segment = struct.pack("!HH8xB19x", 179, 40000, 8 << 4) + payload
    if version == 6:
        return bytes(12) + struct.pack("!HIHB33x", 0x86DD, 6 << 28, len(segment), 6) + segment
    return bytes(12) + struct.pack("!HBxH5xB10x", 0x0800, 0x45, 20 + len(segment), 6) + segment


FORMS = {
    "one line": MESSAGE.hex(),
    "wrapped anywhere": fill(MESSAGE.hex(), 75),
    "colons": MESSAGE.hex(":"),
    "0x": "# received\n0x" + MESSAGE.hex(),
    "escaped": '"' + "".join(f"\\x{octet:02x}" for octet in MESSAGE) + '"',
    "C array": "char peer0_0[] = { /* Packet 4 */\n"
    + fill(", ".join(map("0x{:02x}".format, MESSAGE)))
    + " };",
    "C array in a line": "char a[9] = {" + ", ".join(map("0x{:02x}".format, MESSAGE)) + "};",
    "RFC": "\n".join(["A.3.  BGPsec", "Binary Form:", "====", *ROWS[:5], *PAGE_BREAK, *ROWS[5:]]),
    "web page": "\n".join(ROWS).replace(" ", "\xa0"),
    "Wireshark": dump(MESSAGE),
    "Wireshark's stream": dump(MESSAGE, "{:08X}  ", gap=" "),
    "xxd": dump(MESSAGE, "{:08x}: ", group=2),
    "tcpdump": "12:00:00.1 IP a > b\n" + dump(frame(MESSAGE)[14:], "\t0x{:04x}:  ", group=2),
    "whole frame": frame(MESSAGE, 6).hex(),
    "three frames": "\n".join(dump(frame(each)) for each in (MESSAGE[:99], b"", MESSAGE[99:])),
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_pasted_form(text):
    assert read_hex(text) == MESSAGE


def test_directions_of_a_followed_stream_are_kept_apart():
    ours = dump(MESSAGE, "{:08X}  ", gap=" ").splitlines()
    theirs = dump(wire.KEEPALIVE, "    {:08X}  ", gap=" ").splitlines()
    assert read_hex("\n".join([ours[0], theirs[0], ours[1], theirs[1], *ours[2:]])) == (
        MESSAGE + wire.KEEPALIVE
    )


def test_rows_that_hexdump_leaves_out_are_restored():
    row = "ff ff ff ff ff ff ff ff  ff ff ff ff ff ff ff ff"
    text = f"00000000  {row}  |................|\n*\n00000030  61 62     |ab|\n00000032\n"
    assert read_hex(text) == b"\xff" * 48 + b"ab"


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([ROWS[0], ROWS[1] + " O1", *ROWS[2:]], "line 2 is not hexadecimal"),
        (["G" + ROWS[0], *ROWS[1:]], "line 1 is not hexadecimal"),
        ([*ROWS[:2], ROWS[2][:-1], *ROWS[3:]], "line 3 has an odd number"),
        (dump(MESSAGE).splitlines()[::2], "line 2 is at offset 0x20, not 0x10"),
        (["0000000 ffff ffff ffff"], "hexdump -C"),
    ],
)
def test_damaged_paste_names_its_line(lines, words):
    with pytest.raises(InputError, match=words):
        read_hex("\n".join(lines))
