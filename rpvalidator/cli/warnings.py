"""`rpvalidator warnings`."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

import click

from rpvalidator.cli.options import Parsed, query_options
from rpvalidator.cli.output import last_result, print_records, style_or_default
from rpvalidator.model.errors import InputError
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import printable
from rpvalidator.model.times import format_time
from rpvalidator.store import reports
from rpvalidator.store.reports import Reported


def _parse_code(text: str) -> str:
    codes = [rule.code for rule in Rule]
    if text not in codes:
        (nearest,) = get_close_matches(text, codes, 1, cutoff=0)
        raise InputError(f"there is no code {text!r}; did you mean {nearest!r}?")
    return text


@click.command("warnings")
@click.option(
    "--letter",
    type=click.Choice("ABCDEFG", case_sensitive=False),
    metavar="A-G",
    help="Only this manifest warning.",
)
@click.option("--code", type=Parsed("code", _parse_code), help="Only this rule.")
@click.option("--repository", metavar="HOST", help="Only what concerns this host.")
@click.option("--new", is_flag=True, help="Only what the run before did not find.")
@query_options
def command(
    letter: str | None,
    code: str | None,
    repository: str | None,
    new: bool,
    style: str | None,
    data_dir: Path,
) -> None:
    """List what the last run found wrong, and what it did about it."""
    with last_result(data_dir) as published:
        chosen = (
            finding
            for finding in reports.findings(published)
            if letter in (None, finding.letter)
            and code in (None, finding.code)
            and (repository is None or finding.concerns(repository))
            and (not new or finding.first_run == published.run.id)
        )
        print_findings(chosen, style)


def print_findings(findings: Iterable[Reported], style: str | None) -> None:
    if style_or_default(style) != "table":
        print_records(map(reports.as_record, findings), Reported._fields[:-1], style)
        return
    # A row of these fields is wider than any terminal, so each finding gets a few lines.
    for finding in findings:
        label = f"warning {finding.letter}" if finding.letter else finding.severity
        print(f"{label:<10} {printable(finding.uri)}")
        print(f"{'':<10} {printable(finding.message)}")
        since = format_time(finding.first_seen)
        print(f"{'':<10} {finding.action}  [{finding.code}, {finding.reference}, since {since}]")
