"""Turns a point into jobs for the workers. A large point is first proved in several parts.

Only a worker can tell whether a large directory is the point's own, so the first job asks that.
"""

from collections.abc import Callable
from functools import lru_cache
from math import ceil

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.limits import Limits
from rpvalidator.store.cache.reader import CacheReader, Directory
from rpvalidator.sync.stored_tree import Tree
from rpvalidator.sync.workers.jobs import (
    DirectoryPart,
    Job,
    Killed,
    Overrun,
    PointOutcome,
    Split,
    child_key,
    given_up,
)
from rpvalidator.sync.workers.worker_pool import Task, WorkerPool

FILES_IN_A_PART = 1000
_NONE = frozenset[bytes]()
_MOST_PARTS = 64  # each skips over the files before it


class JudgeRequest:
    """One judgement of one point. If it goes beyond its budget, the last good copy is judged."""

    __slots__ = ("directory", "overran", "point", "proved", "tasks", "without_payloads")

    def __init__(self, point: Point, directory: Directory, *, without_payloads: bool) -> None:
        self.point, self.directory, self.without_payloads = point, directory, without_payloads
        same_files = (point.directory_id, point.version) == directory[:2]
        self.overran = point.overran if same_files else None
        self.tasks: tuple[Task, ...] = ()
        self.proved: tuple[bytes, ...] = ()  # by the parts that are done

    def cancel(self) -> None:
        for task in self.tasks:
            task.cancelled = True
        self.tasks = self.proved = ()


class JobPlanner:
    def __init__(
        self,
        tree: Tree,
        workers: WorkerPool,
        reader: CacheReader,
        limits: Limits,
        then: Callable[[JudgeRequest, PointOutcome | Killed], None],
    ) -> None:
        self._tree = tree
        self._workers = workers
        # Many children may inherit from one large certificate, and their jobs then share it.
        self._stored_subject = lru_cache(64)(lambda key: reader.subject(key[0]))
        self._limits = limits
        self._then = then
        self._on_answer = self._answer  # bound once, for tens of thousands of tasks

    def submit(self, request: JudgeRequest, now: int) -> None:
        point, size = request.point, request.directory.file_count
        job = self._job(request, now)
        unproved = size - point.valid_files - point.invalid_files if job.use_stored_proofs else size
        is_large = unproved >= max(2 * FILES_IN_A_PART, size / 2)
        self._start(request, job._replace(may_split=is_large and not request.overran))

    def _split(self, request: JudgeRequest, job: Job) -> None:
        size, request.tasks = request.directory.file_count, ()
        step = max(FILES_IN_A_PART, ceil(size / _MOST_PARTS))
        most_payloads = self._limits.point_payloads // ceil(size / step)
        for start in range(0, size, step):
            self._start(request, job._replace(part=DirectoryPart(start, step, most_payloads)))

    def _start(self, request: JudgeRequest, job: Job) -> None:
        weight = job.part.size if job.part else request.directory.weight
        task = Task(job, weight, self._on_answer, request)
        request.tasks += (task,)
        self._workers.submit(request.point.ids_from_the_top(), task)

    def _answer(self, task: Task, answer: PointOutcome | Killed | Overrun | Split | bytes) -> None:
        request, job = task.owner, task.job._replace(may_split=False)
        if isinstance(answer, (PointOutcome, Killed)):
            self._finish(request, answer)
        elif isinstance(answer, Split):
            self._split(request, job)
        elif isinstance(answer, bytes):
            request.proved += (answer,)
            if len(request.proved) == len(request.tasks):
                self._start(request, job._replace(part=None, proved=request.proved))
        elif request.overran:
            self._finish(request, given_up(job.point_id, request.point.directory, request.overran))
        else:
            request.cancel()
            request.overran = answer.how
            self._start(request, job._replace(proved=(), part=None, overran=answer.how))

    def _finish(self, request: JudgeRequest, outcome: PointOutcome | Killed) -> None:
        request.cancel()  # which lets go of its tasks
        self._then(request, outcome)

    def _job(self, request: JudgeRequest, now: int) -> Job:
        point, reuse = request.point, not request.point.afresh
        path = list(point.lineage())
        lineage: list[bytes] = []
        for each in path:
            lineage.append(each.subject or self._stored_subject((each.id, each.fingerprint)))
            if not each.inherits:
                break
        return Job(
            point.id,
            point.identity,
            point.ta,
            tuple(lineage),
            tuple([each.key_id for each in reversed(path)]),
            request.directory.id,
            now,
            use_stored_proofs=reuse and point.stored,
            memory_of=self._tree.predecessor(point).id,
            overran=request.overran,
            without_payloads=request.without_payloads,
            known_children=_keys_of(point.children) if reuse and point.children else _NONE,
        )


def _keys_of(children: tuple[Point, ...]) -> frozenset[bytes]:
    return frozenset([child_key(each.identity, each.fingerprint, each.name) for each in children])
