"""Finding damage, and repairing it by the kind of data that each table declares.

The record keeps every row that can be read. A repository that has lost part of its copy is fetched
again. What is derived is derived again; until then the last result stays, if it has lost nothing.
The repair is made in a new file, so a kill or a full disk leaves the old file as it was.
"""

import json
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from sqlalchemy import JSON, Integer, Select, Table, column, delete, false, func, select, update

from rpvalidator.model import uri
from rpvalidator.model.findings import Reason
from rpvalidator.model.repository import FetchHealth, HeldVersion, Transport
from rpvalidator.model.resources import Prefix
from rpvalidator.store import schema
from rpvalidator.store.attempts import Attempt, attempts, decode_attempt
from rpvalidator.store.cache.encoding import decode_memory, thaw_subject
from rpvalidator.store.cache.update import discard_pending
from rpvalidator.store.connection import (
    SUFFIXES,
    Connection,
    DamagedError,
    connect,
    known_revisions,
    revision_of,
    set_aside,
    translated_errors,
)
from rpvalidator.store.database import Database, migrate, prepare
from rpvalidator.store.key_rolls import decode_roll
from rpvalidator.store.publishing.record import decode_link
from rpvalidator.store.publishing.thinning import note_gaps
from rpvalidator.store.result.past import Why
from rpvalidator.store.run_history import note_blank, save_run
from rpvalidator.store.runs import (
    REPAIRED,
    RUN_COLUMNS,
    Counts,
    Run,
    decode_run,
    last_run,
    read_last_counts,
)
from rpvalidator.store.salvage import Losses, copy_rows
from rpvalidator.store.schema import Kind, changes, directories, files, points, repositories, runs
from rpvalidator.store.watched import WatchedLink

_ROWID = column("rowid", Integer)
_STORED_AS = {int: "integer", bool: "integer", float: "real", bytes: "blob"}  # or else as text
_UNSOUND = (DamagedError, ValueError, TypeError, LookupError, AttributeError)


def _check_file(digest: bytes, content: bytes) -> None:
    if sha256(content).digest() != digest:
        raise ValueError("it no longer has its hash")


def _check_repository(transport: str, address: str, held_version: str, health: str) -> None:
    normalise = uri.https_uri if Transport(transport) is Transport.RRDP else uri.rsync_uri
    if not normalise(address):
        raise ValueError("it is not a URI")
    for reason, _ in HeldVersion(**json.loads(held_version)).notes:
        Reason(*reason)
    if error := FetchHealth(**json.loads(health)).error:
        Reason(*error)


# What SQLite cannot check. Each function takes these columns of one row.
_ROW_CHECKS: dict[Table, tuple[Callable[..., object], Sequence[str]]] = {
    files: (_check_file, ["sha256", "content"]),
    repositories: (_check_repository, ["transport", "uri", "held_version", "health"]),
    runs: (decode_run, RUN_COLUMNS),
    schema.attempts: (decode_attempt, Attempt._fields),
    schema.key_rolls: (decode_roll, ["roll"]),
    schema.watched_links: (decode_link, WatchedLink._fields),
    schema.point_memories: (decode_memory, ["memory"]),
    schema.point_subjects: (thaw_subject, ["subject"]),
    schema.point_vrps: (Prefix.unpack, ["packed"]),
}


