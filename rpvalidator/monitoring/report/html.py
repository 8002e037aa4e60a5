"""The Jinja environment of every HTML page, and the report as one self-contained page.

`base.html` is the layout, with the blocks `title`, `head`, `header`, `main` and `footer`. It
inlines `style.css`. `macros.html` has the parts that the report shares with the web pages. No page
has a script, a style attribute or anything to fetch.
"""

import re
from collections.abc import Iterator

from jinja2 import BaseLoader, ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.text import first_few
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_duration, format_time
from rpvalidator.model.version import VERSION
from rpvalidator.monitoring.report.chart import chart_of
from rpvalidator.monitoring.report.contents import Report
from rpvalidator.monitoring.report.text import notice_opening


def report_page(report: Report) -> Iterator[str]:
    opening = notice_opening(report) if report.host else None
    template = environment().get_template("report.html")
    return template.generate(report=report, opening=opening, chart=chart_of(report.vrp_history))


def environment(*loaders: BaseLoader) -> Environment:
    """`loaders` hold more templates, which may extend and import these."""
    pages = Environment(
        loader=ChoiceLoader([*loaders, PackageLoader("rpvalidator.monitoring.report")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_visible,
    )
    pages.globals |= {"version": VERSION, "is_served": False}  # a file can link to no other page
    pages.filters |= {
        "time": format_time,
        "duration": format_duration,
        "counted": counted,
        "number": "{:,}".format,
        "advice": lambda code: _prose(advice_for(code)),
        "prose": _prose,
        "first_few": first_few,
    }
    return pages


def _prose(text: str) -> Markup:
    """Marks up a message. A pair of backquotes surrounds a command."""
    parts = enumerate(re.split("`([^`]+)`", printable(text)))
    return Markup().join(Markup("<code>%s</code>") % part if n % 2 else part for n, part in parts)


def _visible(value: object) -> object:
    """Escaping stops markup, but not the characters that reorder or hide text."""
    return value if isinstance(value, Markup) else printable(str(value))
