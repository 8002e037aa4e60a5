"""`rpvalidator history`."""

from pathlib import Path

import click

from rpvalidator.cli.options import duration_option, query_options
from rpvalidator.cli.output import last_result, print_records
from rpvalidator.export.run_json import run_record
from rpvalidator.store.runs import runs_since

_COLUMNS = (
    "run",
    "validated_at",
    "seconds",
    "vrps",
    "vrps_gained",
    "vrps_lost",
    "router_keys",
    "aspas",
    "errors",
    "warnings",
)


@click.command("history")
@duration_option("--within", "30d", "Time to look back.")
@query_options
def command(within: int, style: str, data_dir: Path) -> None:
    """List the published runs, newest first."""
    with last_result(data_dir) as published:
        runs = runs_since(published.connection, published.now - within)
        print_records(map(run_record, runs), _COLUMNS, style)
