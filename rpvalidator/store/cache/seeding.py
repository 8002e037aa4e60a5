"""Starts rsync's copy of a module from the files that the cache already holds (RFC 9589 2.2).

Any RRDP server can publish under any module's name, and rsync trusts a file's size and time. So a
file is used only if a manifest that rsync has just fetched gives its name and hash.
"""

import os
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from glob import glob
from hashlib import sha256
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule
from rpvalidator.objects import lenient, oids
from rpvalidator.objects.crl import TbsCertList
from rpvalidator.objects.der import Signed, Time, decode, instant
from rpvalidator.objects.manifest import read_content
from rpvalidator.store.cache.downloads import check_room
from rpvalidator.store.connection import Connection, connect, translated_errors

_IN_MODULE = "FROM directories WHERE uri >= ?1 AND uri < ?1 || x'7f' AND file_count > 0"


def holds_files_of(database: Path, module: str) -> bool:
    with translated_errors(database), closing(connect(database)) as connection:
        return bool(connection.execute(f"SELECT 1 {_IN_MODULE} LIMIT 1", (module,)).fetchall())


def seed(
    database: Path, module: str, limits: Limits, check_time: Callable[[], None], copy: Path
) -> None:
    written = 0
    with translated_errors(database), closing(connect(database)) as connection:
        held = connection.execute(f"SELECT uri, id {_IN_MODULE} ORDER BY uri", (module,)).fetchall()
        for location, same in groupby(held, itemgetter(0)):
            directory = copy / location.removeprefix(module)
            listed = _listed_in(directory, limits, check_time)
            for _, directory_id in same if listed else ():
                for name, content in _files(connection, directory_id):
                    check_time()
                    if listed.get(name) == sha256(content).digest():
                        del listed[name]
                        written += len(content)
                        check_room(copy, written)
                        _write(directory / name, content)


def _files(connection: Connection, directory_id: int) -> sqlite3.Cursor:
    return connection.execute(
        "SELECT name, CAST(content AS BLOB) FROM files WHERE directory_id = ? AND retired = 0",
        (directory_id,),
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
    wrapped = lenient.signed_data(content)
    for signer in wrapped.signers.as_list() if wrapped else ():
        for attribute in signer.signed_attributes.as_list() if signer.signed_attributes else ():
            for value in attribute.values.as_list():
                if attribute.type == oids.SIGNING_TIME and isinstance(value, Time):
                    return instant(value)
    return 0
