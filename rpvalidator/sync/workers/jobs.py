"""The work done for one publication point, in whichever process it is sent to."""

import sqlite3
from collections.abc import Iterator, Sequence
from enum import IntEnum, auto
from functools import cache, lru_cache
from hashlib import blake2b
from typing import NamedTuple

from rpvalidator.model.errors import StoreError
from rpvalidator.model.findings import Action, Finding, Reason, Status
from rpvalidator.model.payloads import VrpRow
from rpvalidator.model.policy import Policy
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import MINUTE, NEVER
from rpvalidator.objects.steps import finish, together
from rpvalidator.store.cache.encoding import (
    encode_memory,
    freeze,
    freeze_proofs,
    freeze_subject,
    thaw_proofs,
    thaw_subject,
)
from rpvalidator.store.cache.reader import CacheReader
from rpvalidator.store.connection import Connection
from rpvalidator.store.publishing.rows import PointRows, encode_payloads, flatten
from rpvalidator.validation.cache_interface import Listing, Memory
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.decoded import decoded
from rpvalidator.validation.diagnosis import Context
from rpvalidator.validation.path import Authority
from rpvalidator.validation.point import (
    Judgement,
    judge_failed_point,
    judge_point,
    lists_most_files,
)
from rpvalidator.validation.products import Child
from rpvalidator.validation.proofs import Proofs, as_reason, bulk, proof_key, prove_in_groups
from rpvalidator.validation.tak import ValidTak

WORTH_KEEPING = 16
"""With fewer objects than this, proving a point again is quicker than storing its proofs."""

OUT_OF_MEMORY = 71  # a worker's exit status

_RETRY_BUG_AFTER = 10 * MINUTE
_PREMATURE = {Rule.MANIFEST_PREMATURE, Rule.CRL_PREMATURE}  # a ROA may be dated ahead on purpose
_LAPSED = {Rule.MANIFEST_STALE, Rule.MANIFEST_EXPIRED, Rule.MANIFEST_EE_EXPIRED, Rule.CRL_STALE}


class Timing(IntEnum):
    """What the dates at a point suggest about our clock."""

    SILENT = auto()
    PREMATURE = auto()  # the manifest or CRL is dated after our clock
    LAPSED = auto()
    RENEWED = auto()  # the point has a new, current manifest


class Overrun(NamedTuple):
    """The point's files took its worker beyond the budget, or made it crash."""

    how: str


class Killed(NamedTuple):
    """Workers were killed from outside, which says nothing about the point."""

    how: str


class Split(NamedTuple):
    """The answer that a point's files are worth proving in parts first."""


class DirectoryPart(NamedTuple):
    """Part of a large directory, proved in parallel with other parts before the judgement."""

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
    now: int
    use_stored_proofs: bool
    memory_of: int  # the point whose memory the job starts from; usually `point_id`
    overran: str | None = None  # how an earlier job overran; if set, the files are not read
    without_payloads: bool = False
    may_split: bool = False
    proved: tuple[bytes, ...] = ()  # frozen proofs of parts
    part: DirectoryPart | None = None
    known_children: frozenset[bytes] = frozenset()  # by `child_key`; returned as identities only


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


class PointOutcome(NamedTuple):
    rows: bytes  # pickled `PointRows`, which are not opened until the run is published
    children: Sequence[Certified | bytes] = ()  # a known child is only its identity
    usable: bool = False
    since: int = -NEVER
    until: int = NEVER
    crl_expires: int = NEVER
    file_counts: tuple[int, int, int] = (0, 0, 0)  # valid, invalid and ignored
    vrp_count: int = 0
    payload_count: int = 0  # of every kind
    payload_hash: bytes = b""
    timing: Timing = Timing.SILENT
    tak: ValidTak | None = None
    lapses: int = NEVER
    signed_at: int = 0  # the thisUpdate of the manifest in use


def failed(point_id: int, finding: Finding) -> PointOutcome:
    """An outcome with one finding and no payloads. It does not expire."""
    return PointOutcome(freeze(PointRows(point_id, proofs=b"", findings=(finding,))))


def given_up(point_id: int, directory: str, how: str) -> PointOutcome:
    what = Reason.of(Rule.LIMIT_POINT_WORK, how)
    return failed(point_id, Finding(what, directory, Action.NOTHING, directory))


def child_key(identity: bytes, fingerprint: bytes, name: str) -> bytes:
    return identity + fingerprint + name.encode()


def certify(parent: bytes, resources: Resources, child: Child) -> Certified:
    """`parent` is the issuer's identity, and `resources` are what its children may inherit."""
    return _describe(child, *next(_identify(parent, resources, [child])))


def _identify(
    parent: bytes, resources: Resources, children: Sequence[Child]
) -> Iterator[tuple[bytes, bytes]]:
    """The identity and the fingerprint of each child."""
    inheritable = cache(lambda family: _digest(repr(resources[family]).encode()))
    twins: dict[str, int] = {}
    for _, certified, _, subject in children:
        who = f"{subject.key_id.hex()} {subject.directory} {subject.name}"
        twin = twins[who] = twins.get(who, 0) + 1  # one issuer can certify one CA several times
        if subject.resources.inherits:
            families = (n for n, ranges in enumerate(subject.resources) if ranges is None)
            certified += b"".join(map(inheritable, families))
        yield _digest(parent + f"{twin} {who}".encode()), _digest(certified)


