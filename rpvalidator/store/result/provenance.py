"""Following a payload or a file back through the published tree and the cache."""

import json
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from rpvalidator.model import uri
from rpvalidator.model.findings import FileStatus
from rpvalidator.model.resources import Prefix
from rpvalidator.store.connection import AMONG
from rpvalidator.store.payload_kinds import PROVIDERS, ROUTER_KEYS, VRPS, PayloadKind
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.reports import PublishedFinding
from rpvalidator.store.result.selection import Selection
from rpvalidator.store.result.unexpired import (
    ASSERTING_POINT,
    EXPIRES,
    TOO_MANY_PROVIDERS,
    WITH_EXPIRY,
)


class PublishedPoint(NamedTuple):
    """A CA as one path reaches it. The fields are `publishing.tree.Point`'s."""

    id: int
    parent_id: int | None
    ta: str
    name: str
    directory: str
    notify: str | None
    key_id: bytes
    usable: bool
    not_after: int
    crl_expires: int
    directory_id: int
    until: int
    vrp_count: int

    @property
    def repository(self) -> str:
        return self.notify or uri.module(self.directory)

    def certificate_uri(self, look_up: "Callable[[int], PublishedPoint]") -> str:
        """`look_up` finds its issuer by id. A trust anchor's name is already a URI."""
        return look_up(self.parent_id).directory + self.name if self.parent_id else self.name


class StoredFile(NamedTuple):
    """A file in the cache. A retired file is no longer published, but a point remembers it."""

    id: int
    directory: str
    name: str
    retired: bool
    content: bytes

    @property
    def uri(self) -> str:
        return self.directory + self.name

    def __hash__(self) -> int:
        return self.id


class VrpSource(NamedTuple):
    """One ROA's statement of one VRP. A local assertion has point 0 and file 0."""

    asn: int
    packed: bytes
    max_length: int
    point_id: int
    file_id: int
    not_after: int
    expires: int


class AsSource(NamedTuple):
    """A router key with its SKI, or one provider of an ASPA's customer."""

    asn: int
    detail: bytes | int
    point_id: int
    file_id: int
    not_after: int
    expires: int


class LostVrp(NamedTuple):
    cause_code: str
    cause_uri: str
    packed: bytes
    max_length: int
    asn: int


POINTS = f"SELECT {', '.join(PublishedPoint._fields)} FROM points WHERE dormant_since IS NULL"
_HELD = "SELECT files.id, uri, name, retired, content"
FILES = f"{_HELD} FROM files CROSS JOIN directories ON directory_id = directories.id"
_BY_DIRECTORY = f"{_HELD} FROM directories CROSS JOIN files ON directory_id = directories.id"
_HELD_IN = f"{_BY_DIRECTORY} WHERE repository_id > 0 AND uri = ?"  # see `cache/cleaning.py`
_SOURCE = f"point_id, file_id, not_after, {EXPIRES}"


def point(published: Published, point_id: int) -> PublishedPoint:
    return PublishedPoint._make(next(published.query(f"{POINTS} AND id = ?", point_id)))


def points(published: Published) -> Iterator[PublishedPoint]:
    return map(PublishedPoint._make, published.query(POINTS))


def points_at(published: Published, directory: str) -> list[PublishedPoint]:
    return list(
        map(PublishedPoint._make, published.query(f"{POINTS} AND directory = ?", directory))
    )


def points_with_key(published: Published, key_id: bytes) -> list[PublishedPoint]:
    return list(map(PublishedPoint._make, published.query(f"{POINTS} AND key_id = ?", key_id)))


def anchor_points(published: Published) -> list[PublishedPoint]:
    return list(map(PublishedPoint._make, published.query(f"{POINTS} AND parent_id IS NULL")))


def anchor_certificate(published: Published, ta: str) -> bytes:
    """After a change of key, the cache has two. The one with the result's key comes first."""
    query = (
        "SELECT certificate FROM anchors WHERE name = ?1 ORDER BY EXISTS (SELECT 1 FROM points "
        "WHERE parent_id IS NULL AND dormant_since IS NULL AND ta = ?1 "
        "AND instr(certificate, key_id)) DESC, used_at DESC"
    )
    return bytes(next(published.query(query, ta), (b"",))[0])


def file_status(published: Published, point_id: int, name: str) -> FileStatus | None:
    """The file that the point judged under this name, and its status."""
    query = "SELECT file_id, status, name FROM file_statuses WHERE point_id = ? AND name = ?"
    return next(map(FileStatus._make, published.query(query, point_id, name)), None)


