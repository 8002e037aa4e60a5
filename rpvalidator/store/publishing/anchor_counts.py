"""Each trust anchor's figures. A figure is the length of the list that `objects` or `vrps` gives.

Adding up the points' own counts would count twice a file in a shared directory, or a VRP that two
ROAs give.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import product
from operator import attrgetter

from sqlalchemy import func, select

from rpvalidator.model import uri
from rpvalidator.model.ca_tree import Point
from rpvalidator.model.findings import Status
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import VRPS
from rpvalidator.store.schema import path_expiries, point_vrps
from rpvalidator.store.statements import among


def count_objects(connection: Connection, points: Iterable[Point]) -> Counter[tuple[str, Status]]:
    """By trust anchor and status. The points' statuses must be stored already."""
    reached = [point for point in points if point.reached]
    uses = Counter([point.directory for point in reached])
    uses.update(uri.split_file(point.name)[0] for point in reached if point.parent is None)
    shared, alone = [], defaultdict[str, list[Point]](list)
    for point in reached:
        if uses[point.directory] > 1:
            shared.append(point.id)
        else:
            alone[point.ta].append(point)
    counts = Counter[tuple[str, Status]]()
    for ta, status in product(alone, Status):
        counts[ta, status] = sum(map(attrgetter(f"{status}_files"), alone[ta]))

    # A file counts under the trust anchor that gives its best status, and in a tie, the last.
    # SQLite takes the other columns from the row that has the maximum.
    given = schema.verdicts(among(schema.points.c.id, shared)).c
    best = select(given.ta, given.status, func.max(given.status + given.ta)).group_by(given.uri)
    figure = best.subquery().c["ta", "status"]
    for ta, status, count in connection.run(select(*figure, func.count()).group_by(*figure)):
        counts[ta, Status(status)] += count
    return counts


def count_vrps(connection: Connection) -> tuple[int, Counter[str]]:
    """The total, and by trust anchor. This reads every VRP, so later runs add the journal's
    changes instead."""
    vrp, other, path = point_vrps.c, point_vrps.alias().c, path_expiries.c
    of_point = select(vrp.point_id, func.count().label("vrps")).group_by(vrp.point_id).subquery().c
    rows = select(path.ta, func.sum(of_point.vrps)).where(path.point_id == of_point.point_id)
    by_anchor = Counter[str](dict(connection.run(rows.group_by(path.ta)).all()))
    total = by_anchor.total()

    # Few VRPs have several rows. Each of those gives the trust anchors of its rows.
    of_its_rows = select(func.json_group_array(path.ta)).where(
        path.point_id == other.point_id, *(other[name] == vrp[name] for name in VRPS.key)
    )
    each = select(of_its_rows.scalar_subquery()).select_from(point_vrps).group_by(*vrp[VRPS.key])
    for listed, vrps in Counter(connection.run(each.having(func.count() > 1)).scalars()).items():
        tas = json.loads(listed)
        total -= (len(tas) - 1) * vrps
        for ta, rows_of_one in Counter(tas).items():
            by_anchor[ta] -= (rows_of_one - 1) * vrps
    return total, by_anchor