def check(path: Path, *, thorough: bool = False) -> None:
    """Raises `DamagedError`. This reads the whole file, and compares each index with its table."""
    with translated_errors(path), closing(connect(path)) as connection:
        (answer,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
        if answer != "ok":
            raise DamagedError(f"{path} is damaged ({answer.splitlines()[-1]})")
        if thorough and revision_of(connection, path) == known_revisions()[-1]:
            present = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
            if absent := schema.metadata.tables.keys() - present:
                raise DamagedError(f"{path} is damaged (it lacks the table {min(absent)})")
            if any(_unsound_rows(connection, repositories)) or connection.run(_miscounted()).all():
                raise DamagedError(f"{path} is damaged (a repository's copy is not as recorded)")


def repair(path: Path, now: int) -> str:
    """The caller holds the data directory. Returns what was done, in words."""
    new = path.with_name(path.name + ".new")
    _remove(new)
    try:
        with translated_errors(path), closing(connect(path)) as source:
            losses = _salvage(source, path, new)
            with Database(new) as database, database.transaction() as connection:
                for table in schema.metadata.tables.values():
                    _drop_unsound_rows(source, connection, table, losses)
                _mend_cache(connection)
                _mend_record(connection, losses, path.parent, now)
        aside = set_aside(path)
        new.rename(path)
    finally:
        _remove(new)
    lost = sorted(table.name for table in _of_kind(Kind.RECORD) if losses[table.name])
    record = f"rows of {', '.join(lost)} are lost" if lost else "the record is whole"
    return f"{record}; the damaged file is {f'now {aside}' if aside else 'deleted'}"


def _remove(path: Path) -> None:
    for suffix in SUFFIXES:
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _of_kind(kind: Kind) -> list[Table]:
    return [table for table in schema.metadata.tables.values() if table.info["kind"] is kind]


def _salvage(source: Connection, path: Path, new: Path) -> Losses:
    """The new file gets the format of the old. If that is unknown, it is taken to be the newest."""
    revision = None
    with suppress(DamagedError), translated_errors(path):
        revision = revision_of(source, path)
    with closing(connect(new, "mode=rwc")) as target:
        prepare(target)
        migrate(target, revision or "head")
        target.execute("BEGIN")
        losses = copy_rows(source, target)
        target.commit()
    return losses


def _drop_unsound_rows(
    source: Connection, connection: Connection, table: Table, losses: Losses
) -> None:
    has_rowid = table.dialect_options["sqlite"]["with_rowid"]

    def drop(condition: Any) -> None:
        place = select(_ROWID if has_rowid else func.abs(0)).select_from(table).where(condition)
        losses[table.name] += connection.run(place).scalars()
        connection.run(delete(table).where(condition))

    for each in table.columns:
        is_json = isinstance(each.type, JSON)
        kind = "text" if is_json else _STORED_AS.get(each.type.python_type, "text")
        is_wrong = func.json_valid(each) == 0 if is_json else func.typeof(each) != kind
        drop(each.is_not(None) & is_wrong)
    for key in list(_unsound_rows(connection, table)):
        drop(next(iter(table.primary_key)) == key)
    if table.info["kind"] is Kind.CACHE and has_rowid:
        for rowid in list(_unlike_their_index(source, connection, table)):
            drop(rowid == _ROWID)


def _unsound_rows(connection: Connection, table: Table) -> Iterator[Any]:
    """The first column of the key of each."""
    if table in _ROW_CHECKS:
        check_row, names = _ROW_CHECKS[table]
        rows = connection.run(select(next(iter(table.primary_key)), *map(column, names)))
        for row in rows:
            try:
                check_row(*row[1:])
            except _UNSOUND:
                yield row[0]


def _unlike_their_index(source: Connection, connection: Connection, table: Table) -> Iterator[int]:
    """A name or URI has no hash, but the old file's index holds a second copy of it."""
    for index in table.indexes:
        if index.dialect_options["sqlite"]["where"] is None:
            same = " AND ".join(f"{each.name} IS ?" for each in index.columns)
            query = f"SELECT rowid FROM {table.name} INDEXED BY {index.name} WHERE {same}"
            for row in connection.run(select(_ROWID, *index.columns)):
                with suppress(sqlite3.DatabaseError):  # an unreadable index says nothing
                    if (row[0],) not in source.execute(query, row[1:]):
                        yield row[0]


def _totals() -> dict[Table, dict[str, Any]]:
    """What the counts of each directory and repository should be. Directories come first."""
    held = (files.c.directory_id == directories.c.id) & (files.c.retired == false())
    own = directories.c.repository_id == repositories.c.id

    def total(value: Any, among: Any) -> Any:
        return select(func.ifnull(value, 0)).where(among).scalar_subquery()

    return {
        directories: {
            "file_count": total(func.count(files.c.id), held),
            "byte_count": total(func.sum(func.length(files.c.content)), held),
        },
        repositories: {
            name: total(func.sum(directories.c[name]), own) for name in ("file_count", "byte_count")
        },
    }


def _miscounted() -> Select[Any]:
    """The repositories whose files do not add up."""
    is_wrong = {
        table: (table.c.file_count != due["file_count"]) | (table.c.byte_count != due["byte_count"])
        for table, due in _totals().items()
    }
    owners = select(directories.c.repository_id).where(is_wrong[directories])
    return select(repositories.c.id).where(
        repositories.c.pending_from.is_(None),
        is_wrong[repositories] | repositories.c.id.in_(owners),
    )


def _mend_cache(connection: Connection) -> None:
    """No sound file is deleted here, because a last good copy may need it."""
    run = connection.run
    discard_pending(connection)
    unfetched = {"held_version": asdict(HeldVersion()), "health": asdict(FetchHealth())}
    for repository_id in run(_miscounted()).scalars().all():
        run(update(repositories).where(repositories.c.id == repository_id).values(unfetched))
    known = select(repositories.c.id)
    ownerless = directories.c.repository_id.not_in(known)
    run(update(directories).where(ownerless).values(repository_id=-directories.c.id))
    in_use = select(directories.c.id).where(~ownerless)
    run(update(files).where(files.c.directory_id.not_in(in_use)).values(retired=True))
    run(delete(schema.fetch_hours).where(schema.fetch_hours.c.repository_id.not_in(known)))
    for table, due in _totals().items():
        run(update(table).values(due))


def _mend_record(connection: Connection, losses: Losses, data_dir: Path, now: int) -> None:
    run, memories = connection.run, schema.point_memories
    # The id of a lost point is given again, and the next CA must not inherit its memory.
    run(delete(memories).where(memories.c.point_id.not_in(select(points.c.id))))
    last = last_run(connection)
    is_last_lost = bool(losses[runs.name]) and (not last or max(losses[runs.name]) > last.id)
    if is_last_lost:
        last = _in_place_of_the_last_run(connection, last, data_dir, now)
    if last is None:
        return
    last = replace(last, fingerprint=REPAIRED)
    if is_last_lost or any(losses[each.name] for each in (points, *_of_kind(Kind.DERIVED))):
        for table in _of_kind(Kind.DERIVED):
            run(delete(table))
        left = {"until": 0, "fingerprint": b"", "usable": False, "payload_count": 0}
        run(update(points).values(dormant_since=func.ifnull(points.c.dormant_since, now), **left))
        last = replace(last, whole_until=0)
        note_gaps(connection, last.id + 1, last.id + 1)  # it has nothing to be compared with
    save_run(connection, last)
    of_the_past = runs, schema.blanks, *schema.PAST_TABLES
    if not last.whole_until or any(losses[each.name] for each in of_the_past):
        note_blank(connection, 0, max(now - 1, last.validated_at), Why.REPAIRED)

    for run_id in losses[runs.name]:
        after = run(select(func.min(runs.c.id)).where(runs.c.id >= run_id)).scalar()
        note_gaps(connection, min(run_id, last.id), after or last.id)
    for rowid in losses[changes.name]:
        before = run(select(func.max(changes.c.run_id)).where(rowid > _ROWID)).scalar()
        after = run(select(func.min(changes.c.run_id)).where(rowid <= _ROWID)).scalar()
        note_gaps(connection, before or 1, after or last.id)
    if losses[schema.history_gaps.name]:
        note_gaps(connection, 1, last.id)
    run(delete(changes).where(changes.c.run_id.not_in(select(runs.c.id))))  # they have no date


def _in_place_of_the_last_run(
    connection: Connection, older: Run | None, data_dir: Path, now: int
) -> Run | None:
    """The numbers of runs go on, and the set-up stays in force."""
    counts = read_last_counts(data_dir)
    if counts is None:
        return older
    highest = connection.run(select(func.max(changes.c.run_id))).scalar() or 0
    at = next((each.last_at for each in attempts(connection)), now)
    return Run(
        id=max(highest, older.id + 1 if older else 1),
        started_at=at,
        published_at=at,
        validated_at=at,
        fixed_time=False,
        seconds=0,
        version="",
        manifest_policy="",
        fingerprint="",
        most_providers=0,
        counts=Counts(counts.vrps),
        trust_anchors=(),
    )
