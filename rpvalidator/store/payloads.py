"""Looking up the published payloads. One found twice appears once, with its later expiry."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

from rpvalidator.model.payloads import Aspa, RouterKey, Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.store.published import Published

_EXPIRES = "min(not_after, expires)"
_WITH_EXPIRY = "CROSS JOIN point_expiries USING (point_id)"


class _Where:
    def __init__(self, published: Published) -> None:
        self.clauses = [f"{_EXPIRES} >= ?"]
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


def vrps(
    published: Published,
    asn: int | None = None,
    prefix: Prefix | None = None,
    more_specifics: bool = False,
    ta: str | None = None,
) -> Iterator[Vrp]:
    """In order of prefix, maxLength and AS. A prefix selects the VRPs that cover it."""
    if prefix is None:
        yield from _select_vrps(published, asn, ta)
        return
    covering = prefix.packed_ancestry()
    marks = ",".join("?" * len(covering))
    yield from _select_vrps(published, asn, ta, f"packed IN ({marks})", *covering)
    if more_specifics:
        within = "packed > ? AND packed <= ?"
        yield from _select_vrps(published, asn, ta, within, *prefix.packed_span())


def _select_vrps(
    published: Published, asn: int | None, ta: str | None, clause: str = "1", *values: bytes
) -> Iterator[Vrp]:
    where = _Where(published)
    where.equal(asn=asn, ta=ta)
    where.add(clause, *values)
    rows = published.connection.execute(
        f"SELECT asn, prefix, max_length, ta, {_EXPIRES} FROM point_vrps {_WITH_EXPIRY} {where} "
        "ORDER BY packed, max_length, asn",
        where.values,
    )
    best = next(rows, None)
    if best is None:
        return
    for row in rows:
        if row[1] != best[1] or row[0] != best[0] or row[2] != best[2]:
            yield Vrp._make(best)
            best = row
        elif (-row[4], row[3]) < (-best[4], best[3]):
            best = row
    yield Vrp._make(best)


def router_keys(
    published: Published, asn: int | None = None, ski: bytes | None = None
) -> Iterator[RouterKey]:
    where = _Where(published)
    where.equal(asn=asn, ski=ski)
    rows = published.connection.execute(
        f"SELECT asn, ski, public_key, ta, {_EXPIRES} FROM point_router_keys {_WITH_EXPIRY} "
        f"{where} ORDER BY 1, 2, 3, 5 DESC, 4",
        where.values,
    )
    for _, same_key in groupby(rows, itemgetter(0, 1, 2)):
        yield RouterKey._make(next(same_key))


def aspas(published: Published, customer: int | None = None) -> Iterator[Aspa]:
    """Each customer's objects united. The union expires when it first loses a provider."""
    where = _Where(published)
    where.equal(customer=customer)
    rows = published.connection.execute(
        f"SELECT customer, provider, max({_EXPIRES}) FROM point_providers {_WITH_EXPIRY} "
        f"{where} GROUP BY 1, 2 ORDER BY 1, 2",
        where.values,
    )
    for asn, group in groupby(rows, itemgetter(0)):
        expiries = {provider: expires for _, provider, expires in group}
        if len(expiries) > 1:
            expiries.pop(0, None)  # AS0 means "no providers", so it cannot stand beside any
        if len(expiries) <= published.run.most_providers:
            yield Aspa(asn, tuple(expiries), min(expiries.values()))
