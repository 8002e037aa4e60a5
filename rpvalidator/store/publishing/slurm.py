"""Applying local exceptions to the result that is being published.

Filtered payloads move to the `withheld_` tables. Assertions become the payloads of point 0, which
is not a real point. So the readers of the result need to know nothing of SLURM.
"""

from hashlib import sha256

from sqlalchemy import ColumnElement, Table, select

from rpvalidator.model.times import NEVER
from rpvalidator.slurm.local_exceptions import ASSERTED_BY, Bounds, LocalExceptions
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import ASSERTING_POINT, KINDS, PayloadKind
from rpvalidator.store.publishing.points import insert_rows
from rpvalidator.store.publishing.rows import flatten
from rpvalidator.store.schema import applied_exceptions, metadata, path_expiries
from rpvalidator.store.statements import replacing


def apply_exceptions(
    connection: Connection, exceptions: LocalExceptions, *, has_new_payloads: bool
) -> None:
    """The exceptions stay applied from run to run, and are undone only when they change."""
    digest = sha256(repr(exceptions).encode()).digest()
    are_new = connection.run(select(applied_exceptions.c.digest)).scalar() != digest
    if are_new:
        forget_exceptions(connection)
        connection.run(applied_exceptions.insert().values(digest=digest))
        _replace_exceptions(connection, exceptions)
    if are_new or has_new_payloads:
        for kind in KINDS:
            for bounds in exceptions.filters_of(kind.row_type):
                _withhold(connection, kind, bounds)


def forget_exceptions(connection: Connection) -> None:
    """The next exceptions are then applied afresh, even if they are the same."""
    connection.run(applied_exceptions.delete())


def _replace_exceptions(connection: Connection, exceptions: LocalExceptions) -> None:
    """Bring back what was withheld, and put the new assertions in place of the old."""
    for kind in KINDS:
        served = metadata.tables[kind.table]
        connection.run(served.delete().where(served.c.point_id == ASSERTING_POINT))
        _move(connection, metadata.tables[kind.withheld_table], served)
        rows = dict.fromkeys(row for row in exceptions.assertions if type(row) is kind.row_type)
        columns = kind.row_type._fields
        insert_rows(connection.cursor(), kind.table, columns, ASSERTING_POINT, flatten(rows))
    path = {"point_id": ASSERTING_POINT, "expires": NEVER, "ta": ASSERTED_BY}
    connection.run(replacing(path_expiries), path)


def _withhold(connection: Connection, kind: PayloadKind, bounds: Bounds) -> None:
    """RFC 8416 3.2: a filter never removes an assertion."""
    served = metadata.tables[kind.table]
    tests = [served.c.point_id != ASSERTING_POINT]
    tests += (served.c[name].between(low, high) for name, low, high in bounds)
    _move(connection, served, metadata.tables[kind.withheld_table], *tests)


def _move(
    connection: Connection, source: Table, target: Table, *tests: ColumnElement[bool]
) -> None:
    connection.run(target.insert().from_select(source.c.keys(), select(source).where(*tests)))
    connection.run(source.delete().where(*tests))
