"""`rpvalidator export`."""

import sys
from dataclasses import replace
from pathlib import Path

import click

from rpvalidator.cli.options import at_option, format_option, printed_result
from rpvalidator.cli.output import last_result, say
from rpvalidator.cli.value_types import ASN, PREFIX
from rpvalidator.export.formats import FORMATS, export_to_stream, with_aspas
from rpvalidator.export.router_tables import omissions
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.store.result.selection import Selection

_BINARY = {"ccr": "a CCR", "sqlite": "a database"}


@click.command("export")
@format_option(FORMATS, required=True, help="The format to write.")
@click.option("--aspa", is_flag=True, help="Add the ASPAs to bird, openbgpd or slurm.")
@click.option(
    "--select-asn",
    "-a",
    "asns",
    type=ASN,
    multiple=True,
    help="Select the payloads of this AS. Repeatable.",
)
@click.option(
    "--select-prefix",
    "prefixes",
    type=PREFIX,
    multiple=True,
    help="Select the VRPs that cover this prefix. Repeatable.",
)
@click.option("--more-specifics", is_flag=True, help="Also the VRPs within each selected prefix.")
@at_option
@printed_result
def command(
    style: str,
    aspa: bool,
    asns: tuple[int, ...],
    prefixes: tuple[Prefix, ...],
    more_specifics: bool,
    at: int | None,
    data_dir: Path,
) -> None:
    """Write the result for another program to read."""
    name = with_aspas(style) if aspa else style
    if name in _BINARY and sys.stdout.isatty():
        raise InputError(f"{_BINARY[name]} cannot be shown on a terminal; give --output FILE")
    with last_result(data_dir, at, to_examine=style == "openmetrics") as whole:
        published = replace(whole, selection=Selection(asns, prefixes, more_specifics))
        export_to_stream(published, name, sys.stdout.buffer)
        for omission in omissions(published, name):
            say(f"rpvalidator: warning: {omission}")
