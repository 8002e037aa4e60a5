"""What a reader that holds the payloads in memory must ask in order to keep them up to date."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from rpvalidator.model.payloads import RouterKey
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import ASSERTING_POINT
from rpvalidator.store.runs import Run

REVISIONS_KEPT = 16  # in `touched_points`; a reader that is further behind starts again

_AMONG = "point_id IN (SELECT value FROM json_each(?))"


class Journalled(NamedTuple):
    prefixes: list[bytes]  # of the VRPs that came or went, packed
    has_others: bool  # router keys or providers came or went
    points: set[int]  # whose payload rows were replaced
    path_ends: dict[int, int | None]  # those that moved, by point; None if the point went


class OtherRows(NamedTuple):
    """One point's router keys and providers. Each has the expiry of its own certificate."""

    keys: list[RouterKey]
    providers: list[tuple[int, int, int]]  # customer, provider and expiry


def journalled_since(published: Published, earlier: Run) -> Journalled | None:
    """What later runs changed. None if the record has a gap, or does not go on from that run."""
    execute, run = published.connection.execute, published.run
    kept = execute("SELECT id, published_at FROM runs WHERE id >= ? ORDER BY id", (earlier.id,))
    runs = kept.fetchall()
    if (
        runs[:1] != [(earlier.id, earlier.published_at)]
        or len(runs) != run.id - earlier.id + 1
        or run.fingerprint != earlier.fingerprint
        or not 0 <= run.revision - earlier.revision <= REVISIONS_KEPT
    ):
        return None
    changed = execute("SELECT packed FROM changes WHERE run_id > ?", (earlier.id,))
    prefixes = {packed for (packed,) in changed}
    touched = execute(
        "SELECT point_id, has_new_payloads, expires FROM touched_points "
        "LEFT JOIN point_expiries USING (point_id) WHERE revision > ?",
        (earlier.revision,),
    ).fetchall()
    return Journalled(
        [each for each in prefixes if each],
        None in prefixes,
        {point for point, has_new_payloads, _ in touched if has_new_payloads},
        {point: end for point, _, end in touched},
    )


def path_ends(published: Published) -> Iterator[tuple[int, int]]:
    """Each point, and when its path expires."""
    return published.connection.execute("SELECT point_id, expires FROM point_expiries")


def vrp_sources(published: Published, points: Collection[int]) -> Iterator[tuple[bytes, int, int]]:
    """The packed prefix, the point and the file of each VRP row of these points."""
    query = f"SELECT packed, point_id, file_id FROM point_vrps WHERE {_AMONG}"
    return published.connection.execute(query, (json.dumps(list(points)),))


def asserted_vrps(published: Published) -> int:
    """A number that changes when they do."""
    query = "SELECT packed, max_length, asn FROM point_vrps WHERE point_id = ?"
    return sum(map(hash, published.connection.execute(query, (ASSERTING_POINT,))))


def other_rows(published: Published, points: Collection[int] | None) -> dict[int, OtherRows]:
    """Of these points, or of all. A point that has none is left out."""
    execute = published.connection.execute
    where, values = ("1", ()) if points is None else (_AMONG, (json.dumps(list(points)),))
    found = defaultdict[int, OtherRows](lambda: OtherRows([], []))
    for point, asn, ski, public_key, not_after in execute(
        f"SELECT point_id, asn, ski, public_key, not_after FROM point_router_keys WHERE {where}",
        values,
    ):
        found[point].keys.append(RouterKey(asn, ski, public_key, "", not_after))
    for row in execute(
        f"SELECT point_id, customer, provider, not_after FROM point_providers WHERE {where}", values
    ):
        found[row[0]].providers.append(row[1:])
    return dict(found)
