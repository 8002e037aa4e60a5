"""The published payloads in memory, and the routers' table that they give at any instant.

Like the store, the copy holds every row, expired or not, with its own certificate's expiry. The
expiry of each point's path is held separately, so a new CRL changes only a few numbers. When the
clock moves in either direction, the table is rebuilt without reading the database.
"""

from array import array
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from copy import copy
from typing import NamedTuple, Self

from rpvalidator.model.payloads import PayloadRow, ProviderRow, RouterKeyRow
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH
from rpvalidator.model.times import NEVER
from rpvalidator.rtr import payload_pdus
from rpvalidator.rtr.pdu import Type
from rpvalidator.rtr.table import Prefixes, Table, is_too_long, other_records
from rpvalidator.store.result import all_vrps, changed_points
from rpvalidator.store.result.all_vrps import Range, VrpRows
from rpvalidator.store.result.changed_points import Journalled
from rpvalidator.store.result.payloads import united_aspas
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import ASSERTING_POINT

_ROWS_IN_A_BLOCK = 256
_KINDS = {IPV4_WIDTH: Type.IPV4_PREFIX, IPV6_WIDTH: Type.IPV6_PREFIX}


class _Span(NamedTuple):
    """A period in which nothing expires. It includes its first and last instant."""

    first: int
    last: int

    @classmethod
    def around(cls, now: int, expiries: Collection[int]) -> Self:
        if (earliest := min(expiries, default=NEVER)) >= now:
            return cls(-NEVER, earliest)
        last = min((each for each in expiries if each >= now), default=NEVER)
        return cls(max(each for each in expiries if each < now) + 1, last)

    def holds(self, now: int) -> bool:
        return self.first <= now <= self.last

    @classmethod
    def common_to(cls, *spans: "_Span") -> Self:
        firsts, lasts = zip(*spans, strict=True)
        return cls(max(firsts), min(lasts))


_NO_TIME, _ALL_TIME = _Span(NEVER, -NEVER), _Span(-NEVER, NEVER)


class _Block:
    """The VRP rows of a range of addresses, which are read together."""

    __slots__ = ("bounds", "distinct", "rows", "served", "span")

    def __init__(self, bounds: Range, rows: VrpRows) -> None:
        self.bounds, self.rows = bounds, rows
        self.served, self.span = b"", _NO_TIME
        self.distinct = len(set(self._fields()))

    def settle(self, now: int, lapsed: set[int]) -> None:
        """Work out what is served, given the points whose paths have expired."""
        rows, fields = self.rows, self._fields()
        self.span = _Span.around(now, rows.not_afters)
        if self.span.first > -NEVER or (lapsed and not lapsed.isdisjoint(rows.points)):
            each = zip(fields, rows.points, rows.not_afters, strict=True)
            fields = [vrp for vrp, point, end in each if end >= now and point not in lapsed]
        served = b"".join(sorted(dict.fromkeys(fields)))
        self.served = rows.fields if served == rows.fields else served  # which saves the memory

    def _fields(self) -> list[bytes]:
        fields = self.rows.fields
        size = payload_pdus.prefix_fields_size(_KINDS[self.bounds.start[0]])
        return [fields[start : start + size] for start in range(0, len(fields), size)]