def statuses_at(published: Published, directory: str) -> list[tuple[int, FileStatus]]:
    """Each status that any point gave to a file in this directory, after the id of that point."""
    query = (
        "SELECT point_id, file_id, status, file_statuses.name FROM points "
        "CROSS JOIN file_statuses ON point_id = id WHERE directory = ? AND dormant_since IS NULL"
    )
    return [(point, FileStatus(*row)) for point, *row in published.query(query, directory)]


def stored_file(published: Published, file_id: int) -> StoredFile | None:
    row = next(published.query(f"{FILES} WHERE files.id = ?", file_id), None)
    return StoredFile._make(row) if row else None


def file_name(published: Published, file_id: int) -> str:
    return str(next(published.query("SELECT name FROM files WHERE id = ?", file_id), ("",))[0])


def stored_at(published: Published, location: str) -> list[StoredFile]:
    """Every repository's copy, those still published first."""
    query = f"{_HELD_IN} AND retired IN (0, 1) AND name = ? ORDER BY retired, files.id DESC"
    return list(map(StoredFile._make, published.query(query, *uri.split_file(location))))


def stored_in(published: Published, directory: str, extension: str) -> Iterator[StoredFile]:
    rows = published.query(f"{_HELD_IN} AND name GLOB ?", directory, f"*{extension}")
    return map(StoredFile._make, rows)


def point_findings(published: Published, point_id: int | None) -> list[PublishedFinding]:
    """With no point, the findings of the run as a whole."""
    columns = ", ".join(PublishedFinding._fields)
    query = f"SELECT {columns} FROM findings WHERE point_id IS ? ORDER BY rowid"
    return list(map(PublishedFinding.of_row, published.query(query, point_id)))


def _path_of_copy_in_use(published: Published) -> str:
    """Within the JSON that `cache/encoding.py` makes of a memory."""
    return "$[0]" if published.run.manifest_policy == "warn" else "$[#-1]"


def _copy_in_use(published: Published, point_id: int) -> tuple[str, int, int] | None:
    copy = _path_of_copy_in_use(published)
    fields = ", ".join(f"json_extract(memory, '{copy}[{index}]')" for index in (0, 3, 4))
    query = f"SELECT {fields} FROM point_memories WHERE point_id = ?"
    return next((row for row in published.query(query, point_id) if row[0]), None)


def manifest_in_use(published: Published, point_id: int) -> tuple[str, int] | None:
    """The name and nextUpdate of the manifest whose files the point uses."""
    copy = _copy_in_use(published, point_id)
    return copy and (copy[0], copy[2])


def manifest_issued(published: Published, point_id: int) -> int:
    """The thisUpdate of that manifest, or 0 if there is none."""
    copy = _copy_in_use(published, point_id)
    return copy[1] if copy else 0


def is_on_manifest(published: Published, point_id: int, file_id: int) -> bool:
    """Whether the point uses a valid manifest that lists this file."""
    copy = _path_of_copy_in_use(published)
    query = f"""SELECT 1 FROM point_memories CROSS JOIN file_statuses USING (point_id)
        WHERE point_id = ? AND name = json_extract(memory, '{copy}[0]') AND status = 'valid'
        AND ? IN (SELECT value FROM json_each(memory, '{copy}[6]'))"""
    return bool(published.query(query, point_id, file_id).fetchall())


def valid_names(published: Published, point_id: int, extension: str) -> list[str]:
    query = "SELECT name FROM file_statuses WHERE point_id = ? AND status = ? AND name GLOB ?"
    return [name for (name,) in published.query(query, point_id, "valid", f"*{extension}")]


def _vrp_sources(published: Published, clause: str, *values: object) -> Iterator[VrpSource]:
    query = f"SELECT asn, packed, max_length, {_SOURCE} FROM point_vrps {WITH_EXPIRY}"
    return map(VrpSource._make, published.query(f"{query} WHERE {clause}", *values))


def sources_of_origin(published: Published, asn: int) -> Iterator[VrpSource]:
    """Every `sources_` function includes the VRPs that have expired since the run."""
    return _vrp_sources(published, "asn = ?", asn)


def sources_covering(published: Published, prefix: Prefix) -> Iterator[VrpSource]:
    covering = prefix.packed_ancestry()
    return _vrp_sources(published, f"packed IN ({','.join('?' * len(covering))})", *covering)


def sources_within(published: Published, prefix: Prefix) -> Iterator[VrpSource]:
    return _vrp_sources(published, "packed > ? AND packed <= ?", *prefix.packed_span())


