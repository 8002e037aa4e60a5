"""Checks the state of the walk, and publishes it as one result."""

import sqlite3
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from tempfile import TemporaryFile
from typing import NamedTuple

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.errors import HeldBackError, NotPublishedError, StoreError, own_disk
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.repository import Repository
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import HOUR
from rpvalidator.model.version import VERSION
from rpvalidator.store.cache.cleaning import forget_unused, sweep_retired_files
from rpvalidator.store.cache.reader import CacheReader
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.store.connection import Connection
from rpvalidator.store.database import Database
from rpvalidator.store.publishing import held
from rpvalidator.store.publishing.findings import forget_findings
from rpvalidator.store.publishing.publisher import Publisher
from rpvalidator.store.publishing.record import (
    forget_attempts,
    note_published,
    save_rolls,
    save_watched,
)
from rpvalidator.store.publishing.thinning import give_up_copies
from rpvalidator.store.result.published import Published
from rpvalidator.store.run_history import forget_runs, record_fetches
from rpvalidator.store.runs import (
    Counts,
    FetchReport,
    LastCounts,
    Run,
    last_run,
    read_last_counts,
    save_last_counts,
)
from rpvalidator.store.vacuum import vacuum_if_worthwhile
from rpvalidator.sync.anchors import Anchor, judge_anchor
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.fair_tries import FairTries
from rpvalidator.sync.collector.fetch_findings import (
    fetch_findings,
    fetch_reports,
    repositories_in_use,
)
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.inputs import Inputs
from rpvalidator.sync.key_rolls.switching import KeyRolls
from rpvalidator.sync.settings import fingerprint
from rpvalidator.sync.stored_tree import Tree
from rpvalidator.sync.validator.clock_check import CONFIRMS_FOR, check_clock, is_confirmed
from rpvalidator.sync.validator.result_checks import (
    anchor_reports,
    judge_drop,
    why_not_whole,
    why_nothing_is_usable,
)
from rpvalidator.sync.validator.spool import Spool
from rpvalidator.sync.validator.walk import Walk
from rpvalidator.sync.validator.whole import Wholeness
from rpvalidator.sync.workers.worker_pool import WorkerPool
from rpvalidator.validation.proofs import as_reason

_REBUILD_TOLD_FOR = HOUR
_MANY_POINTS = 2000
_MOST_HELD_LOG = 64 << 20  # bytes


class Cycle(NamedTuple):
    """When the work for the next publication began."""

    started: float  # by the timer
    started_at: int  # by the clock


@dataclass(frozen=True, slots=True)
class Summary:
    run: Run
    fetches: tuple[FetchReport, ...]
    own_findings: tuple[Finding, ...]
    points_judged: int  # the others' stored results were reused
    is_renewal: bool  # it has the payloads of the publication before, and the same run
    is_news: bool  # payloads came or went, or were renewed just in time

    @property
    def unusable_anchors(self) -> list[str]:
        return [anchor.name for anchor in self.run.trust_anchors if not anchor.usable]


class Publication(NamedTuple):
    """It has both if a result is held back, and other SLURM files have changed the last one."""

    summary: Summary | None = None
    refusal: NotPublishedError | None = None


class _Draft(NamedTuple):
    run: Run
    fetches: tuple[FetchReport, ...]
    own_findings: list[Finding]
    other_findings: list[Finding]  # about trust anchors and repositories
    accept_drop: bool

    def findings(self) -> Iterator[tuple[Finding, str | None, None]]:
        yield from ((finding, None, None) for finding in self.own_findings)
        yield from ((finding, finding.uri, None) for finding in self.other_findings)


