"""`rpvalidator aspas`."""

from collections.abc import Iterable
from pathlib import Path

import click

from rpvalidator.cli.options import at_option, query_options, selector
from rpvalidator.cli.output import last_result, print_records
from rpvalidator.cli.value_types import ASN
from rpvalidator.export.json_csv import aspa_record
from rpvalidator.model.payloads import Aspa
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.selection import Selection


@click.command("aspas")
@selector(
    "--customer", "--asn", "-a", "customers", type=ASN, help="Only the ASPA of this customer AS."
)
@at_option
@query_options
def command(customers: tuple[int, ...], style: str, at: int | None, data_dir: Path) -> None:
    """List each customer AS's authorized providers."""
    with last_result(data_dir, at) as published:
        print_aspas(served_payloads.selected_aspas(published, Selection(customers)), style)


def print_aspas(aspas: Iterable[Aspa], style: str) -> None:
    print_records(map(aspa_record, aspas), ("customer_asid", "providers", "expires"), style)
