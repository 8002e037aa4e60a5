"""Checks the state of the walk, and publishes it as one result."""

import sqlite3
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from tempfile import TemporaryFile

from rpvalidator.model.errors import HeldBackError, NotPublishedError, StoreError, own_disk
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.repository import Repository
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import HOUR
from rpvalidator.model.version import VERSION
from rpvalidator.objects.keys import rsa_key_identifier
from rpvalidator.objects.tal import Tal
from rpvalidator.store.attempts import forget_attempts, note_published
from rpvalidator.store.cache.cleaning import forget_unused, sweep_retired_files
from rpvalidator.store.cache.reader import CacheReader
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.store.database import Database
from rpvalidator.store.fetch_history import record_fetches
from rpvalidator.store.key_rolls import save_rolls, stored_rolls
from rpvalidator.store.packing import pack
from rpvalidator.store.publishing import search_index
from rpvalidator.store.publishing.held import keep_only_changes
from rpvalidator.store.publishing.publisher import Publisher
from rpvalidator.store.publishing.tree import Point, Tree
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import Counts, FetchReport, Run, forget_runs
from rpvalidator.store.watched import save_watched
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.fetch_findings import (
    fetch_findings,
    fetch_reports,
    repositories_in_use,
)
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.inputs import Inputs
from rpvalidator.sync.settings import fingerprint
from rpvalidator.sync.validator.anchors import Anchor, judge_anchor
from rpvalidator.sync.validator.clock_check import check_clock
from rpvalidator.sync.validator.key_rolls import KeyFollower
from rpvalidator.sync.validator.result_checks import (
    anchor_reports,
    judge_drop,
    refuse_emptiness,
    why_nothing_is_usable,
)
from rpvalidator.sync.validator.spool import Spool
from rpvalidator.sync.validator.walk import Walk
from rpvalidator.sync.validator.worker_pool import WorkerPool
from rpvalidator.validation.proofs import as_reason

_ABOUT_THE_START = (Rule.LOCAL_DATABASE_REBUILT,)
_START_TOLD_FOR = HOUR
_MANY_POINTS = 2000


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


