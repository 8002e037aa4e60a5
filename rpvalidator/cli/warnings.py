"""`rpvalidator warnings`."""

from collections.abc import Iterable
from pathlib import Path

import click

from rpvalidator.cli.options import query_options, resource_options, selector
from rpvalidator.cli.output import coloured, last_result, print_records
from rpvalidator.cli.value_types import Parsed, choice
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import printable, suggestion
from rpvalidator.model.times import format_time, parse_since
from rpvalidator.store.result import listings
from rpvalidator.store.result.listings import PublishedFinding, finding_record
from rpvalidator.store.result.search import known_host


def _parse_code(text: str) -> str:
    codes = [rule.code for rule in Rule]
    if text not in codes:
        remedy = suggestion(text, codes) or "the manual lists the finding codes"
        raise InputError(f"there is no code {text!r}; {remedy}")
    return text


@click.command("warnings")
@selector(
    "--letter", "letters", type=choice("ABCDEFG"), metavar="A-G", help="Only this manifest warning."
)
@selector("--code", "codes", type=Parsed("code", _parse_code), help="Only this rule.")
@selector("--repository", "repositories", metavar="HOST", help="Only findings about this host.")
@resource_options
@click.option("--new", is_flag=True, help="Only findings that are new in the last run.")
@click.option("--since", metavar="DURATION|TIME", help="Only findings first seen since then.")
@query_options
def command(
    letters: tuple[str, ...],
    codes: tuple[str, ...],
    repositories: tuple[str, ...],
    asns: tuple[int, ...],
    prefixes: tuple[Prefix, ...],
    new: bool,
    since: str | None,
    style: str,
    data_dir: Path,
) -> None:
    """List the last run's findings, and the action taken for each."""
    with last_result(data_dir, to_examine=True) as published:
        hosts = [known_host(published, each) for each in repositories]
        start = None if since is None else parse_since(since, published.now)
        chosen = listings.findings(
            published, letters=letters, codes=codes, hosts=hosts, new=new, since=start
        )
        if asns or prefixes:
            from rpvalidator.monitoring.report.effects import concerning  # it decodes objects

            chosen = concerning(published, chosen, asns, prefixes)
        print_findings(chosen, style)


def print_findings(findings: Iterable[PublishedFinding], style: str) -> None:
    if style != "table":
        print_records(map(finding_record, findings), PublishedFinding._fields[:-1], style)
        return
    # A row of these fields is wider than any terminal, so each finding gets a few lines.
    for finding in findings:
        print(f"{coloured(finding.label, 10)} {printable(finding.uri)}")
        print(f"{'':<10} {printable(finding.message)}")
        since = format_time(finding.first_seen)
        print(f"{'':<10} {finding.action}  [{finding.code}, {finding.reference}, since {since}]")
