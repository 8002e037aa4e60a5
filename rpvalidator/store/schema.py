"""The tables, and the three views that define what is served. All of them are private."""

from enum import Enum, auto
from typing import Any

from sqlalchemy import (
    JSON,
    Boolean,
    Column,
    ColumnElement,
    Float,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Select,
    String,
    Subquery,
    Table,
    TableClause,
    Text,
    case,
    cast,
    column,
    func,
    literal,
    select,
    table,
    text,
    union_all,
)
from sqlalchemy.dialects import sqlite

from rpvalidator.model.findings import Status
from rpvalidator.slurm.local_exceptions import ASSERTED_BY

metadata = MetaData()


class Kind(Enum):
    """What `repair.py` does with a table. Each table has one in its `info`."""

    RECORD = auto()  # cannot be had again, so every row that can be read is kept
    CACHE = auto()  # is fetched again
    DERIVED = auto()  # is derived again


def _table(name: str, kind: Kind, *parts: Column[Any] | Index, **options: Any) -> Table:
    return Table(name, metadata, *parts, info={"kind": kind}, **options)


def _key(name: str, kind: Any = Integer) -> Column[Any]:
    return Column(name, kind, primary_key=True)


def _required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


def _optional(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind) for name in names]


def _columns_of(model: Table) -> list[Column[Any]]:
    """So that rows can be moved across whole."""
    return [Column(each.name, each.type, nullable=each.nullable) for each in model.columns]


# The cache. It changes as repositories are fetched, whether or not the run is published.

anchors = _table(
    "anchors",
    Kind.CACHE,
    _key("name", Text),
    _key("key_info", LargeBinary),
    *_required(Text, "uri"),
    *_required(LargeBinary, "certificate"),
    *_required(Integer, "used_at"),
)

repositories = _table(
    "repositories",
    Kind.CACHE,
    _key("id"),
    *_required(Text, "transport", "uri"),
    *_required(JSON, "held_version", "health"),  # a `HeldVersion` and a `FetchHealth`
    *_required(Integer, "file_count", "byte_count", "used_at"),
    *_optional(Integer, "pending_from"),  # the first file of an update that is not yet whole
    Index("repositories_by_address", "transport", "uri", unique=True),
)

# An id is never given twice and `version` rises with each change, so together they identify the
# directory's whole content.
directories = _table(
    "directories",
    Kind.CACHE,
    _key("id"),
    *_required(Integer, "repository_id", "version", "file_count", "byte_count"),
    *_required(Text, "uri"),
    Index("directories_by_uri", "repository_id", "uri", unique=True),
    Index("directories_by_place", "uri"),
    sqlite_autoincrement=True,
)

# A file that is replaced or withdrawn is only retired, since a last good copy may still need it.
files = _table(
    "files",
    Kind.CACHE,
    _key("id"),
    *_required(Integer, "directory_id"),
    *_required(Boolean, "retired"),
    *_required(Text, "name"),
    *_required(LargeBinary, "sha256", "content"),
    Index("files_by_name", "directory_id", "retired", "name", "sha256"),
    Index("files_retired", "directory_id", sqlite_where=text("retired")),
    sqlite_autoincrement=True,
)

# The result. It changes only in the one transaction that publishes a run.

runs = _table(
    "runs",
    Kind.RECORD,
    _key("id"),
    *_required(Integer, "started_at", "published_at", "validated_at", "revision", "most_providers"),
    *_required(Integer, "vrps_gained", "vrps_lost", "whole_until"),
    *_required(Boolean, "fixed_time"),
    *_required(Float, "seconds"),
    *_required(Text, "version", "manifest_policy", "fingerprint", "transports"),
    *_required(JSON, "counts", "trust_anchors"),
    Index("runs_by_start", "started_at"),
    sqlite_autoincrement=True,
)

# Each is a `key_rolls.KeyRoll`, under its trust anchor's name.
key_rolls = _table("key_rolls", Kind.RECORD, _key("name", Text), *_required(JSON, "roll"))

fetches = _table(
    "fetches",
    Kind.DERIVED,
    _key("uri", Text),
    _key("transport", Text),
    *_required(Text, "state"),
    *_required(Integer, "objects"),
    *_required(Float, "seconds"),
    *_optional(Integer, "fetched_at", "attempted_at", "failing_since", "next_try"),
    *_optional(Text, "serial", "error"),
)

