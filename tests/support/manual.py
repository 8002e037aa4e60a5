"""The manual's text, for the tests that run its examples."""

import re

from tests.support.outside import ROOT


def section(page, heading):
    """The text under a second-level heading, with its subsections."""
    text = (ROOT / page).read_text().partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    assert text, f"{page} has no section {heading!r}"
    return text


def blocks(page, language, heading=None):
    text = section(page, heading) if heading else (ROOT / page).read_text()
    found = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    assert found
    return found
