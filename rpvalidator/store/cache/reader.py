"""Reading the cache, for the processes that judge publication points."""

import json
from collections.abc import Collection, Sequence
from hashlib import sha256
from typing import NamedTuple

from rpvalidator.store.cache.encoding import decode_memory, thaw_proofs
from rpvalidator.store.connection import AMONG, Connection, DamagedError
from rpvalidator.validation.cache_interface import File, Listing, Memory
from rpvalidator.validation.proofs import Proofs

_USUAL_FILE = 3000  # bytes; what a file has beyond this is payloads or resources
_BYTES_LIKE_A_FILE = 150  # this many such bytes take as long to judge as a usual file

# A worker does not import SQLAlchemy.
_DIRECTORIES_SQL = """SELECT uri, id, version, file_count, byte_count FROM directories
    WHERE repository_id = ? AND file_count > 0"""
_SOME_DIRECTORIES_SQL = f"{_DIRECTORIES_SQL} AND uri {AMONG}"
_PRESENT_SQL = """SELECT name, id, sha256 FROM files WHERE directory_id = ?1 AND retired = 0
    AND +id < ifnull((SELECT pending_from FROM directories JOIN repositories AS owner
        ON owner.id = repository_id WHERE directories.id = ?1), 1 << 62)
    ORDER BY name LIMIT ?2 OFFSET ?3"""
_LISTING_SQL = f"SELECT name, id, sha256 FROM files WHERE id {AMONG}"
_CONTENT_SQL = "SELECT content FROM files WHERE id = ?"
_MEMORY_SQL = "SELECT memory FROM point_memories WHERE point_id = ?"
_PROOFS_SQL = "SELECT proofs FROM point_proofs WHERE point_id = ?"
_SUBJECT_SQL = "SELECT subject FROM point_subjects WHERE point_id = ?"
_NEWEST_FILE_SQL = "SELECT ifnull(max(id), 0) FROM files WHERE directory_id = ? AND retired = 0"
_NEWEST_MANIFEST_SQL = "SELECT ifnull(max(this_update), 0) FROM point_manifests"


class Directory(NamedTuple):
    id: int
    version: int
    file_count: int
    byte_count: int

    @property
    def weight(self) -> int:
        """How many usual objects take as long to judge."""
        excess = self.byte_count - self.file_count * _USUAL_FILE
        return (
            self.file_count + excess // _BYTES_LIKE_A_FILE if excess > 0 else self.file_count or 1
        )


ABSENT = Directory(0, 0, 0, 0)


class CacheReader:
    def __init__(self, connection: Connection) -> None:
        self._execute = connection.execute

    def directories(
        self, repository_id: int | None, among: Collection[str] = ()
    ) -> dict[str, Directory]:
        """Those that hold files: all of them, or only of these URIs."""
        if among:
            rows = self._execute(_SOME_DIRECTORIES_SQL, (repository_id, json.dumps(list(among))))
        else:
            rows = self._execute(_DIRECTORIES_SQL, (repository_id,))
        return {row[0]: Directory._make(row[1:]) for row in rows}

    def present(self, directory_id: int, start: int = 0, count: int = -1) -> Listing:
        """The files now published in a directory, or a part of them in name order."""
        rows = self._execute(_PRESENT_SQL, (directory_id, count, start))
        return {name: File(file_id, digest) for name, file_id, digest in rows}

    def listing(self, file_ids: Sequence[int]) -> Listing:
        rows = self._execute(_LISTING_SQL, (json.dumps(file_ids),))
        return {name: File(file_id, digest) for name, file_id, digest in rows}

    def read(self, file: File) -> bytes:
        row = self._execute(_CONTENT_SQL, (file.id,)).fetchone()
        # SQLite has no checksums, and a flipped bit must not be blamed on the publisher.
        if row is None or type(row[0]) is not bytes or sha256(row[0]).digest() != file.sha256:
            raise DamagedError("a cached object no longer has its hash")
        return row[0]

    def memory(self, point_id: int) -> Memory:
        row = self._execute(_MEMORY_SQL, (point_id,)).fetchone()
        return decode_memory(row[0]) if row else Memory()

    def proofs(self, point_id: int) -> Proofs:
        row = self._execute(_PROOFS_SQL, (point_id,)).fetchone()
        return thaw_proofs(row[0]) if row else {}

    def subject(self, point_id: int) -> bytes:
        row = self._execute(_SUBJECT_SQL, (point_id,)).fetchone()
        if row is None:
            raise DamagedError("a point's certificate is not on record")
        return bytes(row[0])

    def newest_file(self, directory_id: int) -> int:
        """Its id, which tells which of two directories changed last."""
        return int(self._execute(_NEWEST_FILE_SQL, (directory_id,)).fetchone()[0])

    def newest_manifest(self) -> int:
        """The latest thisUpdate in the stored result."""
        return int(self._execute(_NEWEST_MANIFEST_SQL).fetchone()[0])
