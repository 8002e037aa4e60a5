"""SQLAlchemy Core on a connection that `sqlite3` has opened.

The quick commands must not import SQLAlchemy. So the connection and its transactions belong to
`sqlite3`, and Core joins whichever transaction is open.
"""

import sqlite3
from typing import Any

from sqlalchemy import Engine, NullPool, event, make_url
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite
from sqlalchemy.engine import ExceptionContext


class _Guest(SQLiteDialect_pysqlite):
    supports_statement_cache = True

    def do_rollback(self, dbapi_connection: Any) -> None: ...

    def do_close(self, dbapi_connection: Any) -> None: ...


DIALECT = _Guest(dbapi=sqlite3)


@event.listens_for(DIALECT, "handle_error")
def _raise_the_drivers_error(context: ExceptionContext) -> None:
    raise context.original_exception


def engine_on(connection: Any) -> Engine:
    pool = NullPool(lambda: connection, dialect=DIALECT)
    return Engine(pool, DIALECT, make_url("sqlite://"))
