"""`rpvalidator expiring`."""

from pathlib import Path

import click

from rpvalidator.cli.options import ASN, DURATION, PREFIX, query_options, selector
from rpvalidator.cli.output import last_result, print_records, print_table, say, style_or_default
from rpvalidator.explain.expiring import ExpiringPayload, expiring
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import format_duration, format_time

_COLUMNS = ("type", "asn", "prefix", "maxLength", "ski", "providers")
_COLUMNS_OF_THE_END = ("expires", "link", "link_uri", "uri")


@click.command("expiring")
@click.option("--within", type=DURATION, default="24h", show_default=True, help="How far ahead.")
@selector("--asn", type=ASN, help="Only the payloads of this AS.")
@selector("--prefix", type=PREFIX, help="Only VRPs that cover this prefix or lie within it.")
@query_options
def command(
    within: int, asn: int | None, prefix: Prefix | None, style: str | None, data_dir: Path
) -> None:
    """List the payloads that will lapse, and the link that ends each."""
    with last_result(data_dir) as published:
        lapses, now = expiring(published, within, asn, prefix), published.now
    match style_or_default(style):
        case "json":
            print_records(map(ExpiringPayload.record, lapses), (), "json")
        case "csv":
            blank = dict.fromkeys(_COLUMNS)
            records = (blank | each.record() | {"asn": each.payload.asn} for each in lapses)
            print_records(records, _COLUMNS + _COLUMNS_OF_THE_END, "csv")
        case _ if lapses:
            rows = (
                (format_time(at), format_duration(at - now), str(payload), link, location)
                for (at, link, location), payload, _ in lapses
            )
            print_table(("expires", "in", "payload", "link", "link uri"), rows)
        case _:
            say(f"Nothing lapses within {format_duration(within)}.")
