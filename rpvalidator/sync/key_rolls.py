"""Follows each trust anchor from its TAL's key to a successor key (RFC 9691 4).

This is a step of its own, which starts after a publication. The next publication records it.
"""

import pickle
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from hashlib import sha256
from math import inf
from typing import NamedTuple

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.ca_tree import Point
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.repository import Repository
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.model.shares import Lineage
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.objects.tak import TaKey
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.encoding import thaw_subject
from rpvalidator.store.cache.reader import ABSENT, CacheReader
from rpvalidator.store.connection import Connection, connect, translated_errors
from rpvalidator.store.key_rolls import AcceptanceTimer, AnchorKey, KeyRoll, Successor, stored_rolls
from rpvalidator.store.payload_kinds import KINDS
from rpvalidator.store.publishing.rows import PointRows, decode_payloads
from rpvalidator.sync.anchors import judge_anchor
from rpvalidator.sync.collector import backoff
from rpvalidator.sync.collector.collector import OTHER_INTERVAL
from rpvalidator.sync.collector.fetcher import Fetcher
from rpvalidator.sync.collector.slots import Fetch, Slots
from rpvalidator.sync.collector.sources import addresses_of, best_copy
from rpvalidator.sync.workers.jobs import Certified, Job, Judge, PointOutcome
from rpvalidator.sync.workspace import Workspace
from rpvalidator.validation.path import Subject
from rpvalidator.validation.tak import why_not_successor


class KeyRolls:
    def __init__(self, workspace: Workspace, fetcher: Fetcher, tals: Iterable[Tal]) -> None:
        self._workspace, self._fetcher, self._clock = workspace, fetcher, workspace.clock
        self._slots = Slots(
            workspace.events, partial(Deadline, workspace.limits.repository_seconds)
        )
        self.rolls: dict[str, KeyRoll] = {}  # by trust anchor
        self.tals: dict[str, Tal] = {}  # with the keys in use
        stored = stored_rolls(workspace.database.reader)
        for tal in tals:
            key, roll = _key_of(TaKey(tal.uris, tal.key_info)), stored.get(tal.name)
            self.rolls[tal.name] = roll if roll and key.is_same(roll.configured) else KeyRoll(key)
            self.tals[tal.name] = _tal_with(tal, self.rolls[tal.name].switched or key)
        self.published = dict(self.rolls)
        self._due = dict.fromkeys(self.tals, -inf)  # by the timer
        self._fresh_since = dict.fromkeys(self.tals, self._clock.now())

    @property
    def is_verifying(self) -> bool:
        return any(name in self._slots for name in self.tals)

    @property
    def has_news(self) -> bool:
        return list(roll_findings(self.rolls)) != list(roll_findings(self.published))

    def note_published(self) -> None:
        self.published = dict(self.rolls)

    @property
    def successors(self) -> list[Tal]:
        return [
            _successor_tal(self.tals[name], roll.successor.key)
            for name, roll in self.rolls.items()
            if roll.successor
        ]

    def repositories(self) -> Iterator[Repository]:
        """The successors', which the cache must keep."""
        workspace = self._workspace
        for tal in self.successors:
            if certified := judge_anchor(workspace, tal, workspace.validation_time()).certified:
                addresses = addresses_of(certified.notify, certified.directory)
                yield from filter(None, map(workspace.cache.repositories.get, addresses))

    def verify(self, anchor: Certified, root: Point) -> None:
        """Start the step for a trust anchor, if it is due."""
        workspace, name, directory_id = self._workspace, root.ta, root.directory_id
        if name in self._slots or self._clock.timer() < self._due[name]:
            return
        pause = workspace.settings.interval or OTHER_INTERVAL
        self._due[name] = self._clock.timer() + pause if workspace.continuous else inf
        has_tak = any(each.endswith(".tak") for each in workspace.reader.present(directory_id))
        tal, roll, now = self.tals[name], self.rolls[name], workspace.validation_time()
        if not (has_tak or roll.successor):
            return

        def work(deadline: Deadline, lineage: Lineage) -> None:
            nonlocal roll
            path, since = workspace.database.path, self._fresh_since[name]
            with translated_errors(path), closing(connect(path)) as connection:
                step = _Step(workspace, self._fetcher, connection, deadline, tal, now, since)
                roll = step.advance(roll, step.judge(anchor, directory_id, memory_of=root.id))

        self._slots.request(name, Fetch(work, lambda: [()], lambda: self._take(name, roll)))
        self._slots.fill()

    def close(self) -> None:
        self._slots.close()

    def _take(self, name: str, roll: KeyRoll) -> None:
        if roll.switched and roll.switched != self.rolls[name].switched:
            cache, old = self._workspace.cache, self.tals[name]
            held = cache.held_anchor(_successor_tal(old, roll.switched))
            assert held
            self.tals[name], self._due[name] = _tal_with(old, roll.switched), -inf
            cache.hold_anchor(self.tals[name], held)
        self.rolls[name], self._fresh_since[name] = roll, self._clock.now() + 0.001


