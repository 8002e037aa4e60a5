"""Telling a receiver, such as cron, of each problem once when it begins and once when it ends.

A change waits in the receiver's record until the receiver has taken it.
"""

import fcntl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from rpvalidator.model.errors import Error, StoreError, own_disk
from rpvalidator.monitoring.health import Health, HealthState, Problem, judge_health, without_result
from rpvalidator.store.json_records import TOLD, read_record, write_record
from rpvalidator.store.result import listings
from rpvalidator.store.result.published import Published, open_published

MOST_WAITING = 100  # changes; beyond that, the oldest are dropped


class Incident(NamedTuple):
    code: str
    subject: str  # such as a watched route, so that a second route is news
    state: str
    message: str  # it may hold a time or an age, so a change in it is no news

    @property
    def text(self) -> str:
        where = "" if self.subject in self.message else f"{self.subject}: "
        return f"{where}{self.message} [{self.code}]"


class HealthChange(NamedTuple):
    at: int
    health: dict[str, Any]  # as `status` has it
    lines: list[tuple[str, str]]  # the words of each incident, with its code unless it has ended


class Look(NamedTuple):
    """The health at one moment."""

    health: Health
    incidents: list[Incident]
    sees_all: bool  # if not, an incident that is absent may not have ended


def look_at(
    result: AbstractContextManager[Published], judge: Callable[[Published], Health]
) -> Look:
    try:
        with result as published:
            health = judge(published)
            return Look(health, list(_incidents(published, health)), sees_all=True)
    except StoreError as error:
        health = without_result(error)
        return Look(health, list(_incidents(None, health)), sees_all=False)


def look_after_a_sync(data_dir: Path, failure: Error | None) -> Look:
    """The attempts lack some failures, such as that of a run which leaves out its set-up."""

    def judge(published: Published) -> Health:
        health = judge_health(published)
        if not failure or any(each.code in ("failed", "held") for each in health.problems):
            return health
        own = Problem("failed", HealthState.WARNING, f"the last sync failed: {failure}")
        return judge_health(published, [own])

    return look_at(open_published(data_dir, int(time.time())), judge)


def _incidents(published: Published | None, health: Health) -> Iterator[Incident]:
    """The health has one problem for all the findings with one code."""
    for problem in health.problems:
        subjects = []
        if published and problem.is_finding:
            found = listings.findings(published, codes=[problem.code])
            subjects = [(each.uri, each.message) for each in found]
        for subject, message in subjects or [("", problem.message)]:
            yield Incident(problem.code, subject, problem.state.word, message)


class Outbox:
    """What one receiver knows, and the changes that wait. One thread may note while one sends."""

    def __init__(self, data_dir: Path, receiver: str) -> None:
        self._data_dir, self._receiver = data_dir, receiver
        self._lock = threading.Lock()
        self._known: list[Incident] = []
        self._waiting: list[HealthChange] = []
        with suppress(LookupError, TypeError):
            record = read_record(data_dir, receiver)
            self._known = list(map(Incident._make, record["known"]))
            self._waiting = list(map(HealthChange._make, record["waiting"]))

    def note(self, look: Look) -> None:
        kept = [] if look.sees_all else self._known
        current = {each[:2]: each for each in (*kept, *look.incidents)}
        known = {each[:3] for each in self._known}
        begun = (each for each in current.values() if each[:3] not in known)
        ended = (each for each in self._known if each[:2] not in current)
        lines = [(each.code, f"{each.state}: {each.text}") for each in begun]
        lines += (("", f"ended: {each.text}") for each in ended)
        if lines:
            with self._lock:
                self._known = list(current.values())
                change = HealthChange(int(time.time()), look.health.record(), lines)
                self._save([*self._waiting, change][-MOST_WAITING:])

    def deliver(self, send: Callable[[HealthChange], None]) -> None:
        """In order. If `send` raises, that change and the later ones go on waiting."""
        for change in self._waiting:
            send(change)
            with self._lock:
                self._save([each for each in self._waiting if each is not change])

    def _save(self, waiting: list[HealthChange]) -> None:
        self._waiting = waiting
        write_record(self._data_dir, self._receiver, {"known": self._known, "waiting": waiting})


@contextmanager
def holding_outbox(data_dir: Path, receiver: str) -> Iterator[Outbox | None]:
    """None if another process is telling this receiver, as `serve` does while it runs."""
    with own_disk("write", data_dir / TOLD):
        (data_dir / TOLD).mkdir(parents=True, exist_ok=True)
        lock = (data_dir / TOLD / f"{receiver}.lock").open("ab")
    with lock:
        outbox = None
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            outbox = Outbox(data_dir, receiver)
        yield outbox
