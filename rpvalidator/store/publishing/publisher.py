"""Replacing the published result with the validator's, inside one transaction."""

import json
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace

from rpvalidator.model.findings import Action, FileStatus, Finding, Reason, Status
from rpvalidator.model.limits import Limits
from rpvalidator.model.payloads import ManifestRow
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.slurm.local_exceptions import LocalExceptions
from rpvalidator.store.connection import AMONG, Connection
from rpvalidator.store.payload_kinds import KINDS
from rpvalidator.store.publishing.anchor_counts import count_objects, count_vrps
from rpvalidator.store.publishing.journal import Journal
from rpvalidator.store.publishing.rows import PointRows, flatten, insert_payloads, insert_rows
from rpvalidator.store.publishing.slurm import apply_exceptions, forget_exceptions
from rpvalidator.store.publishing.thinning import give_up_copies
from rpvalidator.store.publishing.tree import COLUMNS, Point, TreeChanges, row_of
from rpvalidator.store.result.unexpired import EXPIRES, TOO_MANY_PROVIDERS, WITH_EXPIRY
from rpvalidator.store.runs import Counts, FetchReport, Run, save_run

_MANY_FILES = 100
_SAME_FINDING = "code, uri, ifnull(publication_point, '')"
_PAYLOAD_TABLES = [table for kind in KINDS for table in (kind.table, kind.withheld_table)]
_FINDING_COLUMNS = (
    "point_id, code, found, expected, letter, severity, uri, publication_point, repository, files, "
    "action, message, reference, first_seen, first_run"
)


