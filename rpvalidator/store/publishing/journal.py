"""Recording what a run gained and lost, and why, while it is being published."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any, NamedTuple

from rpvalidator.model.limits import Limits
from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import KINDS, VRPS, PayloadKind
from rpvalidator.store.publishing.thinning import make_room_in_history

_EVENTS = {"old": "DELETE", "new": "INSERT"}
_DETAILS = ("packed", "max_length", "ski", "provider")  # in `changes`; NULL if not in a kind's key
_INSERT = (
    f"INSERT INTO changes (run_id, point_id, kind, gained, asn, {', '.join(_DETAILS)}, prefix, "
    f"ta, uri, cause, cause_uri, cause_code) VALUES (?,?,?,?,?,{'?,' * len(_DETAILS)}?,?,?,?,?,?)"
)
_ROW_BYTES = 120  # of a change and its index entries, without the text that describes its source


# A trust anchor gains a VRP when its rows for that VRP go from none to some. The rows before are
# the rows now, less the rows that were added.
_TA_OF = f"ifnull((SELECT ta FROM points WHERE id = {{}}.point_id), '{ASSERTED_BY}')"
_VRPS_BY_ANCHOR = f"""
    SELECT ta, sum((now > 0) - (now > added)) FROM (
        SELECT ta, added, (
            SELECT count(*) FROM point_vrps AS vrp WHERE {_TA_OF.format("vrp")} = moved.ta
            AND (packed, max_length, asn) = (moved.packed, moved.max_length, moved.asn)) AS now
        FROM (SELECT packed, max_length, asn, {_TA_OF.format("moved_vrps")} AS ta,
                     sum(added) AS added
              FROM moved_vrps GROUP BY 1, 2, 3, 4 HAVING sum(added) != 0) AS moved LIMIT -1
    ) GROUP BY ta"""


class Cause(NamedTuple):
    cause: str | None = None
    cause_uri: str | None = None  # what is at fault
    cause_code: str | None = None  # of the finding, when there is one


class Recorded(NamedTuple):
    vrps_gained: int
    vrps_lost: int
    has_changes: bool  # of any kind of payload


class Journal:
    """Triggers note each payload that any statement inserts or deletes, and whether the payload
    existed before. So the cost is proportional to the number of changes.

    Make a journal inside each publishing transaction. A rollback or `record` ends the journal.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        connection.execute(
            "CREATE TEMP TABLE IF NOT EXISTS moved_vrps (packed, max_length, asn, point_id, added)"
        )
        for kind in KINDS:
            table, columns = kind.table, ", ".join(kind.key)
            connection.execute(
                f"CREATE TEMP TABLE IF NOT EXISTS touched_{table} "
                f"({columns}, existed, point_id, file_id, PRIMARY KEY ({columns})) WITHOUT ROWID"
            )
            for row, event in _EVENTS.items():
                values = ", ".join(f"{row}.{column}" for column in kind.key)
                existed = "1" if event == "DELETE" else _exists(table, kind.key, row)
                added = -1 if event == "DELETE" else 1
                moved = f"INSERT INTO moved_vrps VALUES ({values}, {row}.point_id, {added});"
                connection.execute(
                    f"CREATE TEMP TRIGGER {row}_{table} BEFORE {event} ON {table} "
                    f"WHEN {kind.is_payload.format(row=row)} BEGIN INSERT INTO touched_{table} "
                    f"VALUES ({values}, {existed}, {row}.point_id, {row}.file_id) "
                    f"ON CONFLICT DO NOTHING; {moved if kind is VRPS else ''} END"
                )

    def vrps_by_anchor(self) -> dict[str, int]:
        """By how much each trust anchor's count of distinct VRPs has changed."""
        return dict(self._connection.execute(_VRPS_BY_ANCHOR))

    def record(self, run_id: int, limits: Limits) -> Recorded:
        """The totals are whole even if a CA's changes are left out, for lack of room.

        Call this before sweeping retired files.
        """
        connection, describe = self._connection, _Causes(self._connection).describe
        totals, sizes = Counter[tuple[str, int]](), Counter[int]()
        for kind in KINDS:
            for point_id, file_id, gained, withheld, count in connection.execute(
                "SELECT point_id, file_id, gained, withheld, count(*) "
                f"FROM ({_changes_query(kind)}) GROUP BY 1, 2, 3, 4"
            ):
                text = filter(None, describe(point_id, file_id, gained, withheld))
                sizes[point_id] += count * (_ROW_BYTES + sum(map(len, text)))
                totals[kind.name, gained] += count
        left_out = make_room_in_history(connection, run_id, sizes, limits) if sizes else set()

        def rows(kind: PayloadKind) -> Iterator[tuple[Any, ...]]:
            changed = connection.execute(_changes_query(kind))
            for point_id, file_id, gained, withheld, asn, packed, *details in changed:
                if point_id not in left_out:
                    payload = asn, packed, *details, packed and str(Prefix.unpack(packed))
                    source = describe(point_id, file_id, gained, withheld)
                    yield run_id, point_id, kind.name, gained, *payload, *source

        for kind in KINDS:
            connection.executemany(_INSERT, rows(kind))
            # The table stays, since SQLite drops none while any query on the connection is open.
            connection.execute(f"DELETE FROM touched_{kind.table}")
            for row in _EVENTS:
                connection.execute(f"DROP TRIGGER {row}_{kind.table}")
        connection.execute("DELETE FROM moved_vrps")
        return Recorded(totals[VRPS.name, True], totals[VRPS.name, False], bool(totals))


