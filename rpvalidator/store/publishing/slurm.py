"""Applying local exceptions to the result that is being published.

Filtered payloads move to the `withheld_` tables. Assertions become the payloads of point 0, which
is not a real point. So the readers of the result need to know nothing of SLURM.
"""

from hashlib import sha256
from sqlite3 import Connection

from rpvalidator.model.times import NEVER
from rpvalidator.slurm.local_exceptions import ASSERTED_BY, LocalExceptions, Selector
from rpvalidator.store.payload_kinds import KINDS, PayloadKind
from rpvalidator.store.publishing.rows import flatten, insert_rows
from rpvalidator.store.result.unexpired import ASSERTING_POINT


def apply_exceptions(
    connection: Connection, exceptions: LocalExceptions, *, has_new_payloads: bool
) -> None:
    """The exceptions stay applied from run to run, and are undone only when they change."""
    digest = sha256(repr(exceptions).encode()).digest()
    are_new = connection.execute("SELECT digest FROM applied_exceptions").fetchone() != (digest,)
    if are_new:
        forget_exceptions(connection)
        connection.execute("INSERT INTO applied_exceptions VALUES (?)", (digest,))
        _replace_exceptions(connection, exceptions)
    if are_new or has_new_payloads:
        for kind in KINDS:
            for selector in exceptions.filters:
                if selector.row_type is kind.row_type:
                    _withhold(connection, kind, selector)


def forget_exceptions(connection: Connection) -> None:
    """The next exceptions are then applied afresh, even if they are the same."""
    connection.execute("DELETE FROM applied_exceptions")


def _replace_exceptions(connection: Connection, exceptions: LocalExceptions) -> None:
    """Bring back what was withheld, and put the new assertions in place of the old."""
    for kind in KINDS:
        connection.execute(f"DELETE FROM {kind.table} WHERE point_id = {ASSERTING_POINT}")
        connection.execute(f"INSERT INTO {kind.table} SELECT * FROM {kind.withheld_table}")
        connection.execute(f"DELETE FROM {kind.withheld_table}")
        rows = dict.fromkeys(row for row in exceptions.assertions if type(row) is kind.row_type)
        columns = kind.row_type._fields
        insert_rows(connection.cursor(), kind.table, columns, ASSERTING_POINT, flatten(rows))
    path = ASSERTING_POINT, NEVER, ASSERTED_BY
    connection.execute("REPLACE INTO path_expiries VALUES (?,?,?)", path)


def _withhold(connection: Connection, kind: PayloadKind, selector: Selector) -> None:
    """RFC 8416 3.2: a filter never removes an assertion."""
    tests: dict[str, object] = {f"{kind.asn_column} =": selector.asn, "ski =": selector.ski}
    tests["point_id !="] = ASSERTING_POINT
    if selector.prefix:
        tests["packed >="], tests["packed <="] = selector.prefix.packed_span()
    values = {test: value for test, value in tests.items() if value is not None}
    matching = f"FROM {kind.table} WHERE " + " AND ".join(f"{test} ?" for test in values)
    for action in (f"INSERT INTO {kind.withheld_table} SELECT *", "DELETE"):
        connection.execute(f"{action} {matching}", tuple(values.values()))