# A row for each path to a CA; `model.ca_tree.Point` says what the columns mean.
points = _table(
    "points",
    Kind.RECORD,
    _key("id"),
    *_optional(Integer, "parent_id"),
    *_required(LargeBinary, "identity", "fingerprint", "key_id", "payload_hash"),
    *_required(Text, "ta", "name", "directory"),
    *_optional(Text, "notify", "limit_met", "overran"),
    *_required(Boolean, "inherits", "usable"),
    *_required(Integer, "not_after", "crl_expires", "directory_id", "version", "since", "until"),
    *_required(Integer, "valid_files", "invalid_files", "ignored_files"),
    *_required(Integer, "vrp_count", "payload_count", "lapses", "owed", "derived_at"),
    *_optional(Integer, "dormant_since"),
    Index("points_by_directory", "directory"),
    Index("points_of_anchors", "id", sqlite_where=text("parent_id IS NULL")),
    Index("points_with_unused_files", "id", sqlite_where=text("invalid_files OR ignored_files")),
    Index(
        "points_by_end",
        text("min(until, not_after)"),
        sqlite_where=text("usable AND dormant_since IS NULL"),
    ),
)

# The earliest expiry on a point's path. A payload stores only its own certificate's expiry, so a
# new CRL high in the tree rewrites these narrow rows and nothing else.
path_expiries = _table(
    "path_expiries",
    Kind.DERIVED,
    _key("point_id"),
    *_required(Integer, "expires"),
    *_required(Text, "ta"),
)

point_memories = _table("point_memories", Kind.RECORD, _key("point_id"), *_required(Text, "memory"))

# These two tables can be rebuilt from the files. Only the version that wrote them reads them.
point_subjects = _table(
    "point_subjects", Kind.DERIVED, _key("point_id"), *_required(LargeBinary, "subject")
)
point_proofs = _table(
    "point_proofs", Kind.DERIVED, _key("point_id"), *_required(LargeBinary, "proofs")
)

# The status that each point gave to each of its files: valid, invalid or ignored.
file_statuses = _table(
    "file_statuses",
    Kind.DERIVED,
    _key("point_id"),
    _key("name", Text),
    *_required(Integer, "file_id"),
    *_required(Text, "status"),
    sqlite_with_rowid=False,
)

# `payloads.ManifestRow` says what the columns mean.
point_manifests = _table(
    "point_manifests",
    Kind.DERIVED,
    _key("point_id"),
    *_required(LargeBinary, "sha256"),
    *_required(Integer, "size", "this_update"),
    *_required(Text, "number", "location"),
)

# Kept in the order of the export, which is also the index for prefix lookups.
point_vrps = _table(
    "point_vrps",
    Kind.DERIVED,
    _key("packed", LargeBinary),
    _key("max_length"),
    _key("asn"),
    _key("point_id"),
    _key("file_id"),
    *_required(Text, "prefix"),
    *_required(Integer, "not_after"),
    Index("point_vrps_by_asn", "asn"),
    Index("point_vrps_by_prefix", "prefix", "max_length", "asn"),  # for users of the views
    Index("point_vrps_by_point", "point_id"),
    sqlite_with_rowid=False,
)

point_router_keys = _table(
    "point_router_keys",
    Kind.DERIVED,
    *_required(Integer, "point_id", "asn", "file_id", "not_after"),
    *_required(LargeBinary, "ski", "public_key"),
    Index("point_router_keys_by_asn", "asn", "ski"),
    Index("point_router_keys_by_point", "point_id"),
)

point_providers = _table(
    "point_providers",
    Kind.DERIVED,
    *_required(Integer, "point_id", "customer", "provider", "file_id", "not_after"),
    Index("point_providers_by_customer", "customer", "provider"),
    Index("point_providers_by_point", "point_id"),
)