class _Judged(NamedTuple):
    certified: Certified
    outcome: PointOutcome

    @property
    def rows(self) -> PointRows:
        rows: PointRows = pickle.loads(self.outcome.rows)
        return rows

    @property
    def children(self) -> set[Subject]:
        children = self.outcome.children
        return {thaw_subject(each.subject) for each in children if isinstance(each, Certified)}

    def payloads(self) -> Iterator[tuple[object, ...]]:
        values = decode_payloads(self.rows.payloads)
        for kind in KINDS:
            flat = iter(values.get(kind.name, ()))
            for fields in zip(*[flat] * len(kind.row_type._fields), strict=True):
                row = kind.row_type._make(fields)
                yield kind.name, *(getattr(row, column) for column in kind.key)


class _Step(NamedTuple):
    """One verification of the successor that a trust anchor names. It runs in a thread."""

    workspace: Workspace
    fetcher: Fetcher
    connection: Connection
    deadline: Deadline
    tal: Tal
    now: int
    fresh_since: float  # a repository that was tried after this is not fetched again

    def advance(self, roll: KeyRoll, current: _Judged) -> KeyRoll:
        """The roll stays as it is if the trust anchor is unusable: only a successful run counts."""
        settings, tak, before = self.workspace.settings, current.outcome.tak, roll.successor
        if not current.outcome.usable:
            return roll
        key = _key_of(tak.keys.successor) if tak and tak.keys.successor else None
        # After a change of URIs alone, the TAK still names the key in use as the successor.
        if tak is None or key is None or key.is_same(roll.in_use):
            return roll._replace(successor=None)

        failure, obstacle = self._verify(key, current)
        successor = Successor(key, tak.uri, failure)
        if not failure and settings.at is None:
            timer = before.timer if before and key.is_same(before.key) else None
            timer = timer or AcceptanceTimer(self.now, self.now)
            successor = successor._replace(
                timer=timer.moved_to(self.now, current.outcome.signed_at)
            )
        if successor.state != "accepted" or not settings.switch_keys:
            return roll._replace(successor=successor)
        if obstacle:
            return roll._replace(successor=successor._replace(obstacle=obstacle))
        return KeyRoll(roll.configured, switched=key, switched_at=self.now)

    def judge(self, anchor: Certified, directory_id: int, *, memory_of: int) -> _Judged:
        name, lineage, path = self.tal.name, (anchor.subject,), (anchor.key_id,)
        job = Job(0, anchor.identity, name, lineage, path, directory_id, self.now, False, memory_of)
        (outcome,) = Judge(self.connection, self.workspace.settings.policy).run([job])
        assert isinstance(outcome, PointOutcome)
        return _Judged(anchor, outcome)

    def _verify(self, key: AnchorKey, current: _Judged) -> tuple[str | None, str | None]:
        """Why the successor fails verification, and why a switch now might cost a payload."""
        its_tal = _successor_tal(self.tal, key)
        error = self._fetch_certificate(its_tal)
        candidate = judge_anchor(self.workspace, its_tal, self.now)
        if candidate.certified is None:
            cause = error or (candidate.rejected and candidate.rejected.message)
            return f"it has no usable certificate: {cause or 'none has been fetched'}", None

        copy, fetch_error = self._fetch_repository(candidate.certified)
        directory, error = candidate.certified.directory, error or fetch_error
        files = CacheReader(self.connection).directories(copy.id if copy else None, [directory])
        successor = self.judge(candidate.certified, files.get(directory, ABSENT).id, memory_of=0)
        if successor.outcome.tak is None:
            return f"it has no valid TAK: {error or _why_no_tak(successor)}", None
        assert current.outcome.tak
        obstacle = "the sync is offline" if self.workspace.settings.offline else error
        failure = why_not_successor(current.outcome.tak.keys, successor.outcome.tak.keys)
        return failure, obstacle or _what_is_lacking(current, successor)

    def _fetch_certificate(self, tal: Tal) -> str | None:
        """Returns why that failed."""
        if self.workspace.settings.offline:
            return None
        if (fetch := self.fetcher.fetch_anchor(tal, self.deadline)).succeeded:
            return None
        failures = (f"{location}: {why.message}" for location, why in fetch.failures)
        return next(failures, "none of its URIs has a transport that is allowed")

    def _fetch_repository(self, anchor: Certified) -> tuple[Repository | None, str | None]:
        """Returns the copy to read, and why the fetch failed."""
        fetcher, addresses = self.fetcher, addresses_of(anchor.notify, anchor.directory)
        settings, error = self.workspace.settings, None
        for address in (each for each in addresses if fetcher.allows(each.transport)):
            repository = fetcher.repository(address)
            health = repository.health
            is_asked_to_wait = health.asked_to_wait and backoff.is_resting(health, self.now)
            if (health.attempted_at or 0) < self.fresh_since and not is_asked_to_wait:
                fetcher.fetch(repository, "it holds a successor key", self.deadline, ())
            if repository.health.error is None:
                error = None
                break
            error = error or f"{address.uri}: {repository.health.error.message}"
            if backoff.age_of_copy(repository.health, self.now) < settings.rsync_fallback:
                break
        return best_copy(self.workspace.cache, addresses, prefer_rrdp=not settings.mirror), error


