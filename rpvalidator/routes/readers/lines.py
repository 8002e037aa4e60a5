"""What the output of all routers has in common: numbered lines, prompts and stray text."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from rpvalidator.routes.readers.columns import BadRow, Entry, trimmed

Lines = Iterable[tuple[int, str]]
"""The number and text of each line that is not blank, without its trailing white space."""

ADDRESS = r"(?:[0-9]+\.[0-9]+\.[0-9]+\.[0-9]+|[0-9a-fA-F]{0,4}:[0-9a-fA-F]{0,4}:[0-9a-fA-F:.]*)"
PREFIX = ADDRESS + "/[0-9]+"

_COMMENT_OR_PROMPT = re.compile(
    r"\s*(#|//|%)|(\[[^]]*\]\S*|[\w/:@~.()-]*)[#>$]"
    r"($| ?(sh|sudo|vtysh|birdc|bgpctl|bgpdump|whois|exit|quit|term))"
)
# A prefix, a row with a next hop and an ORIGIN code, or a row's mark of a valid path.
_MAY_BE_ROUTE = re.compile(rf"{ADDRESS}(/|.* [ie?]$)|^ ?\w?\*[^,]*$")
COLUMNS_TO_STUDY = 2000


def is_comment_or_prompt(line: str) -> bool:
    return _COMMENT_OR_PROMPT.match(line) is not None


def may_be_route(line: str) -> bool:
    start = line[:COLUMNS_TO_STUDY].rstrip()
    return not is_comment_or_prompt(start) and _MAY_BE_ROUTE.search(start) is not None


class Form(NamedTuple):
    name: str
    signature: re.Pattern[str]  # it matches only lines of this form
    read: Callable[[Lines, int | None], Iterator[Entry]]  # also takes the router's AS

    def stray(self, number: int, line: str, *, is_route: bool = False) -> Iterator[BadRow]:
        """For a line outside the form's grammar. A heading, legend or total is passed over."""
        if is_route or may_be_route(line):
            yield BadRow(number, f"{trimmed(line)!r} is not a line of {self.name}")