# Findings without a point belong to the run as a whole, and each run replaces them.
findings = _table(
    "findings",
    Kind.DERIVED,
    *_optional(Integer, "point_id"),
    *_required(Text, "code", "severity", "uri", "action", "message", "found", "expected"),
    *_required(Text, "reference"),
    *_optional(Text, "letter", "publication_point", "repository"),
    *_required(JSON, "files"),
    *_required(Integer, "first_seen", "first_run"),
    Index("findings_by_point", "point_id"),
    Index("findings_by_uri", "uri"),
    Index("findings_by_code", "code"),
)


# A row for each time that a finding ended. `publishing/findings.py` shares out the room.
past_findings = _table(
    "past_findings",
    Kind.RECORD,
    _key("id"),
    *_columns_of(findings),
    *_required(Integer, "ended_at"),
    *_optional(Text, "lineage"),  # whose share it counts against
    *_optional(Integer, "size"),
    Index("past_findings_by_end", "ended_at"),
    Index("past_findings_by_share", "lineage", "size"),
)

# Valid payloads that SLURM filters remove.
withheld_vrps = _table("withheld_vrps", Kind.DERIVED, *_columns_of(point_vrps))
withheld_router_keys = _table("withheld_router_keys", Kind.DERIVED, *_columns_of(point_router_keys))
withheld_providers = _table("withheld_providers", Kind.DERIVED, *_columns_of(point_providers))
Index("withheld_by_prefix", *withheld_vrps.c["packed", "max_length", "asn"])
Index("withheld_by_asn", *withheld_router_keys.c["asn", "ski"])
Index("withheld_by_customer", *withheld_providers.c["customer", "provider"])

# `result.history.Change` says what the columns mean.
changes = _table(
    "changes",
    Kind.RECORD,
    *_required(Integer, "run_id", "asn"),
    *_required(Text, "kind", "ta"),
    *_required(Boolean, "gained"),
    *_optional(LargeBinary, "packed", "ski"),
    *_optional(Integer, "max_length", "provider"),
    *_optional(Text, "prefix", "uri", "cause", "cause_uri", "cause_code"),
    *_optional(Integer, "point_id"),  # whose share of the history it counts against
    Index("changes_by_run", "run_id"),
    Index("changes_by_asn", "asn"),
    Index("changes_by_prefix", "packed"),
    Index("changes_by_fault", "cause_code", "cause_uri", sqlite_where=text("cause_code NOT NULL")),
)

# What the result that `--max-drop` holds back would change.
held_changes = _table("held_changes", Kind.RECORD, *_columns_of(changes))

# The bytes that each point's changes in each run take. A lineage is a JSON list of point ids.
history_sizes = _table(
    "history_sizes",
    Kind.RECORD,
    _key("lineage", Text),
    _key("run_id"),
    *_required(Integer, "size"),
    Index("history_sizes_by_run", "run_id"),
    sqlite_with_rowid=False,
)

# `result.history.Gap` says what the columns mean.
history_gaps = _table(
    "history_gaps",
    Kind.RECORD,
    _key("directory", Text),
    *_required(Integer, "first_run", "last_run"),
)


def _past(name: str, model: Table, key: tuple[str, ...], *others: str) -> Table:
    """`result/past.py` says what the rows mean, and `publishing/journal.py` writes them."""
    return _table(
        name,
        Kind.RECORD,
        _key("id"),
        *(Column(each, model.c[each].type, nullable=False) for each in key + others),
        *_required(Text, "ta"),
        *_required(Integer, "expires", "at", "run_id", "point_id"),
        *_optional(Integer, "signed_at"),
        *_optional(Text, "expired_uri"),
        Index(f"{name}_by_payload", *key, "ta", "at"),
        Index(f"{name}_by_run", "run_id"),
    )


past_vrps = _past("past_vrps", point_vrps, ("packed", "max_length", "asn"), "prefix")
past_router_keys = _past("past_router_keys", point_router_keys, ("asn", "ski", "public_key"))
past_providers = _past("past_providers", point_providers, ("customer", "provider"))
PAST_TABLES = past_vrps, past_router_keys, past_providers

# `result.past.Blank` says what the columns mean.
blanks = _table(
    "blanks",
    Kind.RECORD,
    _key("since"),
    _key("reason", Text),
    *_required(Integer, "until"),
    Index("blanks_by_end", "until"),
)

