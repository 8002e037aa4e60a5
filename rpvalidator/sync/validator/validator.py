"""Checks the state of the walk, and publishes it as one result."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.errors import HeldBackError, NotPublishedError
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.repository import Repository
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import HOUR
from rpvalidator.model.version import VERSION
from rpvalidator.store.cache.cleaning import forget_unused, sweep_retired_files
from rpvalidator.store.connection import Connection
from rpvalidator.store.publishing.findings import forget_findings
from rpvalidator.store.publishing.held import forget_held_changes
from rpvalidator.store.publishing.publisher import Publisher
from rpvalidator.store.publishing.record import (
    forget_attempts,
    note_published,
    save_rolls,
)
from rpvalidator.store.publishing.thinning import give_up_copies
from rpvalidator.store.run_history import forget_runs, record_fetches
from rpvalidator.store.runs import (
    AnchorReport,
    Counts,
    FetchReport,
    LastCounts,
    Run,
    last_run,
    read_last_counts,
)
from rpvalidator.store.vacuum import vacuum_if_worthwhile
from rpvalidator.sync.anchors import Anchor, judge_anchor, why_nothing_is_usable
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.fair_tries import FairTries
from rpvalidator.sync.collector.fetch_findings import fetch_findings, fetch_reports
from rpvalidator.sync.inputs import Inputs
from rpvalidator.sync.key_rolls import KeyRolls, roll_findings
from rpvalidator.sync.settings import fingerprint
from rpvalidator.sync.validator.clock_check import CONFIRMS_FOR, check_clock
from rpvalidator.sync.validator.drop_check import DropCheck
from rpvalidator.sync.validator.walk import Walk
from rpvalidator.sync.validator.whole import Wholeness, why_not_whole
from rpvalidator.sync.watching import check_watched
from rpvalidator.sync.workspace import Workspace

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


class Validator:
    def __init__(
        self,
        workspace: Workspace,
        inputs: Inputs,
        previous: Run | None,
        collector: Collector,
        tries: FairTries,
    ) -> None:
        settings = self._settings = workspace.settings
        self.inputs = inputs  # other SLURM or watch files may take their place
        self._workspace, self._collector, self._tries = workspace, collector, tries
        self._previous, self._has_published = previous, False
        self._started, self._fingerprint = workspace.clock.timer(), fingerprint(settings.policy)
        self._anchors: dict[str, Anchor] = {}
        is_same_validator = previous is not None and previous.fingerprint == self._fingerprint
        self.keys = KeyRolls(workspace, collector.fetcher, inputs.tals)
        self.walk = Walk(workspace, collector, reuse=is_same_validator and not settings.revalidate)
        counts = LastCounts.of(previous) if previous else read_last_counts(settings.data_dir)
        self._drops, self._wholeness = DropCheck(workspace, counts), self._wholeness_after(counts)

    def close(self) -> None:
        self.walk.close()
        self.keys.close()

    @property
    def has_news(self) -> bool:
        return self.walk.has_news or self.keys.has_news

    def span(self) -> tuple[int, int]:
        """The period in which the result of every point and anchor applies."""
        spans = [self.walk.span(), *((a.span.since, a.span.until) for a in self._anchors.values())]
        return max(since for since, _ in spans), min(until for _, until in spans)

    def take_up_anchors(self, now: int) -> None:
        for name, tal in self.keys.tals.items():
            anchor = self._anchors.get(name)
            if anchor is None or anchor.tal is not tal:
                self._collector.use_tal(tal)
            elif anchor.stands(self._workspace.cache.held_anchor(tal), now):
                continue
            self._anchors[name] = judge_anchor(self._workspace, tal, now)
            self.walk.set_root(name, self._anchors[name].certified)

    def is_whole(self, now: int) -> bool:
        """Whether a result would be, if it were made from the walk as it stands."""
        is_tried = self._wholeness.has_had_a_fair_try(now)
        return now <= self._wholeness.whole_until(now, is_tried, has_time=True)

    def publish(
        self, now: int, cycle: Cycle, *, accept_drop: bool, has_time: bool, may_wait: bool
    ) -> Publication | None:
        """The caller has the writer's turn, and has settled the walk at the instant `now`.

        Returns None if the result is not whole, and `may_wait` says that more is on its way.
        """
        walk, collector = self.walk, self._collector
        unjudged = walk.fill_in_unjudged()
        is_tried: Callable[[Point], bool] | None = self._wholeness.has_had_a_fair_try(now)
        is_forced = accept_drop or self._settings.at is not None
        until = self._wholeness.whole_until(now, is_tried, has_time=has_time)
        if until < now and may_wait:
            return None
        if until < now and is_forced:
            until, is_tried = self._wholeness.whole_until(now, None, has_time=has_time), None

        run = self._draft(now, cycle, until)
        own, others = list(self._own_findings(unjudged)), list(self._other_findings())
        try:
            if not any(anchor.usable for anchor in run.trust_anchors):
                below = (each for at in walk.judged for each in walk.spool.rows_of(at).findings)
                causes = [*own, *others, *below]
                raise NotPublishedError(why_nothing_is_usable(causes, self._settings, now))
            if until < now:
                raise NotPublishedError(why_not_whole(collector, walk, now))
            if not is_forced:
                check_clock(walk, collector, self._anchors.values(), self._previous, now)
        except NotPublishedError as why:
            return Publication(refusal=why)
        for point in walk.tree:
            if point.owed and (is_tried is None or is_tried(point)):
                point.owed, point.changed = 0, True
        return self._store(run, own, others, cycle, accept_drop=accept_drop)

    def after_publication(self) -> None:
        """Forget the repositories that are no longer used, verify successor keys, and vacuum."""
        collector = self._collector
        collector.sources.forget_unwanted()
        collector.fetcher.remove_files_except([each.address for each in self._repositories()])
        for name, root in self.walk.roots.items():
            certified, source = self._anchors[name].certified, collector.sources.of(root)
            # A stored TAK may have been withdrawn.
            if certified and not (collector.is_anchor_coming(name) or collector.is_coming(source)):
                self.keys.verify(certified, root)
        vacuum_if_worthwhile(self._workspace.database)

    def _repositories(self) -> list[Repository]:
        return [*self._collector.repositories(), *self.keys.repositories()]

    def _wholeness_after(self, counts: LastCounts | None) -> Wholeness:
        walk, collector = self.walk, self._collector
        return Wholeness(self.keys.tals, walk, collector, self._tries, self._previous, counts)

    def _draft(self, now: int, cycle: Cycle, whole_until: int) -> Run:
        policy = self._settings.policy
        return Run(
            id=last.id + 1 if (last := last_run(self._workspace.database.reader)) else 1,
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
            trust_anchors=tuple(map(self._anchor_report, sorted(self._anchors))),
            transports=self._collector.sources.transports,
            whole_until=whole_until,
        )

    def _anchor_report(self, name: str) -> AnchorReport:
        """The publisher counts the objects, and counts the VRPs again without repeats."""
        root = self.walk.roots.get(name)
        vrps = [each.vrp_count for each in root.subtree() if each.reached] if root else []
        return AnchorReport(
            name, usable=bool(root and root.usable), points=len(vrps), vrps=sum(vrps)
        )

    def _own_findings(self, unjudged: list[Point]) -> Iterator[Finding]:
        database = self._workspace.database
        is_long_ago = self._workspace.clock.timer() > self._started + _REBUILD_TOLD_FOR
        for finding in self.inputs.findings:
            if not (is_long_ago and finding.rule is Rule.LOCAL_DATABASE_REBUILT):
                yield finding
        yield from roll_findings(self.keys.rolls)
        if self._collector.fetcher.rsync_was_missed:
            yield Finding(Reason.of(Rule.LOCAL_RSYNC_MISSING), "rsync", Action.PROCEEDED)
        yield from self.walk.killed.findings_about(unjudged)
        if (held_log := database.log_held_by_readers()) > _MOST_HELD_LOG:
            what = Reason.of(Rule.LOCAL_LONG_READ, f"{held_log // 10**6:,} MB")
            yield Finding(what, f"{database.path}-wal", Action.PROCEEDED)

    def _other_findings(self) -> Iterator[Finding]:
        """About trust anchors and repositories."""
        for name, anchor in self._anchors.items():
            yield from anchor.findings(self._collector.anchor_fetch(name), self._settings.policy)
        yield from fetch_findings(self._collector)

    def _store(
        self,
        draft: Run,
        own: list[Finding],
        others: list[Finding],
        cycle: Cycle,
        *,
        accept_drop: bool,
    ) -> Publication:
        """One transaction."""
        walk, previous, workspace = self.walk, self._previous, self._workspace
        clock, judged, exceptions = int(workspace.clock.now()), walk.judged, self.inputs.exceptions
        confirmed = min(clock, walk.signed_at + CONFIRMS_FOR)  # the record is pruned by this
        changes, fetches = (
            walk.tree.changes(clock, confirmed),
            tuple(fetch_reports(self._collector)),
        )
        has_moved = bool(judged or changes.lost or changes.expiries)
        run = replace(draft, revision=previous.revision + has_moved if previous else 0)
        room = workspace.database.larger_cache() if len(judged) > _MANY_POINTS else nullcontext()
        with workspace.database.transaction() as connection, room:
            publisher = Publisher(connection, run, previous, workspace.limits)
            results = ((walk.spool.rows_of(each), each.repository) for each in judged)
            publisher.replace_points(
                walk.tree, changes, judged, results, keeps_proofs=walk.reuses_results
            )
            publisher.findings.add(_placed(own, others))
            run = publisher.record_run(exceptions, fetches, may_renew=self._has_published)
            dangers = check_watched(connection, run, self.inputs.watched)
            try:
                late = [*self._drops.judge(run, accept=accept_drop), *dangers]
            except HeldBackError as why:
                kept = _placed([*own, *dangers], others)
                stands = self._drops.hold_back(
                    connection, draft, previous, exceptions, kept, fetches
                )
                self._previous = stands
                if not (stands and previous) or stands.id == previous.id:
                    return Publication(refusal=why)
                told = (*own, *dangers)
                summary = Summary(stands, fetches, told, 0, is_renewal=False, is_news=True)
                return Publication(summary, why)
            publisher.findings.add(_placed(late, []))
            forget_held_changes(connection)
            save_rolls(connection, self.keys.rolls)
            self._clean_the_cache(connection, clock)
            run = publisher.finish(round(workspace.clock.timer() - cycle.started, 3))
            note_published(connection, self.inputs.setup, clock)
            for prune in (forget_runs, forget_findings, forget_attempts, record_fetches):
                prune(connection, confirmed - self._settings.history)

        is_renewal = previous is not None and run.id == previous.id
        is_news = self.has_news or not is_renewal
        walk.tree.note_published(changes)
        walk.note_published()
        self.keys.note_published()
        self._drops.note_result(run, is_renewal=is_renewal)
        self._previous, self._has_published = run, True
        self._wholeness = self._wholeness_after(LastCounts.of(run))
        workspace.cache.forget_abandoned(workspace.database.reader)
        return Publication(Summary(run, fetches, (*own, *late), len(judged), is_renewal, is_news))

    def _clean_the_cache(self, connection: Connection, clock: int) -> None:
        in_use = [each.id for each in self._repositories() if each.id]
        forget_unused(connection, [*self.keys.tals.values(), *self.keys.successors], in_use, clock)
        if not self.walk.is_judging:
            sweep_retired_files(connection)
        # After the sweep, so that this result still has its files. A point that must give up its
        # last good copy is judged again for the next result.
        if over := give_up_copies(connection, self._workspace.limits):
            for point in self.walk.tree:
                if point.id in over:
                    point.until = 0


def _placed(own: list[Finding], others: list[Finding]) -> list[tuple[Finding, str | None, None]]:
    """Each finding with its repository, and no point."""
    return [*((each, None, None) for each in own), *((each, each.uri, None) for each in others)]