class Payloads:
    """A copy of one published result."""

    def __init__(self, published: Published) -> None:
        self.run, self._database = published.run, published.database
        self.left_out: frozenset[int] = frozenset()  # customers whose ASPAs the last table lacks
        self._distinct = 0
        self._unsettled: list[_Block] = []
        self._blocks = [
            block
            for family in all_vrps.FAMILIES.values()
            for block in self._read(published, family)
        ]
        self._others = changed_points.other_rows(published, None)
        self._asserted = changed_points.asserted_vrps(published)
        self._path_ends = array("q")  # by point
        self._lapsed: set[int] = set()
        self._other_records: frozenset[bytes] = frozenset()
        self._table: Table | None = None
        self._span = self._blocks_span = self._others_span = _NO_TIME
        self._move_path_ends(changed_points.path_ends(published))

    def is_of(self, published: Published) -> bool:
        return (published.run, published.database) == (self.run, self._database)

    def followed_by(self, published: Published) -> "Payloads":
        """A copy of this later result. If reading fails, the present copy is unchanged."""
        journalled = changed_points.journalled_since(published, self.run)
        if journalled is None or published.database != self._database:
            return Payloads(published)
        later = copy(self)
        later.run = published.run
        if (later.run.id, later.run.revision) != (self.run.id, self.run.revision):
            later._amend(published, journalled)
        return (
            later if later._count_difference() == self._count_difference() else Payloads(published)
        )

    def stands_at(self, now: int) -> bool:
        """Whether the table that was last returned is still right at `now`."""
        return self._span.holds(now)

    def table(self, now: int) -> Table:
        """Without what expired before `now`."""
        if self._table and self.stands_at(now):
            return self._table
        paths = _Span.around(now, self._path_ends)
        lapsed = set()
        if paths.first > -NEVER:
            lapsed = {point for point, end in enumerate(self._path_ends) if end < now}
        flipped, self._lapsed = lapsed ^ self._lapsed, lapsed

        if self._table is None or self._unsettled or flipped or not self._blocks_span.holds(now):
            ipv4, ipv6 = self._settle_blocks(now, flipped)
        else:
            ipv4, ipv6 = self._table.ipv4, self._table.ipv6
        if not self._others_span.holds(now) or not flipped.isdisjoint(self._others):
            self._settle_others(now)
        self._span = _Span.common_to(paths, self._blocks_span, self._others_span)
        self._table = Table(ipv4, ipv6, self._other_records)
        return self._table

    def _settle_blocks(self, now: int, flipped: set[int]) -> tuple[Prefixes, Prefixes]:
        """`flipped` are the points whose paths became expired or unexpired since the last call."""
        span, blocks = self._blocks_span, self._unsettled
        if flipped or not span.holds(now):
            span, blocks = _ALL_TIME, self._blocks
        for block in blocks:
            if not block.span.holds(now) or (flipped and not flipped.isdisjoint(block.rows.points)):
                block.settle(now, self._lapsed)
        self._blocks_span = _Span.common_to(span, *(block.span for block in blocks))
        self._unsettled = []
        parts = tuple([block.served for block in self._blocks])
        split = self._block_index(all_vrps.FAMILIES[IPV6_WIDTH].start)
        return Prefixes(Type.IPV4_PREFIX, parts[:split]), Prefixes(Type.IPV6_PREFIX, parts[split:])

    def _settle_others(self, now: int) -> None:
        held = [row for at, rows in self._others.items() if at not in self._lapsed for row in rows]
        self._others_span = _Span.around(now, [row.not_after for row in held])
        unexpired = [row for row in held if row.not_after >= now]
        keys = (row for row in unexpired if isinstance(row, RouterKeyRow))
        providers = sorted(row for row in unexpired if isinstance(row, ProviderRow))
        aspas = list(united_aspas(providers, self.run.most_providers))
        self._other_records = other_records(keys, aspas)
        self.left_out = frozenset(aspa.customer for aspa in aspas if is_too_long(aspa))

    def _amend(self, published: Published, journalled: Journalled) -> None:
        # These are changed in place, and the earlier copy has them too.
        self._blocks, self._unsettled = self._blocks[:], self._unsettled[:]
        self._path_ends = self._path_ends[:]
        self._span = _NO_TIME
        self._reread(published, map(self._block_index, journalled.prefixes))
        self._move_path_ends(journalled.path_ends.items())

        # The journal has no entry for a payload that stays but now comes from another ROA.
        altered = set(journalled.points)
        asserted = changed_points.asserted_vrps(published)
        if asserted != self._asserted:
            self._asserted = asserted
            altered.add(ASSERTING_POINT)
        if altered:
            self._reread(published, self._blocks_that_differ(published, altered))

        others: dict[int, list[PayloadRow]] = {}
        points = None if journalled.has_others else {*altered, ASSERTING_POINT}
        if points:
            others = {point: rows for point, rows in self._others.items() if point not in points}
        others |= changed_points.other_rows(published, points)
        if others != self._others:
            self._others, self._others_span = others, _NO_TIME

    def _move_path_ends(self, moved: Iterable[tuple[int, int | None]]) -> None:
        for point, end in moved:
            self._path_ends.extend([NEVER] * (point + 1 - len(self._path_ends)))
            self._path_ends[point] = NEVER if end is None else end

    def _blocks_that_differ(self, published: Published, points: set[int]) -> Iterator[int]:
        """The blocks in which these points' rows are no longer from the same files."""
        held = {
            (place, point, file)
            for place, block in enumerate(self._blocks)
            if not points.isdisjoint(block.rows.points)
            for point, file in zip(block.rows.points, block.rows.files, strict=True)
            if point in points
        }
        stored = {
            (self._block_index(packed), point, file)
            for packed, point, file in changed_points.vrp_sources(published, points)
        }
        same = {each for each in held & stored if each[1] != ASSERTING_POINT}  # it has no files
        return (place for place, _, _ in (held | stored) - same)

    def _reread(self, published: Published, places: Iterable[int]) -> None:
        for place in sorted(set(places), reverse=True):
            old = self._blocks[place]
            self._distinct -= old.distinct
            if len(old.rows.points) > 2 * _ROWS_IN_A_BLOCK:
                self._blocks[place : place + 1] = self._read(published, old.bounds)
            else:
                self._blocks[place] = self._read_block(published, old.bounds)

    def _read(self, published: Published, whole: Range) -> list[_Block]:
        parts = all_vrps.ranges(published, whole, _ROWS_IN_A_BLOCK)
        return [self._read_block(published, part) for part in parts]

    def _read_block(self, published: Published, bounds: Range) -> _Block:
        block = _Block(bounds, all_vrps.vrp_rows(published, bounds))
        self._distinct += block.distinct
        self._unsettled.append(block)
        return block

    def _block_index(self, packed: bytes) -> int:
        return bisect_right(self._blocks, packed, key=lambda block: block.bounds.start) - 1

    def _count_difference(self) -> int:
        """The run's VRP count minus this copy's. A change means that the journal missed a VRP."""
        return self.run.counts.vrps - self._distinct
