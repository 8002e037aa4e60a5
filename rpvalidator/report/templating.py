"""The Jinja environment of every page.

`base.html` is the layout, with the blocks `title`, `head`, `header`, `main` and `footer`.
`style.css` is inlined in it. `macros.html` has `explanation`, `trace`, `chain`, `finding`,
`findings` and `chart`. No page has a script, a style attribute or anything to fetch.
"""

from jinja2 import BaseLoader, ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.text import resources_text
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_duration, format_time
from rpvalidator.model.version import VERSION


def environment(*loaders: BaseLoader) -> Environment:
    """`loaders` hold more templates, which may extend and import these."""
    pages = Environment(
        loader=ChoiceLoader([*loaders, PackageLoader("rpvalidator.report")]),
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
        "resources": resources_text,
    }
    return pages


def _prose(text: str) -> Markup:
    """One of our own sentences, in which backquotes mark a command."""
    parts = enumerate(text.split("`"))
    return Markup().join(Markup("<code>%s</code>") % part if n % 2 else part for n, part in parts)


def _visible(value: object) -> object:
    """Escaping stops markup, but not the characters that reorder or hide text."""
    return value if isinstance(value, Markup) else printable(str(value))
