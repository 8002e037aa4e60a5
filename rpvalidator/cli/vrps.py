"""`rpvalidator vrps`."""

import sys
from collections.abc import Iterable
from pathlib import Path

import click

from rpvalidator.cli.options import (
    asn_selector,
    at_option,
    prefix_selector,
    query_options,
    selector,
)
from rpvalidator.cli.output import last_result, print_records, say
from rpvalidator.export.json_csv import vrp_record, vrps_as_csv
from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection


@click.command("vrps")
@asn_selector(help="Only the VRPs of this origin AS.")
@prefix_selector(help="Only the VRPs that cover this prefix or address.")
@click.option("--more-specifics", is_flag=True, help="Also the VRPs within each prefix.")
@selector("--ta", "tas", metavar="NAME", help="Only the VRPs under this trust anchor.")
@at_option
@query_options
def command(
    asns: tuple[int, ...],
    prefixes: tuple[Prefix, ...],
    more_specifics: bool,
    tas: tuple[str, ...],
    style: str,
    at: int | None,
    data_dir: Path,
) -> None:
    """List validated ROA payloads."""
    if more_specifics and not prefixes:
        raise InputError("--more-specifics needs --prefix")
    with last_result(data_dir, at) as published:
        for ta in tas:
            served_payloads.check_trust_anchor(published, ta)
        selection = Selection(asns, prefixes, more_specifics, needs_both=True, tas=tas)
        print_vrps(served_payloads.selected_vrps(published, selection), style)
        tell_of_more_specifics(published, selection)


def tell_of_more_specifics(published: Published, selection: Selection) -> None:
    if selection.prefixes and not selection.more_specifics:
        near = served_payloads.selected_vrps(published, selection._replace(more_specifics=True))
        if any(not any(map(Prefix.parse(each.prefix).covers, selection.prefixes)) for each in near):
            say("rpvalidator: more specific VRPs are left out; add --more-specifics")


def print_vrps(vrps: Iterable[Vrp], style: str) -> None:
    if style == "csv":
        sys.stdout.writelines(vrps_as_csv(vrps))
    else:
        print_records(map(vrp_record, vrps), ("asn", "prefix", "maxLength", "ta", "expires"), style)
