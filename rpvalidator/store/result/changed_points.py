"""The queries that keep a copy of the payloads in memory up to date."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from rpvalidator.model.payloads import PayloadRow
from rpvalidator.store.connection import AMONG
from rpvalidator.store.payload_kinds import KINDS, VRPS
from rpvalidator.store.result.history import gaps
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import ASSERTING_POINT
from rpvalidator.store.runs import Run

REVISIONS_KEPT = 16  # in `touched_points`; a reader that is further behind starts again


class Journalled(NamedTuple):
    prefixes: list[bytes]  # of the VRPs that came or went, packed
    has_others: bool  # router keys or providers came or went
    points: set[int]  # whose payload rows were replaced
    path_ends: dict[int, int | None]  # the changed expiries, by point; None if the point is gone


def journalled_since(published: Published, earlier: Run) -> Journalled | None:
    """What changed after `earlier`. None if the record has a gap or does not include that run."""
    query, run = published.query, published.run
    runs = list(query("SELECT id, published_at FROM runs WHERE id >= ? ORDER BY id", earlier.id))
    if (
        runs[:1] != [(earlier.id, earlier.published_at)]
        or len(runs) != run.id - earlier.id + 1
        or run.fingerprint != earlier.fingerprint
        or not 0 <= run.revision - earlier.revision <= REVISIONS_KEPT
        or gaps(published.connection, earlier.id, run.id)
    ):
        return None
    changed = query("SELECT packed FROM changes WHERE run_id > ?", earlier.id)
    prefixes = {packed for (packed,) in changed}
    touched = query(
        "SELECT point_id, has_new_payloads, expires FROM touched_points "
        "LEFT JOIN path_expiries USING (point_id) WHERE revision > ?",
        earlier.revision,
    ).fetchall()
    return Journalled(
        [each for each in prefixes if each],
        None in prefixes,
        {point for point, has_new_payloads, _ in touched if has_new_payloads},
        {point: end for point, _, end in touched},
    )


def path_ends(published: Published) -> Iterator[tuple[int, int]]:
    """Each point, and when its path expires."""
    return published.query("SELECT point_id, expires FROM path_expiries")


def vrp_sources(published: Published, points: Collection[int]) -> Iterator[tuple[bytes, int, int]]:
    """The packed prefix, the point and the file of each VRP row of these points."""
    query = f"SELECT packed, point_id, file_id FROM point_vrps WHERE point_id {AMONG}"
    return published.query(query, json.dumps(list(points)))


def asserted_vrps(published: Published) -> int:
    """A checksum of the VRPs that SLURM asserts."""
    query = "SELECT packed, max_length, asn FROM point_vrps WHERE point_id = ?"
    return sum(map(hash, published.query(query, ASSERTING_POINT)))


def other_rows(published: Published, points: Collection[int] | None) -> dict[int, list[PayloadRow]]:
    """The rows that are not VRPs, of these points or of all. A point without any is left out."""
    where = "1" if points is None else f"point_id {AMONG}"
    values = () if points is None else (json.dumps(list(points)),)
    found = defaultdict[int, list[PayloadRow]](list)
    for kind in (each for each in KINDS if each is not VRPS):
        query = f"SELECT point_id, {', '.join(kind.row_type._fields)} FROM {kind.table}"
        for point, *row in published.query(f"{query} WHERE {where}", *values):
            found[point].append(kind.row_type._make(row))
    return dict(found)
