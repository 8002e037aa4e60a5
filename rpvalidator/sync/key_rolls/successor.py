"""Verifies the successor key that a trust anchor names (RFC 9691 4). This runs in a thread."""

import marshal
import pickle
from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256
from typing import NamedTuple

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.repository import Repository
from rpvalidator.model.rules import Severity
from rpvalidator.model.text import counted
from rpvalidator.objects.tak import TaKey
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.encoding import thaw_subject
from rpvalidator.store.cache.reader import ABSENT, CacheReader
from rpvalidator.store.key_rolls import AnchorKey, Successor
from rpvalidator.store.payload_kinds import KINDS
from rpvalidator.store.publishing.rows import PointRows
from rpvalidator.sync.anchors import judge_anchor
from rpvalidator.sync.collector import backoff
from rpvalidator.sync.collector.fetcher import Fetcher
from rpvalidator.sync.collector.sources import addresses_of, best_copy
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.workers.jobs import Certified, Job, Judge, PointOutcome
from rpvalidator.validation.path import Subject
from rpvalidator.validation.tak import why_not_successor


class SuccessorCheck(NamedTuple):
    """`successor` has no timer. Its obstacle says why a switch now might cost a payload."""

    successor: Successor | None = None
    signed_at: int = 0  # the thisUpdate of the trust anchor's manifest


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
        encoded = self.rows.payloads
        values = marshal.loads(encoded) if encoded else {}
        for kind in KINDS:
            flat = iter(values.get(kind.name, ()))
            for fields in zip(*[flat] * len(kind.row_type._fields), strict=True):
                row = kind.row_type._make(fields)
                yield kind.name, *(getattr(row, column) for column in kind.key)


class Verifier(NamedTuple):
    settings: Settings
    fetcher: Fetcher
    judge: Judge
    reader: CacheReader
    deadline: Deadline
    now: int
    fresh_since: float  # a repository that was tried after this is not fetched again

    def verify(
        self, tal: Tal, anchor: Certified, directory_id: int, point_id: int
    ) -> SuccessorCheck | None:
        """None if the trust anchor itself is unusable, since only a successful run counts."""
        current = self._judge(tal, anchor, directory_id, point_id)
        tak = current.outcome.tak
        if not current.outcome.usable:
            return None
        key = key_of(tak.keys.successor) if tak and tak.keys.successor else None
        # After a change of URIs alone, the TAK still names the key in use as the successor.
        if tak is None or key is None or key.is_same(key_of(TaKey(tal.uris, tal.key_info))):
            return SuccessorCheck()

        its_tal = successor_tal(tal, key)
        error = self._fetch_certificate(its_tal)
        held = self.fetcher.cache.held_anchor(its_tal)
        candidate = judge_anchor(its_tal, held, self.settings.policy, self.now)
        if candidate.certified is None:
            cause = error or (candidate.rejected and candidate.rejected.message)
            failure = f"it has no usable certificate: {cause or 'none has been fetched'}"
            return SuccessorCheck(Successor(key, tak.uri, failure))

        copy, fetch_error = self._fetch_repository(candidate.certified)
        directory, error = candidate.certified.directory, error or fetch_error
        files = self.reader.directories(copy.id if copy else None, [directory]).get(
            directory, ABSENT
        )
        successor = self._judge(tal, candidate.certified, files.id, 0)
        if successor.outcome.tak is None:
            why: str | None = f"it has no valid TAK: {error or _why_no_tak(successor)}"
        else:
            why = why_not_successor(tak.keys, successor.outcome.tak.keys)
        obstacle = "the sync is offline" if self.settings.offline else error
        obstacle = None if why else obstacle or _what_is_lacking(current, successor)
        found = Successor(key, tak.uri, why, obstacle=obstacle)
        return SuccessorCheck(found, current.outcome.signed_at)

    def _judge(self, tal: Tal, anchor: Certified, directory_id: int, memory_of: int) -> _Judged:
        lineage, path = (anchor.subject,), (anchor.key_id,)
        job = Job(0, anchor.identity, tal.name, lineage, path, directory_id, self.now, False, 0)
        (outcome,) = self.judge.run([job._replace(memory_of=memory_of)])
        assert isinstance(outcome, PointOutcome)
        return _Judged(anchor, outcome)

    def _fetch_certificate(self, tal: Tal) -> str | None:
        """Returns why that failed."""
        fetch = None if self.settings.offline else self.fetcher.fetch_anchor(tal, self.deadline)
        if fetch is None or fetch.succeeded:
            return None
        failures = (f"{location}: {why.message}" for location, why in fetch.failures)
        return next(failures, "none of its URIs has a transport that is allowed")

    def _fetch_repository(self, anchor: Certified) -> tuple[Repository | None, str | None]:
        """Returns the copy to read, and why the fetch failed."""
        fetcher, addresses = self.fetcher, addresses_of(anchor.notify, anchor.directory)
        errors: list[str] = []
        for address in (each for each in addresses if fetcher.transports.allows(each.transport)):
            repository = fetcher.repository(address)
            health = repository.health
            is_asked_to_wait = health.asked_to_wait and backoff.is_resting(health, self.now)
            if (health.attempted_at or 0) < self.fresh_since and not is_asked_to_wait:
                fetcher.fetch(repository, "it holds a successor key", self.deadline, ())
            if repository.health.error is None:
                errors = []
                break
            errors.append(f"{address.uri}: {repository.health.error.message}")
            if backoff.age_of_copy(repository.health, self.now) < self.settings.rsync_fallback:
                break
        copy = best_copy(fetcher.cache, addresses, prefer_rrdp=not self.settings.mirror)
        return copy, next(iter(errors), None)


def key_of(key: TaKey) -> AnchorKey:
    return AnchorKey(key.key_id, key.key_info.hex(), key.uris)


def tal_with(tal: Tal, key: AnchorKey) -> Tal:
    """The name and the constraints stay."""
    return replace(tal, uris=key.uris, key_info=bytes.fromhex(key.key_info))


def successor_tal(tal: Tal, key: AnchorKey) -> Tal:
    """A name of its own keeps its certificate apart, even if only the URIs are new."""
    digest = sha256(repr((key.key_info, sorted(key.uris))).encode()).hexdigest()[:16]
    return replace(tal_with(tal, key), name=f"{tal.name}.successor-{digest}")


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
