"""The validated RPKI as a CCR lists it: before SLURM, and with the manifests in use.

A manifest is in use for as long as its point's payloads are, which is until its path expires.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import groupby, starmap
from operator import itemgetter
from typing import NamedTuple

from rpvalidator.model import uri
from rpvalidator.model.payloads import ProviderRow
from rpvalidator.model.times import NEVER
from rpvalidator.objects.ccr import SIGNED_OBJECT, URI, ManifestInstance, RoaAddress
from rpvalidator.store.connection import DamagedError
from rpvalidator.store.payload_kinds import KINDS, PROVIDERS, ROUTER_KEYS, VRPS, PayloadKind
from rpvalidator.store.result.payloads import united_aspas
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import ASSERTING_POINT, EXPIRES, WITH_EXPIRY

_LATEST, _LAST_GOOD = "$[0]", "$[#-1]"  # in a point's memory
# One JSON path would give a manifest number as a float. Several give it as it was written.
_MANIFESTS = f"""
    SELECT points.id, sha256, key_id, content,
        json_extract(memory, '{{copy}}[1]', '{{copy}}[2]', '{{copy}}[3]')
    FROM point_memories AS memories {WITH_EXPIRY} CROSS JOIN points ON points.id = memories.point_id
    CROSS JOIN point_verdicts AS verdicts ON verdicts.point_id = points.id
        AND verdicts.name = json_extract(memory, '{{copy}}[0]')
    CROSS JOIN files ON files.id = file_id
    WHERE usable AND expires >= ? AND status = 'valid'"""
_CERTIFIED = "FROM points WHERE dormant_since IS NULL AND not_after >= ?"
_BEFORE_LOCATION = SIGNED_OBJECT + bytes([URI])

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
    """Under `warn`, a point uses its latest manifest if it can, and else its last good copy."""
    below: dict[int, set[bytes]] = defaultdict(set)
    children = f"SELECT parent_id, key_id {_CERTIFIED} AND parent_id NOT NULL"
    for parent_id, key_id in published.query(children, published.now):
        below[parent_id].add(key_id)
    found, copies = {}, [_LAST_GOOD] + [_LATEST] * (published.run.manifest_policy == "warn")
    for copy in copies:
        rows = published.query(_MANIFESTS.format(copy=copy), published.now)
        for point_id, digest, key_id, content, remembered in rows:
            its_hash, number, this_update = remembered[1:-1].split(",")
            if its_hash[1:-1] == digest.hex():
                subordinates = tuple(sorted(below[point_id])) if point_id in below else ()
                facts = digest, len(content), key_id, int(number), int(this_update)
                found[point_id] = ManifestInstance(*facts, (_location(content),), subordinates)
    return found


def united_manifests(of_points: Iterable[ManifestInstance]) -> list[ManifestInstance]:
    """In order of hash. A CA that several paths reach has the subordinates of them all."""
    found: dict[bytes, ManifestInstance] = {}
    for each in of_points:
        if (other := found.setdefault(each.sha256, each)) is not each:
            united = sorted({*each.subordinates, *other.subordinates})
            found[each.sha256] = each._replace(subordinates=tuple(united))
    return [found[digest] for digest in sorted(found)]


def _location(manifest: bytes) -> str:
    """The first rsync URI in the SIA of a valid manifest's EE certificate, as it is written there.

    A valid manifest has such a URI. So if the file has only one signedObject, it needs no decoding.
    """
    start = manifest.find(_BEFORE_LOCATION) + len(_BEFORE_LOCATION)
    if start > len(_BEFORE_LOCATION) and manifest.find(_BEFORE_LOCATION, start - 1) < 0:
        length, start = manifest[start], start + 1
        if length & 0x80:
            end = start + (length & 0x7F)
            length, start = int.from_bytes(manifest[start:end]), end
        return manifest[start : start + length].decode("latin-1")

    from rpvalidator.objects.lenient import written_locations  # brings in cryptography

    for location in filter(uri.rsync_uri, written_locations(manifest)):
        return location
    raise DamagedError("a cached manifest no longer has its location")


def trust_anchors(published: Published) -> list[bytes]:
    query = f"SELECT DISTINCT key_id {_CERTIFIED} AND parent_id IS NULL ORDER BY 1"
    return [key_id for (key_id,) in published.query(query, published.now)]


def vrps(published: Published) -> Iterator[tuple[int, list[RoaAddress]]]:
    """Each AS with its addresses, both in order."""
    withheld = dict(_joined_addresses(published, VRPS.withheld_table))
    served = _joined_addresses(published, VRPS.table)
    for asn, rows in groupby(merge(served, withheld.items()), itemgetter(0)):
        addresses = _DISTINCT_ADDRESSES.findall(b"".join(map(itemgetter(1), rows)))
        yield asn, sorted(set(addresses)) if asn in withheld else addresses


def _joined_addresses(published: Published, table: str) -> Iterator[tuple[int, bytes]]:
    """One value for each AS. Those of `point_vrps` are in order, since its index by AS goes on
    with the primary key. That index lacks `not_after`, so what has ended is found first."""

    def ended(query: str) -> list[str]:
        return [f"{number:d}" for (number,) in published.query(f"{query} < ?", published.now)]

    points = [str(ASSERTING_POINT), *ended("SELECT point_id FROM point_expiries WHERE expires")]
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
    ends += [("points", "not_after"), ("point_expiries", "expires")]
    queries = (f"SELECT min({end}) FROM {table} WHERE {end} >= ?" for table, end in ends)
    found = (published.query(query, published.now).fetchall()[0][0] for query in queries)
    return min((each for each in found if each is not None), default=NEVER)


def _tables(kind: PayloadKind) -> tuple[str, str]:
    return kind.table, kind.withheld_table
