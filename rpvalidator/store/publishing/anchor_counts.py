"""Each trust anchor's figures. A figure is the length of the list that `objects` or `vrps` gives.

Adding up the points' own counts would count twice a file in a shared directory, or a VRP that two
ROAs give.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import product
from operator import attrgetter
from typing import NamedTuple

from rpvalidator.model import uri
from rpvalidator.store.connection import AMONG, Connection
from rpvalidator.store.publishing.tree import Point
from rpvalidator.store.result.reports import BY_RANK

RANK = "CASE status WHEN 'valid' THEN 2 WHEN 'invalid' THEN 1 ELSE 0 END"

# A file counts under the trust anchor that gives it its best status, and in a tie, under the last.
# SQLite takes the other columns from the row that has the maximum.
_IN_SHARED_DIRECTORIES = f"""
    SELECT ta, rank, count(*) FROM (
        SELECT ta, rank, max(rank || ta) FROM (
            SELECT ta, directory || file_statuses.name AS uri, {RANK} AS rank
            FROM points CROSS JOIN file_statuses ON point_id = id WHERE id {AMONG}
            UNION ALL SELECT ta, name, {BY_RANK.index("valid")} FROM points WHERE id {AMONG}
        ) GROUP BY uri
    ) GROUP BY ta, rank"""

# For the few VRPs that have several rows: the trust anchor of each row, and how many VRPs are so.
_REPEATED_VRPS = """
    SELECT tas, count(*) FROM (
        SELECT (SELECT json_group_array(ta) FROM point_vrps JOIN path_expiries USING (point_id)
                WHERE (packed, max_length, asn) = (vrp.packed, vrp.max_length, vrp.asn)) AS tas
        FROM point_vrps AS vrp GROUP BY packed, max_length, asn HAVING count(*) > 1
    ) GROUP BY tas"""


class VrpCounts(NamedTuple):
    total: int
    by_anchor: Counter[str]


def count_objects(connection: Connection, points: Iterable[Point]) -> Counter[tuple[str, str]]:
    """By trust anchor and status. The points' statuses must be stored already."""
    reached = [point for point in points if point.reached]
    roots = [point for point in reached if point.parent is None]
    uses = Counter([point.directory for point in reached])
    uses.update(uri.split_file(root.name)[0] for root in roots)
    shared, alone = [], defaultdict[str, list[Point]](list)
    for point in reached:
        if uses[point.directory] > 1:
            shared.append(point.id)
        else:
            alone[point.ta].append(point)
    counts = Counter[tuple[str, str]]()
    for ta, status in product(alone, BY_RANK):
        counts[ta, status] = sum(map(attrgetter(f"{status}_files"), alone[ta]))
    chosen = json.dumps(shared), json.dumps([root.id for root in roots])
    for ta, rank, count in connection.execute(_IN_SHARED_DIRECTORIES, chosen):
        counts[ta, BY_RANK[rank]] += count
    return counts


def count_vrps(connection: Connection) -> VrpCounts:
    """This reads every VRP, so later runs add the journal's changes instead."""
    rows = connection.execute(
        "SELECT ta, sum(rows) FROM (SELECT point_id, count(*) AS rows FROM point_vrps GROUP BY 1) "
        "JOIN path_expiries USING (point_id) GROUP BY ta"
    )
    by_anchor = Counter[str](dict(rows))
    total = by_anchor.total()
    for listed, vrps in connection.execute(_REPEATED_VRPS):
        tas = json.loads(listed)
        total -= (len(tas) - 1) * vrps
        for ta, rows_of_one in Counter(tas).items():
            by_anchor[ta] -= (rows_of_one - 1) * vrps
    return VrpCounts(total, by_anchor)