class Validator:
    def __init__(
        self,
        inputs: Inputs,
        previous: Run | None,
        database: Database,
        cache: CacheWriter,
        collector: Collector,
        tries: FairTries,
        keys: KeyRolls,
        workers: WorkerPool,
        spool: Spool,
        clock: SystemClock,
    ) -> None:
        settings = self._settings = inputs.settings
        self._inputs, self._previous, self._has_published = inputs, previous, False
        self._database, self._cache, self._spool, self._clock = database, cache, spool, clock
        self._collector, self._keys = collector, keys
        self._saved_rolls, self._told_of_rolls = dict(keys.rolls), list(keys.findings())
        self._fingerprint = fingerprint(settings.policy)
        same_validator = previous is not None and previous.fingerprint == self._fingerprint
        self._tree = Tree(database.reader)
        self._anchors: dict[str, Anchor] = {}
        counts = LastCounts.of(previous) if previous else read_last_counts(settings.data_dir)
        self._recent = deque([(clock.timer(), counts)] if counts else [])
        self._started = clock.timer()
        self.walk = Walk(
            self._tree,
            collector,
            workers,
            CacheReader(database.reader),
            spool,
            settings.policy.limits,
            reuse=same_validator and not settings.revalidate,
        )
        self._wholeness = Wholeness(
            keys.tals, self._tree, self.walk, collector, tries, previous, counts
        )

    def use(self, inputs: Inputs) -> None:
        """Take up other SLURM or watch files."""
        self._inputs = inputs

    @property
    def has_news(self) -> bool:
        return self.walk.has_news or list(self._keys.findings()) != self._told_of_rolls

    @property
    def has_unsaved_rolls(self) -> bool:
        return self._keys.rolls != self._saved_rolls

    def span(self) -> tuple[int, int]:
        """The period in which the result of every point and anchor applies."""
        spans = [self.walk.span(), *((a.span.since, a.span.until) for a in self._anchors.values())]
        return max(since for since, _ in spans), min(until for _, until in spans)

    def holds_at(self, now: int) -> bool:
        since, until = self.span()
        return since <= now < until

    def take_up_anchors(self, now: int) -> None:
        for name, tal in self._keys.tals.items():
            certificate, anchor = self._cache.held_anchor(tal), self._anchors.get(name)
            if anchor is None or anchor.tal is not tal:
                self._collector.use_tal(tal)
            elif anchor.stands(certificate, now):
                continue
            self._anchors[name] = judge_anchor(tal, certificate, self._settings.policy, now)
            self.walk.set_root(name, self._anchors[name].certified)

    def forget_results_before(self, timer: float) -> None:
        """A fall is measured from the highest remembered result. The last is always remembered.

        So a fall that is spread over several publications is still measured whole.
        """
        while len(self._recent) > 1 and self._recent[1][0] < timer:
            self._recent.popleft()

    def is_whole(self, now: int) -> bool:
        """Whether a result would be, if it were made from the walk as it stands."""
        return now <= self._wholeness.whole_until(now, self._fair_tries(now), has_time=True)

    def publish(
        self, now: int, cycle: Cycle, *, accept_drop: bool, has_time: bool, may_wait: bool
    ) -> Publication | None:
        """The caller has the writer's turn, and has settled the walk at the instant `now`.

        Returns None if the result is not whole, and `may_wait` says that more is on its way.
        """
        unjudged = self.walk.fill_in_unjudged()
        is_tried: Callable[[Point], bool] | None = self._fair_tries(now)
        is_forced = accept_drop or self._settings.at is not None
        until = self._wholeness.whole_until(now, is_tried, has_time=has_time)
        if until < now and may_wait:
            return None
        if until < now and is_forced:
            until = self._wholeness.whole_until(now, None, has_time=has_time)
            is_tried = None
        draft = self._draft(now, cycle, until, unjudged, accept_drop=accept_drop)
        try:
            self._check_fitness(draft, is_forced=is_forced)
        except NotPublishedError as why:
            return Publication(refusal=why)
        for point in self._tree:
            if point.owed and (is_tried is None or is_tried(point)):
                point.owed, point.changed = 0, True
        return self._store(draft, cycle)

    def after_publication(self) -> None:
        """Forget the repositories that are no longer used, verify successor keys, and vacuum."""
        collector = self._collector
        collector.tidy(self._repositories_in_use())
        for name, root in self.walk.roots.items():
            certified, source = self._anchors[name].certified, collector.sources.of(root)
            # A stored TAK may have been withdrawn.
            if certified and not (collector.is_anchor_coming(name) or collector.is_coming(source)):
                self._keys.verify(name, certified, root.directory_id, root.id)
        vacuum_if_worthwhile(self._database)

    def _repositories_in_use(self) -> list[Repository]:
        return [*repositories_in_use(self._collector, self._cache), *self._keys.repositories()]

    def _fair_tries(self, now: int) -> Callable[[Point], bool]:
        return self._wholeness.has_had_a_fair_try(is_clock_confirmed=is_confirmed(self.walk, now))

    def _draft(
        self, now: int, cycle: Cycle, whole_until: int, unjudged: list[Point], *, accept_drop: bool
    ) -> _Draft:
        policy, previous, collector = self._settings.policy, self._previous, self._collector
        run = Run(
            id=last.id + 1 if (last := last_run(self._database.reader)) else 1,
            started_at=cycle.started_at,
            published_at=now,
            validated_at=now,
            fixed_time=self._settings.at is not None,
            seconds=0,
            version=VERSION,
            manifest_policy=policy.manifests.value,
            fingerprint=self._fingerprint,
            most_providers=policy.limits.aspa_providers,
            counts=Counts(),
            trust_anchors=anchor_reports(self._inputs.tals, self._tree),
            transports=self._settings.transports_after(previous),
            whole_until=whole_until,
        )
        repositories = repositories_in_use(collector, self._cache)
        others = [
            finding
            for name, anchor in self._anchors.items()
            for finding in anchor.findings(collector.anchor_fetch(name), policy)
        ]
        others += fetch_findings(collector, repositories)
        fetches = tuple(fetch_reports(collector, repositories))
        return _Draft(run, fetches, list(self._own_findings(unjudged)), others, accept_drop)

    def _own_findings(self, unjudged: list[Point]) -> Iterator[Finding]:
        is_long_ago = self._clock.timer() > self._started + _REBUILD_TOLD_FOR
        for finding in self._inputs.findings:
            if not (is_long_ago and finding.rule is Rule.LOCAL_DATABASE_REBUILT):
                yield finding
        yield from self._keys.findings()
        if self._collector.misses_rsync:
            yield Finding(Reason.of(Rule.LOCAL_RSYNC_MISSING), "rsync", Action.PROCEEDED)
        yield from self.walk.findings_about(unjudged)
        if (held_log := self._database.log_held_by_readers()) > _MOST_HELD_LOG:
            what = Reason.of(Rule.LOCAL_LONG_READ, f"{held_log // 10**6:,} MB")
            yield Finding(what, f"{self._database.path}-wal", Action.PROCEEDED)

    def _check_fitness(self, draft: _Draft, *, is_forced: bool) -> None:
        walk, collector, now = self.walk, self._collector, draft.run.validated_at
        if not any(anchor.usable for anchor in draft.run.trust_anchors):
            causes = [*draft.own_findings, *draft.other_findings]
            causes += (each for at in walk.judged for each in self._spool.rows_of(at).findings)
            raise NotPublishedError(why_nothing_is_usable(causes, self._settings, now))
        if not draft.run.is_whole_at(now):
            raise NotPublishedError(why_not_whole(collector, walk, now))
        if not is_forced:
            copies = ((each, each.copy.address) for each in collector.sources if each.copy)
            failing = (source for source, address in copies if collector.error_of(address))
            unanswered = {point for source in failing for point in source.points}
            check_clock(walk, self._anchors.values(), unanswered, self._previous, now)

    def _store(self, draft: _Draft, cycle: Cycle) -> Publication:
        """One transaction."""
        walk, previous, database = self.walk, self._previous, self._database
        clock, judged = int(self._clock.now()), walk.judged
        confirmed = min(clock, walk.signed_at + CONFIRMS_FOR)  # the record is pruned by this
        changes = self._tree.changes(clock, confirmed)
        has_moved = bool(judged or changes.lost or changes.expiries)
        run = replace(draft.run, revision=previous.revision + has_moved if previous else 0)
        room = database.larger_cache() if len(judged) > _MANY_POINTS else nullcontext()
        with database.transaction() as connection, room:
            publisher = Publisher(connection, run, previous, self._settings.policy.limits)
            results = ((self._spool.rows_of(each), each.repository) for each in judged)
            publisher.replace_points(
                self._tree, changes, judged, results, keeps_proofs=walk.reuses_results
            )
            publisher.findings.add(draft.findings())
            run = publisher.record_run(
                self._inputs.exceptions, draft.fetches, may_renew=self._has_published
            )
            dangers = self._watch(connection, run)
            try:
                late_findings = [*self._judge_drop(run, draft), *dangers]
            except HeldBackError as why:
                kept = draft._replace(own_findings=[*draft.own_findings, *dangers])
                return Publication(self._hold_back(connection, kept), why)
            publisher.findings.add((finding, None, None) for finding in late_findings)
            held.forget_held_changes(connection)
            save_rolls(connection, self._keys.rolls)
            in_use = [each.id for each in self._repositories_in_use() if each.id]
            tals = [*self._keys.tals.values(), *self._keys.successors]
            forget_unused(connection, tals, in_use, clock)
            if not walk.is_judging:
                sweep_retired_files(connection)
            self._limit_copies(connection)
            run = publisher.finish(round(self._clock.timer() - cycle.started, 3))
            note_published(connection, self._inputs.setup, clock)
            for prune in (forget_runs, forget_findings, forget_attempts, record_fetches):
                prune(connection, confirmed - self._settings.history)

        is_renewal = previous is not None and run.id == previous.id
        findings, is_news = (*draft.own_findings, *late_findings), self.has_news or not is_renewal
        self._tree.note_published(changes)
        walk.note_published()
        self._wholeness.note_published(LastCounts.of(run))
        self._saved_rolls, self._told_of_rolls = dict(self._keys.rolls), list(self._keys.findings())
        self._has_published = True
        self._note_result(run)
        self._cache.forget_abandoned(database.reader)
        return Publication(Summary(run, draft.fetches, findings, len(judged), is_renewal, is_news))

    def _limit_copies(self, connection: Connection) -> None:
        """After the sweep of retired files, so that this result still has its files.

        A point that must give up its last good copy is judged again for the next result.
        """
        if over := give_up_copies(connection, self._settings.policy.limits):
            for point in self._tree:
                if point.id in over:
                    point.until = 0

    def _hold_back(self, connection: Connection, draft: _Draft) -> Summary | None:
        """Undo the new result. The rest of the Internet sees it, so its findings on routes stay.

        The last result takes up any edit of the SLURM files, unless that is too large a fall too.
        """
        previous, directory = self._previous, self._settings.data_dir
        with own_disk("write", directory), TemporaryFile(dir=directory) as file:
            held.undo_but_keep(connection, draft.run.id, file)
        if previous is None:
            return None
        dates = {name: getattr(draft.run, name) for name in ("id", "started_at", "published_at")}
        connection.execute("SAVEPOINT before_the_exceptions")
        for exceptions in (self._inputs.exceptions, None):
            connection.execute("ROLLBACK TO before_the_exceptions")
            limits = self._settings.policy.limits
            publisher = Publisher(connection, replace(previous, **dates), previous, limits)
            publisher.findings.add(draft.findings())
            run = publisher.record_run(exceptions, draft.fetches, may_renew=True)
            with suppress(HeldBackError):
                self._judge_drop(run, draft)
                break
        run = publisher.finish(previous.seconds)
        held.forget_changes_made(connection, draft.run.id)
        connection.commit()
        self._note_result(run)
        if run.id == previous.id:
            return None
        return Summary(run, draft.fetches, tuple(draft.own_findings), 0, False, True)

    def _note_result(self, run: Run) -> None:
        counts = LastCounts.of(run)
        if not self._previous or run.id != self._previous.id:
            self._recent.append((self._clock.timer(), counts))
        if not (run.fixed_time or counts == read_last_counts(self._settings.data_dir)):
            save_last_counts(self._settings.data_dir, counts)
        self._previous = run

    def _judge_drop(self, run: Run, draft: _Draft) -> list[Finding]:
        highest = max((each for _, each in self._recent), key=lambda each: each.vrps, default=None)
        most, after = self._settings.max_drop, LastCounts.of(run)
        return judge_drop(highest, after, most, accept=draft.accept_drop) if highest else []

    def _watch(self, connection: Connection, run: Run) -> list[Finding]:
        """A bug in watching must not keep a result from the routers."""
        if not self._inputs.watched:
            save_watched(connection, run.validated_at)
            return []
        from rpvalidator.monitoring.watch.checks import (
            check_routes,  # other syncs should not wait for this
        )

        try:
            published = Published(connection, run, run.validated_at, database=0)
            return check_routes(published, self._inputs.watched)
        except (StoreError, sqlite3.Error):
            raise
        except Exception as error:
            return [Finding(as_reason(error), "--watch", Action.PROCEEDED)]
