"""`rpvalidator objects`."""

from pathlib import Path

import click

from rpvalidator.cli.options import query_options, selector
from rpvalidator.cli.output import last_result, print_records
from rpvalidator.cli.value_types import choice
from rpvalidator.model.findings import Status
from rpvalidator.store.result import listings


@click.command("objects")
@selector("--status", "statuses", type=choice(Status), help="Only files with this status.")
@selector("--type", "kinds", metavar="T", help="A file extension, such as cer, roa, asa or spl.")
@query_options
def command(statuses: tuple[str, ...], kinds: tuple[str, ...], style: str, data_dir: Path) -> None:
    """List each file that the last run found, with its status."""
    with last_result(data_dir, to_examine=True) as published:
        objects = listings.objects_of_any(published, statuses, kinds)
        print_records((each._asdict() for each in objects), ("uri", "type", "status"), style)
