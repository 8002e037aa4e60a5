"""Reading a long list from any place in it, by an index and only as far as the reader goes.

Each list begins at `start`, which is the key that it is sorted by, or at the next row after that.
"""

import json
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, groupby
from typing import NamedTuple

from rpvalidator.model.findings import FileStatus
from rpvalidator.model.payloads import Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.store.connection import AMONG
from rpvalidator.store.payload_kinds import KINDS
from rpvalidator.store.result.history import CHANGE_COLUMNS, Change
from rpvalidator.store.result.payloads import selected_vrps
from rpvalidator.store.result.provenance import PublishedPoint
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.reports import FINDING_COLUMNS, PublishedFinding
from rpvalidator.store.result.selection import Selection

_FEW_VRPS = 30_000  # up to this, sorting an anchor's VRPs is quicker than passing over the others'
_ABOVE_ALL_PREFIXES = b"\xff"
_END = "min(until, not_after)"  # as the index `points_by_end` has it


class FindingFilter(NamedTuple):
    severity: str | None = None
    letter: str | None = None
    code: str | None = None
    host: str | None = None
    new: bool = False


def vrps(
    published: Published, start: Prefix | None, asn: int | None, near: Prefix | None, ta: str | None
) -> Iterator[Vrp]:
    """`near` selects the VRPs that cover it or lie within it."""
    first = start.pack() if start else b""
    select = partial(selected_vrps, published, Selection.of(asn, ta=ta))
    low, high = near.packed_span() if near else (b"", _ABOVE_ALL_PREFIXES)
    covering = [key for key in near.packed_ancestry()[:-1] if key >= first] if near else []
    yield from select(f"packed IN ({','.join('?' * len(covering))})", *covering)
    within, span = "packed BETWEEN ? AND ?", (max(low, first), high)
    sizes = {each.name: each.vrps for each in published.run.trust_anchors}
    if ta is not None and asn is None and sizes.get(ta, 0) <= _FEW_VRPS:
        rows = "path_expiries CROSS JOIN point_vrps INDEXED BY point_vrps_by_point"
        its_own = f"SELECT packed FROM {rows} USING (point_id) WHERE ta = ? AND {within}"
        yield from select(f"packed IN ({its_own})", ta, *span)
    else:
        yield from select(within, *span)


def files_of_point(
    published: Published, start: str, point_id: int, extension: str = "", status: str | None = None
) -> Iterator[FileStatus]:
    """In order of name."""
    query = (
        "SELECT file_id, status, name FROM file_statuses WHERE point_id = ? AND name >= ? "
        "AND name GLOB ? AND status = ifnull(?, status) ORDER BY name"
    )
    return map(FileStatus._make, published.query(query, point_id, start, f"*{extension}", status))


def findings(published: Published, start: str, only: FindingFilter) -> Iterator[PublishedFinding]:
    """What `reports.findings` gives, in the same order."""
    conditions = {
        "severity = ?": only.severity,
        "letter = ?": only.letter,
        "+code = ?": only.code,  # the plus keeps SQLite on the index that has the order
        "instr(lower(uri || ifnull(repository, '')), ?)": only.host,
        "first_run = ?": published.run.id if only.new else None,
    }
    wanted = {clause: value for clause, value in conditions.items() if value is not None}
    rows = published.query(
        f"SELECT {', '.join(PublishedFinding._fields)} FROM findings "
        f"WHERE {' AND '.join(['uri >= ?', *wanted])} ORDER BY uri, {FINDING_COLUMNS}, first_run",
        start,
        *wanted.values(),
    )
    found = (PublishedFinding.of_row(next(same)) for _, same in groupby(rows, lambda row: row[:-2]))
    return (each for each in found if only.host is None or each.concerns(only.host))


def count_letters(published: Published) -> Counter[str]:
    codes = json.dumps([rule.code for rule in Rule if rule.letter])
    distinct = f"SELECT DISTINCT {FINDING_COLUMNS} FROM findings WHERE code {AMONG}"
    query = f"SELECT letter, count(*) FROM ({distinct}) GROUP BY 1"
    return Counter(dict(published.query(query, codes)))


def changes(published: Published, start: int, run_id: int) -> Iterator[tuple[int, Change]]:
    """Each change after its key. For each kind of payload, the losses come first."""
    rows = published.query(
        f"SELECT changes.rowid, {CHANGE_COLUMNS} FROM changes CROSS JOIN runs ON runs.id = run_id "
        "WHERE run_id = ? AND changes.rowid >= ? ORDER BY changes.rowid",
        run_id,
        start,
    )
    return ((key, Change.of_row(row)) for key, *row in rows)


def points_ending(
    published: Published, start: tuple[int, int], horizon: int
) -> Iterator[tuple[tuple[int, int], PublishedPoint]]:
    """Each usable point after its key: when its certificate or its result ends, and its id.

    Nothing at a point expires earlier than a second before that end.
    """
    select = (
        f"SELECT {_END}, {', '.join(PublishedPoint._fields)} FROM points "
        f"WHERE usable AND dormant_since IS NULL AND {_END} <= ?"
    )
    rows = chain(  # two queries, since thousands of points may end in the same second
        published.query(f"{select} AND {_END} = ? AND id >= ? ORDER BY id", horizon + 1, *start),
        published.query(f"{select} AND {_END} > ? ORDER BY 1, id", horizon + 1, start[0]),
    )
    return (((end, row[0]), PublishedPoint._make(row)) for end, *row in rows)


def objects_ending(
    published: Published, point_id: int, horizon: int, most: int
) -> list[tuple[int, int]]:
    """The notAfter and file id of the point's first objects with payloads to end by `horizon`."""
    query = " UNION ".join(
        f"SELECT not_after, file_id FROM {kind.table} WHERE point_id = ?1 AND not_after <= ?2"
        for kind in KINDS
    )
    return published.query(f"{query} ORDER BY 1, 2 LIMIT ?3", point_id, horizon, most).fetchall()


def points_served_by(published: Published, repository: str) -> Iterator[PublishedPoint]:
    """The points that were judged on this repository's files."""
    columns = ", ".join(f"points.{name}" for name in PublishedPoint._fields)
    query = f"""SELECT {columns} FROM repositories
        CROSS JOIN directories ON repository_id = repositories.id
        CROSS JOIN points ON directory = directories.uri AND directory_id = directories.id
        WHERE repositories.uri = ? AND dormant_since IS NULL"""
    return map(PublishedPoint._make, published.query(query, repository))


def lost_through(
    published: Published, code: str, location: str
) -> Iterator[tuple[bytes, int, int]]:
    """The key of each VRP that was lost through this finding, and is still absent."""
    query = """SELECT DISTINCT packed, max_length, asn FROM changes AS lost
        WHERE cause_code = ? AND cause_uri = ? AND kind = 'vrp' AND NOT EXISTS (
            SELECT 1 FROM point_vrps
            WHERE (packed, max_length, asn) = (lost.packed, lost.max_length, lost.asn))"""
    return published.query(query, code, location)
