"""Looking up the published payloads. A repeated payload appears once, with its latest expiry."""

from collections.abc import Iterable, Iterator
from itertools import groupby, starmap
from operator import attrgetter

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Aspa, ProviderRow, RouterKey, Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.payload_kinds import PROVIDERS, ROUTER_KEYS, VRPS
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import EXPIRES, select_unexpired


def vrps(
    published: Published,
    asn: int | None = None,
    prefix: Prefix | None = None,
    more_specifics: bool = False,
    ta: str | None = None,
) -> Iterator[Vrp]:
    """In order of prefix, maxLength and AS. A prefix selects the VRPs that cover it."""
    if prefix is None:
        yield from vrps_where(published, asn, ta)
        return
    covering = prefix.packed_ancestry()
    marks = ",".join("?" * len(covering))
    yield from vrps_where(published, asn, ta, f"packed IN ({marks})", *covering)
    if more_specifics:
        within = "packed > ? AND packed <= ?"
        yield from vrps_where(published, asn, ta, within, *prefix.packed_span())


def vrps_where(
    published: Published, asn: int | None, ta: str | None, clause: str = "1", *values: object
) -> Iterator[Vrp]:
    """`clause` is SQL, and takes the `values`."""
    columns = f"asn, prefix, max_length, ta, {EXPIRES}"
    rest = f"AND {clause} ORDER BY packed, max_length, asn"
    rows = select_unexpired(published, VRPS, columns, rest, *values, asn=asn, ta=ta)
    return _without_repeats(map(Vrp._make, rows))


def _without_repeats(found: Iterator[Vrp]) -> Iterator[Vrp]:
    """Of sorted VRPs that several objects give, keep the last to expire."""
    if (best := next(found, None)) is None:
        return
    for vrp in found:
        if vrp.prefix != best.prefix or vrp.asn != best.asn or vrp.max_length != best.max_length:
            yield best
            best = vrp
        elif (-vrp.expires, vrp.ta) < (-best.expires, best.ta):
            best = vrp
    yield best


def router_keys(
    published: Published, asn: int | None = None, ski: bytes | None = None, *, start: int = 0
) -> Iterator[RouterKey]:
    """In order of AS, from the AS `start`."""
    columns = f"asn, ski, public_key, ta, {EXPIRES}"
    rest = "AND asn >= ? ORDER BY 1, 2, 3, 5 DESC, 4"
    rows = select_unexpired(published, ROUTER_KEYS, columns, rest, start, asn=asn, ski=ski)
    for _, same_key in groupby(map(RouterKey._make, rows), attrgetter("asn", "ski", "public_key")):
        yield next(same_key)


def aspas(published: Published, customer: int | None = None, *, start: int = 0) -> Iterator[Aspa]:
    """In order of customer, from the AS `start`."""
    columns = f"customer, provider, max({EXPIRES})"
    rest = "AND customer >= ? GROUP BY 1, 2 ORDER BY 1, 2"
    rows = select_unexpired(published, PROVIDERS, columns, rest, start, customer=customer)
    return united_aspas(starmap(ProviderRow, rows), published.run.most_providers)


def united_aspas(rows: Iterable[ProviderRow], most_providers: int) -> Iterator[Aspa]:
    """Unite each customer's rows, which must be unexpired and sorted.

    The union expires when it first loses a provider. A customer with `UNKEPT_PROVIDERS` or with too
    many providers has no ASPA, since part of a list would reject good routes.
    """
    for asn, group in groupby(rows, attrgetter("customer")):
        expiries = {row.provider: row.not_after for row in group}
        if len(expiries) > 1:
            expiries.pop(0, None)  # AS0 means "no providers", so other providers override it
        if min(expiries) >= 0 and len(expiries) <= most_providers:
            yield Aspa(asn, tuple(expiries), min(expiries.values()))


def check_trust_anchor(published: Published, ta: str | None) -> None:
    """Refuse an unknown name, which would otherwise look like an anchor without VRPs."""
    names = [anchor.name for anchor in published.run.trust_anchors]
    if ta not in (None, *names, ASSERTED_BY):
        raise InputError(f"the last run had no trust anchor {ta!r}; choose from {', '.join(names)}")
