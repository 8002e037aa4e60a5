"""Turning a point that must be judged into jobs: one, or for a large point, many and then one."""

from collections.abc import Callable
from math import ceil

from rpvalidator.model.limits import Limits
from rpvalidator.store.reading import CacheReader, Directory
from rpvalidator.store.tree import Point, Tree
from rpvalidator.sync.jobs import Job, Outcome, Stretch
from rpvalidator.sync.workers import Workers

FILES_IN_A_STRETCH = 1000

_USUAL_FILE = 3000  # bytes; what a file has beyond this is payloads or resources
_BYTES_LIKE_A_FILE = 150  # of those, which take as long to judge as a usual file does


class Judging:
    def __init__(
        self, tree: Tree, workers: Workers, reader: CacheReader, limits: Limits, *, reuse: bool
    ) -> None:
        self._tree = tree
        self._workers = workers
        self._reader = reader
        self._limits = limits
        self._reuse = reuse

    def submit(self, point: Point, directory: Directory, then: Callable[[Outcome], None]) -> None:
        job, size = self._job(point), directory.file_count
        effort = size + max(0, directory.byte_count - size * _USUAL_FILE) // _BYTES_LIKE_A_FILE
        unproved = size - point.valid_files - point.invalid_files if job.use_stored_proofs else size
        if unproved < 2 * FILES_IN_A_STRETCH or unproved < size / 2:
            self._workers.submit(job, effort, then)
            return

        count = ceil(size / FILES_IN_A_STRETCH)
        proved: list[bytes] = []

        def collect(proofs: bytes) -> None:
            proved.append(proofs)
            if len(proved) == count:
                self._workers.submit(job._replace(proved=tuple(proved)), effort, then)

        for start in range(0, size, FILES_IN_A_STRETCH):
            stretch = Stretch(start, FILES_IN_A_STRETCH, self._limits.point_payloads // count)
            self._workers.submit(job._replace(stretch=stretch), FILES_IN_A_STRETCH, collect)

    def _job(self, point: Point) -> Job:
        path = list(point.lineage())
        lineage: list[bytes] = []
        for each in path:
            lineage.append(each.subject or self._reader.subject(each.id))
            if not each.inherits:
                break
        return Job(
            point.id,
            point.identity,
            point.ta,
            tuple(lineage),
            tuple([each.key_id for each in reversed(path)]),
            point.directory_id,
            use_stored_proofs=self._reuse and point.stored,
            memory_of=self._tree.predecessor(point).id,
        )
