"""`rpvalidator export`."""

import sys
from dataclasses import replace
from pathlib import Path

import click

from rpvalidator.cli.options import (
    asn_selector,
    at_option,
    format_option,
    prefix_selector,
    printed_result,
    selector,
)
from rpvalidator.cli.output import last_result, say
from rpvalidator.cli.value_types import ASN, PREFIX
from rpvalidator.cli.vrps import tell_of_more_specifics
from rpvalidator.export.formats import FORMATS, export_to_stream, with_aspas
from rpvalidator.export.router_tables import omissions
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.store.result.selection import Selection

_BINARY = {"ccr": "a CCR", "sqlite": "a database"}


@click.command("export")
@format_option(FORMATS, required=True, help="The format to write.")
@click.option("--aspa", is_flag=True, help="Add the ASPAs to bird, openbgpd or slurm.")
@asn_selector(help="Only the payloads of this AS.")
@prefix_selector(help="Only the VRPs that cover this prefix or address.")
@selector("--select-asn", type=ASN, help="Like --asn, but any one selector is enough.")
@selector("--select-prefix", type=PREFIX, help="Like --prefix, but any one selector is enough.")
@click.option("--more-specifics", is_flag=True, help="Also the VRPs within each prefix.")
@at_option
@printed_result
def command(
    style: str,
    aspa: bool,
    asns: tuple[int, ...],
    prefixes: tuple[Prefix, ...],
    select_asn: tuple[int, ...],
    select_prefix: tuple[Prefix, ...],
    more_specifics: bool,
    at: int | None,
    data_dir: Path,
) -> None:
    """Write the result for another program to read."""
    name = with_aspas(style) if aspa else style
    if name in _BINARY and sys.stdout.isatty():
        raise InputError(f"{_BINARY[name]} cannot be shown on a terminal; give --output FILE")
    selection = Selection(asns, prefixes, more_specifics, needs_both=True)
    if select_asn or select_prefix:  # Routinator's
        if asns or prefixes:
            raise InputError(
                "choose either --asn and --prefix, or --select-asn and --select-prefix"
            )
        selection = Selection(select_asn, select_prefix, more_specifics)
    with last_result(data_dir, at, to_examine=style == "openmetrics") as whole:
        published = replace(whole, selection=selection)
        export_to_stream(published, name, sys.stdout.buffer)
        if prefixes:
            tell_of_more_specifics(whole, selection)
        for omission in omissions(published, name):
            say(f"rpvalidator: warning: {omission}")
