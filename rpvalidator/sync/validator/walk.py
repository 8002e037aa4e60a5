"""The walk down from the trust anchors. It stays in memory, and revisits only what changes.

A point is visited when it is reached, and again when its certificate, its directory, its share of
the limits or the time may have changed its result. A visit finds that the result stands, or has
the point judged. Results wait in a spool until they are published.

Every week or two a point is judged afresh: nothing that was derived for it is trusted or kept.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import NamedTuple

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import DAY, MINUTE, NEVER
from rpvalidator.store.cache.reader import Directory
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.sources import Source
from rpvalidator.sync.stored_tree import Tree
from rpvalidator.sync.validator.killed_points import KilledPoints
from rpvalidator.sync.validator.moves import Moves
from rpvalidator.sync.validator.shared_limits import Claim, SharedLimits
from rpvalidator.sync.validator.spool import Spool
from rpvalidator.sync.workers.job_planning import JobPlanner, JudgeRequest
from rpvalidator.sync.workers.jobs import Certified, Killed, PointOutcome, Timing, failed
from rpvalidator.sync.workers.worker_pool import WorkerPool
from rpvalidator.sync.workspace import Workspace

_RENEWAL_CAN_WAIT = 10 * MINUTE  # unless what is published lapses sooner than this
_DERIVED_LASTS = 7 * DAY  # and up to as long again, so that points take turns
_SCATTER = 373_787  # seconds between the turns of neighbouring points
_LONG_NAME = 256  # characters

_certified_fields = attrgetter(
    "fingerprint", "key_id", "directory", "notify", "inherits", "not_after"
)


class Unpublished(NamedTuple):
    """A point that has been judged since the last publication."""

    products_before: int  # payloads and children, as published
    files_before: tuple[int, int]  # the directory and its version
    timing: Timing


class Walk:
    def __init__(self, workspace: Workspace, collector: Collector, *, reuse: bool) -> None:
        tree = Tree(workspace.database.reader)
        reader, limits, settings = workspace.reader, workspace.limits, workspace.settings
        self.roots: dict[str, Point] = {}
        self.unpublished: dict[Point, Unpublished] = {}
        self.visited = 0
        self.signed_at = reader.newest_manifest()  # the latest thisUpdate that we have accepted
        self.has_news = False  # routers may be missing something
        self.reuses_results = reuse  # what the database holds was made by this validator
        self.moves, self.killed = Moves(collector, reader), KilledPoints()
        self.tree, self.spool = tree, Spool(settings.data_dir)
        self._collector, self._sources, self._limits = collector, collector.sources, limits
        self._workers = WorkerPool(
            workspace.events, workspace.database, settings.policy, settings.jobs
        )
        self._planner = JobPlanner(tree, self._workers, reader, limits, self._take_outcome)
        self._shared_limits = defaultdict[str, SharedLimits](lambda: SharedLimits(limits))
        self._now, self._is_final = 0, False
        self._span: tuple[int, int] | None = None  # until a visit may have changed it
        self._ready: deque[Point] = deque()
        self._requests: dict[Point, JudgeRequest] = {}
        self._unsent: list[JudgeRequest] = []
        for point in () if reuse else tree:
            point.until, point.derived_at, point.overran, point.afresh = 0, 0, None, True

    def close(self) -> None:
        self._workers.close()
        self.spool.close()

    @property
    def judged(self) -> list[Point]:
        """Since the last publication."""
        return [point for point in self.unpublished if point.reached]

    @property
    def is_judging(self) -> bool:
        return bool(self._requests)

    @property
    def needs_sharing(self) -> bool:
        return any(each.is_outdated for each in self._shared_limits.values())

    @property
    def points_waiting(self) -> int:
        return len(self._requests) + sum(len(source.unfetched) for source in self._sources)

    def unjudged(self) -> list[Point]:
        """The points that have their files, and wait to be judged."""
        unshared = (point for shared in self._shared_limits.values() for point in shared.waiting)
        return [point for point in (*self._requests, *self.killed, *unshared) if point.reached]

    def set_root(self, ta: str, certified: Certified | None) -> None:
        before = self.roots.pop(ta, None)
        if certified:
            self.roots[ta] = self._adopt(certified, None, ta)
            self._reach(self.roots[ta], None)
        self._span = None
        if before and before is not self.roots.get(ta):
            self._note_certificate(before, None)
            self._leave(before)

    def set_time(self, now: int) -> None:
        """Have each result that does not hold at this instant made again."""
        self._now, self._span = now, None
        self.killed.end_pause_if_over(now)
        self._ready += [point for point in self._sources.wanted_by if self._ends_now(point)]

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
            judged = [point for point in self._sources.wanted_by if point.until]
            since = max([point.since for point in judged], default=-NEVER)
            self._span = since, min([point.until for point in judged], default=NEVER)
        since, until = self._span
        return since, min(until, self.killed.pause_ends)

    def take_up(self, points: Iterable[Point]) -> None:
        """Revisit those of the points whose files have changed."""
        for point in points:
            if source := self._sources.wanted_by.get(point):  # or else it has just left the tree
                request = self._requests.get(point)
                held = request.directory[:2] if request else (point.directory_id, point.version)
                if source.directory_of(point)[:2] != held:
                    self._ready.append(point)

    def advance(self, now: int, *, share_out: bool) -> None:
        """Do all that can be done without waiting."""
        self.killed.begin_pause(now)
        for source in self._sources:
            if source.unfetched and not self._awaits_a_copy(source):
                self._ready += source.unfetched
                source.unfetched = set()
        self._visit_the_ready()
        while share_out and self.needs_sharing:
            for ta, shared in self._shared_limits.items():
                if shared.is_outdated:
                    self._ready += shared.share_out(self.roots.get(ta))
            self._visit_the_ready()
        unsent, self._unsent = self._unsent, []
        for request in unsent:
            if self._requests.get(request.point) is request:
                self._planner.submit(request, now)
        if not self._requests:
            self.moves.look_for_new_keys()
        self._workers.flush()

    def fill_in_unjudged(self) -> list[Point]:
        """Give each point that waits its last result, or nothing. Returns them.

        There was no time left for them, or their workers were killed. Their judgements go on, and
        count from the next publication.
        """
        filled: dict[Point, None] = {}
        while waiting := [point for point in self.unjudged() if point not in filled]:
            for point in waiting:
                filled[point] = None
                if point.reached:
                    self._keep_last_result(point)
            self._visit_the_ready()
        return [point for point in filled if point.reached]

    def note_published(self) -> None:
        for point in self.unpublished:
            point.afresh = False
        self.unpublished, self.has_news, self.reuses_results = {}, False, True
        self.moves.note_published()
        self.spool.clear()

    def _visit_the_ready(self) -> None:
        while self._ready:
            if (point := self._ready.popleft()).reached:
                self._visit(point)

    def _visit(self, point: Point) -> None:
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
            shared.waiting.add(point)
            if _stands(point, directory):
                self._descend(point)
            return

        cut = shared.cuts.get(point)
        if cut is Rule.LIMIT_REPOSITORIES:
            self._sources.want(point, None)
        elif self._sources.wanted_by.get(point) is not source:
            self._sources.want(point, source)
            self._ends_now(point)
        if cut and cut is not Rule.LIMIT_PAYLOADS:
            self._refuse(point, directory, cut)
        elif _stands(point, directory) and point.limit_met == cut:
            self._cancel(point)
            self._descend(point)
        elif point in self.killed.points:
            if self._has_last_result(point):
                self._descend(point)
        elif self._awaits_a_copy(source):
            self._cancel(point)
            source.unfetched.add(point)
        else:
            self._request(point, directory, without_payloads=cut is not None)

    def _awaits_a_copy(self, source: Source) -> bool:
        return source.copy is None and not self._is_final and self._collector.is_coming(source)

    def _request(self, point: Point, directory: Directory, *, without_payloads: bool) -> None:
        old = self._requests.get(point)
        if not old or old.directory != directory or old.without_payloads != without_payloads:
            self._cancel(point)
            request = JudgeRequest(point, directory, without_payloads=without_payloads)
            self._requests[point] = request
            self._unsent.append(request)

    def _cancel(self, point: Point) -> None:
        if request := self._requests.pop(point, None):
            request.cancel()

    def _take_outcome(self, request: JudgeRequest, outcome: PointOutcome | Killed) -> None:
        point, directory = request.point, request.directory
        del self._requests[point]
        self._ready.append(point)
        if isinstance(outcome, Killed):
            self.killed.add(point)
            point.until, self.has_news = 0, True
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
        self.killed.points.discard(point)
        if point.limit_met != rule.code or not _stands(point, directory):
            uri = point.parent.directory + point.name if point.parent else point.name
            most = getattr(self._limits, rule.code.removeprefix("limit."))
            what = Reason.of(rule, expected=f"at most {most}")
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
            what = Reason.of(self.killed.why_unjudged(point), "this is one")
            finding = Finding(what, point.directory, Action.NOTHING, point.directory)
            files = Directory(point.directory_id, point.version, 0, 0)
            if point.children:  # its judgement counts on them, so it must start again
                self._cancel(point)
                self._ready.append(point)
            self._record(point, files, failed(point.id, finding))
        point.until, point.changed = 0, True

    def _record(self, point: Point, directory: Directory, outcome: PointOutcome) -> None:
        products = point.payload_count + len(point.children)
        before = self.unpublished.get(point) or (products, (point.directory_id, point.version))
        self.unpublished[point] = Unpublished(before[0], before[1], outcome.timing)
        if (
            outcome.payload_hash != point.payload_hash
            or min(point.crl_expires, outcome.crl_expires) < self._now + _RENEWAL_CAN_WAIT
        ):
            self.has_news = True

        if outcome.usable:
            point.owed, point.lapses = 0, outcome.lapses
            self.signed_at = max(self.signed_at, outcome.signed_at)
        else:
            point.lapses = min(point.lapses, outcome.lapses)
            # A CA that names another repository is owed nothing, or it could hold up the result.
            has_stayed = point.usable or point.owed or directory.id == point.directory_id
            point.owed = point.vrps_below() if has_stayed else 0
        self.moves.note_judged(point, had_products=before[0] > 0)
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
                self._note_certificate(child, point)
                self.moves.note_departure(child, point)
                self._leave(child)
            point.children = children
        self.spool.add(point, outcome.rows)

    def _adopt(self, certified: Certified | bytes, parent: Point | None, ta: str) -> Point:
        if isinstance(certified, bytes):
            return self.tree.point(certified, parent, ta)
        point = self.tree.point(certified.identity, parent, ta)
        point.subject, point.changed = certified.subject, True
        if (point.ta, _certified_fields(point)) != (ta, _certified_fields(certified)):
            point.owed = point.owed if point.notify == certified.notify else 0
            _, point.fingerprint, point.key_id, _, point.directory, point.notify = certified[:6]
            point.inherits, point.not_after, point.ta = certified.inherits, certified.not_after, ta
            point.usable, self.has_news = False, True
            self._note_certificate(point, parent)
            self._outdate(point)
        if point.name != certified.name:
            point.name = certified.name
            self._outdate(point)
        return point

    def _note_certificate(self, point: Point, parent: Point | None) -> None:
        if self.reuses_results:  # or else every certificate seems new
            self.moves.note_certificate(point, parent)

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
        pending, self.has_news = [point], True
        while pending:
            point = pending.pop()
            if point.reached:
                point.reached = False
                self._cancel(point)
                self._sources.want(point, None)
                self._shared_limits[point.ta].claim(point, None)
                pending += point.children


def _stands(point: Point, directory: Directory) -> bool:
    return bool(point.until) and (point.directory_id, point.version) == directory[:2]
