"""Reading all VRPs at once, for the exports and for the routers' table.

SQLite joins each column of many rows into one string, which Python takes apart in one call. That
is several times quicker than fetching rows, or than having SQLite format them.
"""

import sys
from array import array
from collections.abc import Iterator
from typing import NamedTuple

from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH
from rpvalidator.model.times import NEVER
from rpvalidator.store.payload_kinds import KINDS
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import ASSERTING_POINT, EXPIRES, numbers, select_unexpired


class Range(NamedTuple):
    """Bounds on packed prefixes, within one family. VRPs of one address are in the same range."""

    start: bytes
    end: bytes


FAMILIES = {width: Range(bytes([width]), bytes([width + 1])) for width in (IPV4_WIDTH, IPV6_WIDTH)}


class VrpRows(NamedTuple):
    """Stored rows, expired or not. A VRP has a row for each file and path that gives it."""

    fields: bytes  # for each row: address, maxLength, prefix length and AS, big-endian
    points: "array[int]"
    files: "array[int]"
    not_afters: "array[int]"


class VrpTexts(NamedTuple):
    """Stored rows, expired or not, in order of prefix, maxLength and AS."""

    asns: list[str]
    prefixes: list[str]
    max_lengths: list[str]
    points: list[int]
    not_afters: list[str]  # empty where the row's path is sure to expire first


class Paths(NamedTuple):
    """By point id. A dictionary of this size would miss the processor's cache far more often."""

    ends: "array[int]"
    tas: list[str]
    latest: int  # no signed VRP lasts beyond this


def paths(published: Published) -> Paths:
    (highest,) = published.query("SELECT ifnull(max(point_id), 0) FROM point_vrps").fetchone()
    ends, tas = array("q", [-NEVER]) * (highest + 1), [""] * (highest + 1)
    for ta, points, expiries in published.query(
        "SELECT ta, group_concat(point_id), group_concat(expires) FROM path_expiries AS path "
        "WHERE EXISTS (SELECT 1 FROM point_vrps WHERE point_id = path.point_id) GROUP BY ta"
    ):
        for point, end in zip(numbers(points), numbers(expiries), strict=True):
            ends[point], tas[point] = end, ta
    return Paths(ends, tas, max(ends[ASSERTING_POINT + 1 :], default=0))


def vrp_texts(published: Published, part: Range, latest: int) -> VrpTexts:
    early = f"CASE WHEN not_after < {latest:d} THEN not_after ELSE '' END"
    *texts, points = _joined(published, part, "asn", "prefix", "max_length", early, "point_id")
    asns, prefixes, max_lengths, not_afters = (text.split(",") for text in texts)
    return VrpTexts(asns, prefixes, max_lengths, numbers(points), not_afters)


def vrp_rows(published: Published, part: Range) -> VrpRows:
    prefixes, *texts = _joined(
        published, part, "hex(packed)", "max_length", "asn", "point_id", "file_id", "not_after"
    )
    packed = bytes.fromhex(prefixes.replace(",", ""))
    max_lengths, asns, points, files, not_afters = map(numbers, texts)
    big_endian = array("I", asns)
    if sys.byteorder == "little":
        big_endian.byteswap()

    size, asn_bytes = part.start[0] // 8 + 2, big_endian.tobytes()
    *address, length = (packed[place::size] for place in range(1, size))
    columns = (*address, bytes(max_lengths), length, *(asn_bytes[place::4] for place in range(4)))
    fields = bytearray(len(columns) * len(asns))
    for place, column in enumerate(columns):
        fields[place :: len(columns)] = column
    return VrpRows(bytes(fields), *map(_narrow_array, (points, files, not_afters)))


def _narrow_array(values: list[int]) -> "array[int]":
    """Four bytes for each where that is enough, since a server holds a million of them."""
    try:
        return array("I", values)
    except OverflowError:
        return array("q", values)


def ranges(published: Published, whole: Range, rows: int) -> Iterator[Range]:
    """`whole`, cut into parts of about `rows` rows."""
    start = whole.start
    query = "SELECT packed FROM point_vrps WHERE packed >= ? AND packed < ? ORDER BY packed"
    while row := published.query(f"{query} LIMIT 1 OFFSET ?", start, whole.end, rows).fetchone():
        end = row[0][:-1] + b"\xff"  # above every length
        yield Range(start, end)
        start = end
    if start != whole.end:
        yield Range(start, whole.end)


def next_expiry(published: Published) -> int:
    """The last instant at which the payloads are sure to be what they are now."""
    found = (select_unexpired(published, kind, f"min({EXPIRES})", "").fetchone() for kind in KINDS)
    return min((expiry for (expiry,) in found if expiry is not None), default=NEVER)


def _joined(published: Published, part: Range, *columns: str) -> list[str]:
    """The rows come in the order of the primary key, since that is what the range searches."""
    joined = ", ".join(f"ifnull(group_concat({column}), '')" for column in columns)
    query = f"SELECT {joined} FROM point_vrps WHERE packed >= ? AND packed < ?"
    return list(published.query(query, *part).fetchone())
