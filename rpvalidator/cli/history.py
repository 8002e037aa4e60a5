"""`rpvalidator history`."""

import time
from contextlib import closing
from pathlib import Path

import click

from rpvalidator.cli.options import query_options
from rpvalidator.cli.output import last_result, print_records
from rpvalidator.model.times import parse_since
from rpvalidator.monitoring.status_json import attempt_record, run_record
from rpvalidator.store.attempts import Attempt
from rpvalidator.store.result.published import Results
from rpvalidator.store.run_history import runs_since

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
@click.option(
    "--since", "--within", metavar="WHEN", default="30d", help="A duration or time.  [default: 30d]"
)
@click.option("--attempts", "of_attempts", is_flag=True, help="Also those that did not publish.")
@query_options
def command(since: str, of_attempts: bool, style: str, data_dir: Path) -> None:
    """List the published runs, or every attempt with its outcome. The newest comes first."""
    if of_attempts:
        with closing(Results(data_dir)) as results:
            recent = results.attempts_since(parse_since(since, int(time.time())))
        print_records(map(attempt_record, recent), Attempt._fields[:-1], style)
        return
    with last_result(data_dir, to_examine=True) as published:
        runs = runs_since(published.connection, parse_since(since, published.now))
        print_records(map(run_record, runs), _COLUMNS, style)
