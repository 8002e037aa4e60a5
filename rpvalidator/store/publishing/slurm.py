"""Applying local exceptions to the result that is being published.

Filtered payloads move to tables of their own and assertions become the payloads of a point that
does not exist, so whatever reads the result needs to know nothing of SLURM.
"""

from sqlite3 import Connection

from rpvalidator.model.times import NEVER
from rpvalidator.slurm.exceptions import ASSERTED_BY, LocalExceptions

_KINDS = ("vrps", "router_keys", "providers")
_OF_NO_POINT = f"0, 0, {NEVER}"  # point_id, file_id and not_after


def lift_exceptions(connection: Connection) -> None:
    """Undo the last run's, leaving what the RPKI alone said."""
    for kind in _KINDS:
        connection.execute(f"DELETE FROM point_{kind} WHERE point_id = 0")
        connection.execute(f"INSERT INTO point_{kind} SELECT * FROM withheld_{kind}")
        connection.execute(f"DELETE FROM withheld_{kind}")


def apply_exceptions(connection: Connection, exceptions: LocalExceptions) -> None:
    """RFC 8416 3.2: filters come first, and never remove an assertion."""
    for prefix, asn in exceptions.prefix_filters:
        first, last = prefix.packed_span() if prefix else (None, None)
        _withhold(connection, "vrps", {"packed >=": first, "packed <=": last, "asn =": asn})
    for asn, ski in exceptions.key_filters:
        _withhold(connection, "router_keys", {"asn =": asn, "ski =": ski})
    for customer in exceptions.aspa_filters:
        _withhold(connection, "providers", {"customer =": customer})

    vrps = {(prefix.pack(), str(prefix), most, asn) for prefix, most, asn in exceptions.vrps}
    providers = {(customer, each) for customer, listed in exceptions.aspas for each in listed}
    for table, columns, rows in (
        ("point_vrps", ("packed", "prefix", "max_length", "asn"), vrps),
        ("point_router_keys", ("asn", "ski", "public_key"), set(exceptions.router_keys)),
        ("point_providers", ("customer", "provider"), providers),
    ):
        if rows:
            connection.executemany(
                f"INSERT INTO {table} ({', '.join(columns)}, point_id, file_id, not_after) "
                f"VALUES ({'?, ' * len(columns)}{_OF_NO_POINT})",
                list(rows),
            )
    connection.execute("REPLACE INTO point_expiries VALUES (0, ?, ?)", (NEVER, ASSERTED_BY))


def _withhold(connection: Connection, kind: str, tests: dict[str, object]) -> None:
    values = {test: value for test, value in tests.items() if value is not None}
    matching = f"FROM point_{kind} WHERE " + " AND ".join(f"{test} ?" for test in values)
    for statement in (f"INSERT INTO withheld_{kind} SELECT * {matching}", f"DELETE {matching}"):
        connection.execute(statement, tuple(values.values()))