class Validator:
    def __init__(
        self,
        inputs: Inputs,
        previous: Run | None,
        database: Database,
        cache: CacheWriter,
        collector: Collector,
        workers: WorkerPool,
        spool: Spool,
        clock: SystemClock,
    ) -> None:
        settings = self._settings = inputs.settings
        self.previous = previous
        self.has_published = False
        self._inputs, self._database, self._cache = inputs, database, cache
        self._collector, self._spool, self._clock = collector, spool, clock
        self._fingerprint = fingerprint(settings.policy)
        same_validator = previous is not None and previous.fingerprint == self._fingerprint
        reader, rolls = CacheReader(database.reader), stored_rolls(database.reader)
        self._followers = [
            KeyFollower(tal, rolls.get(tal.name), settings, cache, reader, collector, workers)
            for tal in inputs.tals
        ]
        self._tree = Tree(database.reader)
        self._anchors: dict[str, Anchor] = {}
        self._recent = deque([(clock.timer(), previous)] if previous else [])
        self._started = clock.timer()
        self.walk = Walk(
            self._tree,
            collector.sources,
            collector.is_coming,
            workers,
            reader,
            spool,
            settings.policy.limits,
            reuse=same_validator and not settings.revalidate,
        )

    def has_predecessor(self, now: int) -> bool:
        """Whether an earlier result can serve routers while slow repositories are fetched.

        It cannot if it has mostly expired, if it lacks one of the trust anchors, or if a TAL now
        has another key. Under a new key every path is new, so no point has a result to keep.
        """
        known = {anchor.name for anchor in self.previous.trust_anchors} if self.previous else set()
        keys = {each.tal.name: rsa_key_identifier(each.tal.key_info) for each in self._followers}
        served = [point for point in self._tree if point.expires is not None]
        roots = (point for point in served if point.parent_id is None and point.ta in keys)
        if not known.issuperset(keys) or any(root.key_id != keys[root.ta] for root in roots):
            return False
        left = sum(point.vrp_count for point in served if (point.expires or 0) >= now)
        return 2 * left >= sum(point.vrp_count for point in served)

    def span(self) -> tuple[int, int]:
        """The period in which the result of every point and anchor applies."""
        spans = [self.walk.span(), *((a.span.since, a.span.until) for a in self._anchors.values())]
        return max(since for since, _ in spans), min(until for _, until in spans)

    @property
    def is_verifying_keys(self) -> bool:
        """A sync does not end before this is done, but no result waits for it."""
        return any(each.is_verifying for each in self._followers)

    def take_up_anchors(self, now: int) -> None:
        for follower in self._followers:
            tal = None
            while tal is not follower.tal:  # RFC 9691 4: a switch begins the validation again
                tal = follower.tal
                certified = self._take_up_anchor(tal, now).certified
                follower.advance(certified, self.walk.roots.get(tal.name), now)
            self.walk.has_news |= follower.has_news

    def _take_up_anchor(self, tal: Tal, now: int) -> Anchor:
        held, anchor = self._cache.held_anchor(tal), self._anchors.get(tal.name)
        if anchor is None or anchor.tal is not tal or not anchor.stands(held, now):
            anchor = self._anchors[tal.name] = judge_anchor(tal, held, self._settings.policy, now)
            self.walk.set_root(tal.name, anchor.certified)
        return anchor

    def forget_results_before(self, timer: float) -> None:
        """A fall is measured from the highest remembered result. The last is always remembered.

        So a fall that is spread over several publications is still measured whole.
        """
        while len(self._recent) > 1 and self._recent[1][0] < timer:
            self._recent.popleft()

    def use(self, inputs: Inputs) -> None:
        """Take up other SLURM or watch files."""
        self._inputs = inputs

    def publish(
        self, now: int, started_at: int, started: float, unjudged: list[Point], *, accept_drop: bool
    ) -> Summary:
        """The caller has the writer's turn, and has settled the walk at the instant `now`."""
        self._settings = replace(self._settings, accept_drop=accept_drop)
        walk, previous, collector = self.walk, self.previous, self._collector
        judged = [point for point in walk.unpublished if point.reached]
        self._refuse_half_a_switch(unjudged)
        kept = repositories_in_use(collector, self._cache)
        repositories = [each for each in kept if each.address not in collector.for_successors]
        own_findings = [*self._own_findings(unjudged), *self._pack()]
        findings = list(self._findings_of_the_run(own_findings, repositories))
        changes = self._tree.changes(int(self._clock.now()))
        run = self._describe_run(
            now, started_at, moved=bool(judged or changes.lost or changes.expiries)
        )
        self._check_fitness(run, [finding for finding, _, _ in findings], judged)

        fetches = tuple(fetch_reports(collector, repositories))
        with self._publishing(run, is_large=len(judged) > _MANY_POINTS) as connection:
            publisher = Publisher(connection, run, previous, self._settings.policy.limits)
            publisher.withdraw(changes, judged)
            if not walk.reuse:
                publisher.forget_proofs()
            publisher.add_points(changes)
            publisher.add_results((self._spool.rows_of(each), each.repository) for each in judged)
            publisher.add_findings(findings)
            drops = self._judge_drop(publisher.settle_payloads(self._inputs.exceptions))
            publisher.count_objects(self._tree)
            run = publisher.record_run(fetches, may_renew=self.has_published)
            last_findings = [*drops, *self._watch(connection, run)]
            publisher.add_findings((finding, None, None) for finding in last_findings)
            own_findings += last_findings
            save_rolls(connection, {each.tal.name: each.roll for each in self._followers})
            tals = [tal for each in self._followers for tal in each.tals]
            forget_unused(connection, tals, [each.id for each in kept if each.id], changes.clock)
            if not walk.is_judging:
                sweep_retired_files(connection)
            publisher.list_for_search(judged)
            publisher.limit_copies(self._tree)
            run = publisher.finish(round(self._clock.timer() - started, 3))
            note_published(connection, self._inputs.setup, changes.clock)
            forget_runs(connection, changes.clock - self._settings.history)
            forget_attempts(connection, changes.clock - self._settings.history)
            record_fetches(connection, changes.clock - self._settings.history)

        is_renewal = previous is not None and run.id == previous.id
        is_news = walk.has_news or not is_renewal
        self._tree.note_published(changes)
        walk.note_published()
        for follower in self._followers:
            follower.note_published()
        self.previous, self.has_published = run, True
        if not is_renewal:
            self._recent.append((self._clock.timer(), run))
        self._cache.forget_abandoned(self._database.reader)
        return Summary(run, fetches, tuple(own_findings), len(judged), is_renewal, is_news)

    @contextmanager
    def _publishing(self, run: Run, *, is_large: bool) -> Iterator[sqlite3.Connection]:
        """One transaction. If the result is held back, only the list of its changes is kept."""
        database, directory = self._database, self._settings.data_dir
        room = database.larger_cache() if is_large else nullcontext()
        with database.transaction() as connection, room:
            try:
                yield connection
            except HeldBackError:
                with own_disk("write", directory), TemporaryFile(dir=directory) as file:
                    keep_only_changes(connection, run.id, file)
                raise

    def _judge_drop(self, run: Run) -> list[Finding]:
        earlier = (each for _, each in self._recent)
        highest = max(earlier, key=lambda each: each.counts.vrps, default=None)
        return judge_drop(highest, run, self._settings) if highest else []

    def _watch(self, connection: sqlite3.Connection, run: Run) -> list[Finding]:
        """A bug in watching must not keep a result from the routers."""
        if not self._inputs.watched:
            save_watched(connection, run.validated_at)
            return []
        from rpvalidator.watch.checks import check_routes  # other syncs should not wait for this

        try:
            published = Published(connection, run, run.validated_at, database=0)
            return check_routes(published, self._inputs.watched)
        except (StoreError, sqlite3.Error):
            raise
        except Exception as error:
            return [Finding(as_reason(error), "--watch", Action.PROCEEDED)]

    def tidy(self) -> None:
        """Forget the repositories that the published result no longer uses."""
        self._collector.sources.forget_unwanted()
        in_use = repositories_in_use(self._collector, self._cache)
        self._collector.transports.remove_files_except([each.address for each in in_use])

    def index_some_files(self) -> bool:
        """Give a few files their keys for `explain`. Returns False if none lacked them."""
        if not search_index.lacks_keys(self._database.reader):
            return False
        from rpvalidator.explain.search_keys import keys_of  # most syncs have no use for it

        with self._database.transaction() as connection:
            search_index.add_some_keys(connection, keys_of)
        return True

    def _check_fitness(self, run: Run, findings: list[Finding], judged: list[Point]) -> None:
        walk, collector, now = self.walk, self._collector, run.validated_at
        if not any(anchor.usable for anchor in run.trust_anchors):
            causes = findings + [
                each for point in judged for each in self._spool.rows_of(point).findings
            ]
            raise NotPublishedError(why_nothing_is_usable(causes, self._settings, now))
        if self.previous and collector.nothing_answers:
            refuse_emptiness(self.previous, run)
        if not (run.fixed_time or self._settings.accept_drop):
            failing = (each for each in collector.sources if collector.is_failing(each))
            unanswered = {point for source in failing for point in source.points}
            check_clock(walk, self._anchors.values(), unanswered, self.previous, now)

    def _refuse_half_a_switch(self, unjudged: list[Point]) -> None:
        """Under a new key every path is new, so a point that waits has no last result to keep."""
        for name in (each.tal.name for each in self._followers if each.is_switching):
            if any(point.ta == name for point in unjudged):
                raise NotPublishedError(
                    f"there was no time to validate {name} under its successor key; the last "
                    "result stands"
                )

    def _pack(self) -> Iterator[Finding]:
        """Pack a little before each publication. A failure loses nothing, and is only reported."""
        try:
            pack(self._database.driver)
        except sqlite3.OperationalError as error:
            what = Reason.of(Rule.LOCAL_PACKING, error)
            yield Finding(what, str(self._database.path), Action.PROCEEDED)

    def _own_findings(self, unjudged: list[Point]) -> Iterator[Finding]:
        is_long_ago = self._clock.timer() > self._started + _START_TOLD_FOR
        for finding in self._inputs.findings:
            if not (is_long_ago and finding.rule in _ABOUT_THE_START):
                yield finding
        for follower in self._followers:
            yield from follower.findings()
        if self._collector.transports.rsync_was_missed:
            yield Finding(Reason.of(Rule.LOCAL_RSYNC_MISSING), "rsync", Action.PROCEEDED)
        yield from self.walk.findings_about(unjudged)

    def _findings_of_the_run(
        self, own: list[Finding], repositories: list[Repository]
    ) -> Iterator[tuple[Finding, str | None, None]]:
        yield from ((finding, None, None) for finding in own)
        for name, anchor in self._anchors.items():
            fetch = self._collector.anchor_fetches.get(name)
            for finding in anchor.findings(fetch, self._settings.policy):
                yield finding, finding.uri, None
        for finding in fetch_findings(self._collector, repositories):
            yield finding, finding.uri, None

    def _describe_run(self, now: int, started_at: int, *, moved: bool) -> Run:
        policy, previous = self._settings.policy, self.previous
        return Run(
            id=previous.id + 1 if previous else 1,
            started_at=started_at,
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
            revision=previous.revision + moved if previous else 0,
            transports=self._settings.transports_after(previous),
        )
