"""Replacing the published result with a run's, inside one transaction."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from itertools import islice
from typing import Any

from sqlalchemy import Connection, delete, insert, select

from rpvalidator.model.findings import Action, Finding, breach
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.model.slurm import LocalExceptions
from rpvalidator.store import schema
from rpvalidator.store.journal import Journal
from rpvalidator.store.records import Counts, FetchReport, PointRows, Run
from rpvalidator.store.slurm import apply_exceptions, lift_exceptions
from rpvalidator.store.tree import COLUMNS, Point, Tree, row_of

_POINTS_AT_ONCE = 1000

_RESULT_TABLES = (
    "point_proofs",
    "point_verdicts",
    "point_vrps",
    "point_router_keys",
    "point_providers",
    "findings",
)
_INSERTS = {
    "verdicts": "INSERT INTO point_verdicts (point_id, name, file_id, status) VALUES (?,?,?,?)",
    # A ROA may list one prefix twice.
    "vrps": "INSERT OR IGNORE INTO point_vrps "
    "(point_id, packed, prefix, max_length, asn, file_id, not_after) VALUES (?,?,?,?,?,?,?)",
    "router_keys": "INSERT INTO point_router_keys "
    "(point_id, asn, ski, public_key, file_id, not_after) VALUES (?,?,?,?,?,?)",
    "providers": "INSERT INTO point_providers "
    "(point_id, customer, provider, file_id, not_after) VALUES (?,?,?,?,?)",
}


class Publisher:
    """Call the methods in the order they stand."""

    def __init__(self, connection: Connection, run: Run, previous: Run | None) -> None:
        self._connection = connection
        self._run = run
        self._previous = previous
        self._journal = Journal(connection.connection.driver_connection) if previous else None  # type: ignore[arg-type]
        self._first_seen: dict[tuple[str, str, str | None], tuple[int, int]] = {}

    def withdraw(self, tree: Tree, rejudged: Iterable[int]) -> None:
        """Clear the results that this run replaces, and those of points it did not reach."""
        lost = [each for each in tree if not each.reached and each.dormant_since is None]
        for point in lost:
            point.dormant_since, point.until, point.fingerprint = self._run.started_at, 0, b""
            point.expires, point.changed = None, True
        lost_ids = [point.id for point in lost]
        stale = json.dumps([*rejudged, *lost_ids])
        among = "WHERE point_id IN (SELECT value FROM json_each(?))"

        lift_exceptions(self._connection)
        self._connection.execute(delete(schema.resolved_findings))
        self._connection.exec_driver_sql("INSERT INTO resolved_findings SELECT * FROM findings")
        earlier = self._connection.exec_driver_sql(
            "SELECT code, uri, publication_point, min(first_run), first_seen FROM findings "
            "GROUP BY 1, 2, 3"
        )
        self._first_seen = {(row[0], row[1], row[2]): (row[4], row[3]) for row in earlier}
        self._connection.execute(
            delete(schema.findings).where(schema.findings.c.point_id.is_(None))
        )
        for table in _RESULT_TABLES:
            self._connection.exec_driver_sql(f"DELETE FROM {table} {among}", (stale,))
        for table in ("point_subjects", "point_expiries"):
            self._connection.exec_driver_sql(
                f"DELETE FROM {table} {among}", (json.dumps(lost_ids),)
            )

    def add_points(self, tree: Tree) -> None:
        marks = ",".join("?" * len(COLUMNS))
        self._many(
            f"REPLACE INTO points ({', '.join(COLUMNS)}) VALUES ({marks})",
            (row_of(point) for point in tree if point.changed),
        )
        self._many(
            "REPLACE INTO point_subjects (point_id, subject) VALUES (?,?)",
            ((point.id, point.subject) for point in tree if point.reached and point.subject),
        )
        self._many(
            "REPLACE INTO point_expiries (point_id, expires, ta) VALUES (?,?,?)",
            ((point.id, point.expires, point.ta) for point in _with_new_expiry(tree)),
        )

    def add_results(self, results: Iterable[tuple[PointRows, str]]) -> None:
        """Each result comes with the URI of its point's repository."""
        indexes = [] if self._previous else sorted(schema.point_vrps.indexes, key=str)
        for index in indexes:  # built afterwards by sorting, they take a fraction of the time
            index.drop(self._connection)
        self._insert_results(results)
        for index in indexes:
            index.create(self._connection)

    def _insert_results(self, results: Iterable[tuple[PointRows, str]]) -> None:
        remaining = iter(results)
        while batch := list(islice(remaining, _POINTS_AT_ONCE)):
            points = [rows for rows, _ in batch]
            for name, statement in _INSERTS.items():
                self._many(statement, (row for rows in points for row in getattr(rows, name)))
            self._many(
                "REPLACE INTO point_memories (point_id, memory) VALUES (?,?)",
                ((rows.point_id, rows.memory) for rows in points if rows.memory),
            )
            self._many(
                "INSERT INTO point_proofs (point_id, proofs) VALUES (?,?)",
                ((rows.point_id, rows.proofs) for rows in points if rows.proofs),
            )
            self.add_findings(
                (finding, repository, rows.point_id)
                for rows, repository in batch
                for finding in rows.findings
            )

    def add_findings(self, findings: Iterable[tuple[Finding, str | None, int | None]]) -> None:
        """Each comes with its repository's URI and its point's id, if it has them."""
        remaining = iter(findings)
        while rows := [self._finding_row(*each) for each in islice(remaining, 5000)]:
            self._connection.execute(insert(schema.findings), rows)

    def settle_payloads(self, exceptions: LocalExceptions) -> Run:
        """Apply the local exceptions, record what changed, and return the run with its counts."""
        apply_exceptions(self._connection, exceptions)
        keys, aspas = self._scalar("SELECT count(*) FROM router_keys"), self._count_aspas()
        gained, lost = self._journal.record(self._run.id) if self._journal else (0, 0)
        vrps = self._previous.counts.vrps + gained - lost if self._previous else self._count_vrps()
        counts = Counts(vrps, keys, aspas)
        self._run = replace(self._run, counts=counts, vrps_gained=gained, vrps_lost=lost)
        return self._run

    def lettered_codes(self) -> set[str]:
        """The codes of the warnings A to G that the run has."""
        query = "SELECT DISTINCT code FROM findings WHERE letter IS NOT NULL"
        return set(self._connection.exec_driver_sql(query).scalars())

    def finish(self, fetches: Sequence[FetchReport], seconds: float) -> Run:
        self._connection.execute(delete(schema.fetches))
        if fetches:
            self._connection.execute(insert(schema.fetches), [each._asdict() for each in fetches])
        what = "code, uri, ifnull(publication_point, '')"
        self._connection.exec_driver_sql(
            f"DELETE FROM resolved_findings WHERE ({what}) IN (SELECT {what} FROM findings)"
        )
        by_severity = "SELECT severity, count(*) FROM warnings GROUP BY severity"
        severities = {row[0]: row[1] for row in self._connection.exec_driver_sql(by_severity)}
        counts = Counts(*self._run.counts[:3], *(severities.get(each, 0) for each in Severity))
        run = replace(self._run, counts=counts, seconds=seconds)
        anchors = [anchor._asdict() for anchor in run.trust_anchors]
        row = asdict(run) | {"counts": counts._asdict(), "trust_anchors": anchors}
        self._connection.execute(insert(schema.runs), row)
        return run

    def _count_vrps(self) -> int:
        return self._scalar(
            "SELECT count(*) FROM (SELECT 1 FROM point_vrps GROUP BY packed, max_length, asn)"
        )

    def _count_aspas(self) -> int:
        """Also reports each customer that is left out for having too many providers."""
        most = self._run.most_providers
        sizes = self._connection.exec_driver_sql(
            "SELECT customer, count(DISTINCT nullif(provider, 0)) FROM point_providers GROUP BY 1"
        ).all()
        overlong = [customer for customer, size in sizes if size > most]
        for customer in overlong:
            directory = self._connection.execute(
                select(schema.points.c.directory)
                .join(
                    schema.point_providers, schema.point_providers.c.point_id == schema.points.c.id
                )
                .where(schema.point_providers.c.customer == customer)
                .order_by(schema.points.c.directory)
            ).scalar()
            what = breach(Rule.LIMIT_ASPA_PROVIDERS, f"all ASPAs of AS{customer} are left out")
            self.add_findings(
                [(Finding(what, str(directory), Action.NOTHING, directory), None, None)]
            )
        return len(sizes) - len(overlong)

    def _finding_row(
        self, finding: Finding, repository: str | None, point_id: int | None
    ) -> dict[str, Any]:
        rule, what = finding.rule, finding.breach
        key = what.code, finding.uri, finding.publication_point
        first_seen, first_run = self._first_seen.get(key, (self._run.validated_at, self._run.id))
        return what._asdict() | {
            "point_id": point_id,
            "letter": rule.letter,
            "severity": str(finding.severity),
            "uri": finding.uri,
            "publication_point": finding.publication_point,
            "repository": repository,
            "files": finding.files,
            "action": str(finding.action),
            "message": what.message,
            "reference": rule.reference,
            "first_seen": first_seen,
            "first_run": first_run,
        }

    def _many(self, statement: str, rows: Iterable[tuple[Any, ...]]) -> None:
        self._connection.connection.cursor().executemany(statement, rows)  # type: ignore[arg-type]

    def _scalar(self, query: str) -> int:
        return int(self._connection.exec_driver_sql(query).scalar_one())


def _with_new_expiry(tree: Tree) -> Iterable[Point]:
    """Work out each path's earliest end from the top, and yield the points where it moved."""
    pending = [point for point in tree if point.reached and point.parent is None]
    while pending:
        point = pending.pop()
        above = point.parent.expires if point.parent else None
        expires = min(
            point.not_after, point.crl_expires, point.not_after if above is None else above
        )
        if expires != point.expires:
            point.expires = expires
            yield point
        pending += point.children