# One row, which identifies the local exceptions that the result has.
applied_exceptions = _table("applied_exceptions", Kind.DERIVED, *_required(LargeBinary, "digest"))

# `attempts.Attempt` says what the columns mean. A failed attempt is written without a result.
attempts = _table(
    "attempts",
    Kind.RECORD,
    _key("id"),
    *_required(Integer, "first_at", "last_at", "times"),
    *_required(Text, "outcome", "reason"),
    *_required(JSON, "setup"),
)

# `run_history.FetchHour` says what the columns mean. The hour leads the key, so that a
# publication writes only the table's last page, and pruning only its first.
fetch_hours = _table(
    "fetch_hours",
    Kind.RECORD,
    _key("hour"),
    _key("repository_id"),
    *_required(Integer, "fetches", "failures", "total_ms", "longest_ms", "last_at_ms"),
    *_optional(Text, "serial", "error_code", "error_detail"),
    sqlite_with_rowid=False,
)

# `watched.py` says what the columns of these three mean.
watched_routes = _table(
    "watched_routes",
    Kind.RECORD,
    _key("packed", LargeBinary),
    _key("asn"),
    *_required(Text, "state"),
    *_required(Integer, "since", "checked_at"),
    *_optional(Integer, "expires"),
    *_optional(Text, "cause", "roa"),
    *_required(Boolean, "is_listed"),
)

watched_vrps = _table(
    "watched_vrps",
    Kind.RECORD,
    _key("asn"),
    _key("packed", LargeBinary),
    _key("max_length"),
    *_required(Integer, "first_seen"),
    *_optional(Integer, "gone_at"),
    sqlite_with_rowid=False,
)

watched_links = _table(
    "watched_links",
    Kind.RECORD,
    _key("uri", Text),
    *_required(Integer, "expires", "checked_at"),
    *_required(JSON, "renewals"),
)

# The database's format, as Alembic records it. It is none of our data, so it is not in `metadata`.
alembic_version = Table("alembic_version", MetaData(), _key("version_num", String(32)))

# The views. They hold nothing, so each upgrade makes them anew.

VIEWS: dict[str, str] = {}


def view(views: dict[str, str], name: str, query: "Select[*tuple[Any, ...]]") -> TableClause:
    """Adds its SQL to `views`."""
    compiled = query.compile(dialect=sqlite.dialect(), compile_kwargs={"literal_binds": True})
    views[name] = str(compiled)
    return table(name, *(column(each.name, each.type) for each in query.selected_columns))


def _stated(name: str, rows: Table) -> TableClause:
    """A row for each object and path that states a payload, expired or not.

    A payload takes its trust anchor from the row with the least `preference`. That is the signed
    row that lasts longest, and an assertion only if no signed row is left.
    """
    path = path_expiries.c
    expires = func.min(rows.c.not_after, path.expires)
    rank = case((path.ta == ASSERTED_BY, 9 * 10**11), else_=9 * 10**11 - expires)
    preference = cast(rank, Text) + path.ta  # the rank always has twelve digits
    derived = path.ta, path.expires.label("path_expires"), expires.label("expires")
    query = select(rows, *derived, preference.label("preference"))
    # An outer join makes SQLite read the payloads first, which are already in order.
    return view(VIEWS, name, query.outerjoin(path_expiries, path.point_id == rows.c.point_id))


# Every reader of what is served reads these three, and so do the public views.
stated_vrps = _stated("stated_vrps", point_vrps)
stated_router_keys = _stated("stated_router_keys", point_router_keys)
stated_providers = _stated("stated_providers", point_providers)


def verdicts(*of_files: ColumnElement[bool]) -> Subquery:
    """The status that each point gave to each chosen file, and the trust anchors' certificates.

    Several points may judge one file, as when two keys share a directory. The best verdict counts,
    which is also the last in the alphabet: ignored, invalid, valid.
    """
    point, file = points.c, file_statuses.c
    judged = select(point.ta, (point.directory + file.name).label("uri"), file.status)
    of_anchors = select(point.ta, point.name, literal(Status.VALID.value)).where(
        point.parent_id.is_(None), point.dormant_since.is_(None)
    )
    return union_all(judged.where(point.id == file.point_id, *of_files), of_anchors).subquery()
