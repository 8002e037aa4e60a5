"""Starts rsync's copy of a module from the files that the cache already holds (RFC 9589 2.2).

Any RRDP server can publish under any module's name, and rsync trusts a file's size and time. So a
file is used only if a manifest that rsync has just fetched gives its name and hash.
"""

import os
from collections.abc import Callable
from contextlib import closing, suppress
from glob import glob
from hashlib import sha256
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from sqlalchemy import LargeBinary, Select, cast, select

from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule
from rpvalidator.objects import lenient
from rpvalidator.objects.crl import TbsCertList
from rpvalidator.objects.der import Signed, decode, instant
from rpvalidator.objects.manifest import read_content
from rpvalidator.store.cache.downloads import check_room
from rpvalidator.store.connection import connect, translated_errors
from rpvalidator.store.schema import directories, files
from rpvalidator.store.statements import compiled, slot

_FILES = compiled(
    select(files.c.name, cast(files.c.content, LargeBinary)).where(
        files.c.directory_id == slot(1), ~files.c.retired
    )
)


def holds_files_of(database: Path, module: str) -> bool:
    with translated_errors(database), closing(connect(database)) as connection:
        return bool(connection.run(_directories_in(module).limit(1)).all())


def seed(
    database: Path, module: str, limits: Limits, check_time: Callable[[], None], copy: Path
) -> None:
    written = 0
    with translated_errors(database), closing(connect(database)) as connection:
        held = connection.run(_directories_in(module)).all()
        for location, same in groupby(held, itemgetter(0)):
            directory = copy / location.removeprefix(module)
            listed = _listed_in(directory, limits, check_time)
            for _, directory_id in same if listed else ():
                for name, content in connection.execute(_FILES, (directory_id,)):
                    check_time()
                    if listed.get(name) == sha256(content).digest():
                        del listed[name]
                        written += len(content)
                        check_room(copy, written)
                        _write(directory / name, content)


def _directories_in(module: str) -> "Select[Any, Any]":
    uri = directories.c.uri
    is_inside = uri >= module, uri < module + "\x7f"
    return (
        select(uri, directories.c.id).where(*is_inside, directories.c.file_count > 0).order_by(uri)
    )


def _listed_in(directory: Path, limits: Limits, check_time: Callable[[], None]) -> dict[str, bytes]:
    hashes: dict[str, bytes] = {}
    for name in glob("*.mft", root_dir=directory):
        check_time()
        with suppress(OSError, Rejection):
            wrapped = lenient.signed_data((directory / name).read_bytes())
            if wrapped and wrapped.encapsulated.content and len(hashes) < limits.manifest_entries:
                *_, listed = read_content(wrapped.encapsulated.content, limits.manifest_entries)
                hashes |= listed
    return hashes


def _write(path: Path, content: bytes) -> None:
    with suppress(OSError, Rejection):  # what is not seeded is fetched
        issued = _time_of(path.suffix, content)
        with path.open("xb") as file:
            file.write(content)
        os.utime(path, (issued, issued))


def _time_of(suffix: str, content: bytes) -> int:
    """The time that servers give the file. RFC 9589 has only signed objects; the rest is usage."""
    if suffix == ".crl":
        signed = decode(Signed, content, Rule.CRL_MALFORMED)
        return instant(decode(TbsCertList, signed.to_be_signed, Rule.CRL_MALFORMED).this_update)
    if suffix == ".cer":
        certificate = lenient.certificate_in(content)
        return (certificate and certificate.not_before) or 0
    return lenient.signing_time_in(content) or 0
