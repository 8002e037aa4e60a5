"""The warning report as one HTML page that needs nothing else."""

from collections.abc import Iterator

from rpvalidator.report.chart import chart_of
from rpvalidator.report.contents import Report
from rpvalidator.report.templating import environment
from rpvalidator.report.text import notice_opening


def report_page(report: Report) -> Iterator[str]:
    opening = notice_opening(report) if report.host else None
    template = environment().get_template("report.html")
    return template.generate(report=report, opening=opening, drawn=chart_of(report.timeline))
