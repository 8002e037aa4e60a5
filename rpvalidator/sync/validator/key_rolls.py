"""Follows a trust anchor from its TAL's key to a successor key (RFC 9691 4).

No result waits for this. Until a verification has ended, the last published state stands.
"""

from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256
from typing import NamedTuple

from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.objects.tak import TaKey
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.encoding import thaw_subject
from rpvalidator.store.cache.reader import CacheReader, Directory
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.store.key_rolls import AnchorKey, KeyRoll, Successor
from rpvalidator.store.publishing.tree import Point
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.sources import Source
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.validator.anchor_trial import (
    AnchorTrial,
    children_of,
    findings_of,
    manifest_date,
    payloads_of,
)
from rpvalidator.sync.validator.anchors import Anchor, judge_anchor
from rpvalidator.sync.validator.jobs import Certified, Outcome
from rpvalidator.sync.validator.worker_pool import WorkerPool
from rpvalidator.validation.acceptance_timer import AcceptanceTimer
from rpvalidator.validation.tak import why_not_successor


class _Judged(NamedTuple):
    certified: Certified
    outcome: Outcome


class _Unfinished(Exception):
    """A fetch or a judgement is under way."""


class _Unverified(Exception):
    """Says why the successor fails verification."""


class KeyFollower:
    """For one trust anchor."""

    def __init__(
        self,
        configured: Tal,
        stored: KeyRoll | None,
        settings: Settings,
        cache: CacheWriter,
        reader: CacheReader,
        collector: Collector,
        workers: WorkerPool,
    ) -> None:
        key = _key_of(TaKey(configured.uris, configured.key_info))
        self._published = stored if stored and key.is_same(stored.configured) else KeyRoll(key)
        self.roll = self._published  # as the next result will have it
        self.tal = _tal_with(configured, self.roll.switched or key)  # in use
        self.is_verifying = False
        self._settings, self._cache, self._reader = settings, cache, reader
        self._collector = collector
        self._current_trial, self._successor_trial = AnchorTrial(workers), AnchorTrial(workers)
        self._searched: tuple[Directory, bool] | None = None  # and whether it has a TAK
        self._candidate: Anchor | None = None
        self._wanted: tuple[Source, Point] | None = None
        self._compared: tuple[_Judged, _Judged, str | None] | None = None
        collector.use_tal(self.tal)

    @property
    def is_switching(self) -> bool:
        """The key in use is not that of the published result."""
        return self.roll.switched != self._published.switched

    @property
    def has_news(self) -> bool:
        now, before = (each.successor for each in (self.roll, self._published))
        return (now and (now.key, now.state)) != (before and (before.key, before.state))

    @property
    def tals(self) -> list[Tal]:
        """Those whose certificates the cache must keep."""
        return [self.tal, self._candidate.tal] if self._candidate else [self.tal]

    def note_published(self) -> None:
        self._published = self.roll

    def advance(self, certified: Certified | None, root: Point | None, now: int) -> None:
        """Do all that can be done without waiting. This may change `tal`."""
        self.is_verifying = False
        try:
            if certified and root:
                self._process_tak(certified, root, now)
        except _Unfinished:
            self.is_verifying = True

    def _process_tak(self, certified: Certified, root: Point, now: int) -> None:
        source = self._collector.sources.of(root)
        files = source.directory_of(root)
        if not (self.roll.successor or self._has_tak(files)):
            return
        self._await(self.tal, source)  # a stored TAK may have been withdrawn
        current = self._judge(self._current_trial, certified, files, root, now)
        if not current.outcome.usable:  # only a successful run counts for the timer
            return
        tak = current.outcome.tak
        key = _key_of(tak.keys.successor) if tak and tak.keys.successor else None
        # After a change of URIs alone, the TAK still names the key in use as the successor.
        if tak is None or key is None or key.is_same(self.roll.in_use):
            self._set_successor(None)
            return
        before = self._published.successor
        timer = before.timer if before and key.is_same(before.key) else None
        try:
            successor = self._verify(key, current, root, now)
        except _Unverified as failure:
            self._set_successor(Successor(key, tak.uri, str(failure)))
            return
        if self._settings.at is None:
            timer = (timer or AcceptanceTimer(now, now)).moved_to(
                now, manifest_date(current.outcome)
            )
        verified = Successor(key, tak.uri, None, timer)
        if self._settings.switch_keys and verified.state == "accepted":
            obstacle = self._obstacle(current, successor)
            if obstacle is None:
                self._switch(key, now)
                return
            verified = verified._replace(obstacle=obstacle)
        self._set_successor(verified)

    def _verify(self, key: AnchorKey, current: _Judged, root: Point, now: int) -> _Judged:
        certified = self._successor_certificate(key, now)
        point = Point(root.id, None, certified.identity, root.ta)
        point.directory, point.notify = certified.directory, certified.notify
        source, point = self._want(point)
        self._await(source=source)
        successor = self._judge(
            self._successor_trial, certified, source.directory_of(point), root, now
        )
        outcome = successor.outcome
        point.since, point.until = outcome.since, outcome.until  # so that back-off ends in time
        if outcome.tak is None:
            faults = (
                each.reason.message
                for each in findings_of(outcome)
                if each.severity != Severity.NOTICE
                and (each.uri.endswith(".tak") or not outcome.usable)
            )
            cause = self._fetch_error() or next(faults, "its manifest lists none")
            raise _Unverified(f"it has no valid TAK: {cause}")
        assert current.outcome.tak
        if why := why_not_successor(current.outcome.tak.keys, outcome.tak.keys):
            raise _Unverified(why)
        return successor

    def _successor_certificate(self, key: AnchorKey, now: int) -> Certified:
        # A name of its own keeps its certificate apart, even if only the URIs are new.
        digest = sha256(repr((key.key_info, sorted(key.uris))).encode()).hexdigest()[:16]
        tal = replace(_tal_with(self.tal, key), name=f"{self.tal.name}.successor-{digest}")
        self._collector.want_successor(self.tal.name, tal)
        held, anchor = self._cache.held_anchor(tal), self._candidate
        if anchor is None or anchor.tal != tal or not anchor.stands(held, now):
            anchor = self._candidate = judge_anchor(tal, held, self._settings.policy, now)
        self._await(tal)
        if anchor.certified is None:
            self._unwant()
            cause = self._fetch_error() or (anchor.rejected and anchor.rejected.message)
            raise _Unverified(f"it has no usable certificate: {cause or 'none has been fetched'}")
        return anchor.certified

    def _judge(
        self, trial: AnchorTrial, certified: Certified, files: Directory, root: Point, now: int
    ) -> _Judged:
        is_root = (certified.key_id, certified.directory) == (root.key_id, root.directory)
        outcome = trial.outcome(root.ta, certified, files, now, root_id=root.id, is_root=is_root)
        if outcome is None:
            raise _Unfinished
        return _Judged(certified, outcome)

    def _await(self, tal: Tal | None = None, source: Source | None = None) -> None:
        collector = self._collector
        if (tal and collector.is_anchor_coming(tal)) or (source and collector.is_coming(source)):
            raise _Unfinished

    def _has_tak(self, files: Directory) -> bool:
        if self._searched is None or self._searched[0] != files:
            names = self._reader.present(files.id)
            self._searched = files, any(name.endswith(".tak") for name in names)
        return self._searched[1]

    def _want(self, point: Point) -> tuple[Source, Point]:
        """Have the collector fetch the repository of a point that the walk does not reach."""
        held = self._wanted and self._wanted[1]
        if not held or (held.directory, held.notify) != (point.directory, point.notify):
            self._unwant()
            self._wanted = self._collector.sources.of(point), point
            self._wanted[0].add(point)
        assert self._wanted
        return self._wanted

    def _unwant(self) -> None:
        if self._wanted:
            source, point = self._wanted
            source.remove(point)
        self._wanted = None

    def _set_successor(self, successor: Successor | None) -> None:
        self.roll = self.roll._replace(successor=successor)
        if successor is None:
            self._unwant()
            self._collector.want_successor(self.tal.name, None)
            self._candidate = None

    def _fetch_error(self) -> str | None:
        """Why the successor's certificate or repository cannot be fetched now."""
        collector = self._collector
        fetch = self._candidate and collector.anchor_fetches.get(self._candidate.tal.name)
        if fetch and not fetch.succeeded:
            for location, why in fetch.failures:
                return f"{location}: {why.message}"
            return "none of its URIs has a transport that is allowed"
        source = self._wanted and self._wanted[0]
        if source and (source.copy is None or collector.is_failing(source)):
            for address in source.addresses:
                if error := collector.error_of(address):
                    return f"{address.uri}: {error.message}"
        return None

    def _obstacle(self, current: _Judged, successor: _Judged) -> str | None:
        """Why a switch might cost a payload, now or when the stored copies lapse."""
        if self._settings.offline:
            return "the sync is offline"
        if error := self._fetch_error():
            return error
        if self._compared is None or self._compared[:2] != (current, successor):
            self._compared = current, successor, _what_is_lacking(current, successor)
        return self._compared[2]

    def _switch(self, key: AnchorKey, now: int) -> None:
        assert self._candidate and self._candidate.held
        self.tal = _tal_with(self.tal, key)
        self._cache.hold_anchor(self.tal, self._candidate.held)
        self._collector.use_tal(self.tal)
        self._set_successor(None)
        self.roll = self.roll._replace(switched=key, switched_at=now)

    def findings(self) -> Iterator[Finding]:
        name, (configured, switched, switched_at, successor) = self.tal.name, self.roll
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


def _what_is_lacking(current: _Judged, successor: _Judged) -> str | None:
    """RFC 9691 5: it must make no difference which key validation starts from."""
    old, new = (thaw_subject(each.certified.subject).resources for each in (current, successor))
    if not new.encompasses(old):
        return f"the successor lacks {old.beyond(new)}"
    if children := children_of(current.outcome) - children_of(successor.outcome):
        first = min(each.directory for each in children)
        return (
            f"the successor does not certify {counted(len(children), 'CA')} alike, such as {first}"
        )
    if payloads := payloads_of(current.outcome) - payloads_of(successor.outcome):
        return f"the successor lacks {counted(len(payloads), 'payload')}"
    return None


def _key_of(key: TaKey) -> AnchorKey:
    return AnchorKey(key.key_id, key.key_info.hex(), key.uris)


def _tal_with(tal: Tal, key: AnchorKey) -> Tal:
    """The name and the constraints stay."""
    return replace(tal, uris=key.uris, key_info=bytes.fromhex(key.key_info))
