"""The manual's table of codes. `python -m tests.support.codes` writes it from the catalogue."""

from rpvalidator.model.rules import TOLERABLE, Rule
from tests.support.outside import ROOT

PAGE = ROOT / "docs/codes.md"

_HEAD = """\
# Finding codes

To list the findings that have one code:

    rpvalidator warnings --code manifest.missing-files

- An **error** means that an object was rejected.
- A **warning** means trouble with a publication point or a repository. Its `action` says what was
  done. Some warnings have [a letter from A to G](explaining.md#warnings-a-to-g).
- A **notice** means that nothing was lost.
- A **tolerable** error can be [accepted](trust.md#leniencies) with `--tolerate`.
- A code that begins with `local.` is a problem on your side, not the publisher's.
- A code that begins with `watch.` is about [your own routes](monitoring.md#watch-your-routes).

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
