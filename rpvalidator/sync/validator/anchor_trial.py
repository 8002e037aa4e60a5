"""Judges a trust anchor's own point apart from the walk, so that nothing it gives is published."""

import marshal
import pickle

from rpvalidator.model.findings import Finding
from rpvalidator.store.cache.encoding import decode_memory, thaw_subject
from rpvalidator.store.cache.reader import Directory
from rpvalidator.store.payload_kinds import KINDS
from rpvalidator.store.publishing.rows import PointRows
from rpvalidator.sync.validator.jobs import Certified, Job, Outcome, Overrun, given_up
from rpvalidator.sync.validator.worker_pool import Task, WorkerPool
from rpvalidator.validation.path import Subject


class AnchorTrial:
    def __init__(self, workers: WorkerPool) -> None:
        self._workers = workers
        self._task: Task | None = None
        self._judged: tuple[Certified, Directory] | None = None
        self._outcome: Outcome | None = None

    def outcome(
        self, ta: str, anchor: Certified, files: Directory, now: int, *, root_id: int, is_root: bool
    ) -> Outcome | None:
        """None until a worker has answered. The work is charged to the point `root_id`.

        Only that point's own anchor starts from its memory.
        """
        outcome = self._outcome
        is_outdated = outcome is not None and not outcome.since <= now < outcome.until
        if is_outdated or self._judged != (anchor, files):
            if self._task:
                self._task.cancelled = True
            job = Job(
                root_id,
                anchor.identity,
                ta,
                (anchor.subject,),
                (anchor.key_id,),
                files.id,
                now,
                use_stored_proofs=False,
                memory_of=root_id if is_root else 0,
            )
            self._judged, self._outcome = (anchor, files), None
            self._task = Task(job, files.weight, self._take_answer, anchor.directory)
            self._workers.submit((root_id,), self._task)
        return self._outcome

    def _take_answer(self, task: Task, answer: Outcome | Overrun) -> None:
        self._outcome = (
            answer if isinstance(answer, Outcome) else given_up(0, task.owner, answer.how)
        )


def findings_of(outcome: Outcome) -> tuple[Finding, ...]:
    return _rows(outcome).findings


def manifest_date(outcome: Outcome) -> int:
    """The thisUpdate of the newest verified manifest, or 0."""
    memory = _rows(outcome).memory
    latest = decode_memory(memory).latest if memory else None
    return latest.this_update if latest else 0


def children_of(outcome: Outcome) -> set[Subject]:
    return {thaw_subject(each.subject) for each in outcome.children if isinstance(each, Certified)}


def payloads_of(outcome: Outcome) -> set[tuple[object, ...]]:
    encoded = _rows(outcome).payloads
    values = marshal.loads(encoded) if encoded else {}
    return {
        (kind.name, *(getattr(row, column) for column in kind.key))
        for kind in KINDS
        for fields in zip(
            *[iter(values.get(kind.name, ()))] * len(kind.row_type._fields), strict=True
        )
        for row in [kind.row_type._make(fields)]
    }


def _rows(outcome: Outcome) -> PointRows:
    rows: PointRows = pickle.loads(outcome.rows)
    return rows
