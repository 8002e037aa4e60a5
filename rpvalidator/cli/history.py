"""`rpvalidator history`."""

from pathlib import Path

import click

from rpvalidator.cli.options import duration_option, query_options
from rpvalidator.cli.output import last_result, print_records
from rpvalidator.export.run_json import attempt_record, run_record
from rpvalidator.store.attempts import Attempt, attempts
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
@click.option("--attempts", "of_attempts", is_flag=True, help="Also those that did not publish.")
@query_options
def command(within: int, of_attempts: bool, style: str, data_dir: Path) -> None:
    """List the published runs, or every attempt with its outcome. The newest comes first."""
    with last_result(data_dir) as published:
        connection, start = published.connection, published.now - within
        if of_attempts:
            recent = (each for each in attempts(connection) if each.last_at >= start)
            print_records(map(attempt_record, recent), Attempt._fields[:-1], style)
        else:
            print_records(map(run_record, runs_since(connection, start)), _COLUMNS, style)
