"""`rpvalidator status`, which with `--check` is a Nagios plugin."""

import json
import time
from base64 import b64encode
from pathlib import Path

import click

from rpvalidator.ccr.export import StateHashes, hash_fields, state_hashes
from rpvalidator.cli.options import duration_option, query_options
from rpvalidator.cli.output import coloured, last_result, print_records, print_table
from rpvalidator.model.errors import Error, InputError, StoreError
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_duration, format_time
from rpvalidator.monitoring.health import CRITICAL_AGE, Health, judge_health, without_result
from rpvalidator.monitoring.status_json import status_record
from rpvalidator.store.result import listings
from rpvalidator.store.result.listings import slurm_share
from rpvalidator.store.result.published import STALE_AFTER, Published, open_published
from rpvalidator.store.runs import AnchorReport

_UNKNOWN = 3  # the check could not be made, which says nothing about the validator
_NESTED = ("key_rolls", "slurm")
_OF_KEY_ROLLS = (Rule.TA_KEY_SWITCHED, Rule.TA_SUCCESSOR_SEEN, Rule.TA_SUCCESSOR_FAILED)


class _Status(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Nagios reads only standard output, and would take a usage error's 2 for CRITICAL."""
        is_check = "--check" in args
        try:
            return super().parse_args(ctx, args)
        except (click.UsageError, InputError) as error:
            if not is_check:
                raise
            why = error.format_message() if isinstance(error, click.UsageError) else str(error)
            ctx.exit(_answer_nagios(_UNKNOWN, why))

    def invoke(self, ctx: click.Context) -> object:
        """`--output` is tried only now."""
        try:
            return super().invoke(ctx)
        except Error as error:
            if not ctx.params["check"]:
                raise
            return _answer_nagios(_UNKNOWN, str(error))


@click.command("status", cls=_Status)
@click.option("--check", is_flag=True, help="Answer as a Nagios plugin.")
@duration_option("--warning-age", format_duration(STALE_AFTER), "Warn above this age.")
@duration_option("--critical-age", format_duration(CRITICAL_AGE), "Be critical above this age.")
@query_options
def command(check: bool, warning_age: int, critical_age: int, style: str, data_dir: Path) -> int:
    """Show the health, and the age, counts, CCR hashes and repositories of the last run."""
    if check:
        return _check(data_dir, warning_age, critical_age)

    with last_result(data_dir, to_examine=True) as published:
        health = judge_health(published, warning_age=warning_age, critical_age=critical_age)
        hashes = state_hashes(published)
        record = status_record(published, health, hashes)
        match style:
            case "json":
                print(json.dumps(record, indent=2))
            case "csv":
                last = {"health": health.state.word} | hash_fields(hashes)
                row = {name: record[name] for name in record if name not in (*_NESTED, *last)}
                row |= _csv_fields(published) | last
                print_records([row], list(row), "csv")
            case _:
                _print_tables(published, health, hashes)
    return 0


def _check(data_dir: Path, warning_age: int, critical_age: int) -> int:
    try:
        with open_published(data_dir, int(time.time())) as published:
            health = judge_health(published, warning_age=warning_age, critical_age=critical_age)
            failed = sum(each.state == "failed" for each in listings.fetches(published))
    except StoreError as error:
        health = without_result(error)
        return _answer_nagios(health.state, health.reasons)

    run = published.run
    fixed = f"as of {format_time(run.validated_at)} (--at)"
    when = fixed if run.fixed_time else published.age_in_words
    text = ", ".join(filter(None, [counted(run.counts.vrps, "VRP"), when, health.reasons]))
    age = f"age={published.age}s;{warning_age};{critical_age}"
    counts = (f"{name}={value}" for name, value in run.counts._asdict().items())
    return _answer_nagios(health.state, text, "|", age, *counts, f"failed_repositories={failed}")


def _answer_nagios(code: int, text: str, *performance_data: str) -> int:
    """A bar would begin the performance data, and a publisher chooses some of this text."""
    state = ("OK", "WARNING", "CRITICAL", "UNKNOWN")[code]
    print(f"RPKI {state} -", printable(text).replace("|", "%7C"), *performance_data)
    return code


def _csv_fields(published: Published) -> dict[str, object]:
    anchors, fetches = published.run.trust_anchors, listings.fetches(published)
    return {
        "stale": json.dumps(published.is_stale),
        "trust_anchors": [each.name for each in anchors],
        "repositories": [each.uri for each in fetches],
        "unusable_trust_anchors": [each.name for each in anchors if not each.usable],
        "failed_repositories": [each.uri for each in fetches if each.state == "failed"],
    }


def _print_tables(published: Published, health: Health, hashes: StateHashes) -> None:
    run, counts = published.run, published.run.counts
    print(f"Health     {coloured(health.state.name)}")
    for problem in health.problems:
        print(f"           {printable(problem.message)}")
    print(f"Validated  {published.validated_when} {format_time(run.validated_at)}")
    print(f"Run        {run.id}, in {run.seconds:.1f} s, manifest policy {run.manifest_policy}")
    print(f"Payloads   {counts.of_payloads()}")
    print(f"Findings   {counts.of_findings()}")
    for _, message in listings.messages_with_codes(published, _OF_KEY_ROLLS):
        print(f"Key roll   {printable(message)}")  # the health has a successor that is due
    print()
    headings = [name.removesuffix("_objects") for name in AnchorReport._fields[2:]]
    rows = (
        (each.name, "usable" if each.usable else "unusable", *each[2:])
        for each in run.trust_anchors
    )
    print_table(("trust anchor", "state", *headings), rows)
    if share := slurm_share(published).in_words:
        print(share)
    print()
    encoded = ((aspect.title, b64encode(digest).decode()) for aspect, digest in hashes.items())
    print_table(("CCR state", "hash"), encoded)
    print()
    print_table(
        ("repository", "via", "state", "objects", "fetched", "error"),
        (
            (*each[:4], format_time(each.fetched_at) if each.fetched_at else "never", each.error)
            for each in listings.fetches(published)
        ),
    )
