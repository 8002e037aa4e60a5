"""`rpvalidator bgpsec keygen`."""

import os
from contextlib import ExitStack
from ipaddress import IPv4Address
from pathlib import Path

import click

from rpvalidator.bgpsec import credentials
from rpvalidator.cli.output import say
from rpvalidator.cli.value_types import ASN, FILE, Parsed
from rpvalidator.model.errors import Error, InputError


def _parse_router_id(text: str) -> IPv4Address:
    try:
        return IPv4Address(text.strip())
    except ValueError:
        raise InputError(f"{text!r} is not a BGP Identifier; write it like 192.0.2.1") from None


@click.command("keygen")
@click.option("--key", type=FILE, required=True, help="Write the key here.")
@click.option(
    "--request",
    type=FILE,
    help="Write the request here.  [default: the key's name, ending in .csr]",
)
@click.option("--asn", "-a", type=ASN, help="Name this AS in the request's subject.")
@click.option(
    "--router-id",
    type=Parsed("address", _parse_router_id),
    help="Name this BGP Identifier in the request's subject.",
)
def command(
    key: Path, request: Path | None, asn: int | None, router_id: IPv4Address | None
) -> None:
    """Make a router's P-256 key and its PKCS #10 certificate request, and print the SKI.

    No file is ever overwritten.
    """
    if router_id is not None and asn is None:
        raise InputError("--router-id needs --asn")
    request = request or key.parent / f"{key.stem}.csr"
    if os.path.abspath(request) == os.path.abspath(key):
        raise InputError(f"the key and the request cannot both be {key}; give another --request")
    private = credentials.generate_private_key()
    with ExitStack() as undo:  # a key without its request is unused, and would block a second try
        _create(key, credentials.encode_private_key(private), 0o600, undo)
        _create(request, credentials.certificate_request(private, asn, router_id), 0o666, undo)
        undo.pop_all()
    say(f"Wrote the private key to {key} and its request to {request}")
    print(credentials.key_identifier(private.public_key()).hex().upper())


def _create(path: Path, content: bytes, mode: int, undo: ExitStack) -> None:
    """The file is created with its final mode. No symbolic link is followed."""
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            undo.callback(path.unlink)
            file.write(content)
            file.flush()
            os.fsync(file)
    except FileExistsError:
        raise InputError(f"{path} exists and is left untouched; choose another name") from None
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror}") from None
