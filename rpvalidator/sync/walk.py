"""The walk down from the trust anchors.

Each point goes through the same steps, and waits at any of them without holding up the others:
its repository is fetched, its stored result is reused or it is judged, and its children follow.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from math import ceil

from rpvalidator.model.findings import Action, Finding, breach
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import Address
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.store.reading import CacheReader
from rpvalidator.store.tree import Point, Tree
from rpvalidator.sync.anchors import Anchor
from rpvalidator.sync.budget import Budget
from rpvalidator.sync.events import Inbox
from rpvalidator.sync.jobs import Certified, Job, Outcome, Stretch, certify, failed
from rpvalidator.sync.sources import Directory, Sources
from rpvalidator.sync.spool import Spool
from rpvalidator.sync.workers import Workers
from rpvalidator.validation.path import Subject
from rpvalidator.validation.products import Child

FILES_IN_A_STRETCH = 1000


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
            self._means.workers.flush()
            show(self.progress)
            if inbox.expected:
                inbox.handle_next()
            elif not self._release_deferred():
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
                budget.defer(1, point.cost, partial(self._await, point, place), place)
            return
        budget, size = self._objects[point.ta], max(place[2], 1)
        if budget.take(size):
            self._settle(point, place, True)
        else:
            budget.defer(size, point.cost * size, partial(self._settle, point, place))

    def _await(self, point: Point, address: Address, granted: bool) -> None:
        if address in self._awaiting:
            self._awaiting[address].append(point)
        elif self._means.sources.locate(point) != address:  # fetched meanwhile for another anchor
            self._ready.append(point)
        elif granted:
            self._awaiting[address] = [point]
            self.progress.repositories += 1
            self._means.sources.fetch(address, partial(self._fetched, address))
        else:
            self._refuse(point, Rule.LIMIT_REPOSITORIES, self._limits.repositories)

    def _fetched(self, address: Address) -> None:
        self.progress.repositories_done += 1
        self._ready += self._awaiting.pop(address)

    def _settle(self, point: Point, directory: Directory, granted: bool) -> None:
        directory_id, version, size = directory
        unchanged = point.directory_id == directory_id and point.version == version
        if not granted:
            self._refuse(point, Rule.LIMIT_OBJECTS, self._limits.objects)
        elif unchanged and point.since <= self._now < point.until:
            self._descend(point)
        else:
            point.directory_id, point.version = directory_id, version
            self._judge(point, size)

    def _judge(self, point: Point, size: int) -> None:
        job = self._job(point)
        unproved = size - point.valid_files - point.invalid_files if job.use_stored_proofs else size
        if unproved < 2 * FILES_IN_A_STRETCH or unproved < size / 2:
            self._means.workers.submit(job, size, partial(self._record, point))
            return

        count = ceil(size / FILES_IN_A_STRETCH)
        proved: list[bytes] = []

        def collect(proofs: bytes) -> None:
            proved.append(proofs)
            if len(proved) == count:
                whole = job._replace(proved=tuple(proved))
                self._means.workers.submit(whole, size, partial(self._record, point))

        for start in range(0, size, FILES_IN_A_STRETCH):
            stretch = Stretch(start, FILES_IN_A_STRETCH, self._limits.point_payloads // count)
            self._means.workers.submit(job._replace(stretch=stretch), FILES_IN_A_STRETCH, collect)

    def _job(self, point: Point) -> Job:
        lineage: list[bytes] = []
        for each in point.lineage():
            lineage.append(each.subject or self._means.reader.subject(each.id))
            if not each.inherits:
                break
        path = tuple([each.key_id for each in point.lineage()][::-1])
        has_proofs = self._reuse and point.stored
        return Job(
            point.id, point.identity, point.ta, tuple(lineage), path, point.directory_id, has_proofs
        )

    def _refuse(self, point: Point, rule: Rule, limit: int) -> None:
        uri = point.parent.directory + point.name if point.parent else point.name
        finding = Finding(
            breach(rule, expected=f"at most {limit}"), uri, Action.NOTHING, point.directory
        )
        self._record(point, failed(point.id, finding))

    def _record(self, point: Point, outcome: Outcome) -> None:
        point.usable, point.since, point.until = outcome.usable, outcome.since, outcome.until
        point.crl_expires, point.vrp_count = outcome.crl_expires, outcome.vrp_count
        point.valid_files, point.invalid_files, point.ignored_files = outcome.file_counts
        point.changed = True
        point.children = [self._adopt(child, point, point.ta) for child in outcome.children]
        self._means.spool.add(point, outcome.rows)
        self._descend(point)

    def _descend(self, point: Point) -> None:
        self.progress.points_done += 1
        for child in point.children:
            self._enter(child, point)
