"""The public views, which `docs/querying.md` describes."""

from typing import Any, TypeAlias

from sqlalchemy import (
    ColumnElement,
    Integer,
    Select,
    TableClause,
    Text,
    case,
    cast,
    func,
    literal,
    select,
    type_coerce,
)

from rpvalidator.store import schema
from rpvalidator.store.schema import runs, stated_providers, stated_router_keys, stated_vrps, view

_Value = ColumnElement[Any]
_Query: TypeAlias = "Select[*tuple[Any, ...]]"


def _of_last_run(value: _Value) -> _Value:
    return select(value).order_by(runs.c.id.desc()).limit(1).scalar_subquery()


def _served(stated: TableClause, *columns: _Value) -> _Query:
    """While the result is not whole, the time is NULL, so that no row passes."""
    clock = cast(func.strftime("%s", "now"), Integer)
    now = case((runs.c.fixed_time, runs.c.validated_at), else_=clock)
    while_whole = _of_last_run(case((now <= runs.c.whole_until, now)))
    latest = func.max(stated.c.expires).label("expires")
    return select(*columns, latest).where(stated.c.expires >= while_whole)


def _ta(stated: TableClause) -> _Value:
    return func.substr(func.min(stated.c.preference), 13, type_=Text).label("ta")


def _vrps() -> _Query:
    """SQLite applies a user's condition before grouping only if it is on a grouped column."""
    row = stated_vrps.c
    served = _served(stated_vrps, row.asn, row.prefix, row.max_length, _ta(stated_vrps))
    return served.group_by(row.prefix, row.max_length, row.asn)


def _vrp_sources() -> _Query:
    row, digits = stated_vrps.c, "0123456789ABCDEF"
    first = func.hex(func.substr(row.packed, 2, func.length(row.packed) - 2), type_=Text)
    length = cast(func.substr(row.prefix, func.instr(row.prefix, "/") + 1), Integer)
    kept, spare_bits = length.op(">>")(2), literal(15).op(">>")(length % 4)
    split = func.substr(digits, func.instr(digits, func.substr(first, kept + 1, 1)) + spare_bits, 1)
    filled = func.substr(first, 1, kept, type_=Text).concat(split).concat("F" * 32)
    last = func.substr(filled, 1, func.length(first))
    version = case((func.length(first) == 8, "4:"), else_="6:")
    uri = select(schema.directories.c.uri + schema.files.c.name).where(
        schema.files.c.id == row.file_id, schema.directories.c.id == schema.files.c.directory_id
    )
    return (
        _served(stated_vrps, row.asn, row.prefix, row.max_length, row.ta)
        .add_columns(
            uri.scalar_subquery().label("uri"),
            version.concat(first).label("first_address"),
            version.concat(last).label("last_address"),
        )
        .group_by(row.prefix, row.max_length, row.asn, row.ta, row.file_id)
    )


def _router_keys() -> _Query:
    stated, row = stated_router_keys, stated_router_keys.c
    ski = func.hex(row.ski, type_=Text).label("ski")
    served = _served(stated, row.asn, ski, row.public_key, _ta(stated))
    return served.group_by(row.asn, row.ski, row.public_key)


def _aspas() -> _Query:
    """`payloads.united_aspas` gives the reasons."""
    key = stated_providers.c.customer, stated_providers.c.provider
    listed = _served(stated_providers, *key).group_by(*key).cte("listed")
    with_providers = select(listed.c.customer).where(listed.c.provider > 0).correlate(None)
    row = (
        select(listed)
        .where((listed.c.provider != 0) | listed.c.customer.not_in(with_providers))
        .order_by(listed.c.customer, listed.c.provider)
        .subquery("kept")
    ).c
    providers = func.json_group_array(row.provider, type_=Text).label("providers")
    return (
        select(row.customer.label("customer_asid"), providers)
        .add_columns(func.min(row.expires).label("expires"))
        .group_by(row.customer)
        .having(func.min(row.provider) >= 0, func.count() <= _of_last_run(runs.c.most_providers))
    )


def _warnings() -> _Query:
    row = schema.findings.c
    files = type_coerce(row.files, Text).label("files")
    what = row.code, row.letter, row.severity
    details = row.publication_point, row.repository, files, row.action
    words = row.message, row.found, row.expected, row.reference
    first_seen = func.min(row.first_seen).label("first_seen")
    return select(*what, row.uri, *details, *words, first_seen).group_by(
        row.uri, *what, *details, *words
    )


def _objects() -> _Query:
    row = schema.verdicts().c
    # This ends at the last full stop or slash.
    stem = func.rtrim(row.uri, func.replace(func.replace(row.uri, ".", ""), "/", ""))
    extension = case((stem.like("%."), func.substr(row.uri, func.length(stem) + 1)), else_="")
    status = func.max(row.status).label("status")
    return select(row.uri, extension.label("type"), status).group_by(row.uri)


def _history() -> _Query:
    run, counted = runs.c, ("vrps", "router_keys", "aspas", "errors", "warnings", "notices")
    vrps, *others = (
        func.json_extract(run.counts, f"$[{place}]").label(name)
        for place, name in enumerate(counted)
    )
    when = run.published_at.label("validated_at")
    return select(
        run.id.label("run"), when, run.seconds, vrps, run.vrps_gained, run.vrps_lost, *others
    )


def _payload_changes() -> _Query:
    row = schema.changes.c
    return select(
        row.run_id.label("run"),
        case((row.gained, "gained"), else_="lost").label("change"),
        row.kind.label("type"),
        *(row.asn, row.prefix, row.max_length),
        func.nullif(func.hex(row.ski), "").label("ski"),
        row.provider,
        func.nullif(row.ta, "").label("ta"),
        row.uri,
        runs.c.published_at.label("time"),
        *(row.cause, row.cause_code, row.cause_uri),
    ).join_from(schema.changes, runs, runs.c.id == row.run_id)


VIEWS: dict[str, str] = {}
vrps = view(VIEWS, "vrps", _vrps())
vrp_sources = view(VIEWS, "vrp_sources", _vrp_sources())
router_keys = view(VIEWS, "router_keys", _router_keys())
aspas = view(VIEWS, "aspas", _aspas())
warnings = view(VIEWS, "warnings", _warnings())
objects = view(VIEWS, "objects", _objects())
history = view(VIEWS, "history", _history())
payload_changes = view(VIEWS, "payload_changes", _payload_changes())