def _key_of(key: TaKey) -> AnchorKey:
    return AnchorKey(key.key_id, key.key_info.hex(), key.uris)


def _tal_with(tal: Tal, key: AnchorKey) -> Tal:
    """The name and the constraints stay."""
    return replace(tal, uris=key.uris, key_info=bytes.fromhex(key.key_info))


def _successor_tal(tal: Tal, key: AnchorKey) -> Tal:
    """A name of its own keeps its certificate apart, even if only the URIs are new."""
    digest = sha256(repr((key.key_info, sorted(key.uris))).encode()).hexdigest()[:16]
    return replace(_tal_with(tal, key), name=f"{tal.name}.successor-{digest}")


def _why_no_tak(successor: _Judged) -> str:
    faults = (
        each.reason.message
        for each in successor.rows.findings
        if each.severity != Severity.NOTICE
        and (each.uri.endswith(".tak") or not successor.outcome.usable)
    )
    return next(faults, "its manifest lists none")


def _what_is_lacking(current: _Judged, successor: _Judged) -> str | None:
    """RFC 9691 5: it must make no difference which key validation starts from."""
    old, new = (thaw_subject(each.certified.subject).resources for each in (current, successor))
    if not new.encompasses(old):
        return f"the successor lacks {old.beyond(new)}"
    if children := current.children - successor.children:
        first = min(each.directory for each in children)
        return (
            f"the successor does not certify {counted(len(children), 'CA')} alike, such as {first}"
        )
    if payloads := set(current.payloads()).difference(successor.payloads()):
        return f"the successor lacks {counted(len(payloads), 'payload')}"
    return None


def roll_findings(rolls: dict[str, KeyRoll]) -> Iterator[Finding]:
    for name, (configured, switched, switched_at, successor) in rolls.items():
        if switched and switched_at is not None:
            what = f"{name} has used {switched.key_id} since {format_time(switched_at)}"
            reason = Reason.of(Rule.TA_KEY_SWITCHED, f"{what}, and its TAL has {configured.key_id}")
            yield Finding(reason, switched.uris[0], Action.PROCEEDED)
        if successor:
            rule, detail = _state_in_words(successor)
            what = f"{name} names {successor.key.key_id} in {successor.tak}; {detail}"
            yield Finding(Reason.of(rule, what), successor.key.uris[0], Action.PROCEEDED)


def _state_in_words(successor: Successor) -> tuple[Rule, str]:
    if successor.failure:
        return Rule.TA_SUCCESSOR_FAILED, successor.failure
    if successor.timer is None:
        return Rule.TA_SUCCESSOR_SEEN, "no acceptance timer runs under --at"
    end = format_time(successor.timer.ends_at)
    if not successor.timer.has_expired:
        return Rule.TA_SUCCESSOR_SEEN, f"the acceptance timer ends at {end}"
    if successor.obstacle:
        return Rule.TA_SUCCESSOR_ACCEPTED, f"the switch is held back: {successor.obstacle}"
    return Rule.TA_SUCCESSOR_ACCEPTED, f"the acceptance timer ended at {end}"
