"""`rpvalidator watch`."""

from pathlib import Path

import click

from rpvalidator.cli.options import query_options
from rpvalidator.cli.output import last_result, print_records, say
from rpvalidator.watch.listing import FIELDS, listed_routes, route_record


@click.command("watch")
@query_options
def command(style: str, data_dir: Path) -> None:
    """List the routes given to `sync --watch`, with those in danger first."""
    with last_result(data_dir, to_examine=True) as published:
        routes = listed_routes(published)
    if not routes:
        say("rpvalidator: the last run watched no route; give `sync` or `serve` --watch FILE")
    print_records(map(route_record, routes), FIELDS, style)
