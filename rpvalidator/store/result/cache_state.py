"""The validated RPKI as a CCR lists it: before SLURM, and with the manifests in use.

A manifest is in use for as long as its point's payloads are, which is until its path expires.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby, starmap
from operator import itemgetter
from typing import NamedTuple

from rpvalidator.model.payloads import ProviderRow
from rpvalidator.model.times import NEVER
from rpvalidator.objects.ccr import ManifestInstance, RoaAddress
from rpvalidator.store.payload_kinds import KINDS, PROVIDERS, ROUTER_KEYS, VRPS, PayloadKind
from rpvalidator.store.result.payloads import united_aspas
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import ASSERTING_POINT, EXPIRES, WITH_EXPIRY

_MANIFESTS = f"""
    SELECT point_id, sha256, size, key_id, number, this_update, location
    FROM point_manifests {WITH_EXPIRY} CROSS JOIN points ON points.id = point_id
    WHERE expires >= ?"""
_CERTIFIED = "FROM points WHERE dormant_since IS NULL AND not_after >= ?"

_MAX_LENGTH_OCTET = f"substr(x'{bytes(range(129)).hex()}', max_length + 1, 1)"
_ADDRESSES = f"asn, CAST(group_concat(packed || {_MAX_LENGTH_OCTET}, '') AS BLOB)"
# The first octet is the width, which gives the size. A repeat directly follows its original.
_DISTINCT_ADDRESSES = re.compile(rb"(\x20.{6}|\x80.{18})\1*", re.DOTALL)


class Source(NamedTuple):
    """One object's statement of a payload, which may have expired."""

    point_id: int
    file_id: int
    expires: int


def manifests_by_point(published: Published) -> dict[int, ManifestInstance]:
    below: dict[int, set[bytes]] = defaultdict(set)
    children = f"SELECT parent_id, key_id {_CERTIFIED} AND parent_id NOT NULL"
    for parent_id, key_id in published.query(children, published.now):
        below[parent_id].add(key_id)
    subordinates = {point_id: tuple(sorted(key_ids)) for point_id, key_ids in below.items()}
    rows = published.query(_MANIFESTS, published.now)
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
    query = f"SELECT DISTINCT key_id {_CERTIFIED} AND parent_id IS NULL ORDER BY 1"
    return [key_id for (key_id,) in published.query(query, published.now)]


def vrps(published: Published) -> Iterator[tuple[int, list[RoaAddress]]]:
    """Each AS with its addresses, both in order."""
    withheld = dict(_joined_addresses(published, VRPS.withheld_table))
    served = dict(_joined_addresses(published, VRPS.table))
    for asn in sorted(served | withheld):
        addresses = _DISTINCT_ADDRESSES.findall(served.get(asn, b"") + withheld.get(asn, b""))
        yield asn, sorted(set(addresses)) if asn in withheld else addresses


def _joined_addresses(published: Published, table: str) -> Iterator[tuple[int, bytes]]:
    """One value for each AS. Those of `point_vrps` are in order, since its index by AS goes on
    with the primary key. That index lacks `not_after`, so what has ended is found first."""

    def ended(query: str) -> list[str]:
        return [f"{number:d}" for (number,) in published.query(f"{query} < ?", published.now)]

    points = [str(ASSERTING_POINT), *ended("SELECT point_id FROM path_expiries WHERE expires")]
    files = ended(f"SELECT DISTINCT file_id FROM {table} WHERE not_after")
    source = f"{table} INDEXED BY point_vrps_by_asn" if table == VRPS.table else table
    return published.query(
        f"SELECT {_ADDRESSES} FROM {source} WHERE point_id NOT IN ({','.join(points)}) "
        f"AND file_id NOT IN ({','.join(files)}) GROUP BY 1 ORDER BY 1"
    )


def aspas(published: Published) -> Iterator[tuple[int, tuple[int, ...]]]:
    rows = published.query(_signed(PROVIDERS, "customer, provider"), published.now)
    united = united_aspas(starmap(ProviderRow, rows), published.run.most_providers)
    return ((aspa.customer, aspa.providers) for aspa in united)


def router_keys(published: Published) -> Iterator[tuple[int, list[tuple[bytes, bytes]]]]:
    """Each AS with the SKI and the SubjectPublicKeyInfo of each of its keys."""
    rows = published.query(_signed(ROUTER_KEYS, "asn, ski, public_key"), published.now)
    return ((asn, [row[1:] for row in keys]) for asn, keys in groupby(rows, itemgetter(0)))


def _signed(kind: PayloadKind, columns: str) -> str:
    """Selects distinct unexpired rows, in order."""
    selects = (
        f"SELECT {columns} FROM {table} {WITH_EXPIRY} "
        f"WHERE point_id != {ASSERTING_POINT} AND {EXPIRES} >= ?1"
        for table in _tables(kind)
    )
    return f"{' UNION '.join(selects)} ORDER BY {columns}"


def sources(published: Published, kind: PayloadKind, key: tuple[object, ...]) -> list[Source]:
    """`key` has a value for each column of `kind.key`. The last source to expire comes first."""
    same = " AND ".join(f"{column} = ?{place}" for place, column in enumerate(kind.key, 1))
    selects = (
        f"SELECT point_id, file_id, {EXPIRES} FROM {table} {WITH_EXPIRY} "
        f"WHERE {same} AND point_id != {ASSERTING_POINT}"
        for table in _tables(kind)
    )
    query = f"{' UNION ALL '.join(selects)} ORDER BY 3 DESC, 1, 2"
    return list(map(Source._make, published.query(query, *key)))


def next_expiry(published: Published) -> int:
    """The last instant at which all of the above is sure to be what it is now."""
    ends = [(table, "not_after") for kind in KINDS for table in _tables(kind)]
    ends += [("points", "not_after"), ("path_expiries", "expires")]
    queries = (f"SELECT min({end}) FROM {table} WHERE {end} >= ?" for table, end in ends)
    found = (published.query(query, published.now).fetchall()[0][0] for query in queries)
    return min((each for each in found if each is not None), default=NEVER)


def _tables(kind: PayloadKind) -> tuple[str, str]:
    return kind.table, kind.withheld_table
