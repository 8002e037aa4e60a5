"""The walk down from the trust anchors.

Each point goes through the same steps, and waits at any of them without holding up the others:
its repository is fetched, its stored result is reused or it is judged, and its children follow.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from hashlib import sha256

from rpvalidator.model.findings import Action, Finding, breach
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import Address
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.store.reading import CacheReader, Directory
from rpvalidator.store.tree import Point, Tree
from rpvalidator.sync.anchors import Anchor
from rpvalidator.sync.budget import Budget
from rpvalidator.sync.events import Inbox
from rpvalidator.sync.jobs import Certified, Outcome, certify, failed
from rpvalidator.sync.judging import Judging
from rpvalidator.sync.sources import Sources
from rpvalidator.sync.spool import Spool
from rpvalidator.sync.workers import Workers
from rpvalidator.validation.path import Subject
from rpvalidator.validation.products import Child

_ONE_AMONG_MANY = 16  # a path this costly has left the registries behind


@dataclass(slots=True)
class Progress:
    repositories: int = 0
    repositories_done: int = 0
    points: int = 0
    points_done: int = 0


@dataclass(frozen=True, slots=True)
class Means:
    inbox: Inbox
    sources: Sources
    workers: Workers
    reader: CacheReader
    spool: Spool


class Walk:
    def __init__(self, tree: Tree, means: Means, limits: Limits, now: int, *, reuse: bool) -> None:
        self.progress = Progress()
        self.anchors: list[Anchor] = []
        self._tree = tree
        self._means = means
        self._limits = limits
        self._now = now
        self._reuse = reuse
        self._ready: deque[Point] = deque()
        self._judging = Judging(tree, means.workers, means.reader, limits, reuse=reuse)
        self._to_judge: deque[tuple[Point, Directory]] = deque()
        self._payloads = Counter[Point]()  # in each branch
        self._awaiting: dict[Address, list[Point]] = {}
        self._paths = Counter[tuple[str, bytes, int]]()
        self._repositories = defaultdict[str, Budget](lambda: Budget(limits.repositories))
        self._objects = defaultdict[str, Budget](lambda: Budget(limits.objects))

    def start_from(self, anchor: Anchor) -> None:
        self.anchors.append(anchor)
        if anchor.chosen:
            uri, data, certificate = anchor.chosen
            root = Child(uri, sha256(data).digest(), certificate.not_after, Subject.of(certificate))
            (certified,) = certify(anchor.tal.name.encode(), Resources(), [root])
            self._enter(self._adopt(certified, None, anchor.tal.name), None)

    def finish(self, show: Callable[[Progress], None]) -> None:
        inbox = self._means.inbox
        while True:
            while self._ready:
                self._locate(self._ready.popleft())
            self._dispatch()
            self._means.workers.flush()
            show(self.progress)
            if inbox.expected:
                inbox.handle_next()
            elif not (self._ready or self._to_judge or self._release_deferred()):
                return

    def _release_deferred(self) -> bool:
        released = [
            each.release() for each in (*self._repositories.values(), *self._objects.values())
        ]
        return any(released)

    def _adopt(self, certified: Certified, parent: Point | None, ta: str) -> Point:
        point = self._tree.point(certified.identity, parent, ta)
        if point.fingerprint != certified.fingerprint or not self._reuse:
            _, point.fingerprint, point.key_id, _, point.directory, point.notify = certified[:6]
            point.inherits, point.not_after, point.subject = certified[6:]
            point.until, point.dormant_since = 0, None
        if point.name != certified.name:
            point.name, point.changed = certified.name, True
        return point

    def _enter(self, point: Point, parent: Point | None) -> None:
        point.reached, point.parent = True, parent
        if parent:
            point.depth, point.cost = parent.depth + 1, parent.cost * len(parent.children)
            point.branch = parent.branch or (point if point.cost >= _ONE_AMONG_MANY else None)
        self.progress.points += 1
        # Two certificates for each CA in a chain would double the walk at every step. Paths that
        # agree in all of this yield the same payloads, so none is hidden by ending some of them.
        route = point.ta, point.fingerprint, point.depth
        self._paths[route] += 1
        if self._paths[route] > self._limits.paths:
            self._refuse(point, Rule.LIMIT_PATHS, self._limits.paths)
        else:
            self._ready.append(point)

    def _locate(self, point: Point) -> None:
        place = self._means.sources.locate(point)
        if isinstance(place, Address):
            budget = self._repositories[point.ta]
            if place in self._awaiting or budget.take(1, place):
                self._await(point, place, True)
            else:
                budget.defer(1, _cost(point), partial(self._await, point, place), place)
            return
        budget, size = self._objects[point.ta], max(place.file_count, 1)
        if budget.take(size):
            self._settle(point, place, True)
        else:
            budget.defer(size, _cost(point) * size, partial(self._settle, point, place))

    def _await(self, point: Point, address: Address, granted: bool) -> None:
        if address in self._awaiting:
            self._awaiting[address].append(point)
        elif self._means.sources.locate(point) != address:  # fetched meanwhile for another anchor
            self._ready.append(point)
        elif granted:
            self._awaiting[address] = [point]
            self.progress.repositories += 1
            self._means.sources.fetch(
                address,
                partial(self._fetched, address),
                point.parent and (point.parent.branch or point.parent),
            )
        else:
            self._refuse(point, Rule.LIMIT_REPOSITORIES, self._limits.repositories)

    def _fetched(self, address: Address) -> None:
        self.progress.repositories_done += 1
        self._ready += self._awaiting.pop(address)

    def _settle(self, point: Point, directory: Directory, granted: bool) -> None:
        unchanged = point.directory_id == directory.id and point.version == directory.version
        if not granted:
            self._refuse(point, Rule.LIMIT_OBJECTS, self._limits.objects)
        elif unchanged and point.since <= self._now < point.until:
            if self._has_room(point):
                self._descend(point)
        else:
            point.directory_id, point.version = directory.id, directory.version
            self._to_judge.append((point, directory))

    def _dispatch(self) -> None:
        """Only as fast as the workers go, so that a limit met now still holds back what waits."""
        while self._to_judge and self._means.workers.want_more:
            point, directory = self._to_judge.popleft()
            if self._has_room(point):
                self._judging.submit(point, directory, partial(self._record, point))

    def _has_room(self, point: Point) -> bool:
        """Payloads cannot be counted beforehand, so a holder's CAs stop once they have too many."""
        if point.branch and self._payloads[point.branch] >= self._limits.point_payloads:
            self._refuse(point, Rule.LIMIT_POINT_PAYLOADS, self._limits.point_payloads)
            return False
        return True

    def _refuse(self, point: Point, rule: Rule, limit: int) -> None:
        uri = point.parent.directory + point.name if point.parent else point.name
        finding = Finding(
            breach(rule, expected=f"at most {limit}"), uri, Action.NOTHING, point.directory
        )
        self._record(point, failed(point.id, finding))

    def _record(self, point: Point, outcome: Outcome) -> None:
        point.usable, point.since, point.until = outcome.usable, outcome.since, outcome.until
        point.crl_expires, point.vrp_count = outcome.crl_expires, outcome.vrp_count
        point.payload_count = outcome.payload_count
        point.valid_files, point.invalid_files, point.ignored_files = outcome.file_counts
        point.changed = True
        point.children = [self._adopt(child, point, point.ta) for child in outcome.children]
        self._means.spool.add(point, outcome.rows)
        self._descend(point)

    def _descend(self, point: Point) -> None:
        self.progress.points_done += 1
        if point.branch:
            self._payloads[point.branch] += point.payload_count
        for child in point.children:
            self._enter(child, point)


def _cost(point: Point) -> float:
    """When a limit is near, whoever served in the last run comes before any newcomer."""
    return point.cost if point.stored and point.usable else point.cost * 1e30
