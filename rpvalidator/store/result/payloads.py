"""Looking up the published payloads. One found twice appears once, with its later expiry."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Aspa, RouterKey, Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import NEVER
from rpvalidator.slurm.exceptions import ASSERTED_BY
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import EXPIRES, WITH_EXPIRY, Unexpired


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
    where = Unexpired(published)
    where.equal(asn=asn, ta=ta)
    where.add(clause, *values)
    rows = published.connection.execute(
        f"SELECT asn, prefix, max_length, ta, {EXPIRES} FROM point_vrps {WITH_EXPIRY} {where} "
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
    where = Unexpired(published)
    where.equal(asn=asn, ski=ski)
    rows = published.connection.execute(
        f"SELECT asn, ski, public_key, ta, {EXPIRES} FROM point_router_keys {WITH_EXPIRY} "
        f"{where} ORDER BY 1, 2, 3, 5 DESC, 4",
        where.values,
    )
    for _, same_key in groupby(rows, itemgetter(0, 1, 2)):
        yield RouterKey._make(next(same_key))


def aspas(published: Published, customer: int | None = None) -> Iterator[Aspa]:
    """In order of customer."""
    where = Unexpired(published)
    where.equal(customer=customer)
    rows = published.connection.execute(
        f"SELECT customer, provider, max({EXPIRES}) FROM point_providers {WITH_EXPIRY} "
        f"{where} GROUP BY 1, 2 ORDER BY 1, 2",
        where.values,
    )
    return united_aspas(rows, published.run.most_providers)


def united_aspas(rows: Iterable[tuple[int, int, int]], most_providers: int) -> Iterator[Aspa]:
    """Each customer's objects united. The union expires when it first loses a provider.

    The rows are unexpired and ascending: customer, provider and expiry. A provider below zero
    stands for a list too large to keep. Part of a list would reject good routes, so that customer
    has no ASPA.
    """
    for asn, group in groupby(rows, itemgetter(0)):
        expiries = {provider: expires for _, provider, expires in group}
        if len(expiries) > 1:
            expiries.pop(0, None)  # AS0 means "no providers", so it cannot stand beside any
        if min(expiries) >= 0 and len(expiries) <= most_providers:
            yield Aspa(asn, tuple(expiries), min(expiries.values()))


def all_expired(published: Published) -> bool:
    """Whether the run had VRPs and none is left. Assertions never expire, so they do not count."""

    def has_signed_vrps(now: int) -> bool:
        return any(vrp.expires != NEVER for vrp in vrps(replace(published, now=now)))

    return not has_signed_vrps(published.now) and has_signed_vrps(published.run.validated_at)


def check_trust_anchor(published: Published, ta: str | None) -> None:
    """A mistyped name must not pass for an anchor without VRPs."""
    names = [anchor.name for anchor in published.run.trust_anchors]
    if ta not in (None, *names, ASSERTED_BY):
        raise InputError(f"the last run had no trust anchor {ta!r}; choose from {', '.join(names)}")
