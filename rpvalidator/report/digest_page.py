"""The warning report as one HTML page that needs nothing else."""

from collections.abc import Iterator

from rpvalidator.report.chart import chart_of
from rpvalidator.report.digest import Report
from rpvalidator.report.digest_text import notice_opening
from rpvalidator.report.pages import environment


def report_page(report: Report) -> Iterator[str]:
    opening = notice_opening(report) if report.host else None
    template = environment().get_template("report.html")
    return template.generate(report=report, opening=opening, drawn=chart_of(report.timeline))
