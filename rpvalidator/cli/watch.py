"""`rpvalidator watch`."""

from pathlib import Path

import click

from rpvalidator.cli.options import asn_selector, prefix_selector, query_options
from rpvalidator.cli.output import last_result, print_records, say
from rpvalidator.model.resources import Prefix
from rpvalidator.monitoring.watch.listing import FIELDS, listed_routes, route_record


@click.command("watch")
@asn_selector(help="Only the routes of this origin AS.")
@prefix_selector(help="Only the routes that cover this prefix or lie within it.")
@query_options
def command(
    asns: tuple[int, ...], prefixes: tuple[Prefix, ...], style: str, data_dir: Path
) -> None:
    """List the routes given to `sync --watch`, with those in danger first."""
    with last_result(data_dir, to_examine=True) as published:
        routes = listed_routes(published)
    if not routes:
        say("rpvalidator: the last run watched no route; give `sync` or `serve` --watch FILE")
    if asns:
        routes = [each for each in routes if each.asn in asns]
    if prefixes:
        routes = [each for each in routes if any(map(each.prefix.overlaps, prefixes))]
    print_records(map(route_record, routes), FIELDS, style)
