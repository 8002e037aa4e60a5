"""Long output, in pieces of many rows."""

from collections.abc import Iterable, Iterator
from itertools import islice

_ROWS_AT_ONCE = 2000


def json_array(items: Iterable[str]) -> Iterator[str]:
    """One item to a line, streamed."""
    remaining, opening = iter(items), "[\n  "
    while rows := list(islice(remaining, _ROWS_AT_ONCE)):
        yield opening + ",\n  ".join(rows)
        opening = ",\n  "
    yield "[]" if opening.startswith("[") else "\n]"


def in_batches(lines: Iterator[str]) -> Iterator[str]:
    while text := "".join(islice(lines, _ROWS_AT_ONCE)):
        yield text
