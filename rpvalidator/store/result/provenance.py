"""Following a file back through the published tree and the cache."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, CursorResult, Executable, bindparam, column, func, select

from rpvalidator.model import uri
from rpvalidator.model.findings import FileStatus, Status
from rpvalidator.store import schema
from rpvalidator.store.result.listings import PublishedFinding
from rpvalidator.store.result.published import Published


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


class ManifestInUse(NamedTuple):
    """The manifest whose files a point uses."""

    name: str
    this_update: int
    next_update: int


def among(field: ColumnElement[Any], values: Iterable[int | str]) -> ColumnElement[bool]:
    """For more values than SQLite takes parameters."""
    listed = func.json_each(json.dumps(list(values))).table_valued("value")
    return field.in_(select(listed.c.value))


# The statements that run for each point or file are built once. Building costs more than running.
_point, _status, _file = schema.points.c, schema.file_statuses.c, schema.files.c
_directory, _memory = schema.directories.c, schema.point_memories.c

POINTS = select(*_point[PublishedPoint._fields]).where(_point.dormant_since.is_(None))
_POINT = POINTS.where(_point.id == bindparam("id"))
_POINTS_AT = POINTS.where(_point.directory == bindparam("directory"))

_STATUSES = select(*_status[FileStatus._fields]).where(_status.point_id == bindparam("point"))
_VALID_FILES = _STATUSES.where(
    _status.status == Status.VALID.value, _status.name.op("GLOB")(bindparam("pattern"))
)

_FILES = select(_file.id, _directory.uri, _file.name, _file.retired, _file.content).join_from(
    schema.files, schema.directories, _directory.id == _file.directory_id
)
_FILE = _FILES.where(_file.id == bindparam("id"))
_JUDGED_FILE = _FILES.where(
    _file.id == _status.file_id,
    _status.point_id == bindparam("point"),
    _status.name == bindparam("name"),
)
_FILE_NAME = select(_file.name).where(_file.id == bindparam("id"))
# A directory of a forgotten repository has a negative one; see `cache/cleaning.py`.
_HELD = _FILES.where(_directory.repository_id > 0, _directory.uri == bindparam("directory"))
_HELD_IN = _HELD.where(_file.name.op("GLOB")(bindparam("pattern")))
_HELD_AT = _HELD.where(
    _file.retired.in_([False, True]),  # so that the index leads on to the name
    _file.name == bindparam("name"),
).order_by(_file.retired, _file.id.desc())

_FINDINGS = (
    select(*schema.findings.c[PublishedFinding._fields])
    .where(schema.findings.c.point_id.is_(bindparam("point")))
    .order_by(column("rowid"))
)


def bound_rows(published: Published, statement: Executable, **values: object) -> CursorResult[Any]:
    return published.connection.run(statement, values)


def points(published: Published, statement: Executable = POINTS) -> Iterator[PublishedPoint]:
    """`statement` is `POINTS`, narrowed or sorted."""
    return map(PublishedPoint._make, published.rows(statement))


def point(published: Published, point_id: int) -> PublishedPoint:
    return PublishedPoint._make(bound_rows(published, _POINT, id=point_id).one())


def points_at(published: Published, directory: str) -> list[PublishedPoint]:
    return list(map(PublishedPoint._make, bound_rows(published, _POINTS_AT, directory=directory)))


def points_with_key(published: Published, key_id: bytes) -> list[PublishedPoint]:
    return list(points(published, POINTS.where(_point.key_id == key_id)))


def anchor_points(published: Published) -> list[PublishedPoint]:
    return list(points(published, POINTS.where(_point.parent_id.is_(None))))


def anchor_certificate(published: Published, ta: str) -> bytes:
    """After a change of key, the cache has two. The one with the result's key comes first."""
    anchor = schema.anchors.c
    held = select(anchor.certificate).where(anchor.name == ta).order_by(anchor.used_at.desc())
    certificates: list[bytes] = list(published.rows(held).scalars())
    keys = [each.key_id for each in anchor_points(published) if each.ta == ta]
    return max(certificates, key=lambda data: any(key in data for key in keys), default=b"")


