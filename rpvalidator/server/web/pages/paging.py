"""What a page gives its template, and how a long list is cut into pages."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

from rpvalidator.server.web.parameters import Parameters

T = TypeVar("T")
Content = tuple[str, dict[str, object]]  # a template and its values

ROWS = 100
PAGING = ("from", "offset")


class Part(NamedTuple, Generic[T]):
    """One page of a long list, with links to other pages."""

    rows: list[T]
    next: str | None
    previous: str | None = None
    first: str | None = None


def by_offset(given: Parameters, rows: Iterable[T]) -> Part[T]:
    """For a list that is short, or is in memory already."""
    return by_skipping(given, lambda offset: islice(rows, offset, None))


def by_skipping(given: Parameters, rows_from: Callable[[int], Iterable[T]]) -> Part[T]:
    offset = given.number("offset") or 0
    found = list(islice(rows_from(offset), ROWS + 1))
    following = _link(given, None, offset + ROWS) if found[ROWS:] else None
    return Part(
        found[:ROWS], following, _link(given, None, max(0, offset - ROWS)) if offset else None
    )


def by_key(given: Parameters, rows: Iterable[T], key: Callable[[T], object]) -> Part[T]:
    """`rows` begin at the key in `from`, so a late page costs no more than the first.

    Rows may share a key. `offset` counts those of them that earlier pages showed.
    """
    start, offset = given.get("from", str), given.number("offset") or 0
    found = list(islice(rows, offset, offset + ROWS + 1))
    first = _link(given, None, 0) if start or offset else None
    if not found[ROWS:]:
        return Part(found, None, first=first)
    *shown, following = (str(key(row)) for row in found)
    if offset and following == shown[0]:  # the rows that were skipped may have this key too
        return Part(found[:ROWS], _link(given, start, offset + ROWS), first=first)
    return Part(found[:ROWS], _link(given, following, shown.count(following)), first=first)


def _link(given: Parameters, start: str | None, offset: int) -> str:
    place = {name: value for name, value in zip(PAGING, (start, offset), strict=True) if value}
    return "?" + given.request.url.remove_query_params(PAGING).include_query_params(**place).query
