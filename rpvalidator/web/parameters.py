"""A query string: its filters, and the page of a list that it asks for.

A mistyped filter is refused, or it would select everything.
"""

import re
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

from starlette.requests import Request

from rpvalidator.model.errors import InputError, naming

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


class Parameters:
    def __init__(self, request: Request, *single: str, repeatable: Collection[str] = ()) -> None:
        self.request, self._values = request, request.query_params
        known = (*single, *repeatable)
        for name in self._values:
            if name not in known:
                raise InputError(f"there is no parameter {name!r}; choose from {', '.join(known)}")
            if name in single and len(self._values.getlist(name)) > 1:
                raise InputError(f"the parameter {name!r} is given twice; keep one")

    def get(self, name: str, parse: Callable[[str], T]) -> T | None:
        """An empty value, which is what a form sends for a blank field, counts as none."""
        return self.each(name, parse)[0] if self._values.get(name, "").strip() else None

    def each(self, name: str, parse: Callable[[str], T]) -> tuple[T, ...]:
        """Every value is parsed, even an empty one."""
        with naming(name):
            return tuple(parse(text.strip()) for text in self._values.getlist(name))

    def choice(self, name: str, choices: Collection[str]) -> str | None:
        def choose(text: str) -> str:
            for each in choices:
                if each.lower() == text.lower():
                    return each
            hint = f"choose from {', '.join(choices)}" if len(choices) < 12 else "see the manual"
            raise InputError(f"{text!r} is unknown; {hint}")

        return self.get(name, choose)

    def flag(self, name: str) -> bool:
        return self.choice(name, ("true", "false", "1", "0")) in ("true", "1")

    def number(self, name: str, least: int = 0, most: int = 10**9) -> int | None:
        def read(text: str) -> int:
            if not re.fullmatch(r"[0-9]{1,20}", text) or not least <= int(text) <= most:
                raise InputError(f"{text!r} is not a number from {least} to {most}")
            return int(text)

        return self.get(name, read)

    def page(self, found: Rows[T], size: int | None = None, **kept: int) -> Part[T]:
        """The page that `offset` asks for. The links have the `kept` parameters too."""

        def link(start: int) -> str:
            return "?" + self.request.url.include_query_params(offset=start, **kept).query

        size, offset = size or ROWS, self.number("offset") or 0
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
