"""Replacing the published result with the validator's, inside one transaction."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from operator import attrgetter

from sqlalchemy import distinct, func, select

from rpvalidator.model import uri
from rpvalidator.model.ca_tree import Point, TreeChanges
from rpvalidator.model.findings import Action, Finding, Reason, Status
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.slurm.local_exceptions import LocalExceptions
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import ASSERTING_POINT, ROUTER_KEYS, VRPS
from rpvalidator.store.publishing.findings import Findings
from rpvalidator.store.publishing.journal import Journal
from rpvalidator.store.publishing.points import insert_results, store_points
from rpvalidator.store.publishing.rows import PointRows
from rpvalidator.store.publishing.slurm import apply_exceptions, forget_exceptions
from rpvalidator.store.run_history import save_run
from rpvalidator.store.runs import Counts, FetchReport, Run
from rpvalidator.store.schema import path_expiries, point_vrps
from rpvalidator.store.statements import among, taking

_ADD_FETCH = taking(schema.fetches.insert(), *FetchReport._fields)


class Publisher:
    """`record_run` makes a result of what has been stored, and `finish` closes its findings."""

    def __init__(
        self, connection: Connection, run: Run, previous: Run | None, limits: Limits
    ) -> None:
        self.findings = Findings(connection, run, previous)
        self._connection, self._run = connection, run
        self._previous, self._limits = previous, limits
        self._journal = Journal(connection, run, previous) if previous else None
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
        insert_results(connection, results, self.findings, kept, is_first=not self._previous)
        self._has_new_payloads = bool(lost) or len(kept) < len(judged)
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
            gained, lost, has_changes, moved = self._journal.record(self._limits)
            by_anchor = Counter({each.name: each.vrps for each in previous.trust_anchors})
            by_anchor.update(moved)
            total = previous.counts.vrps + gained - lost
            has_changes |= (total, keys, aspas) != previous.counts.payloads
        if not previous or self._afresh:
            total, by_anchor = _count_vrps(self._connection)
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
        found = _count_files(self._connection, points)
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


def _count_files(connection: Connection, points: Iterable[Point]) -> Counter[tuple[str, Status]]:
    """What `objects` lists, by trust anchor and status. The statuses must be stored already.

    Adding up the points' own counts would count twice a file in a shared directory.
    """
    reached = [point for point in points if point.reached]
    uses = Counter([point.directory for point in reached])
    uses.update(uri.split_file(point.name)[0] for point in reached if point.parent is None)
    shared, alone = [], defaultdict[str, list[Point]](list)
    for point in reached:
        if uses[point.directory] > 1:
            shared.append(point.id)
        else:
            alone[point.ta].append(point)
    counts = Counter[tuple[str, Status]]()
    for ta, status in product(alone, Status):
        counts[ta, status] = sum(map(attrgetter(f"{status}_files"), alone[ta]))

    # A file counts under the trust anchor that gives its best status, and in a tie, the last.
    # SQLite takes the other columns from the row that has the maximum.
    given = schema.verdicts(among(schema.points.c.id, shared)).c
    best = select(given.ta, given.status, func.max(given.status + given.ta)).group_by(given.uri)
    figure = best.subquery().c["ta", "status"]
    for ta, status, count in connection.run(select(*figure, func.count()).group_by(*figure)):
        counts[ta, Status(status)] += count
    return counts


def _count_vrps(connection: Connection) -> tuple[int, Counter[str]]:
    """The distinct VRPs, in all and by trust anchor. This reads every VRP, so later runs add the
    journal's changes instead."""
    vrp, other, path = point_vrps.c, point_vrps.alias().c, path_expiries.c
    of_point = select(vrp.point_id, func.count().label("vrps")).group_by(vrp.point_id).subquery().c
    rows = select(path.ta, func.sum(of_point.vrps)).where(path.point_id == of_point.point_id)
    by_anchor = Counter[str](dict(connection.run(rows.group_by(path.ta)).all()))
    total = by_anchor.total()

    # Few VRPs have several rows. Each of those gives the trust anchors of its rows.
    of_its_rows = select(func.json_group_array(path.ta)).where(
        path.point_id == other.point_id, *(other[name] == vrp[name] for name in VRPS.key)
    )
    each = select(of_its_rows.scalar_subquery()).select_from(point_vrps).group_by(*vrp[VRPS.key])
    for listed, vrps in Counter(connection.run(each.having(func.count() > 1)).scalars()).items():
        tas = json.loads(listed)
        total -= (len(tas) - 1) * vrps
        for ta, rows_of_one in Counter(tas).items():
            by_anchor[ta] -= (rows_of_one - 1) * vrps
    return total, by_anchor
