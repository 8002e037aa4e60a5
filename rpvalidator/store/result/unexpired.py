"""The SQL that the readers of payloads share. A payload ends with its certificate or its path."""

import json

from rpvalidator.store.result.published import Published

ASSERTING_POINT = 0  # holds the SLURM assertions, and has no row in `points`

EXPIRES = "min(not_after, expires)"
WITH_EXPIRY = "CROSS JOIN point_expiries USING (point_id)"
AMONG = "IN (SELECT value FROM json_each(?))"  # takes a JSON array
# Of one customer's rows: whether the customer has no ASPA. It takes the limit on providers.
TOO_MANY_PROVIDERS = "min(provider) < 0 OR count(DISTINCT nullif(provider, 0)) > ?"


def numbers(joined: str) -> list[int]:
    """What `group_concat` made of a column of integers."""
    found: list[int] = json.loads(f"[{joined}]")
    return found


class Unexpired:
    """A WHERE clause and its values, which leave out what has expired."""

    def __init__(self, published: Published) -> None:
        self.clauses = [f"{EXPIRES} >= ?"]
        self.values: list[object] = [published.now]

    def add(self, clause: str, *values: object) -> None:
        self.clauses.append(clause)
        self.values += values

    def equal(self, **columns: object) -> None:
        for name, value in columns.items():
            if value is not None:
                self.add(f"{name} = ?", value)

    def __str__(self) -> str:
        return "WHERE " + " AND ".join(self.clauses)
