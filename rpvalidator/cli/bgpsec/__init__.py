"""`rpvalidator bgpsec`."""

import click

from rpvalidator.cli.bgpsec import decode, keygen, sign, verify


@click.group("bgpsec", commands=[verify.command, decode.command, sign.command, keygen.command])
def command() -> None:
    """Verify, decode and sign BGPsec UPDATE messages."""
