"""What a reader that holds the payloads in memory must ask in order to keep them up to date."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress
from operator import ne
from typing import NamedTuple, Self

from rpvalidator.model.payloads import RouterKey
from rpvalidator.store.published import Published
from rpvalidator.store.records import Run
from rpvalidator.store.selecting import ASSERTING_POINT, numbers

_IDS_AT_ONCE = 256
_AMONG = "point_id IN (SELECT value FROM json_each(?))"


class _Seen(NamedTuple):
    """Of one range of ids."""

    summary: object = None
    ids: str = ""
    numbers: str = ""

    def changes_since(self, earlier: "_Seen") -> Iterable[tuple[int, int | None]]:
        ids, new, old = numbers(self.ids), numbers(self.numbers), numbers(earlier.numbers)
        if self.ids == earlier.ids:
            return compress(zip(ids, new, strict=True), map(ne, old, new))
        gone = dict.fromkeys(numbers(earlier.ids))
        before = set(zip(gone, old, strict=True))
        return (gone | dict(zip(ids, new, strict=True))).items() - before


@dataclass(frozen=True, slots=True)
class PointWatch:
    """Finds the points for which a number has changed, without a Python object for the others."""

    table: str
    key: str
    number: str
    summary: str  # of a range of ids; it changes when any of their numbers does
    _seen: dict[int, _Seen] = field(default_factory=dict)  # by the first id of the range

    def again(self, published: Published) -> tuple[Self, dict[int, int | None]]:
        """The watch to ask next time, and each new number. That of a point that went is None."""
        execute, key = published.connection.execute, self.key
        within = f"FROM {self.table} WHERE {key} >= ?1 AND {key} < ?1 + {_IDS_AT_ONCE}"
        joined = f"group_concat({key}), group_concat({self.number})"
        (highest,) = execute(f"SELECT ifnull(max({key}), 0) FROM {self.table}").fetchone()
        seen, changed = self._seen.copy(), dict[int, int | None]()
        for start in range(0, max([highest, *seen]) + 1, _IDS_AT_ONCE):
            summary = execute(f"SELECT {self.summary} {within}", (start,)).fetchone()
            earlier = seen.get(start, _Seen())
            if summary != earlier.summary:
                texts = execute(f"SELECT {joined} {within}", (start,)).fetchone()
                seen[start] = _Seen(summary, *(text or "" for text in texts))
                changed.update(seen[start].changes_since(earlier))
        return replace(self, _seen=seen), changed


PATH_EXPIRIES = PointWatch(
    "point_expiries", "point_id", "expires", "sum(point_id), group_concat(expires)"
)

# A point's result stands for one version of one directory, from one instant on. Unless the
# settings change, judging it again gives other payloads only if this number changes too. A sum is
# enough to show that, because versions and directory ids only rise.
_JUDGED = "(version << 20) + directory_id + since + payload_count"
JUDGEMENTS = PointWatch("points INDEXED BY points_judged", "id", _JUDGED, f"sum({_JUDGED})")


class Journalled(NamedTuple):
    prefixes: list[bytes]  # of the VRPs that came or went, packed
    has_others: bool  # router keys or providers came or went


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
    ):
        return None
    changed = execute("SELECT packed FROM changes WHERE run_id > ?", (earlier.id,))
    prefixes = {packed for (packed,) in changed}
    return Journalled([each for each in prefixes if each], None in prefixes)


def tallies(published: Published, points: Collection[int]) -> dict[int, int]:
    """For each point, its number of VRP rows plus the sum of their file ids.

    A file that replaces another has a higher id, so the tally shows a renewed ROA.
    """
    query = f"SELECT point_id, sum(file_id + 1) FROM point_vrps WHERE {_AMONG} GROUP BY point_id"
    return dict(published.connection.execute(query, (json.dumps(list(points)),)))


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
