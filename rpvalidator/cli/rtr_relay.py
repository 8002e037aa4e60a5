"""`rpvalidator rtr-relay`."""

import sys
from pathlib import Path

import click

from rpvalidator.cli.options import state_options
from rpvalidator.cli.setting_options import DEFAULT_RTR, setting
from rpvalidator.cli.value_types import Parsed
from rpvalidator.listening import Endpoint
from rpvalidator.model.errors import InputError
from rpvalidator.rtr.ssh_relay import relay

_RTR = setting(
    "--rtr",
    "Where `serve` offers RTR. Of several, the first that can be reached is used.",
    type=Parsed("host:port", Endpoint.parse),
    multiple=True,
    default=[DEFAULT_RTR],
    show_default=True,
)


@click.command("rtr-relay", params=[_RTR])
@state_options
def command(rtr: tuple[Endpoint, ...], data_dir: Path) -> None:
    """Carry RTR on standard input and output, for SSH.

    OpenSSH runs this command as the subsystem `rpki-rtr`. It joins the router to a running
    `rpvalidator serve`, and needs no access to the data directory.

    \b
    Exit 0  the router ended the session
    Exit 1  the server could not be reached, or it ended the session
    """
    if sys.stdin.isatty():
        raise InputError(
            "rtr-relay takes a router's queries, not typing; run it as an OpenSSH subsystem, "
            "or add </dev/null to check that it reaches the server"
        )
    relay(rtr or [Endpoint.parse(DEFAULT_RTR)], sys.stdin.fileno(), sys.stdout.buffer)
