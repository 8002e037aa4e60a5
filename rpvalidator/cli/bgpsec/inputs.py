"""What the BGPsec commands read: shared options, files of messages, keys and certificates."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TypeVar

import click

from rpvalidator.bgpsec.hex_text import read_hex
from rpvalidator.bgpsec.messages import MARKER, MalformedError, message_type, split_messages
from rpvalidator.bgpsec.update import BGPSEC_PATH, check_bgpsec_type
from rpvalidator.cli.options import Function, input_name
from rpvalidator.cli.value_types import ASN
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.text import decode_text

T = TypeVar("T")

Numbered = tuple[int, bytes]
"""A message's position in the stream, counted from 1, and the message."""

_CHUNK = 1 << 16
_LARGEST_CREDENTIAL = 20_000_000
_CAPTURE = "a packet capture; extract the stream with `tshark -r FILE -T fields -e tcp.payload`"
_OTHER_FORMATS = {
    bytes.fromhex(magic): remedy
    for magics, remedy in (
        ("a1b2c3d4 d4c3b2a1 a1b23c4d 4d3cb2a1 0a0d0d0a", _CAPTURE),
        ("1f8b 425a68 fd377a585a", "compressed; unpack it first"),
    )
    for magic in magics.split()
}


def _checked_type(context: click.Context, option: click.Parameter, value: int) -> int:
    check_bgpsec_type(value)
    return value


attribute_type_option = click.option(
    "--attribute-type",
    type=int,
    default=BGPSEC_PATH,
    show_default=True,
    metavar="N",
    callback=_checked_type,
    help="The type code of BGPsec_PATH. The examples of RFC 8608 use 30.",
)


def speaker_options(function: Function) -> Function:
    for option in (
        click.option(
            "--peer-in-confederation", is_flag=True, help="The peer is in our confederation."
        ),
        click.option("--confederation", type=ASN, help="The public AS of our confederation."),
        click.option(
            "--local-as", type=ASN, required=True, help="Our AS; in a confederation, our Member-AS."
        ),
    ):
        function = option(function)
    return function


def read_credential(path: Path, read: Callable[[bytes], T]) -> T:
    with reading(path), path.open("rb") as file:
        return read(file.read(_LARGEST_CREDENTIAL))


def read_messages(path: Path) -> Iterator[Numbered]:
    """`-` is standard input. An unusable file raises now, and not when the result is iterated."""
    messages = _messages(path)
    return enumerate(chain([next(messages)], messages), 1)


def _messages(path: Path) -> Iterator[bytes]:
    with reading(input_name(path)), click.open_file(path, "rb") as file:
        start = file.read(_CHUNK)
        for magic, remedy in _OTHER_FORMATS.items():
            if start.startswith(magic):
                raise InputError(f"this is {remedy}")
        if MARKER in start:
            yield from split_messages(chain([start], iter(partial(file.read, _CHUNK), b"")))
            return
        binary = "\0" in decode_text(start, replace=True)
        stream = b"" if binary else read_hex(decode_text(start + file.read(), replace=True))
        if MARKER not in stream:
            raise InputError(
                "there is no BGP message in it, binary or hex; one begins with 16 octets of FF"
            )
        yield from split_messages([stream])


def may_be_update(message: bytes) -> bool:
    """False only for a well-formed message of another type."""
    try:
        return message_type(message) == "UPDATE"
    except MalformedError:
        return True
