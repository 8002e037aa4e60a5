"""All VRPs as text, made a column at a time, so that almost no Python runs for each of them."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress, count, islice
from operator import eq
from typing import NamedTuple

from rpvalidator.model.resources import IPV6_WIDTH
from rpvalidator.store.result import all_vrps, payloads
from rpvalidator.store.result.published import Published

_ROWS_AT_ONCE = 512  # more would not stay in the processor's cache

Ending = Callable[[str, int], str]
"""Writes the end of a VRP's line, given its trust anchor and expiry. The result is never empty."""


class Columns(NamedTuple):
    asns: list[str]
    prefixes: list[str]
    max_lengths: list[str]
    endings: list[str]


class VrpText:
    def __init__(self, published: Published, ending: Ending) -> None:
        is_whole = published.selection.is_everything
        self._of_family = (
            _WholeTable(published, ending).columns
            if is_whole
            else partial(_selected_columns, published, ending)
        )

    def columns(self, *widths: int) -> Iterator[Columns]:
        """What `payloads.vrps` gives, of these families or of both. No batch is empty."""
        for width in widths or all_vrps.FAMILIES:
            yield from self._of_family(width)


def _selected_columns(published: Published, ending: Ending, width: int) -> Iterator[Columns]:
    """A selection is found by index, a row at a time."""
    vrps = (vrp for vrp in payloads.vrps(published) if (":" in vrp.prefix) == (width == IPV6_WIDTH))
    rows = ((str(asn), prefix, str(most), ending(ta, end)) for asn, prefix, most, ta, end in vrps)
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        yield Columns._make(map(list, zip(*batch, strict=True)))


class _WholeTable:
    """Nearly every VRP expires with its path, so an ending is written once for each point."""

    def __init__(self, published: Published, ending: Ending) -> None:
        self._published, self._ending = published, ending
        self._paths = all_vrps.paths(published)
        self._endings = list(map(self._unless_expired, self._paths.tas, self._paths.ends))

    def columns(self, width: int) -> Iterator[Columns]:
        for part in all_vrps.ranges(self._published, all_vrps.FAMILIES[width], _ROWS_AT_ONCE):
            rows = all_vrps.vrp_texts(self._published, part, self._paths.latest)
            if rows.points and (columns := self._columns(rows)).asns:
                yield columns

    def _columns(self, rows: all_vrps.VrpTexts) -> Columns:
        asns, prefixes, max_lengths, points, not_afters = rows
        ends, tas, of_points = self._paths.ends, self._paths.tas, self._endings

        def expiry(row: int) -> int:
            of_path = ends[points[row]]
            return min(int(not_afters[row] or of_path), of_path)

        endings = [of_points[point] for point in points]
        for row in compress(count(), not_afters):
            if (own := int(not_afters[row])) < ends[points[row]]:
                endings[row] = self._unless_expired(tas[points[row]], own)

        # The rows of one VRP are neighbours. The last row is kept, with the latest expiry.
        repeated = [
            row
            for row in compress(count(), map(eq, prefixes, prefixes[1:]))
            if asns[row] == asns[row + 1] and max_lengths[row] == max_lengths[row + 1]
        ]
        for row in repeated:
            if (-expiry(row), tas[points[row]]) < (-expiry(row + 1), tas[points[row + 1]]):
                points[row + 1], not_afters[row + 1] = points[row], not_afters[row]
                endings[row + 1] = endings[row]
        for row in reversed(repeated):
            del asns[row], prefixes[row], max_lengths[row], endings[row]

        columns = Columns(asns, prefixes, max_lengths, endings)
        if all(endings):
            return columns
        return Columns._make(list(compress(column, endings)) for column in columns)

    def _unless_expired(self, ta: str, expires: int) -> str:
        return self._ending(ta, expires) if expires >= self._published.now else ""


def lines(*pieces: str | list[str]) -> str:
    """Join the pieces into lines. A string repeats on every line. A list has an item for each."""
    length = next(len(piece) for piece in pieces if isinstance(piece, list))
    woven = [piece if isinstance(piece, str) else "" for piece in pieces] * length
    for place, piece in enumerate(pieces):
        if isinstance(piece, list):
            woven[place :: len(pieces)] = piece
    return "".join(woven)
