"""Cutting a list into pages, for the web pages and for the API."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

from rpvalidator.web.parameters import Parameters

T = TypeVar("T")

Rows = Iterable[T] | Callable[[int], tuple[int, Iterable[T]]]
"""A long list is a function. It skips up to so many rows, and gives their number and the rest."""

ROWS = 100
MOST_COUNTED = 10_000  # rows after the page, so that a first page never reads a million VRPs


class Part(NamedTuple, Generic[T]):
    """One page of a list. Each link is a query string."""

    rows: list[T]
    offset: int
    counted: int  # the matches on all pages, or fewer if there are too many to count
    is_all_counted: bool
    previous: str | None
    next: str | None


def part_of(
    given: Parameters,
    found: Rows[T],
    size: int | None = None,
    **kept: int,
) -> Part[T]:
    """The page that `offset` asks for. The links have the `kept` parameters too."""

    def link(start: int) -> str:
        return "?" + given.request.url.include_query_params(offset=start, **kept).query

    size, offset = size or ROWS, given.number("offset") or 0
    before, rest = found(offset) if callable(found) else (0, found)
    rest = iter(rest)
    before += sum(1 for _ in islice(rest, offset - before))
    rows = list(islice(rest, size))
    after = sum(1 for _ in islice(rest, MOST_COUNTED + 1))
    return Part(
        rows,
        offset,
        before + len(rows) + after,
        after <= MOST_COUNTED,
        link(max(0, before - size)) if offset else None,
        link(offset + size) if after else None,
    )
