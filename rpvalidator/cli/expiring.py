"""`rpvalidator expiring`."""

from pathlib import Path

import click

from rpvalidator.cli.options import asn_selector, duration_option, prefix_selector, query_options
from rpvalidator.cli.output import last_result, print_records, print_table, say
from rpvalidator.explain.claims import RouterKeyClaim, VrpClaim
from rpvalidator.explain.expiring import ExpiringPayload, expiring
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import format_duration, format_time
from rpvalidator.store.result.published import Published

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
    with last_result(data_dir) as published:
        payloads, now = _selected(published, within, asns, prefixes), published.now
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


def _selected(
    published: Published, within: int, asns: tuple[int, ...], prefixes: tuple[Prefix, ...]
) -> list[ExpiringPayload]:
    """Each prefix, or else each AS, is looked up by its index."""
    if not asns and not prefixes:
        return expiring(published, within)
    questions: list[tuple[int | None, Prefix | None]]
    questions = [(None, each) for each in prefixes] if prefixes else [(asn, None) for asn in asns]
    found = {each for question in questions for each in expiring(published, within, *question)}
    return sorted((each for each in found if not asns or each.payload.asn in asns), key=_order)


def _order(row: ExpiringPayload) -> tuple[object, ...]:
    """That of the whole list: by expiry, and then VRPs, router keys and ASPAs."""
    payload = row.payload
    if isinstance(payload, VrpClaim):
        return row.expiry, 0, payload.prefix, payload.max_length, payload.asn
    if isinstance(payload, RouterKeyClaim):
        return row.expiry, 1, payload.asn, payload.ski
    return row.expiry, 2, payload.asn, payload.providers
