"""Recording what a run gained and lost, and why, while it is being published."""

from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Connection, insert

from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.model.slurm import ASSERTED_BY
from rpvalidator.store.schema import changes

# For each kind of payload: its tables, and the columns that tell one payload from another.
_KINDS = {
    "vrp": ("vrps", ("packed", "max_length", "asn")),
    "router_key": ("router_keys", ("asn", "ski", "public_key")),
    "aspa": ("providers", ("customer", "provider")),
}
_ROWS_AT_ONCE = 5000


class Cause(NamedTuple):
    cause: str
    cause_uri: str | None = None  # what is at fault
    cause_code: str | None = None  # of the finding, when there is one


class Journal:
    """Triggers note each payload that is touched and whether it was there at first, so that the
    cost follows what changed, whichever statement changed it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._execute = connection.exec_driver_sql
        self._source = cache(self._look_up_source)
        self._cause = cache(self._work_out_cause)
        for name, key in _KINDS.values():
            columns = ", ".join(key)
            self._execute(
                f"CREATE TEMP TABLE touched_{name} ({columns}, existed, point_id, file_id, "
                f"PRIMARY KEY ({columns})) WITHOUT ROWID"
            )
            for event, row in (("DELETE", "old"), ("INSERT", "new")):
                values = ", ".join(f"{row}.{column}" for column in key)
                existed = "1" if event == "DELETE" else _exists(f"point_{name}", key, row)
                self._execute(
                    f"CREATE TEMP TRIGGER {row}_{name} BEFORE {event} ON point_{name} BEGIN "
                    f"INSERT OR IGNORE INTO touched_{name} "
                    f"VALUES ({values}, {existed}, {row}.point_id, {row}.file_id); END"
                )

    def record(self, run_id: int) -> tuple[int, int]:
        """Returns how many VRPs were gained and lost. Retired files must not be swept before."""
        for kind, (name, key) in _KINDS.items():
            table, withheld = f"point_{name}", _exists(f"withheld_{name}", key, "touched")
            columns = ", ".join(f"touched.{column}" for column in key)
            lost = (
                f"SELECT {columns}, point_id, file_id, 0 AS gained, {withheld} AS withheld "
                f"FROM touched_{name} AS touched "
                f"WHERE existed AND NOT {_exists(table, key, 'touched')}"
            )
            gained = (
                f"SELECT {columns}, min(now.point_id), now.file_id, 1, 0 FROM touched_{name} AS "
                f"touched CROSS JOIN {table} AS now USING ({', '.join(key)}) WHERE NOT existed "
                f"GROUP BY {columns}"
            )
            found = self._execute(f"{lost} UNION ALL {gained}").mappings()
            for rows in found.partitions(_ROWS_AT_ONCE):
                self._connection.execute(
                    insert(changes), [self._row(run_id, kind, row) for row in rows]
                )
        totals = self._execute(
            "SELECT total(gained), total(NOT gained) FROM changes "
            "WHERE run_id = ? AND kind = 'vrp'",
            (run_id,),
        ).one()
        return int(totals[0]), int(totals[1])

    def _row(self, run_id: int, kind: str, found: Any) -> dict[str, object]:
        source, packed = (found["point_id"], found["file_id"]), found.get("packed")
        ta, directory, name = self._source(*source)
        cause = dict.fromkeys(Cause._fields)
        if not found["gained"]:
            why = (
                Cause("a SLURM filter removes it")
                if found["withheld"]
                else self._cause(found["point_id"], name)
            )
            cause = why._asdict()
        return cause | {
            "run_id": run_id,
            "kind": kind,
            "gained": found["gained"],
            "asn": found.get("asn", found.get("customer")),
            "prefix": packed and str(Prefix.unpack(packed)),
            **{column: found.get(column) for column in ("packed", "max_length", "ski", "provider")},
            "ta": ta,
            "uri": directory + name or None,
        }

    def _look_up_source(self, point_id: int, file_id: int) -> tuple[str, str, str]:
        row = self._execute(
            "SELECT ta, directory, files.name FROM points, files "
            "WHERE points.id = ? AND files.id = ?",
            (point_id, file_id),
        ).first()
        return (row[0], row[1], row[2]) if row else (ASSERTED_BY, "", "")

    def _work_out_cause(self, point_id: int, name: str) -> Cause:
        """Why the file `name` no longer gives what it gave at this point."""
        point = self._execute("SELECT * FROM points WHERE id = ?", (point_id,)).first()
        if point is None:
            return Cause("no SLURM file asserts it any more")
        if point.dormant_since is not None:  # the cause lies further up
            return (
                self._cause(point.parent_id, point.name)
                if point.parent_id
                else self._of_anchor(point)
            )

        uri, what = (
            point.directory + name,
            "the certificate" if name.endswith(".cer") else "the object",
        )
        findings = self._execute(
            "SELECT message, uri, code FROM findings "
            "WHERE point_id = :point AND severity != 'notice' "
            "AND (uri = :uri OR NOT :usable OR :name IN (SELECT value FROM json_each(files))) "
            "ORDER BY uri != :uri, letter IS NULL, code",
            {"point": point_id, "uri": uri, "usable": point.usable, "name": name},
        ).first()
        if findings:
            return Cause(*findings)
        status = self._execute(
            "SELECT status FROM point_verdicts WHERE point_id = ? AND name = ?", (point_id, name)
        ).scalar()
        fate = {"valid": "was replaced", "ignored": "is no longer on the manifest"}
        return Cause(f"{what} {fate.get(str(status), 'was withdrawn')}", uri)

    def _of_anchor(self, root: Any) -> Cause:
        unusable = self._execute(
            "SELECT message, uri, code FROM findings WHERE code = ? AND found = ?",
            (Rule.TA_UNUSABLE.code, root.ta),
        ).first()
        return (
            Cause(*unusable)
            if unusable
            else Cause(f"the trust anchor {root.ta} was removed or replaced", root.name)
        )


def _exists(table: str, key: tuple[str, ...], row: str) -> str:
    same = " AND ".join(f"other.{column} = {row}.{column}" for column in key)
    return f"EXISTS (SELECT 1 FROM {table} AS other WHERE {same})"
