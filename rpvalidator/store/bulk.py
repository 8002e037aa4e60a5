"""Reading all VRPs at once, for a server that must do so after every run.

SQLite joins thousands of rows into one string. That spares a Python object for each column, and
leaves the interpreter to other threads meanwhile.
"""

import sys
from array import array
from collections.abc import Iterator

from rpvalidator.model.times import NEVER
from rpvalidator.store.published import Published
from rpvalidator.store.selecting import EXPIRES, WITH_EXPIRY, Unexpired

_ROWS_AT_ONCE = 8192

_IN_HEXADECIMAL = (
    "printf('%s%02X%s%08X%010X', hex(substr(packed, 2, length(packed) - 2)), max_length, "
    f"hex(substr(packed, -1)), asn, {EXPIRES})"
)
_EXPIRY_SIZE = 5


def packed_vrps(published: Published, width: int) -> Iterator[tuple[bytes, "array[int]"]]:
    """The VRPs of one family, distinct and ascending, in batches that each come with expiries.

    A VRP is its address, maxLength, prefix length and AS, big-endian. They are laid end to end.
    """
    for start, end in _ranges(published, width):
        where = Unexpired(published)
        where.add("packed >= ? AND packed < ?", start, end)
        (text,) = published.connection.execute(
            f"SELECT group_concat({_IN_HEXADECIMAL}) FROM point_vrps {WITH_EXPIRY} {where}",
            where.values,
        ).fetchone()
        if text:
            yield _distinct(text.split(","), width // 8 + 6)


def next_expiry(published: Published) -> int:
    """The last instant at which the payloads are sure to be what they are now."""
    where = Unexpired(published)
    found = (
        published.connection.execute(
            f"SELECT min({EXPIRES}) FROM {table} {WITH_EXPIRY} {where}", where.values
        ).fetchone()[0]
        for table in ("point_vrps", "point_router_keys", "point_providers")
    )
    return min((expiry for expiry in found if expiry is not None), default=NEVER)


def _ranges(published: Published, width: int) -> Iterator[tuple[bytes, bytes]]:
    """Bounds on `packed` that never part two rows with one address."""
    start, limit = bytes([width]), bytes([width + 1])
    while row := published.connection.execute(
        "SELECT packed FROM point_vrps WHERE packed >= ? AND packed < ? "
        "ORDER BY packed LIMIT 1 OFFSET ?",
        (start, limit, _ROWS_AT_ONCE),
    ).fetchone():
        end = row[0][:-1] + b"\xff"  # above every length
        yield start, end
        start = end
    yield start, limit


def _distinct(rows: list[str], size: int) -> tuple[bytes, "array[int]"]:
    rows.sort()
    digits = 2 * size
    latest = {row[:digits]: row for row in rows}
    whole = bytes.fromhex("".join(latest.values()))
    big_endian = bytearray(8 * len(latest))
    for column in range(-_EXPIRY_SIZE, 0):
        big_endian[8 + column :: 8] = whole[size + _EXPIRY_SIZE + column :: size + _EXPIRY_SIZE]
    expiries = array("q", big_endian)
    if sys.byteorder == "little":
        expiries.byteswap()
    return bytes.fromhex("".join(latest)), expiries
