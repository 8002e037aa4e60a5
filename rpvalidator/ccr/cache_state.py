"""The validated RPKI as a CCR lists it: before SLURM, and with the manifests in use.

A manifest is in use for as long as its point's payloads are, which is until its path expires.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby, starmap
from operator import itemgetter
from typing import Any

from sqlalchemy import ColumnElement, Select, Table, func, select, union

from rpvalidator.ccr.writer import ManifestInstance, RoaAddress
from rpvalidator.model.payloads import ProviderRow
from rpvalidator.model.times import NEVER
from rpvalidator.store.payload_kinds import (
    ASSERTING_POINT,
    KINDS,
    PROVIDERS,
    ROUTER_KEYS,
    VRPS,
    PayloadKind,
)
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.served_payloads import united_aspas
from rpvalidator.store.schema import metadata, path_expiries, point_manifests, points

# A packed prefix and a maxLength. The first octet is the width, which gives the size.
_ADDRESS = re.compile(rb"\x20.{6}|\x80.{18}", re.DOTALL)

_point, _path = points.c, path_expiries.c


def manifests_by_point(published: Published) -> dict[int, ManifestInstance]:
    below: dict[int, set[bytes]] = defaultdict(set)
    for child in published.rows(_certified(published, _point.parent_id.is_not(None))):
        below[child.parent_id].add(child.key_id)
    subordinates = {point_id: tuple(sorted(key_ids)) for point_id, key_ids in below.items()}
    row = point_manifests.c
    rows: Iterable[Any] = published.rows(
        select(row.point_id, row.sha256, row.size, _point.key_id)
        .add_columns(row.number, row.this_update, row.location)
        .where(_point.id == row.point_id, _path.point_id == row.point_id)
        .where(_path.expires >= published.now)
    )
    return {
        point_id: ManifestInstance(
            digest, size, aki, int(number), this_update, (location,), subordinates.get(point_id, ())
        )
        for point_id, digest, size, aki, number, this_update, location in rows
    }


def united_manifests(of_points: Iterable[ManifestInstance]) -> list[ManifestInstance]:
    """In order of hash. A CA that several paths reach has the subordinates of them all."""
    found: dict[bytes, ManifestInstance] = {}
    for each in of_points:
        if (other := found.setdefault(each.sha256, each)) is not each:
            united = sorted({*each.subordinates, *other.subordinates})
            found[each.sha256] = each._replace(subordinates=tuple(united))
    return [found[digest] for digest in sorted(found)]


def trust_anchors(published: Published) -> list[bytes]:
    rows = published.rows(_certified(published, _point.parent_id.is_(None)))
    return sorted({row.key_id for row in rows})


def _certified(published: Published, which: ColumnElement[bool]) -> Select[Any]:
    return select(_point.parent_id, _point.key_id).where(
        which, _point.dormant_since.is_(None), _point.not_after >= published.now
    )


def vrps(published: Published) -> Iterator[tuple[int, list[RoaAddress]]]:
    """Each AS with its addresses, both in order."""
    joined: dict[int, bytes] = defaultdict(bytes)
    for table in _tables(VRPS):
        row = table.c
        # In hexadecimal, because SQLite 3.34 ends `group_concat` at a NUL.
        address = func.printf("%s%02X", func.hex(row.packed), row.max_length)
        # The index by AS lacks `not_after`, so what has ended is found first.
        ended = select(row.file_id).where(row.not_after < published.now).correlate(None)
        lapsed = select(_path.point_id).where(_path.expires < published.now)
        query = select(row.asn, func.group_concat(address, "")).where(
            row.point_id != ASSERTING_POINT, row.point_id.not_in(lapsed), row.file_id.not_in(ended)
        )
        rows: Iterable[Any] = published.rows(query.group_by(row.asn))
        for asn, addresses in rows:
            joined[asn] += bytes.fromhex(addresses)
    return ((asn, sorted(set(_ADDRESS.findall(joined[asn])))) for asn in sorted(joined))


def aspas(published: Published) -> Iterator[tuple[int, tuple[int, ...]]]:
    rows = _unexpired(published, PROVIDERS)
    united = united_aspas(starmap(ProviderRow, rows), published.run.most_providers)
    return ((aspa.customer, aspa.providers) for aspa in united)


def router_keys(published: Published) -> Iterator[tuple[int, list[tuple[bytes, bytes]]]]:
    """Each AS with the SKI and the SubjectPublicKeyInfo of each of its keys."""
    rows = _unexpired(published, ROUTER_KEYS)
    return ((asn, [row[1:] for row in keys]) for asn, keys in groupby(rows, itemgetter(0)))


def _unexpired(published: Published, kind: PayloadKind) -> Iterable[Any]:
    """The distinct payloads, in order."""
    selects = (
        select(*table.c[kind.key])
        .where(table.c.point_id == _path.point_id, table.c.point_id != ASSERTING_POINT)
        .where(func.min(table.c.not_after, _path.expires) >= published.now)
        for table in _tables(kind)
    )
    return published.rows(union(*selects).order_by(*kind.key))


def next_expiry(published: Published) -> int:
    """The last instant at which all of the above is sure to be what it is now."""
    ends = [table.c.not_after for kind in KINDS for table in _tables(kind)]
    found = (
        published.rows(select(func.min(end)).where(end >= published.now))
        for end in (*ends, _point.not_after, _path.expires)
    )
    return min(each.scalar() or NEVER for each in found)


def _tables(kind: PayloadKind) -> tuple[Table, Table]:
    return metadata.tables[kind.table], metadata.tables[kind.withheld_table]