def file_statuses(published: Published, point_id: int) -> dict[str, FileStatus]:
    """What the point made of each file that it judged, by name."""
    found = map(FileStatus._make, bound_rows(published, _STATUSES, point=point_id))
    return {each.name: each for each in found}


def judged_file(published: Published, point_id: int, name: str) -> StoredFile | None:
    row = bound_rows(published, _JUDGED_FILE, point=point_id, name=name).first()
    return StoredFile._make(row) if row else None


def valid_names(published: Published, point_id: int, extension: str) -> list[str]:
    rows = bound_rows(published, _VALID_FILES, point=point_id, pattern=f"*{extension}")
    return [each.name for each in rows]


def stored_file(published: Published, file_id: int) -> StoredFile | None:
    row = bound_rows(published, _FILE, id=file_id).first()
    return StoredFile._make(row) if row else None


def stored_files(published: Published, ids: Iterable[int]) -> Iterator[StoredFile]:
    return map(StoredFile._make, published.rows(_FILES.where(among(_file.id, ids))))


def file_name(published: Published, file_id: int) -> str:
    return bound_rows(published, _FILE_NAME, id=file_id).scalar() or ""


def stored_at(published: Published, location: str) -> list[StoredFile]:
    """Every repository's copy, those still published first."""
    directory, name = uri.split_file(location)
    rows = bound_rows(published, _HELD_AT, directory=directory, name=name)
    return list(map(StoredFile._make, rows))


def stored_in(published: Published, directory: str, extension: str) -> Iterator[StoredFile]:
    rows = bound_rows(published, _HELD_IN, directory=directory, pattern=f"*{extension}")
    return map(StoredFile._make, rows)


def stored_with_hash(
    published: Published, points: list[PublishedPoint], sha256: bytes
) -> list[StoredFile]:
    at_points = among(_file.directory_id, (each.directory_id for each in points))
    found = _FILES.where(at_points, _file.sha256 == sha256).order_by(_file.retired)
    return list(map(StoredFile._make, published.rows(found)))


def point_findings(published: Published, point_id: int | None) -> list[PublishedFinding]:
    """With no point, the findings of the run as a whole."""
    return list(map(PublishedFinding.of_row, bound_rows(published, _FINDINGS, point=point_id)))


def _of_copy_in_use(policy: str, place: int) -> ColumnElement[Any]:
    """A field within the JSON that `cache/encoding.py` makes of a memory."""
    copy = "$[0]" if policy == "warn" else "$[#-1]"
    return func.json_extract(_memory.memory, f"{copy}[{place}]")


def ids_in_use(published: Published) -> ColumnElement[str]:
    """A JSON list of the files in a point's copy in use. It is taken from `point_memories`."""
    return _of_copy_in_use(published.run.manifest_policy, 6)


@cache
def _manifest_under(policy: str) -> Executable:
    fields = (_of_copy_in_use(policy, place) for place in (0, 3, 4))
    return select(*fields).where(_memory.point_id == bindparam("point"))


def manifest_in_use(published: Published, point_id: int) -> ManifestInUse | None:
    statement = _manifest_under(published.run.manifest_policy)
    row = bound_rows(published, statement, point=point_id).first()
    return ManifestInUse._make(row) if row and row[0] else None


def manifest_issued(published: Published, point_id: int) -> int:
    """The thisUpdate of the manifest in use, or 0 if there is none."""
    manifest = manifest_in_use(published, point_id)
    return manifest.this_update if manifest else 0


def is_on_manifest(published: Published, point_id: int, file_id: int) -> bool:
    """Whether the point uses a valid manifest that lists this file."""
    manifest = manifest_in_use(published, point_id)
    if manifest is None or manifest.name not in valid_names(published, point_id, ".mft"):
        return False
    listed = select(ids_in_use(published)).where(_memory.point_id == point_id)
    return file_id in json.loads(published.rows(listed).scalar_one())


def repository_in_session(published: Published, session: str) -> tuple[str, int] | None:
    """The notification URI and the serial held of the RRDP repository in this session."""
    held = schema.repositories.c
    found = select(held.uri, func.json_extract(held.held_version, "$.serial")).where(
        func.json_extract(held.held_version, "$.session") == session
    )
    return next(map(tuple, published.rows(found).all()), None)
