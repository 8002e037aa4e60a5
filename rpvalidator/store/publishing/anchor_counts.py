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

from sqlalchemy import Executable, Text, case, cast, func, literal, select, union_all

from rpvalidator.model import uri
from rpvalidator.model.ca_tree import Point
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import VRPS
from rpvalidator.store.result.listings import BY_RANK
from rpvalidator.store.schema import file_statuses, path_expiries, point_vrps
from rpvalidator.store.statements import CrossJoin, among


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
    for ta, rank, count in connection.run(_best_statuses(shared, [root.id for root in roots])):
        counts[ta, BY_RANK[rank]] += count
    return counts


def _best_statuses(point_ids: list[int], root_ids: list[int]) -> Executable:
    """A file counts under the trust anchor that gives its best status, and in a tie, the last."""
    point, file = schema.points.c, file_statuses.c
    rank = case({status: rank for rank, status in enumerate(BY_RANK)}, value=file.status)
    given = (
        union_all(
            select(point.ta, (point.directory + file.name).label("uri"), rank.label("rank"))
            .select_from(CrossJoin(schema.points, file_statuses, file.point_id == point.id))
            .where(among(point.id, point_ids)),
            select(point.ta, point.name, literal(BY_RANK.index("valid"))).where(
                among(point.id, root_ids)
            ),
        )
        .subquery()
        .c
    )
    # SQLite takes the other columns from the row that has the maximum.
    highest = func.max(cast(given.rank, Text) + given.ta)
    best = select(given.ta, given.rank, highest).group_by(given.uri).subquery().c
    return select(best.ta, best.rank, func.count()).group_by(best.ta, best.rank)


def count_vrps(connection: Connection) -> VrpCounts:
    """This reads every VRP, so later runs add the journal's changes instead."""
    vrp, path = point_vrps.c, path_expiries.c
    of_point = select(vrp.point_id, func.count().label("vrps")).group_by(vrp.point_id).subquery().c
    rows = select(path.ta, func.sum(of_point.vrps)).where(path.point_id == of_point.point_id)
    by_anchor = Counter[str](dict(connection.run(rows.group_by(path.ta)).all()))
    total = by_anchor.total()
    for listed, vrps in connection.run(_repeated_vrps()):
        tas = json.loads(listed)
        total -= (len(tas) - 1) * vrps
        for ta, rows_of_one in Counter(tas).items():
            by_anchor[ta] -= (rows_of_one - 1) * vrps
    return VrpCounts(total, by_anchor)


def _repeated_vrps() -> Executable:
    """For the few VRPs with several rows: each row's trust anchor, and how many VRPs are so."""
    vrp, other, path = point_vrps.c, point_vrps.alias().c, path_expiries.c
    tas = select(func.json_group_array(path.ta)).where(
        path.point_id == other.point_id, *(other[name] == vrp[name] for name in VRPS.key)
    )
    each = (
        select(tas.scalar_subquery().label("tas")).select_from(point_vrps).group_by(*vrp[VRPS.key])
    )
    repeated = each.having(func.count() > 1).subquery().c
    return select(repeated.tas, func.count()).group_by(repeated.tas)
