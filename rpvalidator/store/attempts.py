"""The record of every attempt to publish, with its outcome and the settings that it ran under.

`serve` makes an attempt each minute, so attempts in a row that are alike share one record.
"""

import json
from collections.abc import Iterator, Mapping
from enum import StrEnum
from itertools import starmap
from typing import Any, NamedTuple

from rpvalidator.store.connection import Connection, decoding

_ATTEMPTS_SQL = """SELECT first_at, last_at, times, outcome, reason, setup FROM attempts
    WHERE outcome != 'begun' ORDER BY id DESC"""


class Outcome(StrEnum):
    BEGUN = "begun"  # it has no outcome yet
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


class SetupEntry(NamedTuple):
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
    entries: tuple[SetupEntry, ...] = ()  # the directory's set-up, if this attempt publishes

    @classmethod
    def decode(cls, options: Any, files: Any, entries: Any) -> "Setup":
        """From the items of its JSON."""
        decoded = []
        for *plain, origin, trial in entries:
            if trial:
                since, vrps_before, stands_for = trial
                trial = Trial(since, vrps_before, stands_for and (*stands_for,))
            decoded.append(SetupEntry._make((*plain, origin and Origin(*origin), trial)))
        return cls(options, tuple(map(InputFile._make, files)), tuple(decoded))


class Attempt(NamedTuple):
    first_at: int
    last_at: int
    times: int
    outcome: Outcome
    reason: str  # why it did not publish, or what failed afterwards
    setup: Setup


def attempts(connection: Connection) -> Iterator[Attempt]:
    """Newest first. One that is under way is left out."""
    return starmap(decode_attempt, connection.execute(_ATTEMPTS_SQL))


def decode_attempt(
    first: int, last: int, times: int, outcome: str, why: str, setup: str
) -> Attempt:
    with decoding("an attempt's record"):
        return Attempt(first, last, times, Outcome(outcome), why, Setup.decode(*json.loads(setup)))


def last_attempt(connection: Connection) -> Attempt | None:
    return next(attempts(connection), None)


def last_publication(connection: Connection) -> Attempt | None:
    return next((each for each in attempts(connection) if each.outcome is Outcome.PUBLISHED), None)


def published_setup(connection: Connection) -> Setup:
    """What the published result was made with. It is empty if no publication is on record."""
    last = last_publication(connection)
    return last.setup if last else Setup({})
