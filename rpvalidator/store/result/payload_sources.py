"""Following a payload back to the objects that state it, or that once did."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from sqlalchemy import Select, Table, bindparam, exists, func, select, union_all

from rpvalidator.store import schema
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.provenance import among, bound_rows
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection

VrpKey = tuple[bytes, int, int]
"""A VRP's packed prefix, maxLength and AS. These sort as the VRPs do."""


class VrpSource(NamedTuple):
    """One ROA's statement of one VRP. A local assertion has point 0 and file 0."""

    asn: int
    packed: bytes
    max_length: int
    point_id: int
    file_id: int
    not_after: int
    expires: int


def _sources(table: Table, *payload: str) -> Select[Any]:
    """The columns `payload`, and then those that end a `VrpSource`."""
    paths = schema.path_expiries
    columns = table.c[*payload, "point_id", "file_id", "not_after"]
    expires = func.min(table.c.not_after, paths.c.expires)
    return select(*columns, expires).join(paths, paths.c.point_id == table.c.point_id)


def _vrp_sources(table: Table) -> Select[Any]:
    return _sources(table, "asn", "packed", "max_length")


_vrp, _change = schema.point_vrps.c, schema.changes.c
_SOURCES = _vrp_sources(schema.point_vrps)
_SOURCES_AT = _SOURCES.where(_vrp.point_id == bindparam("point"))
_ONCE_SERVED = select(*_change["packed", "max_length", "asn"]).where(
    _change.asn == bindparam("asn"), _change.packed.is_not(None), ~_change.gained
)


def vrp_sources(
    published: Published, selection: Selection, *, withheld: bool = False
) -> Iterator[VrpSource]:
    """Also those that have expired since the run. A source that matches twice may come twice."""
    table = schema.withheld_vrps if withheld else schema.point_vrps
    asns, prefixes, packed = selection.asns, selection.prefixes, table.c.packed
    conditions = [among(table.c.asn, asns)] if asns else []
    conditions += [packed.in_(each.packed_ancestry()) for each in prefixes]
    if selection.more_specifics:
        spans = (each.packed_span() for each in prefixes)
        conditions += [(packed > low) & (packed <= high) for low, high in spans]
    for condition in conditions:
        yield from map(VrpSource._make, published.rows(_vrp_sources(table).where(condition)))


def sources_at(published: Published, point_id: int) -> Iterator[VrpSource]:
    return map(VrpSource._make, bound_rows(published, _SOURCES_AT, point=point_id))


def sources_ending(
    published: Published, horizon: int, point_ids: Collection[int]
) -> Iterator[VrpSource]:
    """All sources of each prefix that has a source ending by `horizon` or at one of the points."""
    other = schema.point_vrps.alias().c
    ending = select(other.packed).where(
        (other.not_after <= horizon) | among(other.point_id, point_ids)
    )
    found = _SOURCES.where(_vrp.packed.in_(ending)).order_by(*_vrp["packed", "max_length", "asn"])
    return map(VrpSource._make, published.rows(found))


def signed_sources(
    published: Published, spans: Iterable[tuple[bytes, bytes]]
) -> Iterator[VrpSource]:
    """The unexpired sources within these spans of packed prefixes, as they were before SLURM."""
    statement = union_all(
        *(
            _vrp_sources(table).where(table.c.packed.between(bindparam("low"), bindparam("high")))
            for table in (schema.point_vrps, schema.withheld_vrps)
        )
    )
    for low, high in spans:
        found = map(VrpSource._make, bound_rows(published, statement, low=low, high=high))
        yield from (each for each in found if each.point_id and each.expires >= published.now)


def lost_through(
    published: Published, code: str, location: str
) -> dict[tuple[int, int], set[VrpKey]]:
    """The VRPs that were lost through this finding and are still absent, by point and run."""
    key = "packed", "max_length", "asn"
    lost = select(*_change["point_id", "run_id", *key]).where(
        _change.cause_code == code,
        _change.cause_uri == location,
        _change.packed.is_not(None),
        ~exists().where(*(_vrp[name] == _change[name] for name in key)),
    )
    found = defaultdict[tuple[int, int], set[VrpKey]](set)
    for row in map(tuple, published.rows(lost)):
        found[row[:2]].add(row[2:])
    return found


def costly_findings(published: Published) -> list[tuple[str, str]]:
    """The code and URI of each finding through which the history has lost a payload."""
    found = schema.findings.c
    has_loss = exists().where(_change.cause_code == found.code, _change.cause_uri == found.uri)
    return list(
        map(tuple, published.rows(select(found.code, found.uri).where(has_loss).distinct()))
    )


def once_served(published: Published, asn: int) -> set[VrpKey]:
    """The VRPs of this AS of which the history has a loss."""
    return set(map(tuple, bound_rows(published, _ONCE_SERVED, asn=asn)))


def key_sources(published: Published, asns: tuple[int, ...], withheld: bool) -> Iterable[Any]:
    """Each row has an AS and an SKI, and ends as a `VrpSource` does."""
    table = schema.withheld_router_keys if withheld else schema.point_router_keys
    return _of_ases(published, _sources(table, "asn", "ski"), asns)


def provider_sources(published: Published, asns: tuple[int, ...], withheld: bool) -> Iterable[Any]:
    """Each row has a customer and a provider, and ends as a `VrpSource` does."""
    table = schema.withheld_providers if withheld else schema.point_providers
    listed = _sources(table, "customer", "provider").where(table.c.provider >= 0)
    return _of_ases(published, listed, asns)  # for the others, see `UNKEPT_PROVIDERS`


def _of_ases(published: Published, sources: Select[Any], asns: tuple[int, ...]) -> Iterable[Any]:
    """In order. With no ASes, those of every AS."""
    owner, detail, *_ = sources.selected_columns
    chosen = sources.where(among(owner, asns)) if asns else sources
    return published.rows(chosen.order_by(owner, detail))


def customers_left_out(published: Published, asns: tuple[int, ...]) -> set[int]:
    """The customers that have no ASPA, because they list too many providers."""
    rows = _of_ases(published, _sources(schema.point_providers, "customer", "provider"), asns)
    stated = {customer for customer, *_, expires in rows if expires >= published.now}
    served = served_payloads.selected_aspas(published, Selection(asns))
    return stated - {each.customer for each in served}
