"""The manual's table of codes. `python -m tests.support.codes` writes it from the catalogue."""

from rpvalidator.model.rules import TOLERABLE, Rule
from tests.support.outside import ROOT

PAGE = ROOT / "docs/codes.md"

_HEAD = """\
# Finding codes

An error rejected an object. A warning is trouble with a publication point or a repository, and its
`action` says what that cost. A notice lost nothing. Codes that begin `local.` are our own problems,
not a publisher's. [Leniencies](trust.md#leniencies) explains the tolerable ones.

| Code | Severity | Meaning | Reference |
|---|---|---|---|
"""


def page():
    def row(rule):
        extra = f" {rule.letter}" if rule.letter else ", tolerable" * (rule.code in TOLERABLE)
        return f"| `{rule.code}` | {rule.severity}{extra} | {rule.summary} | {rule.reference} |\n"

    return _HEAD + "".join(map(row, sorted(Rule)))


if __name__ == "__main__":
    PAGE.write_text(page())
