"""Applying local exceptions to the result that is being published.

Filtered payloads move to the `withheld_` tables. Assertions become the payloads of point 0, which
is not a real point. So the readers of the result need to know nothing of SLURM.
"""

from sqlite3 import Connection

from rpvalidator.model.times import NEVER
from rpvalidator.slurm.local_exceptions import ASSERTED_BY, LocalExceptions, Selector
from rpvalidator.store.payload_kinds import KINDS, PayloadKind
from rpvalidator.store.publishing.rows import flatten, insert_rows
from rpvalidator.store.result.unexpired import ASSERTING_POINT


def lift_exceptions(connection: Connection) -> None:
    """Undo the last run's exceptions, leaving what the RPKI alone said."""
    for kind in KINDS:
        connection.execute(f"DELETE FROM {kind.table} WHERE point_id = {ASSERTING_POINT}")
        connection.execute(f"INSERT INTO {kind.table} SELECT * FROM {kind.withheld_table}")
        connection.execute(f"DELETE FROM {kind.withheld_table}")


def apply_exceptions(connection: Connection, exceptions: LocalExceptions) -> None:
    """RFC 8416 3.2: filters come first, and never remove an assertion."""
    for kind in KINDS:
        for selector in exceptions.filters:
            if selector.row_type is kind.row_type:
                _withhold(connection, kind, selector)
        rows = dict.fromkeys(row for row in exceptions.assertions if type(row) is kind.row_type)
        columns = kind.row_type._fields
        insert_rows(connection.cursor(), kind.table, columns, ASSERTING_POINT, flatten(rows))
    path = ASSERTING_POINT, NEVER, ASSERTED_BY
    connection.execute("REPLACE INTO point_expiries VALUES (?,?,?)", path)


def _withhold(connection: Connection, kind: PayloadKind, selector: Selector) -> None:
    tests: dict[str, object] = {f"{kind.asn_column} =": selector.asn, "ski =": selector.ski}
    if selector.prefix:
        tests["packed >="], tests["packed <="] = selector.prefix.packed_span()
    values = {test: value for test, value in tests.items() if value is not None}
    matching = f"FROM {kind.table} WHERE " + " AND ".join(f"{test} ?" for test in values)
    for action in (f"INSERT INTO {kind.withheld_table} SELECT *", "DELETE"):
        connection.execute(f"{action} {matching}", tuple(values.values()))