class Publisher:
    """Call the public methods in the order in which they are defined."""

    def __init__(
        self, connection: Connection, run: Run, previous: Run | None, limits: Limits
    ) -> None:
        self.changed_payloads = previous is None
        self._connection = connection
        self._execute = connection.execute
        self._cursor = connection.cursor()  # saves making a cursor for each of many inserts
        self._run, self._next_id = run, run.id  # a renewal gets an earlier id
        self._now = run.published_at
        self._previous, self._limits = previous, limits
        self._journal = Journal(connection) if previous else None
        self._first_seen: dict[tuple[str, str, str | None], tuple[int, int]] = {}
        self._same_payloads: set[int] = set()
        self._new_payloads: list[int] = []
        self._large: set[int] = set()
        self._last_resolved = 0

    def withdraw(self, changes: TreeChanges, judged: Sequence[Point]) -> None:
        """Clear the results that are replaced, and those of points that have left the tree."""
        hashes = {point.id: point.payload_hash for point in judged}
        stored = self._execute(
            f"SELECT id, payload_hash, payload_count FROM points WHERE id {AMONG} "
            "AND dormant_since IS NULL",
            (json.dumps(list(hashes)),),
        ).fetchall()
        # Format 0001 kept no hash, so a point with an empty hash may still have payloads.
        self._same_payloads = {
            each for each, held, count in stored if held == hashes[each] and (held or not count)
        }
        lost = [point.id for point in changes.lost]
        replaced = [*(each for each, _, _ in stored), *lost]
        self._new_payloads = [*(hashes.keys() - self._same_payloads), *lost]
        self._withdraw_findings(replaced)
        self._large = {point.id for point in judged if point.valid_files > _MANY_FILES}
        self._delete(["file_statuses"], replaced, but=self._large)
        self._delete(["point_manifests"], replaced)
        self._delete(_PAYLOAD_TABLES, replaced, but=self._same_payloads)
        self._delete(["point_proofs", "point_subjects", "path_expiries"], lost)
        self._execute(
            f"UPDATE points SET dormant_since = ?, until = 0, fingerprint = x'' WHERE id {AMONG}",
            (changes.clock, json.dumps(lost)),
        )
        forgotten = [point.id for point in changes.forgotten if point.stored]
        self._delete(["point_memories"], forgotten)
        self._execute(f"DELETE FROM points WHERE id {AMONG}", (json.dumps(forgotten),))

    def forget_proofs(self) -> None:
        """Call this when another version made the stored proofs, or when none may be reused."""
        self._execute("DELETE FROM point_proofs")
        forget_exceptions(self._connection)

    def add_points(self, changes: TreeChanges) -> None:
        marks, many = ",".join("?" * (len(COLUMNS) - 1)), self._connection.executemany
        many(  # the last column is `dormant_since`
            f"REPLACE INTO points ({', '.join(COLUMNS[:-1])}) VALUES ({marks})",
            (row_of(point)[:-1] for point in changes.changed),
        )
        many(
            "REPLACE INTO point_subjects (point_id, subject) VALUES (?,?)",
            ((point.id, point.subject) for point in changes.changed if point.subject),
        )
        many(
            "REPLACE INTO path_expiries (point_id, expires, ta) VALUES (?,?,?)",
            ((point.id, expires, point.ta) for point, expires in changes.expiries.items()),
        )

    def add_results(self, results: Iterable[tuple[PointRows, str]]) -> None:
        """Each result comes with the URI of its point's repository."""
        listed = "SELECT name, sql FROM sqlite_master WHERE tbl_name = 'point_vrps' AND type = ?"
        indexes = [] if self._previous else self._execute(listed, ("index",)).fetchall()
        for name, _ in indexes:  # building an index afterwards is much quicker
            self._execute(f"DROP INDEX {name}")
        for rows, repository in results:
            self._add_result(rows, repository)
        for _, statement in indexes:
            self._execute(statement)

    def _add_result(self, rows: PointRows, repository: str) -> None:
        cursor, point_id = self._cursor, rows.point_id
        if point_id not in self._same_payloads:
            insert_payloads(cursor, point_id, rows.payloads)
        statuses = self._changed_statuses(rows) if point_id in self._large else rows.statuses
        insert_rows(cursor, "file_statuses", FileStatus._fields, point_id, statuses)
        insert_rows(cursor, "point_manifests", ManifestRow._fields, point_id, rows.manifest)
        if rows.memory:
            cursor.execute("REPLACE INTO point_memories VALUES (?,?)", (point_id, rows.memory))
        if rows.proofs:
            cursor.execute("REPLACE INTO point_proofs VALUES (?,?)", (point_id, rows.proofs))
        elif rows.proofs is not None:
            cursor.execute("DELETE FROM point_proofs WHERE point_id = ?", (point_id,))
        if rows.findings:
            self.add_findings((finding, repository, point_id) for finding in rows.findings)

    def _changed_statuses(self, rows: PointRows) -> Sequence[object]:
        """Delete a large point's outdated statuses, and return the new ones. Most files stay."""
        query = "SELECT file_id, status, name FROM file_statuses WHERE point_id = ?"
        stored = set(self._execute(query, (rows.point_id,)))
        if not stored:
            return rows.statuses
        current = list(zip(*[iter(rows.statuses)] * len(FileStatus._fields), strict=True))
        self._connection.executemany(
            "DELETE FROM file_statuses WHERE point_id = ? AND name = ?",
            ((rows.point_id, name) for _, _, name in stored.difference(current)),
        )
        return flatten(row for row in current if row not in stored)

    def add_findings(self, findings: Iterable[tuple[Finding, str | None, int | None]]) -> None:
        """Each finding comes with its repository's URI and its point's id. Either may be None."""
        self._connection.executemany(
            f"INSERT INTO findings ({_FINDING_COLUMNS}) VALUES ({','.join('?' * 15)})",
            (self._finding_row(*each) for each in findings),
        )

    def settle_payloads(self, exceptions: LocalExceptions | None) -> None:
        """Apply the local exceptions, and record what changed. None keeps the last exceptions."""
        if exceptions is not None:
            has_new_payloads = bool(self._new_payloads)
            apply_exceptions(self._connection, exceptions, has_new_payloads=has_new_payloads)
        distinct_keys = "SELECT DISTINCT asn, ski, public_key FROM point_router_keys"
        keys, aspas = self._scalar(f"SELECT count(*) FROM ({distinct_keys})"), self._count_aspas()
        run, previous = replace(self._run, whole_until=self._while_any_vrp_lasts()), self._previous
        gained = lost = 0
        if self._journal and previous:
            by_anchor = Counter({each.name: each.vrps for each in previous.trust_anchors})
            by_anchor.update(self._journal.vrps_by_anchor())
            gained, lost, has_changes = self._journal.record(run.id, self._limits)
            total = previous.counts.vrps + gained - lost
            self.changed_payloads = has_changes or (total, keys, aspas) != previous.counts.payloads
        if not previous or previous.fingerprint != run.fingerprint:  # it may have counted otherwise
            total, by_anchor = count_vrps(self._connection)
        anchors = tuple(each._replace(vrps=by_anchor[each.name]) for each in run.trust_anchors)
        run = replace(run, counts=Counts(total, keys, aspas), trust_anchors=anchors)
        self._run = replace(run, vrps_gained=gained, vrps_lost=lost)

    def _while_any_vrp_lasts(self) -> int:
        """A result also stops being whole when the last of its signed VRPs expires."""
        until, signed = self._run.whole_until, f"FROM point_vrps {WITH_EXPIRY} WHERE point_id"
        if self._scalar(f"SELECT EXISTS (SELECT 1 {signed} AND {EXPIRES} >= {until})"):
            return until
        return self._scalar(f"SELECT ifnull(max({EXPIRES}), {until}) {signed}")

    def count_objects(self, points: Iterable[Point]) -> None:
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

    def record_run(self, fetches: Sequence[FetchReport], *, may_renew: bool) -> Run:
        """From here on, the connection reads like a published result. Findings may still be added.

        With `may_renew`, a result with unchanged payloads replaces the last run's record.
        """
        if self._previous and may_renew and not self.changed_payloads:
            self._run = _renewal(self._previous, self._run)
        self._execute("DELETE FROM fetches")
        columns, marks = ", ".join(FetchReport._fields), ",".join("?" * len(FetchReport._fields))
        self._connection.executemany(f"INSERT INTO fetches ({columns}) VALUES ({marks})", fetches)
        save_run(self._connection, self._run)
        return self._run

    def limit_copies(self, points: Iterable[Point]) -> None:
        """Call this after the sweep of retired files, so that this result still has its files.

        A point that must give up its last good copy is judged again for the next result.
        """
        if over := give_up_copies(self._connection, self._limits):
            for point in points:
                if point.id in over:
                    point.until = 0

    def finish(self, seconds: float) -> Run:
        run = self._run
        self._backdate_findings()
        if run.id == self._next_id:
            self._execute("DELETE FROM resolved_findings WHERE rowid <= ?", (self._last_resolved,))
        else:
            self._forget_passing_findings()
            self._execute(
                "UPDATE findings SET first_run = ? WHERE first_run = ?", (run.id, self._next_id)
            )
        self._execute(
            f"DELETE FROM resolved_findings WHERE ({_SAME_FINDING}) IN "
            f"(SELECT {_SAME_FINDING} FROM findings)"
        )
        severities = dict(self._execute("SELECT severity, count(*) FROM warnings GROUP BY 1"))
        counts = Counts(*run.counts.payloads, *(severities.get(each, 0) for each in Severity))
        run = replace(run, counts=counts, seconds=seconds)
        save_run(self._connection, run)
        return run

    def _delete(self, tables: list[str], points: list[int], but: Container[int] = ()) -> None:
        point_ids = [each for each in points if each not in but]
        for table in tables if point_ids else ():
            self._execute(f"DELETE FROM {table} WHERE point_id {AMONG}", (json.dumps(point_ids),))

    def _withdraw_findings(self, point_ids: list[int]) -> None:
        """Mark these points' findings as resolved. `finish` unmarks those that are found again."""
        theirs = f"FROM findings WHERE point_id IS NULL OR point_id {AMONG}"
        values = (json.dumps(point_ids),)
        self._last_resolved = self._scalar("SELECT ifnull(max(rowid), 0) FROM resolved_findings")
        self._execute(f"INSERT INTO resolved_findings SELECT * {theirs}", values)
        earlier = self._execute(
            f"SELECT code, uri, publication_point, first_seen, min(first_run) {theirs} "
            "GROUP BY 1, 2, 3",
            values,
        )
        self._first_seen = {row[:3]: row[3:] for row in earlier}
        self._execute(f"DELETE {theirs}", values)
        if self._previous and self._previous.validated_at > self._run.validated_at:
            now = self._run.validated_at  # the clock has been put back
            self._execute("UPDATE findings SET first_seen = ?1 WHERE first_seen > ?1", (now,))

    def _forget_passing_findings(self) -> None:
        """Renewals have no end. Of what came and went within one run, a point keeps the latest."""
        self._execute(
            "DELETE FROM resolved_findings WHERE rowid <= ?1 AND first_run = ?2 AND ("
            "point_id NOT IN (SELECT id FROM points) OR (ifnull(point_id, 0), code) IN "
            "(SELECT ifnull(point_id, 0), code FROM resolved_findings WHERE rowid > ?1))",
            (self._last_resolved, self._run.id),
        )

    def _backdate_findings(self) -> None:
        """A finding keeps its first date when a new path to the same point finds it again."""
        self._execute(
            "UPDATE findings SET first_seen = seen, first_run = run FROM ("
            "SELECT code AS what, uri AS place, publication_point AS point, "
            "min(first_seen) AS seen, min(first_run) AS run FROM findings "
            "WHERE uri IN (SELECT uri FROM findings WHERE first_run = ?1) "
            "GROUP BY 1, 2, 3 HAVING run < ?1) "
            "WHERE first_run = ?1 AND code = what AND uri = place AND publication_point IS point",
            (self._next_id,),
        )

    def _count_aspas(self) -> int:
        """Also reports each customer that is left out for having too many providers."""
        customers = self._execute(
            f"SELECT customer, {TOO_MANY_PROVIDERS} FROM point_providers GROUP BY 1",
            (self._run.most_providers,),
        ).fetchall()
        left_out = [customer for customer, has_too_many in customers if has_too_many]
        for customer in left_out:
            (directory,) = self._execute(
                "SELECT min(directory) FROM point_providers JOIN points ON id = point_id "
                "WHERE customer = ?",
                (customer,),
            ).fetchone()
            what = Reason.of(Rule.LIMIT_ASPA_PROVIDERS, f"all ASPAs of AS{customer} are left out")
            self.add_findings([(Finding(what, directory, Action.NOTHING, directory), None, None)])
        return len(customers) - len(left_out)

    def _finding_row(
        self, finding: Finding, repository: str | None, point_id: int | None
    ) -> tuple[object, ...]:
        rule, what, now = finding.rule, finding.reason, self._now
        key = what.code, finding.uri, finding.publication_point
        first_seen, first_run = self._first_seen.get(key, (now, self._next_id))
        return (
            point_id,
            *what,
            rule.letter,
            str(finding.severity),
            finding.uri,
            finding.publication_point,
            repository,
            json.dumps(finding.files),
            str(finding.action),
            what.message,
            rule.reference,
            min(first_seen, now),
            first_run,
        )

    def _scalar(self, query: str) -> int:
        return int(self._execute(query).fetchone()[0])


def _renewal(previous: Run, run: Run) -> Run:
    kept = ("id", "started_at", "published_at", "vrps_gained", "vrps_lost")
    return replace(run, **{name: getattr(previous, name) for name in kept})