def _changes_query(kind: PayloadKind) -> str:
    """Selects each changed payload's point and file, two flags (gained, withheld) and its key."""
    table, touched = kind.table, f"touched_{kind.table} AS touched"
    withheld = _exists(kind.withheld_table, kind.key, "touched")
    key = ", ".join(kind.key)
    recorded = ", ".join([kind.asn_column, *(c if c in kind.key else "NULL" for c in _DETAILS)])
    return (
        f"SELECT point_id, file_id, 0 AS gained, {withheld} AS withheld, {recorded} "
        f"FROM {touched} "
        f"WHERE existed AND NOT {_exists(table, kind.key, 'touched')} "
        f"UNION ALL SELECT min(now.point_id), now.file_id, 1, 0, {recorded} "
        f"FROM {touched} CROSS JOIN {table} AS now USING ({key}) WHERE NOT existed GROUP BY {key}"
    )


def _exists(table: str, key: tuple[str, ...], row: str) -> str:
    same = " AND ".join(f"other.{column} = {row}.{column}" for column in key)
    return f"EXISTS (SELECT 1 FROM {table} AS other WHERE {same})"


class _Faults(NamedTuple):
    """The findings of one point that best explain the loss of each file."""

    by_uri: dict[str, Cause]
    by_listed_file: dict[str, Cause]
    of_all_files: Cause | None


class _Causes:
    """Reads each point and its findings once, however many of its files were lost."""

    def __init__(self, connection: Connection) -> None:
        self._execute = connection.execute
        self._source = lru_cache(maxsize=4096)(self._look_up_source)
        self._of_loss = lru_cache(maxsize=4096)(self._work_out_cause)
        self._faults = cache(self._read_faults)
        self._of_anchor = cache(self._work_out_anchor_cause)

    def describe(
        self, point_id: int, file_id: int, gained: bool, withheld: bool
    ) -> tuple[str | None, ...]:
        """A change's trust anchor, its object's URI, and the fields of its cause."""
        ta, directory, name = self._source(point_id, file_id)
        if gained:
            cause = Cause()
        elif withheld:
            cause = Cause("a SLURM filter removes it")
        else:
            cause = self._of_loss(point_id, name)
        return ta, directory + name or None, *cause

    def _look_up_source(self, point_id: int, file_id: int) -> tuple[str, str, str]:
        row = self._execute(
            "SELECT ta, directory, files.name FROM points, files "
            "WHERE points.id = ? AND files.id = ?",
            (point_id, file_id),
        ).fetchone()
        return row or (ASSERTED_BY, "", "")

    def _work_out_cause(self, point_id: int, name: str) -> Cause:
        """Why a payload or CA from the file `name` at this point was lost."""
        point = self._execute(
            "SELECT parent_id, ta, name, directory, usable, dormant_since FROM points WHERE id = ?",
            (point_id,),
        ).fetchone()
        if point is None:
            return Cause("no SLURM file asserts it any more")
        parent_id, ta, certificate, directory, usable, dormant_since = point
        if dormant_since is not None:  # the point left the tree, so look at its issuer
            if parent_id:
                return self._of_loss(parent_id, certificate)
            return self._of_anchor(ta, certificate)

        uri, faults = directory + name, self._faults(point_id, usable)
        fault = faults.by_uri.get(uri) or faults.of_all_files or faults.by_listed_file.get(name)
        if fault:
            return fault
        (status,) = self._execute(
            "SELECT status FROM file_statuses WHERE point_id = ? AND name = ?", (point_id, name)
        ).fetchone() or ("",)
        what = "the certificate" if name.endswith(".cer") else "the object"
        fate = {"valid": "was replaced", "ignored": "is no longer on the manifest"}
        return Cause(f"{what} {fate.get(status, 'was withdrawn')}", uri)

    def _read_faults(self, point_id: int, usable: bool) -> _Faults:
        by_uri: dict[str, Cause] = {}
        by_listed_file: dict[str, Cause] = {}
        for message, uri, code, files in self._execute(
            "SELECT message, uri, code, files FROM findings "
            "WHERE point_id = ? AND severity != 'notice' ORDER BY letter IS NULL, code",
            (point_id,),
        ):
            cause = Cause(message, uri, code)
            by_uri.setdefault(uri, cause)
            for name in json.loads(files):
                by_listed_file.setdefault(name, cause)
        first = next(iter(by_uri.values()), None)
        return _Faults(by_uri, by_listed_file, None if usable else first)

    def _work_out_anchor_cause(self, ta: str, certificate: str) -> Cause:
        unusable = self._execute(
            "SELECT message, uri, code FROM findings WHERE code = ? AND found = ?",
            (Rule.TA_UNUSABLE.code, ta),
        ).fetchone()
        if unusable:
            return Cause(*unusable)
        return Cause(f"the trust anchor {ta} was removed or replaced", certificate)
