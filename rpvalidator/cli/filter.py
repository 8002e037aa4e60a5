"""`rpvalidator filter`."""

import sys
from pathlib import Path

import click

from rpvalidator.cli.options import asn_selector, format_option, printed_result
from rpvalidator.cli.output import last_result, say
from rpvalidator.cli.value_types import ASN
from rpvalidator.export.prefix_filters import DIALECTS, as_filters, permits_by_origin


@click.command("filter")
@asn_selector(required=True, help="One or more origins.")
@click.argument("more_asns", type=ASN, nargs=-1, metavar="")
@format_option(DIALECTS, required=True, help="The router's language.")
@click.option(
    "--two-byte-asn", is_flag=True, help="For a router that sees four-byte ASes as AS23456."
)
@printed_result
def command(
    asns: tuple[int, ...],
    more_asns: tuple[int, ...],
    style: str,
    two_byte_asn: bool,
    data_dir: Path,
) -> None:
    """Write a prefix filter for each origin AS, from its VRPs."""
    with last_result(data_dir) as published:
        by_origin = permits_by_origin(published, asns + more_asns, two_byte=two_byte_asn)

    for asn in sorted({*asns, *more_asns} - by_origin.keys()):
        say(f"rpvalidator: AS{asn} gets the filter of AS23456, which all four-byte ASes share")
    for asn, permitted in by_origin.items():
        if not permitted:
            say(
                f"rpvalidator: warning: no VRP authorizes AS{asn}, so its filter denies every route"
            )
    sys.stdout.writelines(as_filters(by_origin, style))
