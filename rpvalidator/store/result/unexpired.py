"""The SQL that the readers of payloads share. A payload expires with its certificate or path."""

import json
from sqlite3 import Cursor
from typing import Any

from rpvalidator.store.payload_kinds import PayloadKind
from rpvalidator.store.result.published import Published

ASSERTING_POINT = 0  # holds the SLURM assertions, and has no row in `points`

EXPIRES = "min(not_after, expires)"
WITH_EXPIRY = "CROSS JOIN path_expiries USING (point_id)"
# Of one customer's rows: whether the customer has no ASPA. It takes the limit on providers.
TOO_MANY_PROVIDERS = "min(provider) < 0 OR count(DISTINCT nullif(provider, 0)) > ?"


def numbers(joined: str) -> list[int]:
    """What `group_concat` made of a column of integers."""
    found: list[int] = json.loads(f"[{joined}]")
    return found


def select_unexpired(
    published: Published, kind: PayloadKind, columns: str, rest: str, *values: Any, **equal: Any
) -> Cursor:
    """Each of `equal` that is not None must match. `rest` and its `values` end the statement."""
    wanted = {name: value for name, value in equal.items() if value is not None}
    selected = published.selection.condition(kind)
    where = " AND ".join([f"{EXPIRES} >= ?", selected, *(f"{name} = ?" for name in wanted)])
    query = f"SELECT {columns} FROM {kind.table} {WITH_EXPIRY} WHERE {where} {rest}"
    return published.query(query, published.now, *wanted.values(), *values)
