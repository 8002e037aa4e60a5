"""The record of every attempt to publish, with its outcome and the settings that it ran under.

`serve` makes an attempt each minute, so attempts in a row that are alike share one record.
"""

import json
from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

from rpvalidator.store.connection import Connection, decoding

_BEGUN = "begun"  # marks an attempt that has no outcome yet
_NEWEST = "id = (SELECT max(id) FROM attempts)"
_NEVER_ENDED = "it was stopped or killed before it could publish"


class Outcome(StrEnum):
    PUBLISHED = "published"
    HELD = "held"  # by --max-drop
    FAILED = "failed"


class InputFile(NamedTuple):
    kind: str  # tal, constraints, slurm or watch
    name: str  # what stays when it moves: a TAL's key, the anchor of constraints, else a hash
    path: str


class Origin(NamedTuple):
    file: str  # the configuration file, or nothing for the bundled TALs
    says: str  # about the setting. A difference shows an edit
    is_overridden: bool = False  # by a flag or a variable


class Trial(NamedTuple):
    since: int
    vrps_before: int
    stands_for: tuple[str, str, Any] | None = None  # the entry that goes when this one joins


class Entry(NamedTuple):
    """One setting of the directory's set-up, or one that is on trial. See `sync/setup.py`."""

    kind: str  # of an `InputFile`, or a keyword of `run_sync`
    name: str
    value: Any
    path: str = ""
    content: str = ""  # the hash of a SLURM or watch file
    origin: Origin | None = None  # None if no configuration file was read
    trial: Trial | None = None  # None once it has joined the set-up

    @property
    def identity(self) -> tuple[str, str, Any]:
        return self.kind, self.name, self.value


class Setup(NamedTuple):
    options: Mapping[str, object]  # those without their default value, by keyword
    files: tuple[InputFile, ...] = ()
    entries: tuple[Entry, ...] = ()  # the directory's set-up, if this attempt publishes

    @classmethod
    def decode(cls, options: Any, files: Any, entries: Any = ()) -> "Setup":
        """From the items of its JSON."""
        decoded = []
        for *plain, origin, trial in entries:
            if trial:
                since, vrps_before, stands_for = trial
                trial = Trial(since, vrps_before, stands_for and (*stands_for,))
            decoded.append(Entry._make((*plain, origin and Origin(*origin), trial)))
        return cls(options, tuple(map(InputFile._make, files)), tuple(decoded))


class Attempt(NamedTuple):
    first_at: int
    last_at: int
    times: int
    outcome: Outcome
    reason: str  # why it did not publish, or what failed afterwards
    setup: Setup


def begin_attempt(connection: Connection, setup: Setup, now: int) -> None:
    """A process that is killed cannot record that, so the next attempt does."""
    unended = connection.execute(f"SELECT first_at, setup FROM attempts WHERE outcome = '{_BEGUN}'")
    for began, its_setup in unended.fetchall():
        _end(connection, Outcome.FAILED, _NEVER_ENDED, its_setup, began)
    _insert(connection, _BEGUN, "", json.dumps(setup), now)


def cancel_attempt(connection: Connection) -> None:
    connection.execute(f"DELETE FROM attempts WHERE {_NEWEST} AND outcome = '{_BEGUN}'")


def end_attempt(
    connection: Connection, setup: Setup, now: int, outcome: Outcome, reason: str = ""
) -> None:
    _end(connection, outcome, reason, json.dumps(setup), now)


def note_published(connection: Connection, setup: Setup, now: int) -> None:
    """An export that failed last time counts as failing until it is known to have worked."""
    last = last_attempt(connection)
    reason = last.reason if last and last.outcome is Outcome.PUBLISHED else ""
    end_attempt(connection, setup, now, Outcome.PUBLISHED, reason)


def note_export_failure(connection: Connection, failure: str) -> None:
    """Correct the record of the attempt that has just published. Empty means no failure."""
    last = last_attempt(connection)
    if last and last.reason != failure:
        connection.execute(f"UPDATE attempts SET times = times - 1 WHERE {_NEWEST}")
        connection.execute(f"DELETE FROM attempts WHERE {_NEWEST} AND times = 0")
        end_attempt(connection, last.setup, last.last_at, Outcome.PUBLISHED, failure)


def _end(connection: Connection, outcome: str, reason: str, setup: str, now: int) -> None:
    cancel_attempt(connection)
    repeated = connection.execute(
        "UPDATE attempts SET last_at = ?, times = times + 1 "
        f"WHERE {_NEWEST} AND (outcome, reason, setup) = (?, ?, ?)",
        (now, str(outcome), reason, setup),
    )
    if not repeated.rowcount:
        _insert(connection, outcome, reason, setup, now)


def _insert(connection: Connection, outcome: str, reason: str, setup: str, now: int) -> None:
    row = now, str(outcome), reason, setup
    connection.execute("INSERT INTO attempts VALUES (NULL, ?1, ?1, 1, ?2, ?3, ?4)", row)


def forget_attempts(connection: Connection, before: int) -> None:
    """Call this on publishing. The newest attempt always stays."""
    old = "last_at < ? AND id < (SELECT max(id) FROM attempts)"
    connection.execute(f"DELETE FROM attempts WHERE {old}", (before,))


def attempts(connection: Connection) -> Iterator[Attempt]:
    """Newest first. One that is under way is left out."""
    query = f"SELECT {', '.join(Attempt._fields)} FROM attempts WHERE outcome != '{_BEGUN}'"
    for first_at, last_at, times, outcome, reason, stored in connection.execute(
        f"{query} ORDER BY id DESC"
    ):
        with decoding("an attempt's record"):
            setup = Setup.decode(*json.loads(stored))
            attempt = Attempt(first_at, last_at, times, Outcome(outcome), reason, setup)
        yield attempt


def last_attempt(connection: Connection) -> Attempt | None:
    return next(attempts(connection), None)


def recent_publications(connection: Connection, seconds: int) -> list[Attempt]:
    """Newest first, back to the one that was in force this long before the newest."""
    found = []
    for each in attempts(connection):
        if each.outcome is Outcome.PUBLISHED:
            found.append(each)
            if each.first_at <= found[0].last_at - seconds:
                break
    return found


def published_setup(connection: Connection) -> Setup | None:
    """What the published result was made with. None if an earlier release made the result."""
    return next(
        (each.setup for each in attempts(connection) if each.outcome is Outcome.PUBLISHED), None
    )
