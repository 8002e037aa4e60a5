"""The Jinja environment of every HTML page, and the report as one self-contained page.

`base.html` is the layout, with the blocks `title`, `head`, `header`, `main` and `footer`. It
inlines `style.css`. `macros.html` has the parts that the report shares with the web pages. No page
has a script, a style attribute or anything to fetch.
"""

import re
from collections.abc import Iterator, Sequence

from jinja2 import BaseLoader, ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.text import first_few
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_duration, format_time
from rpvalidator.model.version import VERSION
from rpvalidator.monitoring.report.contents import Report
from rpvalidator.monitoring.report.text import notice_opening
from rpvalidator.store.runs import Sample


def report_page(report: Report) -> Iterator[str]:
    opening = notice_opening(report) if report.host else None
    return environment().get_template("report.html").generate(report=report, opening=opening)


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
    pages.globals["version"] = VERSION
    pages.filters |= {
        "time": format_time,
        "duration": format_duration,
        "counted": counted,
        "number": "{:,}".format,
        "advice": lambda code: _prose(advice_for(code)),
        "prose": _prose,
        "first_few": first_few,
        "steps": steps,
    }
    return pages


def steps(samples: Sequence[Sample], low: int, high: int) -> str:
    """SVG points with a step for each change in the number of VRPs, in a box 100 wide and high."""
    start, span = samples[0].at, samples[-1].at - samples[0].at
    points, level = [], samples[0].vrps
    for number, (at, vrps) in enumerate(samples):
        share = (at - start) / span if span else number / len(samples)
        points += [(share, level), (share, vrps)] if vrps != level else []
        level = vrps
    return " ".join(
        f"{99 * share:.1f},{95 - 90 * (vrps - low) / (high - low) if high > low else 50:.1f}"
        for share, vrps in [(0, samples[0].vrps), *points, (1, level)]
    )


def _prose(text: str) -> Markup:
    """Marks up a message. A pair of backquotes surrounds a command."""
    parts = enumerate(re.split("`([^`]+)`", printable(text)))
    return Markup().join(Markup("<code>%s</code>") % part if n % 2 else part for n, part in parts)


def _visible(value: object) -> object:
    """Escaping stops markup, but not the characters that reorder or hide text."""
    return value if isinstance(value, Markup) else printable(str(value))
