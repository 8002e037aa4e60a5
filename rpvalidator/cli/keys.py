"""`rpvalidator keys`."""

from collections.abc import Iterable
from pathlib import Path

import click

from rpvalidator.cli.options import asn_selector, at_option, query_options, selector
from rpvalidator.cli.output import last_result, print_records
from rpvalidator.cli.value_types import Parsed
from rpvalidator.export.json_csv import key_record
from rpvalidator.model.payloads import RouterKey, parse_ski
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.selection import Selection


@click.command("keys")
@asn_selector(help="Only the keys of this AS.")
@selector(
    "--ski", "skis", type=Parsed("hex", parse_ski), help="Only the keys with this identifier."
)
@at_option
@query_options
def command(
    asns: tuple[int, ...], skis: tuple[bytes, ...], style: str, at: int | None, data_dir: Path
) -> None:
    """List BGPsec router keys."""
    with last_result(data_dir, at) as published:
        print_keys(served_payloads.selected_keys(published, Selection(asns, skis=skis)), style)


def print_keys(keys: Iterable[RouterKey], style: str) -> None:
    wide = () if style == "table" else ("pubkey",)
    print_records(map(key_record, keys), ("asn", "ski", *wide, "ta", "expires"), style)
