"""The work done for one publication point, in whichever process it is sent to."""

import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from hashlib import blake2b
from typing import NamedTuple

from rpvalidator.model.errors import StoreError
from rpvalidator.model.findings import Action, Finding, Status
from rpvalidator.model.policy import Policy
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import NEVER
from rpvalidator.objects.signatures import map_verifying_together
from rpvalidator.store.encoding import encode_memory, freeze, thaw
from rpvalidator.store.reading import CacheReader
from rpvalidator.store.records import PointRows
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.diagnosis import Context
from rpvalidator.validation.path import Authority
from rpvalidator.validation.point import judge_point
from rpvalidator.validation.products import Child, product_files
from rpvalidator.validation.proofs import Proofs, as_breach, bulk, prove_each

WORTH_KEEPING = 16
"""A point with fewer objects than this is proved again sooner than its proofs are stored."""


class Stretch(NamedTuple):
    """Part of a large directory, to be proved ahead of the judgement and beside other parts."""

    start: int
    size: int
    most_payloads: int  # its share of the point's limit


class Job(NamedTuple):
    point_id: int
    identity: bytes
    ta: str
    lineage: tuple[bytes, ...]  # frozen subjects, for `Authority.at_end_of`
    path: tuple[bytes, ...]
    directory_id: int
    use_stored_proofs: bool
    memory_of: int  # the point whose memory it starts from; usually itself
    proved: tuple[bytes, ...] = ()  # frozen proofs of stretches
    stretch: Stretch | None = None


class Certified(NamedTuple):
    """A valid CA certificate, as the walk needs it. The fields are `Point`'s."""

    identity: bytes
    fingerprint: bytes
    key_id: bytes
    name: str
    directory: str
    notify: str | None
    inherits: bool
    not_after: int
    subject: bytes


class Outcome(NamedTuple):
    rows: bytes  # pickled `PointRows`, which are not opened until the run is published
    children: Sequence[Certified] = ()
    usable: bool = False
    since: int = 0
    until: int = 0
    crl_expires: int = NEVER
    file_counts: tuple[int, int, int] = (0, 0, 0)  # valid, invalid and ignored
    vrp_count: int = 0
    payload_count: int = 0  # of every kind


def failed(point_id: int, finding: Finding) -> Outcome:
    """Nothing from this point, and no result that a later run could reuse."""
    return Outcome(freeze(PointRows(point_id, findings=(finding,))))


def certify(parent: bytes, resources: Resources, children: Sequence[Child]) -> Iterator[Certified]:
    """`parent` is the issuer's identity, and `resources` are what its children may inherit."""
    inheritable = [_digest(repr(family).encode()) for family in resources] if children else []
    twins = Counter[str]()
    for name, sha256, not_after, subject in children:
        who = f"{subject.key_id.hex()} {subject.directory} {subject.name}"
        twins[who] += 1  # one CA can hold several certificates from one issuer
        identity = _digest(parent + f"{twins[who]} {who}".encode())
        pairs = zip(subject.resources, inheritable, strict=True)
        inherited = [digest for family, digest in pairs if family is None]
        yield Certified(
            identity,
            _digest(sha256 + b"".join(inherited)),
            subject.key_id,
            name,
            subject.directory,
            subject.notify,
            bool(inherited),
            not_after,
            freeze(subject),
        )


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=20).digest()


class Judge:
    def __init__(self, connection: sqlite3.Connection, policy: Policy, now: int) -> None:
        self._connection = connection
        self._cache = CacheReader(connection)
        self._policy = policy
        self._now = now

    def run(self, jobs: Sequence[Job]) -> list[Outcome | bytes]:
        """An outcome for each point, and frozen proofs for each stretch."""
        self._connection.execute("BEGIN")  # one lock for the batch, not one for each file
        try:
            return map_verifying_together(self._do, jobs)
        finally:
            self._connection.rollback()

    def _do(self, job: Job) -> Outcome | bytes:
        return self._prove(job, job.stretch) if job.stretch else self._judge(job)

    def _prove(self, job: Job, stretch: Stretch) -> bytes:
        files = product_files(self._cache.present(job.directory_id, stretch.start, stretch.size))
        proofs: Proofs = {}
        room = stretch.most_payloads
        for key, proof in prove_each(files, {}, _authority(job), self._cache):
            room -= bulk(proof)
            if room < 0:
                break
            proofs[key] = proof
        return freeze(proofs)

    def _judge(self, job: Job) -> Outcome:
        constraints = self._policy.constraints.get(job.ta)
        context = Context(_authority(job), self._cache, self._policy, Clock(self._now), constraints)
        try:
            return self._outcome(job, context)
        except (StoreError, sqlite3.Error, MemoryError):
            raise
        except Exception as error:
            directory = context.authority.subject.directory
            return failed(
                job.point_id, Finding(as_breach(error), directory, Action.NOTHING, directory)
            )

    def _outcome(self, job: Job, context: Context) -> Outcome:
        point_id, cache = job.point_id, self._cache
        known = cache.proofs(point_id) if job.use_stored_proofs else {}
        for proved in job.proved:
            known |= thaw(proved)
        judgement = judge_point(
            context, cache.present(job.directory_id), cache.memory(job.memory_of), known
        )

        products = judgement.products
        rows = PointRows(
            point_id,
            encode_memory(judgement.memory),
            freeze(products.proofs) if len(products.proofs) >= WORTH_KEEPING else None,
            tuple([(point_id, name, *verdict) for name, verdict in products.verdicts.items()]),
            tuple([(point_id, *vrp) for vrp in products.vrps]),
            tuple([(point_id, *key) for key in products.router_keys]),
            tuple([(point_id, *provider) for provider in products.providers]),
            tuple(products.findings),
        )
        statuses = [status for _, status in products.verdicts.values()]
        valid, invalid = statuses.count(Status.VALID), statuses.count(Status.INVALID)
        met_a_bug = any(finding.breach.code == Rule.LOCAL_BUG for finding in products.findings)
        return Outcome(
            freeze(rows),
            list(certify(job.identity, context.authority.resources, products.children)),
            judgement.action is not Action.NOTHING,
            context.clock.since,
            0 if met_a_bug else context.clock.until,
            judgement.crl_expires,
            (valid, invalid, len(statuses) - valid - invalid),
            len(products.vrps),
            len(products.vrps) + len(products.router_keys) + len(products.providers),
        )


def _authority(job: Job) -> Authority:
    return Authority.at_end_of([thaw(subject) for subject in job.lineage], job.path)
