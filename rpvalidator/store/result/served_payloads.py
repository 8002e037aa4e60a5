"""The one reader of what is served. A repeated payload appears once, with its latest expiry.

It reads the three `stated_` views as of `Published.now`, and for the past their `past_` tables too.
So a temporary table with a view's name and columns stands in for that view, in every command,
export and answer. The quick commands come through here, so the SQL is text.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby, starmap
from operator import attrgetter
from typing import Any

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Aspa, ProviderRow, RouterKey, Vrp, VrpFields
from rpvalidator.model.resources import Prefix
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.payload_kinds import PROVIDERS, ROUTER_KEYS, VRPS, PayloadKind
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import EVERYTHING, Selection

_VRPS_SQL = "SELECT asn, prefix, max_length, ta, expires FROM stated_vrps"
_KEYS_SQL = "SELECT asn, ski, public_key, ta, expires FROM stated_router_keys"
_PROVIDERS_SQL = "SELECT customer, provider, expires FROM stated_providers"
_PAST_ANCHOR_SQL = "SELECT 1 FROM past_vrps WHERE ta = ? LIMIT 1"

_Fields = tuple[Any, ...]


def vrp_fields(
    published: Published, selection: Selection = EVERYTHING, clause: str = "1", *values: object
) -> Iterator[VrpFields]:
    """In order of prefix, maxLength and AS. `clause` is further SQL, and takes the `values`."""
    return _without_repeats(_rows(published, VRPS, _VRPS_SQL, selection, clause, *values))


def selected_vrps(
    published: Published, selection: Selection, clause: str = "1", *values: object
) -> Iterator[Vrp]:
    make = partial(tuple.__new__, Vrp)  # twice as quick as `_make`
    return map(make, vrp_fields(published, selection, clause, *values))


def selected_keys(
    published: Published, selection: Selection, start: int = 0
) -> Iterator[RouterKey]:
    """In order of AS, from the AS `start`."""
    rows = _rows(published, ROUTER_KEYS, _KEYS_SQL, selection, "asn >= ?", start)
    return map(RouterKey._make, _without_repeats(rows))


def selected_aspas(published: Published, selection: Selection, start: int = 0) -> Iterator[Aspa]:
    """In order of customer, from the AS `start`."""
    rows = _rows(published, PROVIDERS, _PROVIDERS_SQL, selection, "customer >= ?", start)
    return united_aspas(starmap(ProviderRow, rows), published.run.most_providers)


def _rows(
    published: Published,
    kind: PayloadKind,
    query: str,
    chosen: Selection,
    clause: str,
    *values: Any,
) -> Iterator[_Fields]:
    """The unexpired rows that are chosen and pass the clause, in order."""
    stated, past, now = kind.stated_view, kind.past_table, published.now
    order = ", ".join(kind.key)

    def passing(table: str) -> str:
        tests = (
            each.of_vrps(table) if kind is VRPS else each.of_others(kind.asn_column)
            for each in (published.selection, chosen)
        )
        return " AND ".join([f"expires >= {now:d}", *tests, clause])

    def next_record(table: str) -> str:
        same = " AND ".join(f"later.{name} = {table}.{name}" for name in (*kind.key, "ta"))
        return (
            f"(SELECT id FROM {past} AS later WHERE {same} AND later.at > {now:d} "
            "ORDER BY later.at, later.id LIMIT 1)"
        )

    if not published.is_past:
        last = "" if kind is VRPS else ", expires"
        return published.query(f"{query} WHERE {passing(stated)} ORDER BY {order}{last}", *values)
    columns = ", ".join((*kind.columns, "ta", "expires"))
    both = (
        f"(SELECT {columns} FROM {stated} WHERE {passing(stated)} AND {next_record(stated)} ISNULL"
        " UNION ALL "
        f"SELECT {columns} FROM {past} WHERE {passing(past)} AND id = {next_record(past)})"
    )
    return published.query(f"{query.replace(stated, both)} ORDER BY {order}, expires", *values * 2)


def _without_repeats(found: Iterator[_Fields]) -> Iterator[_Fields]:
    """The first three fields say which payload it is, and its statements are neighbours."""
    if (held := next(found, None)) is None:
        return
    repeats: list[_Fields] = []
    for each in found:
        if each[1] == held[1] and each[:3] == held[:3]:
            repeats.append(each)
            continue
        if repeats:
            held, repeats = _merged(held, repeats), []
        yield held
        held = each
    yield _merged(held, repeats)


def _merged(first: _Fields, repeats: list[_Fields]) -> _Fields:
    """The trust anchor is that of the signed statement that lasts longest, as in the views."""
    same = [each[3:] for each in (first, *repeats)]
    *_, ta = min((ta == ASSERTED_BY, -expires, ta) for ta, expires in same)
    return *first[:3], ta, max(expires for _, expires in same)


def vrps(
    published: Published,
    asn: int | None = None,
    prefix: Prefix | None = None,
    more_specifics: bool = False,
    ta: str | None = None,
) -> Iterator[Vrp]:
    return selected_vrps(published, Selection.of(asn, prefix, more_specifics, ta))


def vrps_of_family(published: Published, width: int) -> Iterator[VrpFields]:
    span = Prefix(width, 0, 0).packed_span()
    return vrp_fields(published, EVERYTHING, "packed BETWEEN ? AND ?", *span)


def router_keys(
    published: Published, asn: int | None = None, ski: bytes | None = None, *, start: int = 0
) -> Iterator[RouterKey]:
    return selected_keys(published, Selection.of(asn, ski=ski), start)


def aspas(published: Published, customer: int | None = None, *, start: int = 0) -> Iterator[Aspa]:
    return selected_aspas(published, Selection.of(customer), start)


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
    if ta in (None, *names, ASSERTED_BY):
        return
    if not (published.is_past and published.query(_PAST_ANCHOR_SQL, ta).fetchall()):
        raise InputError(f"the last run had no trust anchor {ta!r}; choose from {', '.join(names)}")
