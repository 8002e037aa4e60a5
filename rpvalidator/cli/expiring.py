"""`rpvalidator expiring`."""

from pathlib import Path

import click

from rpvalidator.cli.options import asn_selector, duration_option, prefix_selector, query_options
from rpvalidator.cli.output import last_result, print_records, print_table, say
from rpvalidator.explain.expiring import ExpiringPayload, expiring
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import format_duration, format_time

_COLUMNS = ("type", "asn", "prefix", "maxLength", "ski", "providers")
_EXPIRY_COLUMNS = ("expires", "link", "link_uri", "uri")


@click.command("expiring")
@duration_option("--within", "24h", "Time to look ahead.")
@asn_selector(help="Only the payloads of this AS.")
@prefix_selector(help="Only VRPs that cover this prefix or lie within it.")
@query_options
def command(
    within: int, asns: tuple[int, ...], prefixes: tuple[Prefix, ...], style: str, data_dir: Path
) -> None:
    """List the payloads that will expire soon.

    Each row names the certificate, CRL or manifest that expires first.
    """
    with last_result(data_dir, to_examine=True) as published:
        payloads, now = expiring(published, within, asns, prefixes), published.now
    match style:
        case "json":
            print_records(map(ExpiringPayload.record, payloads), (), "json")
        case "csv":
            blank = dict.fromkeys(_COLUMNS)
            records = (blank | each.record() | {"asn": each.payload.asn} for each in payloads)
            print_records(records, _COLUMNS + _EXPIRY_COLUMNS, "csv")
        case _ if payloads:
            rows = (
                (format_time(at), format_duration(at - now), str(payload), link, location)
                for (at, link, location), payload, _ in payloads
            )
            print_table(("expires", "in", "payload", "link", "link uri"), rows)
        case _:
            say(f"Nothing lapses within {format_duration(within)}.")
