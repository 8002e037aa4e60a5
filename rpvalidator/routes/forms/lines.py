"""What the output of all routers has in common: numbered lines, prompts and stray text."""

import re
from collections.abc import Iterable, Iterator

from rpvalidator.routes.columns import BadRow, trimmed

Lines = Iterable[tuple[int, str]]
"""The number and text of each line that is not blank, without its trailing white space."""

ADDRESS = r"(?:[0-9]+\.[0-9]+\.[0-9]+\.[0-9]+|[0-9a-fA-F]{0,4}:[0-9a-fA-F]{0,4}:[0-9a-fA-F:.]*)"
PREFIX = ADDRESS + "/[0-9]+"

_COMMENT_OR_PROMPT = re.compile(
    r"\s*(#|//)|(\[[^]]*\]\S*|[\w/:@~.()-]*)[#>$]"
    r"($| ?(sh|sudo|vtysh|birdc|bgpctl|bgpdump|whois|exit|quit|term))"
)


def is_comment_or_prompt(line: str) -> bool:
    return _COMMENT_OR_PROMPT.match(line) is not None


def stray(number: int, line: str, form: str) -> Iterator[BadRow]:
    """Reports a line that the form's grammar has no place for."""
    if not is_comment_or_prompt(line):
        yield BadRow(number, f"{trimmed(line)!r} is not a line of {form}")
