"""`rpvalidator verify-path`."""

import json
from pathlib import Path

import click

from rpvalidator.cli.options import at_option, query_options
from rpvalidator.cli.output import coloured, last_result, print_records, print_table
from rpvalidator.cli.value_types import ASN, choice
from rpvalidator.routes import aspa
from rpvalidator.store.result import served_payloads


@click.command("verify-path")
@click.argument("words", nargs=-1, required=True, metavar="ASN...")
@click.option("--from", "role", type=choice(aspa.Role), required=True, help="The neighbour's role.")
@click.option("--peer-as", type=ASN, help="The neighbour's AS. The path must begin with this AS.")
@at_option
@query_options
def command(
    words: tuple[str, ...],
    role: str,
    peer_as: int | None,
    style: str,
    at: int | None,
    data_dir: Path,
) -> None:
    """Check an AS path against the ASPAs.

    Give the neighbour first and the origin last. Quote an AS_SET, as in '{64496,64497}'.
    """
    path = aspa.parse_path(" ".join(words))
    with last_result(data_dir, at) as published:
        providers = aspa.providers_by_customer(served_payloads.aspas(published))
    validity = aspa.verify_path(path, aspa.Role(role), providers, peer_as)
    record = {
        "as_path": aspa.format_path(path),
        "from": role,
        "state": validity.state,
        "reason": validity.reason,
        "description": validity.description,
        "hops": [hop._asdict() for hop in validity.hops],
    }
    match style:
        case "json":
            print(json.dumps(record, indent=2))
        case "csv":
            print_records([record], list(record)[:-1], "csv")
        case _:
            print(f"{coloured(validity.state)}: {validity.description}")
            _print_attestations(path, providers)


def _print_attestations(path: aspa.AsPath, providers: aspa.Providers) -> None:
    rows = [
        (f"AS{asn}", (sorted(providers[asn]) or "none (AS0)") if asn in providers else "no ASPA")
        for asn in dict.fromkeys(path)
        if isinstance(asn, int)
    ]
    if rows:
        print()
        print_table(("asn", "providers"), rows)
