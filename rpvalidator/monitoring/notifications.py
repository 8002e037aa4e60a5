"""Telling a receiver of each problem once when it begins and once when it ends.

The receivers are cron, `--notify-url` and `--notify-command`. A change waits in the receiver's
record until the receiver has taken it.
"""

import fcntl
import json
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from os.path import abspath
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any, NamedTuple

from rpvalidator.model.errors import Error, StoreError, own_disk
from rpvalidator.model.text import printable
from rpvalidator.model.times import format_time
from rpvalidator.monitoring.health import Health, HealthState, Problem, judge_health, without_result
from rpvalidator.monitoring.hooks import run_command
from rpvalidator.store.json_records import TOLD, read_record, write_record
from rpvalidator.store.result import listings
from rpvalidator.store.result.published import Published, open_published

MOST_WAITING = 100  # changes; beyond that, the oldest are dropped

POST_SECONDS = 10

# A chat service refuses or cuts a text of over about 4,000 characters.
_MOST_LINES, _LONGEST_LINE = 7, 500
# A mention begins with `@` or `<`. An entity such as `&#64;` can stand for either.
_WITHOUT_MENTIONS = str.maketrans({"@": "(at)", "<": "(", ">": ")", "&": "%26"})

Receivers = dict[str, Callable[["HealthChange"], None]]
"""How to send to each receiver, by the name of its option. A failure raises `Error`."""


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


def receivers(data_dir: Path, url: str | None, command: str | None) -> Receivers:
    chosen: Receivers = {}
    if url:
        chosen["notify-url"] = lambda change: _post(url, _message(data_dir, change))
    if command:
        chosen["notify-command"] = lambda change: run_command(command, _message(data_dir, change))
    return chosen


def _message(data_dir: Path, change: HealthChange) -> bytes:
    host, when = socket.gethostname(), format_time(change.at)
    lines = [f"rpvalidator on {host} ({abspath(data_dir)}) is {change.health['state']} at {when}"]
    lines += (words for _, words in change.lines[:_MOST_LINES])
    if more := change.lines[_MOST_LINES:]:
        lines.append(f"and {len(more):,} more; see `rpvalidator report`")
    safe = (printable(line).translate(_WITHOUT_MENTIONS) for line in lines)
    text = "\n".join(line[:_LONGEST_LINE] + "..." * (len(line) > _LONGEST_LINE) for line in safe)
    return json.dumps({"text": text, **change.health, "host": host, "time": when}).encode() + b"\n"


def _post(url: str, body: bytes) -> None:
    """The timeout of `requests` is for each read, so the whole request is timed from outside."""
    outcome: SimpleQueue[str | None] = SimpleQueue()
    Thread(target=lambda: outcome.put(_why_not_posted(url, body)), daemon=True).start()
    try:
        why = outcome.get(timeout=POST_SECONDS)
    except Empty:
        why = f"there was no answer in {POST_SECONDS} s"
    if why:
        raise Error(why)


def _why_not_posted(url: str, body: bytes) -> str | None:
    """The library's messages hold the URL, which is a secret. So only their type is told."""
    import requests  # a server without a URL need not hold this in memory

    try:
        with requests.post(
            url,
            body,
            headers={"Content-Type": "application/json"},
            timeout=2 * POST_SECONDS,
            allow_redirects=False,  # a redirected POST would arrive without its body
            stream=True,
        ) as answer:
            status = answer.status_code
    except (OSError, ValueError) as error:
        return f"the request failed ({type(error).__name__})"
    return None if 200 <= status < 300 else f"the answer was HTTP {status}"
