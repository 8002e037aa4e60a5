"""`rpvalidator status`."""

import json
import time
from pathlib import Path

import click

from rpvalidator.cli.options import DURATION, query_options
from rpvalidator.cli.output import last_result, print_records, print_table, style_or_default
from rpvalidator.model.errors import StoreError
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_duration, format_time
from rpvalidator.store import reports
from rpvalidator.store.published import STALE_AFTER, Published, open_published
from rpvalidator.store.records import AnchorReport

_NAGIOS_STATES = ("OK", "WARNING", "CRITICAL")
_OK, _WARNING, _CRITICAL = range(3)


@click.command("status")
@click.option("--check", is_flag=True, help="Answer as a Nagios plugin.")
@click.option(
    "--warning-age", type=DURATION, default=format_duration(STALE_AFTER), show_default=True
)
@click.option("--critical-age", type=DURATION, default="12h", show_default=True)
@query_options
def command(
    check: bool, warning_age: int, critical_age: int, style: str | None, data_dir: Path
) -> int:
    """Show the age, counts and repositories of the last run."""
    if check:
        try:
            with open_published(data_dir, int(time.time())) as published:
                state, text = _check(published, warning_age, critical_age)
        except StoreError as error:
            state, text = _CRITICAL, str(error)
        print(printable(f"RPKI {_NAGIOS_STATES[state]} - {text}"))
        return state

    with last_result(data_dir) as published:
        record = reports.status_record(published)
        match style_or_default(style):
            case "json":
                print(json.dumps(record, indent=2))
            case "csv":
                print_records(
                    [record], [name for name in record if not isinstance(record[name], list)], "csv"
                )
            case _:
                _print_for_people(published)
    return 0


def _check(published: Published, warning_age: int, critical_age: int) -> tuple[int, str]:
    run, age = published.run, published.age
    unusable = [anchor.name for anchor in run.trust_anchors if not anchor.usable]
    fetches = reports.fetches(published)
    failed = sum(fetch.state == "failed" for fetch in fetches)
    text = f"{counted(run.counts.vrps, 'VRP')}, {format_duration(age)} old"
    state = _CRITICAL if age > critical_age else _WARNING if age > warning_age else _OK
    if unusable:
        state, text = max(state, _WARNING), f"{text}, unusable trust anchors: {' '.join(unusable)}"
    if fetches and failed == len(fetches):
        state, text = max(state, _WARNING), f"{text}, no repository answers"
    figures = " ".join(f"{name}={value}" for name, value in run.counts._asdict().items())
    return (
        state,
        f"{text} | age={age}s;{warning_age};{critical_age} {figures} failed_repositories={failed}",
    )


def _print_for_people(published: Published) -> None:
    run, counts = published.run, published.run.counts
    when = "as of" if run.fixed_time else f"{format_duration(published.age)} ago, at"
    print(f"Validated  {when} {format_time(run.validated_at)}")
    print(f"Run        {run.id}, in {run.seconds:.1f} s, manifest policy {run.manifest_policy}")
    print(f"Payloads   {counts.of_payloads()}")
    print(f"Findings   {counts.of_findings()}")
    print()
    headings = [name.removesuffix("_objects") for name in AnchorReport._fields[2:]]
    rows = (
        (each.name, "usable" if each.usable else "unusable", *each[2:])
        for each in run.trust_anchors
    )
    print_table(("trust anchor", "state", *headings), rows)
    print()
    print_table(
        ("repository", "via", "state", "objects", "fetched", "error"),
        (
            (*each[:4], format_time(each.fetched_at) if each.fetched_at else "never", each.error)
            for each in reports.fetches(published)
        ),
    )
