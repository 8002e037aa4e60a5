"""`rpvalidator report`."""

import json
from collections.abc import Iterable
from pathlib import Path

import click

from rpvalidator.cli.options import ASN, PREFIX, choice, output_option, selector, state_options
from rpvalidator.cli.output import last_result, write_result
from rpvalidator.explain.claims import Scope
from rpvalidator.export.files import check_destination
from rpvalidator.model.resources import Prefix
from rpvalidator.report.contents import Report, build_report, report_record
from rpvalidator.report.text import report_text


@click.command("report")
@click.option(
    "--format",
    "style",
    type=choice(["text", "json", "html"]),
    default="text",
    show_default=True,
    help="Text for mail, JSON, or one self-contained page.",
)
@output_option
@selector("--repository", metavar="HOST", help="Write a letter to this host's operator.")
@click.option("--asn", type=ASN, multiple=True, help="Keep findings about this AS. Repeatable.")
@click.option("--prefix", type=PREFIX, multiple=True, help="Or about this prefix. Repeatable.")
@state_options
def command(
    style: str,
    output: Path | None,
    repository: str | None,
    asn: tuple[int, ...],
    prefix: tuple[Prefix, ...],
    data_dir: Path,
) -> None:
    """Report the findings that need action.

    You may repeat --asn and --prefix. A finding is kept if it affects any of those resources.
    """
    if output:
        check_destination(output, data_dir)
    with last_result(data_dir) as published:
        report = build_report(published, Scope(asn, prefix), repository)
    write_result(map(str.encode, _rendered(report, style)), output)


def _rendered(report: Report, style: str) -> Iterable[str]:
    if style == "html":
        from rpvalidator.report.html import report_page  # brings in Jinja

        return report_page(report)
    if style == "json":
        return json.dumps(report_record(report), indent=2), "\n"
    return report_text(report)
