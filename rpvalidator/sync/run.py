"""One sync from start to end. Whatever goes wrong, the last result stands."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial

from rpvalidator.model.errors import InputError, NotPublishedError, StoreError
from rpvalidator.model.findings import Action, Finding, breach
from rpvalidator.model.rules import Rule
from rpvalidator.model.slurm import LocalExceptions
from rpvalidator.model.times import DAY
from rpvalidator.model.version import VERSION
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache import CacheWriter
from rpvalidator.store.cleaning import clean
from rpvalidator.store.connection import (
    DATABASE_NAME,
    DamagedError,
    exclusive,
    set_aside,
    translated_errors,
)
from rpvalidator.store.database import Database
from rpvalidator.store.publishing import Publisher
from rpvalidator.store.reading import CacheReader
from rpvalidator.store.records import Counts, FetchReport, PointRows, Run
from rpvalidator.store.runs import last_run
from rpvalidator.store.tree import Tree
from rpvalidator.sync.anchors import AnchorSearch
from rpvalidator.sync.events import Fetchers, Inbox
from rpvalidator.sync.inputs import Inputs, load_inputs
from rpvalidator.sync.settings import Settings, fingerprint
from rpvalidator.sync.sources import Sources
from rpvalidator.sync.spool import Spool
from rpvalidator.sync.transports import Transports
from rpvalidator.sync.verdict import (
    anchor_reports,
    judge_drop,
    refuse_emptiness,
    why_nothing_is_usable,
)
from rpvalidator.sync.walk import Means, Progress, Walk
from rpvalidator.sync.workers import Workers

_QUICK_TO_CHECK = 32 << 20  # bytes of database; a larger one is checked once a day


@dataclass(frozen=True, slots=True)
class Summary:
    run: Run
    fetches: tuple[FetchReport, ...]
    own_problems: tuple[Finding, ...]
    points_judged: int  # the others' stored results were reused

    @property
    def unusable_anchors(self) -> list[str]:
        return [anchor.name for anchor in self.run.trust_anchors if not anchor.usable]


def synchronise(
    settings: Settings,
    show: Callable[[Progress], None] = lambda progress: None,
    clock: float | None = None,
) -> Summary:
    """Fetch, validate and publish. `clock` stands in for the real one, which is read only here."""
    clock = time.time() if clock is None else clock
    inputs = load_inputs(settings)
    path = settings.data_dir / DATABASE_NAME
    with exclusive(settings.data_dir):
        try:
            return _attempt(inputs, clock, show)
        except DamagedError as damage:
            what = breach(Rule.LOCAL_DATABASE_REBUILT, f"{damage}; it is now {set_aside(path)}")
        findings = (*inputs.findings, Finding(what, str(path), Action.PROCEEDED))
        try:
            return _attempt(replace(inputs, findings=findings), clock, show)
        except NotPublishedError as error:
            raise NotPublishedError(f"{what.message}; then {error}") from error


def _attempt(inputs: Inputs, clock: float, show: Callable[[Progress], None]) -> Summary:
    path = inputs.settings.data_dir / DATABASE_NAME
    try:
        with translated_errors(path), Database(path) as database, ExitStack() as resources:
            sync = _Sync(inputs.settings, database, clock, resources)
            sync.walk_from(inputs.tals, show)
            return sync.publish(inputs.exceptions, list(inputs.findings))
    except OSError as error:
        place = error.filename or path.parent
        raise StoreError(f"cannot write in {place}: {error.strerror or error}") from error


class _Sync:
    def __init__(
        self, settings: Settings, database: Database, clock: float, resources: ExitStack
    ) -> None:
        self._settings, self._database, self._clock = settings, database, clock
        self._now = now = int(clock) if settings.at is None else settings.at
        self._fingerprint = fingerprint(settings.policy)
        self._previous = previous = last_run(database.reader)
        self._check_database()

        policy, limits = settings.policy, settings.policy.limits
        inbox, reader = Inbox(limits), CacheReader(database.reader)
        self._cache = CacheWriter(database, limits, int(clock))
        self._transports = Transports(settings, self._cache)
        self._fetchers = resources.enter_context(closing(Fetchers(inbox, limits)))
        self._means = Means(
            inbox,
            Sources(self._transports, self._fetchers, self._cache, reader, clock),
            resources.enter_context(closing(Workers(inbox, database, policy, now, settings.jobs))),
            reader,
            resources.enter_context(closing(Spool(settings.data_dir))),
        )
        self._tree = Tree(database.reader)
        same_validator = previous is not None and previous.fingerprint == self._fingerprint
        reuse = same_validator and not settings.revalidate
        self._walk = Walk(self._tree, self._means, limits, now, reuse=reuse)

    def _check_database(self) -> None:
        settings, previous = self._settings, self._previous
        if previous is None:
            return
        if settings.at is not None and not previous.fixed_time:
            raise InputError(
                f"{settings.data_dir} holds runs made by the real clock, which --at would replace; "
                "give --at a --data-dir of its own"
            )
        is_new_day = previous.started_at // DAY != self._clock // DAY
        if (
            settings.revalidate
            or is_new_day
            or self._database.path.stat().st_size < _QUICK_TO_CHECK
        ):
            self._database.check_integrity()

    def walk_from(self, tals: list[Tal], show: Callable[[Progress], None]) -> None:
        search = AnchorSearch(self._transports, self._cache, self._settings.policy, self._now)
        for tal in tals:
            self._fetchers.submit(partial(search.acquire, tal), self._walk.start_from)
        self._walk.finish(show)
        self._means.workers.close()

    def publish(self, exceptions: LocalExceptions, own_problems: list[Finding]) -> Summary:
        sources, spool = self._means.sources, self._means.spool
        if self._transports.rsync_was_missed:
            own_problems.append(
                Finding(breach(Rule.LOCAL_RSYNC_MISSING), "rsync", Action.PROCEEDED)
            )
        findings = list(self._findings_of_the_run(own_problems))
        run = self._describe_run()
        if not any(anchor.usable for anchor in run.trust_anchors):
            of_points = [finding for rows, _ in spool for finding in rows.findings]
            causes = [finding for finding, _ in findings] + of_points
            raise NotPublishedError(why_nothing_is_usable(causes, self._settings, self._now))

        fetches = tuple(sources.reports())
        with self._database.transaction() as connection:
            publisher = Publisher(connection, run, self._previous)
            publisher.withdraw(self._tree, (point.id for point in spool.points if point.stored))
            publisher.add_points(self._tree)
            publisher.add_results(self._results())
            publisher.add_findings((finding, repository, None) for finding, repository in findings)
            run = publisher.settle_payloads(exceptions)
            if self._previous:
                refuse_emptiness(
                    self._previous,
                    run,
                    publisher.lettered_codes(),
                    nothing_answered=sources.nothing_answered,
                )
                drops = judge_drop(self._previous, run, self._settings)
                publisher.add_findings((finding, None, None) for finding in drops)
                own_problems += drops
            used = [each.id for each in sources.used() if each.id]
            clean(connection, used, int(self._clock), self._settings.history)
            run = publisher.finish(fetches, round(self._means.inbox.elapsed, 3))
        with suppress(OSError, StoreError):  # the run is published, and the next one tidies again
            self._transports.remove_rsync_copies_except(list(self._cache.repositories()))
        return Summary(run, fetches, tuple(own_problems), len(spool.points))

    def _findings_of_the_run(self, own: list[Finding]) -> Iterator[tuple[Finding, str | None]]:
        yield from ((finding, None) for finding in own)
        for anchor in sorted(self._walk.anchors, key=lambda each: each.tal.name):
            yield from ((finding, finding.uri) for finding in anchor.findings)
        yield from self._means.sources.findings()

    def _results(self) -> Iterator[tuple[PointRows, str]]:
        for rows, point in self._means.spool:
            self._means.inbox.check_time()
            yield rows, point.repository

    def _describe_run(self) -> Run:
        policy = self._settings.policy
        return Run(
            id=self._previous.id + 1 if self._previous else 1,
            started_at=int(self._clock),
            published_at=self._now,
            validated_at=self._now,
            fixed_time=self._settings.at is not None,
            seconds=0,
            version=VERSION,
            manifest_policy=policy.manifests.value,
            fingerprint=self._fingerprint,
            most_providers=policy.limits.aspa_providers,
            counts=Counts(),
            trust_anchors=anchor_reports([each.tal for each in self._walk.anchors], self._tree),
        )
