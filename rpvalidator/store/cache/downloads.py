"""One repository's snapshot and deltas on their way to the store. What has arrived is kept.

Each file is named after its hash, so a later fetch can finish it. A note says which snapshot was
begun, or why that snapshot was refused.
"""

import json
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from hashlib import file_digest, sha256
from pathlib import Path

from rpvalidator.model.errors import StoreError, own_disk
from rpvalidator.model.findings import Reason, Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import (
    Chunks,
    Download,
    Header,
    HeldVersion,
    Reference,
    Snapshot,
    directory_name,
)
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import DAY
from rpvalidator.model.version import VERSION

_PARTS = f"download-*/{'[0-9a-f]' * 64}.part"
_KEPT_FOR = 3 * DAY  # after the last progress


def check_room(directory: Path, downloaded: int) -> None:
    """A download must leave twice its size free, for the database and for the database's log.

    So the largest download is the first to stop, and it stops before the disk is full.
    """
    with own_disk("read", directory):
        free = shutil.disk_usage(directory).free
    if free < 2 * downloaded:
        raise StoreError(f"{free:,} bytes are free, and storing it needs over {2 * downloaded:,}")


def remove_downloads(data_dir: Path, notify: str) -> None:
    shutil.rmtree(_directory(data_dir, notify), ignore_errors=True)


def remove_idle_downloads(data_dir: Path) -> None:
    with suppress(OSError):  # a fetch has just finished one, and the next result tidies again
        for path in data_dir.glob(_PARTS):
            if abs(time.time() - path.stat().st_mtime) > _KEPT_FOR:
                path.unlink()


def _directory(data_dir: Path, notify: str) -> Path:
    return data_dir / f"download-{directory_name(notify)}"


def _read(path: Path, check_time: Callable[[], None]) -> Iterator[bytes]:
    with own_disk("read", path.parent), path.open("rb") as file:
        while chunk := file.read(1 << 18):
            check_time()
            yield chunk


class Downloads:
    def __init__(self, data_dir: Path, notify: str, limits: Limits) -> None:
        self._directory = _directory(data_dir, notify)
        self._limits = limits

    def unfinished_snapshot(self) -> Snapshot | None:
        begun, _ = self._read_note()
        return begun if begun and self._path(begun.reference).exists() else None

    def remove_unless_newer(self, held: HeldVersion) -> None:
        """For what a kill left behind, after a poll that had nothing to download."""
        noted, _ = self._read_note()
        header = noted.header if noted else None
        if not header or (header.session == held.session and header.serial <= held.serial):
            shutil.rmtree(self._directory, ignore_errors=True)

    @contextmanager
    def deltas(self, wanted: list[Reference], download: Download) -> Iterator[list[Chunks]]:
        begun = self.unfinished_snapshot()
        with self._keeping_only(wanted + ([begun.reference] if begun else [])):
            earlier_bytes = 0
            for reference in wanted:
                earlier_bytes += self._complete(reference, download, earlier_bytes)
            yield [partial(_read, self._path(each)) for each in wanted]

    @contextmanager
    def snapshot(self, wanted: Snapshot, download: Download) -> Iterator[Chunks]:
        """If the block refuses the file, that stands until the limits or the release change."""
        noted, refusal = self._read_note()
        if noted == wanted and refusal:
            raise refusal
        with self._keeping_only([wanted.reference]):
            self._write_note(wanted, None)
            self._complete(wanted.reference, download, 0)
            try:
                yield partial(_read, self._path(wanted.reference))
            except Rejection as rejection:
                if rejection.rule is not Rule.FETCH_TIMEOUT:
                    self._remove(wanted.reference)
                    self._write_note(wanted, rejection.reason)
                raise

    @contextmanager
    def _keeping_only(self, references: list[Reference]) -> Iterator[None]:
        """The files outlast only a `Rejection`. All such files may take half of the room."""
        keeps = False
        try:
            with own_disk("write", self._directory):
                self._directory.mkdir(exist_ok=True)
                for path in set(self._directory.glob("*.part")) - set(map(self._path, references)):
                    path.unlink()
            yield
        except Rejection:
            with suppress(OSError):  # another fetch has just finished a file, and so made room
                keeps = True
                size = sum(each.stat().st_size for each in self._directory.parent.glob(_PARTS))
                keeps = size <= shutil.disk_usage(self._directory).free
            raise
        finally:
            if not keeps:
                shutil.rmtree(self._directory, ignore_errors=True)

    def _complete(self, reference: Reference, download: Download, earlier_bytes: int) -> int:
        """Completes the file and checks its hash. Returns its size."""
        path = self._path(reference)
        with own_disk("write", self._directory), path.open("a+b") as file:
            file.seek(0)
            digest, size = file_digest(file, sha256), file.tell()
        was_begun = size > 0

        def write(chunk: bytes) -> None:
            nonlocal size
            with own_disk("write", self._directory), path.open("ab") as file:
                file.write(chunk)
            digest.update(chunk)
            size += len(chunk)
            check_room(self._directory, earlier_bytes + size)

        try:
            if digest.hexdigest() != reference.sha256:
                download(reference.uri, write, self._limits.download_bytes - earlier_bytes, size)
        except Rejection as rejection:
            if rejection.rule is Rule.LIMIT_DOWNLOAD_SIZE:
                self._remove(reference)
            raise
        if digest.hexdigest() == reference.sha256:
            return size
        self._remove(reference)
        if was_begun:  # the part that we kept may be what is wrong
            return self._complete(reference, download, earlier_bytes)
        found = f"{digest.hexdigest()} for {reference.uri}"
        raise Rejection(Rule.RRDP_HASH, found, reference.sha256)

    def _path(self, reference: Reference) -> Path:
        return self._directory / f"{reference.sha256}.part"

    def _remove(self, reference: Reference) -> None:
        with own_disk("write", self._directory):
            self._path(reference).unlink()

    def _write_note(self, snapshot: Snapshot, refusal: Reason | None) -> None:
        note = json.dumps([*snapshot, refusal, f"{VERSION} {self._limits}"])
        with own_disk("write", self._directory):
            (self._directory / "snapshot.json").write_text(note)

    def _read_note(self) -> tuple[Snapshot | None, Rejection | None]:
        with suppress(OSError, ValueError, TypeError):  # it is absent, or a kill has cut it short
            note = (self._directory / "snapshot.json").read_bytes()
            header, reference, reason, judge = json.loads(note)
            stands = reason and judge == f"{VERSION} {self._limits}"
            refusal = Rejection.of(Reason(*reason)) if stands else None
            return Snapshot(Header(*header), Reference(*reference)), refusal
        return None, None