def sources_at(published: Published, point_id: int) -> Iterator[VrpSource]:
    return _vrp_sources(published, "point_id = ?", point_id)


def sources_ending(
    published: Published, horizon: int, point_ids: Collection[int]
) -> Iterator[VrpSource]:
    """All sources of each prefix that has a source ending by `horizon` or at one of the points."""
    ending = f"SELECT packed FROM point_vrps WHERE not_after <= ? OR point_id {AMONG}"
    clause = f"packed IN ({ending}) ORDER BY packed, max_length, asn"
    return _vrp_sources(published, clause, horizon, json.dumps(list(point_ids)))


def signed_sources(
    published: Published, spans: Iterable[tuple[bytes, bytes]]
) -> Iterator[VrpSource]:
    """The unexpired sources within these spans of packed prefixes, as they were before SLURM."""
    query = " UNION ALL ".join(
        f"SELECT asn, packed, max_length, {_SOURCE} FROM {table} {WITH_EXPIRY} "
        f"WHERE packed BETWEEN ?1 AND ?2 AND +point_id != {ASSERTING_POINT} AND {EXPIRES} >= ?3"
        for table in (VRPS.table, VRPS.withheld_table)
    )
    for span in spans:
        yield from map(VrpSource._make, published.query(query, *span, published.now))


def is_served(published: Published, asn: int, prefix: Prefix, max_length: int) -> bool:
    clause = f"packed = ? AND max_length = ? AND asn = ? AND {EXPIRES} >= ?"
    return any(_vrp_sources(published, clause, prefix.pack(), max_length, asn, published.now))


def losses_by_findings(published: Published) -> Iterator[LostVrp]:
    """Each VRP that is still absent, and was lost through a finding that is still reported."""
    query = f"""SELECT {", ".join(LostVrp._fields)} FROM
        (SELECT DISTINCT code, uri FROM findings) AS standing CROSS JOIN changes AS lost
        WHERE kind = 'vrp' AND cause_code = standing.code AND cause_uri = standing.uri
        AND NOT EXISTS (SELECT 1 FROM point_vrps
            WHERE (packed, max_length, asn) = (lost.packed, lost.max_length, lost.asn))"""
    return map(LostVrp._make, published.query(query))


def was_served(published: Published, asn: int, prefix: Prefix, max_length: int) -> bool:
    """Whether the history has a loss of this VRP."""
    query = (
        "SELECT 1 FROM changes INDEXED BY changes_by_prefix "
        "WHERE (packed, max_length, asn) = (?, ?, ?) AND NOT gained LIMIT 1"
    )
    return bool(published.query(query, prefix.pack(), max_length, asn).fetchall())


def customers_left_out(published: Published, customer: int | None) -> set[int]:
    """The customers that have no ASPA, because they list too many providers."""
    query = (
        "SELECT customer FROM stated_providers WHERE expires >= ? "
        f"AND {Selection.of(customer).of_others('customer')} GROUP BY 1 HAVING {TOO_MANY_PROVIDERS}"
    )
    rows = published.query(query, published.now, published.run.most_providers)
    return {asn for (asn,) in rows}


def _as_sources(
    kind: PayloadKind, detail: str, published: Published, asn: int | None, withheld: bool = False
) -> Iterator[AsSource]:
    table = kind.withheld_table if withheld else kind.table
    of_asn = "? IS NULL" if asn is None else f"{kind.asn_column} = ?"
    query = f"SELECT {kind.asn_column}, {detail}, {_SOURCE} FROM {table} {WITH_EXPIRY}"
    clause = f"WHERE {of_asn} AND {kind.is_payload.format(row=table)} ORDER BY 1, 2"
    return map(AsSource._make, published.query(f"{query} {clause}", asn))


key_sources = partial(_as_sources, ROUTER_KEYS, "ski")
provider_sources = partial(_as_sources, PROVIDERS, "provider")


def repository_in_session(published: Published, session: str) -> tuple[str, int] | None:
    """The notification URI and the serial held of the RRDP repository in this session."""
    query = (
        "SELECT uri, json_extract(held_version, '$.serial') FROM repositories "
        "WHERE json_extract(held_version, '$.session') = ?"
    )
    found: tuple[str, int] | None = next(published.query(query, session), None)
    return found


def stored_with_hash(
    published: Published, points: list[PublishedPoint], sha256: bytes
) -> list[StoredFile]:
    query = f"{_BY_DIRECTORY} WHERE directories.id {AMONG} AND sha256 = ? ORDER BY retired"
    directories = json.dumps([each.directory_id for each in points])
    return list(map(StoredFile._make, published.query(query, directories, sha256)))