def _describe(child: Child, identity: bytes, fingerprint: bytes) -> Certified:
    subject = child.subject
    return Certified(
        identity,
        fingerprint,
        subject.key_id,
        child.name,
        subject.directory,
        subject.notify,
        subject.resources.inherits,
        child.not_after,
        freeze_subject(subject),
    )


def _children(job: Job, resources: Resources, children: Sequence[Child]) -> list[Certified | bytes]:
    names = _identify(job.identity, resources, children)
    return [
        identity
        if child_key(identity, fingerprint, child.name) in job.known_children
        else _describe(child, identity, fingerprint)
        for child, (identity, fingerprint) in zip(children, names, strict=True)
    ]


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=20).digest()


class Judge:
    def __init__(self, connection: Connection, policy: Policy) -> None:
        self._connection = connection
        self._cache = CacheReader(connection)
        self._policy = policy
        # Many points may name one large directory, and their jobs then share its listing.
        self._listing = lru_cache(1)(lambda directory_id, _: self._cache.present(directory_id))

    def run(self, jobs: Sequence[Job]) -> list[PointOutcome | Split | bytes]:
        """An outcome for each point, and frozen proofs for each part."""
        self._connection.execute("BEGIN")  # one lock for the batch, not one for each file
        try:
            works = [self._prove(job, job.part) if job.part else self._judge(job) for job in jobs]
            return finish(together(works))
        finally:
            self._connection.rollback()

    async def _prove(self, job: Job, part: DirectoryPart) -> bytes:
        files = self._cache.present(job.directory_id, part.start, part.size)
        proofs: Proofs = {}
        room = part.most_payloads
        for group in prove_in_groups(files, {}, _authority(job), self._cache):
            for name, proof in await group:
                room -= bulk(proof)
                if room < 0:
                    return freeze_proofs(proofs)
                proofs[proof_key(name, files[name])] = proof
        return freeze_proofs(proofs)

    def _present(self, job: Job) -> Listing:
        (commits,) = self._connection.execute("PRAGMA data_version").fetchone()
        return self._listing(job.directory_id, commits)

    async def _judge(self, job: Job) -> PointOutcome | Split:
        constraints = self._policy.constraints.get(job.ta)
        context = Context(_authority(job), self._cache, self._policy, Clock(job.now), constraints)
        try:
            memory = self._cache.memory(job.memory_of)
            if job.may_split and lists_most_files(context, self._present(job), memory):
                return Split()
            return await self._outcome(job, context, memory)
        except (StoreError, sqlite3.Error):  # only reading the cache raises these
            raise
        except Exception as error:
            directory = context.directory
            finding = Finding(as_reason(error), directory, Action.NOTHING, directory)
            return failed(job.point_id, finding)._replace(until=job.now + _RETRY_BUG_AFTER)

    async def _outcome(self, job: Job, context: Context, memory: Memory) -> PointOutcome:
        point_id, cache = job.point_id, self._cache
        stored = cache.proofs(point_id) if job.use_stored_proofs else {}
        known = dict(stored) if job.proved else stored
        for proved in job.proved:
            known |= thaw_proofs(proved)
        if job.overran:
            why = Reason.of(Rule.LIMIT_POINT_WORK, job.overran)
            judgement = await judge_failed_point(context, why, memory, known)
        else:
            judgement = await judge_point(context, self._present(job), memory, known)

        products = judgement.products
        payload_count = sum(map(len, products.payloads.values()))
        if job.without_payloads:
            directory, most = context.directory, self._policy.limits.payloads
            what = Reason.of(Rule.LIMIT_PAYLOADS, expected=f"at most {most}")
            products.findings.append(Finding(what, directory, Action.LEFT_OUT.value, directory))
            products.leave_out_payloads()
        proofs = products.proofs if len(products.proofs) >= WORTH_KEEPING else {}
        rows = PointRows(
            point_id,
            encode_memory(judgement.memory),
            freeze_proofs(proofs) if proofs.keys() != stored.keys() else None,
            flatten(products.statuses.values()),
            encode_payloads(products.payloads),
            tuple(products.findings),
            tuple(products.manifest or ()),
        )
        statuses = [each.status for each in products.statuses.values()]
        valid, invalid = statuses.count(Status.VALID), statuses.count(Status.INVALID)
        codes, until = {finding.reason.code for finding in products.findings}, context.clock.until
        return PointOutcome(
            freeze(rows),
            _children(job, context.authority.resources, products.children),
            judgement.action is not Action.NOTHING,
            context.clock.since,
            min(until, job.now + _RETRY_BUG_AFTER) if Rule.LOCAL_BUG in codes else until,
            judgement.crl_expires,
            (valid, invalid, len(statuses) - valid - invalid),
            len(products.payloads.get(VrpRow, ())),
            payload_count,
            _digest(rows.payloads) if rows.payloads else b"",
            _timing(codes, judgement, memory),
            products.tak,
            judgement.lapses,
            products.manifest.this_update if products.manifest else 0,
        )


def _timing(codes: set[str], judgement: Judgement, before: Memory) -> Timing:
    if not codes.isdisjoint(_PREMATURE):
        return Timing.PREMATURE
    if not codes.isdisjoint(_LAPSED):
        return Timing.LAPSED
    held, latest = before.latest, judgement.memory.latest
    is_new = latest is not None and (held is None or held.sha256 != latest.sha256)
    return Timing.RENEWED if is_new else Timing.SILENT


def _authority(job: Job) -> Authority:
    lineage = [decoded(thaw_subject, subject) for subject in job.lineage]
    return Authority.at_end_of(lineage, job.path)
