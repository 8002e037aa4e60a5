"""SQLAlchemy Core on a connection that `sqlite3` has opened.

The quick commands must not import SQLAlchemy. So the connection and its transactions belong to
`sqlite3`, and Core joins whichever transaction is open.
"""

import json
import sqlite3
from collections.abc import Iterable
from typing import Any

from sqlalchemy import (
    ClauseElement,
    ColumnElement,
    Engine,
    Insert,
    NullPool,
    Table,
    event,
    func,
    literal_column,
    make_url,
    select,
)
from sqlalchemy.dialects.sqlite.base import SQLiteCompiler
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.util import LRUCache


class _Compiler(SQLiteCompiler):
    def get_from_hint_text(self, table: Any, text: str | None) -> str | None:
        return text  # INDEXED BY


class _Guest(SQLiteDialect_pysqlite):
    supports_statement_cache = True
    statement_compiler = _Compiler
    # SQLAlchemy would add RETURNING by itself, and Python 3.14 then fails in `executemany`.
    insert_returning = False

    def do_rollback(self, dbapi_connection: Any) -> None: ...

    def do_close(self, dbapi_connection: Any) -> None: ...


DIALECT = _Guest(dbapi=sqlite3)
_SHARED = {"compiled_cache": LRUCache[Any, Any](500)}  # or each connection would compile anew


@event.listens_for(DIALECT, "handle_error")
def _raise_the_drivers_error(context: ExceptionContext) -> None:
    raise context.original_exception


def engine_on(connection: Any) -> Engine:
    pool = NullPool(lambda: connection, dialect=DIALECT)
    return Engine(pool, DIALECT, make_url("sqlite://"), execution_options=_SHARED)


def among(column: ColumnElement[Any], values: Iterable[int | str]) -> ColumnElement[bool]:
    """Like `in_`, for any number of values."""
    return column.in_(select(func.json_each(json.dumps(list(values))).table_valued("value")))


def replacing(table: Table) -> Insert:
    return table.insert().prefix_with("OR REPLACE")


def compiled(statement: ClauseElement) -> str:
    """For a statement that runs once for each file or point, where `Connection.run` is too slow.

    The driver executes it with a tuple, and converts no value to or from JSON.
    """
    return str(statement.compile(dialect=DIALECT, compile_kwargs={"literal_binds": True}))


def slot(number: int) -> ColumnElement[Any]:
    """Stands for an item of the tuple that a `compiled` statement takes. The first is 1."""
    return literal_column(f"?{number}")


def taking(insert: Insert, *columns: str) -> str:
    """Compiles an INSERT that takes a tuple of these columns."""
    return compiled(insert.values({name: slot(at) for at, name in enumerate(columns, 1)}))
