"""The walk down from the trust anchors. It stays in memory, and revisits only what changes.

A point is visited when it is reached, and again when its certificate, its directory, its share of
the limits or the time may have changed its result. A visit finds that the result stands, or has
the point judged. Results wait in a spool until they are published.

A point whose workers are killed from outside stays unjudged, and is tried again after a pause.

Every week or two a point is judged afresh: nothing that was derived for it is trusted or kept.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.limits import Limits
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import counted
from rpvalidator.model.times import DAY, MINUTE, NEVER
from rpvalidator.store.cache.encoding import thaw_subject
from rpvalidator.store.cache.reader import CacheReader, Directory
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.sources import Source
from rpvalidator.sync.stored_tree import Tree
from rpvalidator.sync.validator.shared_limits import Claim, SharedLimits
from rpvalidator.sync.validator.spool import Spool
from rpvalidator.sync.workers.job_planning import JobPlanner, JudgeRequest
from rpvalidator.sync.workers.jobs import Certified, Killed, PointOutcome, Timing, failed
from rpvalidator.sync.workers.worker_pool import WorkerPool

_RENEWAL_CAN_WAIT = 10 * MINUTE  # unless what is published lapses sooner than this
_PAUSE_AFTER_KILLS = MINUTE
_DERIVED_LASTS = 7 * DAY  # and up to as long again, so that points take turns
_SCATTER = 373_787  # seconds between the turns of neighbouring points
_LONG_NAME = 256  # characters

_LIMIT_OF = {
    Rule.LIMIT_REPOSITORIES: "repositories",
    Rule.LIMIT_OBJECTS: "objects",
    Rule.LIMIT_PATHS: "paths",
}
_certified_fields = attrgetter(
    "fingerprint", "key_id", "directory", "notify", "inherits", "not_after"
)


class Unpublished(NamedTuple):
    """A point that has been judged since the last publication."""

    products_before: int  # payloads and children, as published
    files_before: tuple[int, int]  # the directory and its version
    timing: Timing


class Walk:
    def __init__(
        self,
        tree: Tree,
        collector: Collector,
        workers: WorkerPool,
        reader: CacheReader,
        spool: Spool,
        limits: Limits,
        *,
        reuse: bool,
    ) -> None:
        self.roots: dict[str, Point] = {}
        self.unpublished: dict[Point, Unpublished] = {}
        self.visited = 0
        self.signed_at = reader.newest_manifest()  # the latest thisUpdate that we have accepted
        self._has_news = False
        self._reuse = reuse
        self._span: tuple[int, int] | None = None  # until a visit may have changed it
        self._tree, self._collector, self._reader = tree, collector, reader
        self._sources = collector.sources
        self._workers, self._spool, self._limits = workers, spool, limits
        self._planner = JobPlanner(tree, workers, reader, limits, self._take_outcome)
        self._shared_limits = defaultdict[str, SharedLimits](lambda: SharedLimits(limits))
        self._now = 0
        self._is_final = False
        self._has_lost_products = False
        self._departed = defaultdict[Point, set[Resources]](set)  # of CAs with products, by issuer
        self._ready: deque[Point] = deque()
        self._unshared = defaultdict[str, set[Point]](set)  # wait to hear of their share
        self._unfetched = defaultdict[Source, set[Point]](set)  # wait for a first copy
        self._requests: dict[Point, JudgeRequest] = {}
        self._unsent: list[JudgeRequest] = []
        self._killed: set[Point] = set()  # wait for the pause to end
        self._pause: range | None = None  # begins with the first `advance` after a kill
        self._source_of: dict[Point, Source] = {}
        for point in () if reuse else tree:
            point.until, point.derived_at, point.overran, point.afresh = 0, 0, None, True

    @property
    def has_news(self) -> bool:
        """Whether routers may be missing something."""
        return self._has_news

    @property
    def reuses_results(self) -> bool:
        """Whether what the database holds was made by this validator."""
        return self._reuse

    @property
    def judged(self) -> list[Point]:
        """Since the last publication."""
        return [point for point in self.unpublished if point.reached]

    @property
    def killed(self) -> Collection[Point]:
        return [point for point in self._killed if point.reached]

    @property
    def is_judging(self) -> bool:
        return bool(self._requests)

    @property
    def needs_sharing(self) -> bool:
        return any(each.is_outdated for each in self._shared_limits.values())

    @property
    def may_be_mid_move(self) -> bool:
        """A CA has lost its products. They may be in a repository that is yet to be fetched."""
        if not self._has_lost_products:
            return False
        return bool(self._unfetched) or self._collector.expects_a_cas_files

    @property
    def is_coming_back(self) -> bool:
        """A CA has returned to the tree, but a CA below it still waits for its repository."""
        unfetched = (point for points in self._unfetched.values() for point in points)
        return any(
            (before := self.unpublished.get(point.parent)) is not None
            and not before.products_before
            and self._collector.is_coming(self._sources.of(point))
            for point in chain(self.unpublished, unfetched)
            if point.dormant_since and point.reached and point.parent and not point.usable
        )

    @property
    def points_waiting(self) -> int:
        return len(self._requests) + sum(map(len, self._unfetched.values()))

    def waiting(self) -> set[Point]:
        """The points that have their files, and wait to be judged."""
        return {*self._requests, *self.killed}.union(*self._unshared.values())

    def source_of(self, point: Point) -> Source | None:
        return self._source_of.get(point)

    def set_root(self, ta: str, certified: Certified | None) -> None:
        before = self.roots.pop(ta, None)
        if certified:
            self.roots[ta] = self._adopt(certified, None, ta)
            self._reach(self.roots[ta], None)
        self._span = None
        if before and before is not self.roots.get(ta):
            self._distrust_copy(before, None)
            self._leave(before)

    def set_time(self, now: int) -> None:
        """Have each result that does not hold at this instant made again."""
        self._now, self._span = now, None
        if self._pause and now not in self._pause:
            self._killed, self._pause = set(), None
        self._ready += [point for point in self._source_of if self._ends_now(point)]

    def _ends_now(self, point: Point) -> bool:
        """End the point's result, if it does not hold now or was derived too long ago."""
        age, turn = abs(self._now - point.derived_at), point.id * _SCATTER % _DERIVED_LASTS
        if age > _DERIVED_LASTS + turn and not point.afresh:
            self._cancel(point)
            point.afresh, point.until = True, 0
        elif not point.since <= self._now < point.until:
            point.until = 0
        return not point.until

    @contextmanager
    def at_final_instant(self, now: int) -> Iterator[None]:
        """Within the block, every point is judged at this instant, and none waits for a fetch."""
        self.set_time(now)
        self._is_final = True
        try:
            yield
        finally:
            self._is_final = False

    def span(self) -> tuple[int, int]:
        """The period in which every point's result applies. Its end is exclusive."""
        if self._span is None:
            judged = [point for point in self._source_of if point.until]
            since = max([point.since for point in judged], default=-NEVER)
            self._span = since, min([point.until for point in judged], default=NEVER)
        since, until = self._span
        return since, min(until, self._pause.stop) if self._pause else until

    def take_up(self, points: Iterable[Point]) -> None:
        """Revisit those of the points whose files have changed."""
        for point in points:
            if source := self._source_of.get(point):
                request = self._requests.get(point)
                held = request.directory[:2] if request else (point.directory_id, point.version)
                if source.directory_of(point)[:2] != held:
                    self._ready.append(point)

    def advance(self, now: int, *, share_out: bool) -> None:
        """Do all that can be done without waiting."""
        if self._killed and not self._pause:
            self._pause = range(now, now + _PAUSE_AFTER_KILLS)
        for source in [each for each in self._unfetched if not self._awaits_a_copy(each)]:
            self._ready += self._unfetched.pop(source)
        while True:
            while self._ready:
                self._visit(self._ready.popleft())
            if not (share_out and self.needs_sharing):
                break
            for ta, shared in self._shared_limits.items():
                if shared.is_outdated:
                    self._ready += shared.share_out(self.roots.get(ta))
                    self._ready += self._unshared.pop(ta, ())
        unsent, self._unsent = self._unsent, []
        for request in unsent:
            if self._requests.get(request.point) is request:
                self._planner.submit(request, now)
        if self._departed and not self._requests:
            self._look_for_new_keys()
        self._workers.flush()

    def fill_in_unjudged(self) -> list[Point]:
        """Give each point that waits its last result, or nothing. Returns them.

        There was no time left for them, or their workers were killed. Their judgements go on, and
        count from the next publication.
        """
        unjudged: dict[Point, None] = {}
        while waiting := [
            point
            for group in (self._requests, self._killed, *self._unshared.values())
            for point in group
            if point not in unjudged and point.reached
        ]:
            for point in waiting:
                unjudged[point] = None
                if point.reached:
                    self._keep_last_result(point)
            while self._ready:
                self._visit(self._ready.popleft())
        return [point for point in unjudged if point.reached]

    def findings_about(self, unjudged: list[Point]) -> Iterator[Finding]:
        """For those that keep their last result. Each of the others has a finding of its own."""
        standing = defaultdict[Rule, list[str]](list)
        for point in unjudged:
            if point.usable:
                standing[self._why_unjudged(point)].append(point.directory)
        for rule, directories in standing.items():
            what = Reason.of(rule, f"{counted(len(directories), 'point')}, such as this")
            yield Finding(what, min(directories), Action.LAST_RESULT)

    def _why_unjudged(self, point: Point) -> Rule:
        return Rule.LOCAL_WORKER_KILLED if point in self._killed else Rule.LIMIT_RUN_TIME

    def note_published(self) -> None:
        for point in self.unpublished:
            point.afresh = False
        self.unpublished, self._has_news, self._reuse = {}, False, True
        self._has_lost_products = False
        self._spool.clear()

    def _visit(self, point: Point) -> None:
        if not point.reached:
            return
        self._span = None
        source, shared = self._sources.of(point), self._shared_limits[point.ta]
        directory = source.directory_of(point)
        # Two certificates for each CA in a chain would double the walk at every step. Paths that
        # agree in this give the same payloads, so none is hidden by ending some of them.
        route = hash((point.fingerprint, point.depth))
        # Each finding and each change repeats the directory's name.
        objects = directory.weight * (1 + len(point.directory) // _LONG_NAME)
        shared.claim(point, Claim(source.key, objects, point.payload_count, route))
        if shared.is_outdated:
            self._cancel(point)
            self._unshared[point.ta].add(point)
            if _stands(point, directory):
                self._descend(point)
            return

        cut = shared.cuts.get(point)
        self._want(point, None if cut is Rule.LIMIT_REPOSITORIES else source)
        if cut in _LIMIT_OF:
            self._refuse(point, directory, cut)
        elif _stands(point, directory) and point.limit_met == cut:
            self._cancel(point)
            self._descend(point)
        elif point in self._killed:
            if self._has_last_result(point):
                self._descend(point)
        elif self._awaits_a_copy(source):
            self._cancel(point)
            self._unfetched[source].add(point)
        else:
            self._request(point, directory, without_payloads=cut is not None)

    def _awaits_a_copy(self, source: Source) -> bool:
        return source.copy is None and not self._is_final and self._collector.is_coming(source)

    def _want(self, point: Point, source: Source | None) -> None:
        before = self._source_of.get(point)
        if before is source:
            return
        if before:
            self._source_of.pop(point).remove(point)
        if source:
            self._source_of[point] = source
            source.add(point)
            self._ends_now(point)

    def _request(self, point: Point, directory: Directory, *, without_payloads: bool) -> None:
        old = self._requests.get(point)
        if not old or old.directory != directory or old.without_payloads != without_payloads:
            self._cancel(point)
            self._requests[point] = JudgeRequest(
                point, directory, without_payloads=without_payloads
            )
            self._unsent.append(self._requests[point])

    def _cancel(self, point: Point) -> None:
        if request := self._requests.pop(point, None):
            request.cancel()

    def _take_outcome(self, request: JudgeRequest, outcome: PointOutcome | Killed) -> None:
        point, directory = request.point, request.directory
        del self._requests[point]
        self._ready.append(point)
        if isinstance(outcome, Killed):
            self._killed.add(point)
            point.until, self._pause, self._has_news = 0, None, True
            return
        if self._shared_limits[point.ta].would_need_sharing(point, outcome.payload_count):
            point.payload_count, point.until = outcome.payload_count, 0  # nothing is spooled yet
            return
        self._record(point, directory, outcome)
        point.limit_met = Rule.LIMIT_PAYLOADS.code if request.without_payloads else None
        point.overran = request.overran
        if self._is_final and not point.since <= self._now < point.until:
            point.until = 0

    def _refuse(self, point: Point, directory: Directory, rule: Rule) -> None:
        self._cancel(point)
        self._killed.discard(point)
        if point.limit_met != rule.code or not _stands(point, directory):
            uri = point.parent.directory + point.name if point.parent else point.name
            what = Reason.of(rule, expected=f"at most {getattr(self._limits, _LIMIT_OF[rule])}")
            finding = Finding(what, uri, Action.NOTHING, point.directory)
            self._record(point, directory, failed(point.id, finding))
            point.limit_met, point.overran = rule.code, None
            self._ready.append(point)  # it claims no payloads now

    def _has_last_result(self, point: Point) -> bool:
        """The last result is kept until its CRL expires, unless the certificate has changed."""
        return point.usable and self._now <= point.crl_expires

    def _keep_last_result(self, point: Point) -> None:
        if self._has_last_result(point):
            self._descend(point)
        else:
            what = Reason.of(self._why_unjudged(point), "this is one")
            finding = Finding(what, point.directory, Action.NOTHING, point.directory)
            files = Directory(point.directory_id, point.version, 0, 0)
            if point.children:  # its judgement counts on them, so it must start again
                self._cancel(point)
                self._ready.append(point)
            self._record(point, files, failed(point.id, finding))
        point.until, point.changed = 0, True

    def _record(self, point: Point, directory: Directory, outcome: PointOutcome) -> None:
        files, before = (point.directory_id, point.version), self.unpublished.get(point)
        if before:
            self.unpublished[point] = before._replace(timing=outcome.timing)
        else:
            products = point.payload_count + len(point.children)
            self.unpublished[point] = Unpublished(products, files, outcome.timing)
        if (
            outcome.payload_hash != point.payload_hash
            or min(point.crl_expires, outcome.crl_expires) < self._now + _RENEWAL_CAN_WAIT
        ):
            self._has_news = True

        if outcome.usable:
            point.owed, point.lapses = 0, outcome.lapses
            self.signed_at = max(self.signed_at, outcome.signed_at)
        else:
            point.lapses = min(point.lapses, outcome.lapses)
            # A CA that names another repository is owed nothing, or it could hold up the result.
            has_stayed = point.usable or point.owed or directory.id == point.directory_id
            point.owed = _vrps_from(point) if has_stayed else 0
            self._has_lost_products |= point.owed > 0
        point.directory_id, point.version = directory[:2]
        point.usable, point.since, point.until = outcome.usable, outcome.since, outcome.until
        point.crl_expires, point.vrp_count = outcome.crl_expires, outcome.vrp_count
        point.payload_count, point.payload_hash = outcome.payload_count, outcome.payload_hash
        point.valid_files, point.invalid_files, point.ignored_files = outcome.file_counts
        point.changed = True
        if point.afresh:
            point.derived_at = self._now
        children = tuple([self._adopt(child, point, point.ta) for child in outcome.children])
        if children != point.children:
            for child in set(point.children).difference(children):
                self._distrust_copy(child, point)
                if outcome.usable and child.reached and _has_products(child):
                    self._departed[point].add(self._resources_of(child))
                self._leave(child)
            point.children = children
        self._spool.add(point, outcome.rows)

    def _adopt(self, certified: Certified | bytes, parent: Point | None, ta: str) -> Point:
        if isinstance(certified, bytes):
            return self._tree.point(certified, parent, ta)
        point = self._tree.point(certified.identity, parent, ta)
        point.subject, point.changed = certified.subject, True
        if (point.ta, _certified_fields(point)) != (ta, _certified_fields(certified)):
            point.owed = point.owed if point.notify == certified.notify else 0
            _, point.fingerprint, point.key_id, _, point.directory, point.notify = certified[:6]
            point.inherits, point.not_after, point.ta = certified.inherits, certified.not_after, ta
            point.usable, self._has_news = False, True
            self._distrust_copy(point, parent)
            self._outdate(point)
        if point.name != certified.name:
            point.name = certified.name
            self._outdate(point)
        return point

    def _distrust_copy(self, point: Point, parent: Point | None) -> None:
        """A CA publishes first and its parent then follows, as in a key rollover (RFC 6489 2).

        So when its certificate comes, changes or goes, a copy fetched earlier may be behind.
        """
        self._has_lost_products |= self._reuse and _has_products(point)
        if self._reuse and parent and self._sources.of(point) is not self._source_of.get(parent):
            self._collector.distrust_copy(self._sources.of(point), is_needed=False)

    def _look_for_new_keys(self) -> None:
        """A CA's new key has the old key's resources, and no products until it is activated."""
        while self._departed:
            issuer, resources = self._departed.popitem()
            for heir in issuer.children if issuer.reached else ():
                source = self._source_of.get(heir)
                is_apart = source is not self._source_of.get(issuer) and not _has_products(heir)
                if source and is_apart and self._resources_of(heir) in resources:
                    self._collector.distrust_copy(source, is_needed=True)

    def _resources_of(self, point: Point) -> Resources:
        return thaw_subject(point.subject or self._reader.subject(point.id)).resources

    def _outdate(self, point: Point) -> None:
        """Judge again a point whose certificate has changed, and the CAs that inherit from it."""
        pending = [point]
        while pending:
            point = pending.pop()
            self._cancel(point)
            point.until, point.changed = 0, True
            self._ready.append(point)
            pending += (child for child in point.children if child.inherits and child.reached)

    def _descend(self, point: Point) -> None:
        for child in point.children:
            if not child.reached:
                self._reach(child, point)

    def _reach(self, point: Point, parent: Point | None) -> None:
        point.reached, point.parent, point.depth = True, parent, parent.depth + 1 if parent else 0
        self.visited += 1
        self._ready.append(point)

    def _leave(self, point: Point) -> None:
        pending, self._has_news = [point], True
        while pending:
            point = pending.pop()
            if point.reached:
                point.reached = False
                self._cancel(point)
                self._want(point, None)
                self._shared_limits[point.ta].claim(point, None)
                pending += point.children


def _stands(point: Point, directory: Directory) -> bool:
    return bool(point.until) and (point.directory_id, point.version) == directory[:2]


def _has_products(point: Point) -> bool:
    return bool(point.payload_count or point.children)


def _vrps_from(point: Point) -> int:
    return sum(each.vrp_count + each.owed for each in point.subtree())
