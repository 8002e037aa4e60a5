"""The origin states of many routes: looking them up, counting them, and writing CSV or JSON."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice

from rpvalidator.model.resources import Prefix, format_address
from rpvalidator.model.streaming import json_array
from rpvalidator.model.text import counted
from rpvalidator.routes.origin import validate_origin
from rpvalidator.routes.vrp_index import OriginState, VrpIndex
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published

Row = tuple[Prefix, int | None, OriginState, tuple[str | int | None, ...]]
"""A route's prefix, origin and state, and then any further columns."""

COLUMNS = ("prefix", "asn", "state", "reason")

_VRPS_FOR_EACH_QUERY = 1000  # the queries then cost a small part of what loading does
_ROWS_AT_ONCE = 2000


class OriginChecker:
    """Asks the database for each route, until loading every VRP is likely to be quicker."""

    def __init__(self, published: Published) -> None:
        self._published = published
        self._queries_left = published.run.counts.vrps // _VRPS_FOR_EACH_QUERY
        self._index: VrpIndex | None = None
        self.totals: Counter[OriginState] = Counter()

    def state_of(self, prefix: Prefix, origin: int | None) -> OriginState:
        if self._queries_left > 0:
            covering = list(served_payloads.vrps(self._published, prefix=prefix))
            self._queries_left -= 1 + len(covering) // _VRPS_FOR_EACH_QUERY
            validity = validate_origin(prefix.length, origin, covering)
            state = validity.state, validity.reason
        else:
            if self._index is None:
                self._index = VrpIndex(served_payloads.vrps(self._published))
            state = self._index.state_of(prefix, origin)
        self.totals[state] += 1
        return state

    def summary(self) -> str:
        totals = self.totals
        wrong_as, too_long = totals["invalid", "as"], totals["invalid", "length"]
        return (
            f"{counted(totals.total(), 'route')}: {totals['valid', None]:,} valid, "
            f"{wrong_as + too_long:,} invalid ({wrong_as:,} by AS, {too_long:,} by length), "
            f"{totals['not-found', None]:,} not found"
        )


def rows_as_csv(rows: Iterable[Row], further: Sequence[str]) -> Iterator[str]:
    """Cells hold only numbers, addresses and our own words, so only a comma needs quotes."""
    yield ",".join((*COLUMNS, *further)) + "\n"
    lines = (
        f"{format_address(width, address)}/{length},"
        f"{'' if origin is None else f'AS{origin}'},{state},{reason or ''}"
        f"{''.join(map(_cell, more)) if more else ''}\n"
        for (width, address, length), origin, (state, reason), more in rows
    )
    while text := "".join(islice(lines, _ROWS_AT_ONCE)):
        yield text


def _cell(value: str | int | None) -> str:
    text = "" if value is None else str(value)
    return f',"{text}"' if "," in text else f",{text}"


def rows_as_json(rows: Iterable[Row], further: Sequence[str]) -> Iterator[str]:
    @lru_cache(maxsize=4096)
    def ending(state: OriginState, more: tuple[str | int | None, ...]) -> str:
        return json.dumps(dict(zip((*COLUMNS[2:], *further), state + more, strict=True)))[1:]

    yield from json_array(
        f'{{"prefix": "{format_address(width, address)}/{length}", '
        f'"asn": {"null" if origin is None else origin}, {ending(state, more)}'
        for (width, address, length), origin, state, more in rows
    )
    yield "\n"
