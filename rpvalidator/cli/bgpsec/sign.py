"""`rpvalidator bgpsec sign`."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, get_args

import click

from rpvalidator.bgpsec import Session, Signer, decode_update, forward, originate, read_private_key
from rpvalidator.bgpsec.reception import PeerKind
from rpvalidator.bgpsec.signing import came_unsigned, parse_next_hop
from rpvalidator.cli.bgpsec import inputs
from rpvalidator.cli.bgpsec.inputs import Numbered, may_be_update, read_credential, read_messages
from rpvalidator.cli.options import format_option, output_option
from rpvalidator.cli.output import say, write_result
from rpvalidator.cli.value_types import ASN, FILE, PATH, PREFIX, choice
from rpvalidator.model.errors import Error, InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted


@click.command("sign")
@click.argument("file", type=PATH, required=False)
@click.option(
    "--prefix", "-p", type=PREFIX, multiple=True, help="Originate this prefix. Omit FILE."
)
@click.option("--next-hop", metavar="ADDRESS", help="[default: the one in FILE]")
@click.option("--key", type=FILE, help="The router's private key.")
@inputs.speaker_options
@click.option(
    "--confederation-key",
    type=FILE,
    help="The key of the confederation's public AS.  [default: --key]",
)
@click.option("--peer-as", type=ASN, required=True, help="The AS that the messages are for.")
@click.option(
    "--received-from",
    type=choice(list(get_args(PeerKind))),
    help="The kind of peer that sent FILE. A member is in our confederation.",
)
@click.option(
    "--pcount",
    type=click.IntRange(0, 255),
    default=1,
    metavar="N",
    help="Our segment's pCount. Give more to prepend, or 0 as a route server.  [default: 1]",
)
@click.option("--unsigned", is_flag=True, help="The peer has no BGPsec: send it an AS_PATH.")
@click.option("--extended-messages", is_flag=True, help="The peer takes 65,535 octets, not 4,096.")
@inputs.attribute_type_option
@format_option(
    ["hex", "binary"],
    default="hex",
    show_default=True,
    help="A line of hexadecimal for each message, or its octets.",
)
@output_option
def command(
    file: Path | None,
    prefix: tuple[Prefix, ...],
    next_hop: str | None,
    key: Path | None,
    confederation_key: Path | None,
    received_from: PeerKind | None,
    pcount: int,
    unsigned: bool,
    style: str,
    output: Path | None,
    **peering: Any,
) -> int:
    """Forward each UPDATE in FILE to a peer, or originate a --prefix.

    A message that cannot be forwarded is reported and left out. The exit code is then 1.
    """
    session = Session(**peering)
    if bool(file) == bool(prefix):
        raise InputError("give either a FILE to forward or a --prefix to originate")
    if confederation_key and session.confederation is None:
        raise InputError("--confederation-key needs --confederation")
    if received_from and not file:
        raise InputError("--received-from needs a FILE")
    if received_from == "member" and session.confederation is None:
        raise InputError("--received-from member needs --confederation")
    signer = None if unsigned else _read_signer(key, confederation_key)
    if next_hop is not None:
        parse_next_hop(next_hop)

    refused: list[int] = []
    messages: Iterable[bytes]
    if file:
        options = {"pcount": pcount, "next_hop": next_hop, "received_from": received_from}
        messages = _forwarded(read_messages(file), session, signer, refused, **options)
    elif next_hop is None:
        raise InputError("--prefix needs --next-hop")
    else:
        messages = [
            originate(str(each), next_hop, session, signer, pcount=pcount) for each in prefix
        ]
    if style == "hex":
        messages = (message.hex().upper().encode() + b"\n" for message in messages)
    elif output is None and sys.stdout.isatty():
        raise InputError("binary is not for a terminal; give --output, or use --format hex")
    write_result(messages, output)
    return 1 if refused else 0


def _read_signer(key: Path | None, confederation_key: Path | None) -> Signer:
    if key is None:
        raise InputError("give the router's --key, or --unsigned for a peer without BGPsec")
    outer = read_credential(confederation_key, read_private_key) if confederation_key else None
    return Signer(read_credential(key, read_private_key), confederation_key=outer)


def _forwarded(
    messages: Iterable[Numbered],
    session: Session,
    signer: Signer | None,
    refused: list[int],
    **options: Any,
) -> Iterator[bytes]:
    """Reports the messages that could not be sent, and adds their numbers to `refused`."""
    sent = left_unsigned = 0
    for number, message in messages:
        if not may_be_update(message):
            continue
        try:
            update = decode_update(message, session.attribute_type)
            outgoing = forward(update, session, signer, **options)
        except InputError as error:
            refused.append(number)
            say(f"rpvalidator: message {number} is left out: {error}")
            continue
        if signer and update.announces and came_unsigned(update):
            left_unsigned += 1
        sent += len(outgoing)
        yield from outgoing
    if not sent:
        raise Error("there is no UPDATE to forward, so nothing is written")
    if left_unsigned:
        say(
            f"rpvalidator: {counted(left_unsigned, 'message')} had no signatures to "
            "add to, and went on with an AS_PATH (RFC 8205 4.1 and 4.2)"
        )
