"""`rpvalidator report`."""

import json
from collections.abc import Iterable
from pathlib import Path

import click

from rpvalidator.cli.options import (
    asn_selector,
    format_option,
    output_option,
    prefix_selector,
    state_options,
)
from rpvalidator.cli.output import last_result, write_result
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import parse_since
from rpvalidator.monitoring.report.contents import Report, build_report, report_record
from rpvalidator.monitoring.report.text import report_text
from rpvalidator.store.result.selection import Selection


def _one_host(
    context: click.Context, option: click.Parameter, hosts: tuple[str, ...]
) -> str | None:
    """A letter has one addressee. A second is refused, where click would drop the first."""
    if len(set(hosts)) > 1:
        raise click.BadParameter("it is given twice; keep one")
    return hosts[0] if hosts else None


@click.command("report")
@format_option(
    ["text", "json", "html"],
    default="text",
    show_default=True,
    help="Text for mail, JSON, or one self-contained page.",
)
@output_option
@click.option(
    "--repository",
    metavar="HOST",
    multiple=True,
    callback=_one_host,
    help="Write a letter to this host's operator.",
)
@click.option(
    "--since",
    metavar="DURATION|TIME",
    default="24h",
    show_default=True,
    help="The start of the period to cover.",
)
@asn_selector(help="Keep findings about this AS.")
@prefix_selector(help="Or about this prefix.")
@state_options
def command(
    style: str,
    output: Path | None,
    repository: str | None,
    since: str,
    asns: tuple[int, ...],
    prefixes: tuple[Prefix, ...],
    data_dir: Path,
) -> None:
    """Report the findings that need action, and those that have ended.

    You may repeat --asn and --prefix. A finding is kept if it affects any of those resources.
    """
    with last_result(data_dir, to_examine=True) as published:
        scope = Selection(asns, prefixes, more_specifics=True)
        report = build_report(published, scope, repository, parse_since(since, published.now))
    write_result(map(str.encode, _rendered(report, style)), output)


def _rendered(report: Report, style: str) -> Iterable[str]:
    if style == "html":
        from rpvalidator.monitoring.report.html import report_page  # brings in Jinja

        return report_page(report)
    if style == "json":
        return json.dumps(report_record(report), indent=2), "\n"
    return report_text(report)
