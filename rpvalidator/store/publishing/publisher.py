"""Replacing the published result with the validator's, inside one transaction."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from sqlalchemy import distinct, func, select

from rpvalidator.model.ca_tree import Point, TreeChanges
from rpvalidator.model.findings import Action, Finding, Reason, Status
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.slurm.local_exceptions import LocalExceptions
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import ROUTER_KEYS
from rpvalidator.store.publishing.anchor_counts import count_objects, count_vrps
from rpvalidator.store.publishing.findings import Findings
from rpvalidator.store.publishing.journal import Journal
from rpvalidator.store.publishing.past import Past
from rpvalidator.store.publishing.points import insert_results, store_points
from rpvalidator.store.publishing.rows import PointRows
from rpvalidator.store.publishing.slurm import apply_exceptions, forget_exceptions
from rpvalidator.store.result.unexpired import ASSERTING_POINT
from rpvalidator.store.run_history import save_run
from rpvalidator.store.runs import Counts, FetchReport, Run
from rpvalidator.store.statements import taking

_ADD_FETCH = taking(schema.fetches.insert(), *FetchReport._fields)


class Publisher:
    """`record_run` makes a result of what has been stored, and `finish` closes its findings."""

    def __init__(
        self, connection: Connection, run: Run, previous: Run | None, limits: Limits
    ) -> None:
        self.findings = Findings(connection, run, previous)
        self._connection, self._run = connection, run
        self._previous, self._limits = previous, limits
        self._journal = Journal(connection) if previous else None
        self._past = Past(connection, run, previous) if previous else None
        self._has_new_payloads = self._afresh = False

    def replace_points(
        self,
        tree: Iterable[Point],
        changes: TreeChanges,
        judged: Sequence[Point],
        results: Iterable[tuple[PointRows, str]],
        *,
        keeps_proofs: bool,
    ) -> None:
        """Each result of a judged point comes with the URI of the point's repository."""
        connection = self._connection
        if not keeps_proofs:
            connection.run(schema.point_proofs.delete())
        # What belongs to no point is derived again with each trust anchor.
        self._afresh = not keeps_proofs or any(each.afresh and not each.parent for each in judged)
        if self._afresh:
            forget_exceptions(connection)
        lost = [point.id for point in changes.lost]
        replaced = [*(point.id for point in judged if point.stored), *lost]
        self.findings.withdraw(replaced)
        kept = store_points(connection, changes, judged)
        insert_results(connection, results, kept, self.findings, is_first=not self._previous)
        self._has_new_payloads = bool(lost) or any(each.id not in kept.payloads for each in judged)
        self._count_objects(tree)

    def _settle_payloads(self, exceptions: LocalExceptions | None) -> bool:
        """Apply the local exceptions, and record what changed. Returns whether anything did."""
        if exceptions is not None:
            apply_exceptions(self._connection, exceptions, has_new_payloads=self._has_new_payloads)
        distinct_keys = select(*schema.point_router_keys.c[ROUTER_KEYS.key]).distinct().subquery()
        keys = self._connection.run(select(func.count()).select_from(distinct_keys)).scalar_one()
        aspas = self._count_aspas()
        run, previous = replace(self._run, whole_until=self._while_any_vrp_lasts()), self._previous
        gained, lost, has_changes = 0, 0, True
        if self._journal and previous:
            by_anchor = Counter({each.name: each.vrps for each in previous.trust_anchors})
            by_anchor.update(self._journal.vrps_by_anchor())
            gained, lost, has_changes = self._journal.record(run.id, self._limits, self._past)
            total = previous.counts.vrps + gained - lost
            has_changes |= (total, keys, aspas) != previous.counts.payloads
        if not previous or self._afresh:
            total, by_anchor = count_vrps(self._connection)
        anchors = tuple(each._replace(vrps=by_anchor[each.name]) for each in run.trust_anchors)
        run = replace(run, counts=Counts(total, keys, aspas), trust_anchors=anchors)
        self._run = replace(run, vrps_gained=gained, vrps_lost=lost)
        return has_changes

    def _while_any_vrp_lasts(self) -> int:
        """A result also stops being whole when the last of its signed VRPs expires."""
        until, vrp, run = self._run.whole_until, schema.stated_vrps.c, self._connection.run
        is_signed = vrp.point_id != ASSERTING_POINT
        if run(select(vrp.asn).where(is_signed, vrp.expires >= until).limit(1)).first():
            return until
        return run(select(func.max(vrp.expires)).where(is_signed)).scalar() or until

    def _count_objects(self, points: Iterable[Point]) -> None:
        found = count_objects(self._connection, points)
        anchors = tuple(
            each._replace(
                valid_objects=found[each.name, Status.VALID],
                invalid_objects=found[each.name, Status.INVALID],
                ignored_objects=found[each.name, Status.IGNORED],
            )
            for each in self._run.trust_anchors
        )
        self._run = replace(self._run, trust_anchors=anchors)

    def record_run(
        self, exceptions: LocalExceptions | None, fetches: Sequence[FetchReport], *, may_renew: bool
    ) -> Run:
        """From here on, the connection reads like a published result. Findings may still be added.

        With `may_renew`, a result with unchanged payloads replaces the last run's record. With no
        `exceptions`, the last ones stay.
        """
        has_changes = self._settle_payloads(exceptions)
        if self._previous and may_renew and not has_changes:
            self._run = _renewal(self._previous, self._run)
        self._connection.run(schema.fetches.delete())
        self._connection.executemany(_ADD_FETCH, fetches)
        save_run(self._connection, self._run)
        return self._run

    def finish(self, seconds: float) -> Run:
        run, severities = self._run, self.findings.settle(self._run.id)
        counts = Counts(*run.counts.payloads, *(severities.get(each, 0) for each in Severity))
        run = replace(run, counts=counts, seconds=seconds)
        save_run(self._connection, run)
        return run

    def _count_aspas(self) -> int:
        """Also reports each customer that is left out for having too many providers."""
        row = schema.point_providers.c
        providers = func.count(distinct(func.nullif(row.provider, 0)))
        too_many = (func.min(row.provider) < 0) | (providers > self._run.most_providers)
        customers = self._connection.run(
            select(row.customer, too_many).group_by(row.customer)
        ).all()
        left_out = [customer for customer, has_too_many in customers if has_too_many]
        for customer in left_out:
            first = select(func.min(schema.points.c.directory)).where(
                schema.points.c.id == row.point_id, row.customer == customer
            )
            directory = self._connection.run(first).scalar_one()
            what = Reason.of(Rule.LIMIT_ASPA_PROVIDERS, f"all ASPAs of AS{customer} are left out")
            self.findings.add([(Finding(what, directory, Action.NOTHING, directory), None, None)])
        return len(customers) - len(left_out)


def _renewal(previous: Run, run: Run) -> Run:
    kept = ("id", "started_at", "published_at", "vrps_gained", "vrps_lost")
    return replace(run, **{name: getattr(previous, name) for name in kept})
