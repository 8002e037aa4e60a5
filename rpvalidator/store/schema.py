"""The tables. They are private. The views are documented."""

from typing import Any

from sqlalchemy import (
    JSON,
    Boolean,
    Column,
    Float,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    text,
)

metadata = MetaData()


def _key(name: str, kind: Any = Integer) -> Column[Any]:
    return Column(name, kind, primary_key=True)


def _required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


def _optional(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind) for name in names]


# The cache. It changes as repositories are fetched, whether or not the run is published.

anchors = Table(
    "anchors",
    metadata,
    _key("name", Text),
    _key("key_info", LargeBinary),
    *_required(Text, "uri"),
    *_required(LargeBinary, "certificate"),
    *_required(Integer, "used_at"),
)

repositories = Table(
    "repositories",
    metadata,
    _key("id"),
    *_required(Text, "transport", "uri"),
    *_required(
        JSON, "held_version", "health"
    ),  # a `HeldVersion` and a `Health`, of `model.repository`
    *_required(Integer, "file_count", "byte_count", "used_at"),
    *_optional(Integer, "pending_from"),  # the first file of an update that is not yet whole
    Index("repositories_by_address", "transport", "uri", unique=True),
)

# An id is never given twice and `version` rises with each change, so together they identify the
# directory's whole content.
directories = Table(
    "directories",
    metadata,
    _key("id"),
    *_required(Integer, "repository_id", "version", "file_count", "byte_count"),
    *_required(Text, "uri"),
    Index("directories_by_uri", "repository_id", "uri", unique=True),
    Index("directories_by_place", "uri"),
    sqlite_autoincrement=True,
)

# A file that is replaced or withdrawn is only retired, since a last good copy may still need it.
files = Table(
    "files",
    metadata,
    _key("id"),
    *_required(Integer, "directory_id"),
    *_required(Boolean, "retired"),
    *_required(Text, "name"),
    *_required(LargeBinary, "sha256", "content"),
    Index("files_by_name", "directory_id", "retired", "name", "sha256"),
    Index("files_retired", "directory_id", sqlite_where=text("retired")),
    sqlite_autoincrement=True,
)

# The directories that have changed since the last publication. `publishing/search_index.py` uses
# them to keep the next two tables.
changed_directories = Table("changed_directories", metadata, _key("id"))

searched_files = Table(
    "searched_files",
    metadata,
    _key("file_id"),
    *_required(Integer, "directory_id"),
    *_required(Boolean, "is_unused", "has_keys"),
    Index("searched_files_by_directory", "directory_id"),
    Index("searched_files_without_keys", "file_id", sqlite_where=text("NOT has_keys")),
)

search_keys = Table(
    "search_keys",
    metadata,
    _key("key", LargeBinary),
    _key("file_id"),
    Index("search_keys_by_file", "file_id"),
    sqlite_with_rowid=False,
)

# The result. It changes only in the one transaction that publishes a run.

runs = Table(
    "runs",
    metadata,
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
key_rolls = Table("key_rolls", metadata, _key("name", Text), *_required(JSON, "roll"))

fetches = Table(
    "fetches",
    metadata,
    _key("uri", Text),
    _key("transport", Text),
    *_required(Text, "state"),
    *_required(Integer, "objects"),
    *_required(Float, "seconds"),
    *_optional(Integer, "fetched_at", "attempted_at", "failing_since", "next_try"),
    *_optional(Text, "serial", "error"),
)

# A row for each path to a CA; `publishing.tree.Point` says what the columns mean.
points = Table(
    "points",
    metadata,
    _key("id"),
    *_optional(Integer, "parent_id"),
    *_required(LargeBinary, "identity", "fingerprint", "key_id", "payload_hash"),
    *_required(Text, "ta", "name", "directory"),
    *_optional(Text, "notify", "limit_met", "overran"),
    *_required(Boolean, "inherits", "usable"),
    *_required(Integer, "not_after", "crl_expires", "directory_id", "version", "since", "until"),
    *_required(Integer, "valid_files", "invalid_files", "ignored_files"),
    *_required(Integer, "vrp_count", "payload_count", "lapses", "owed"),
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
path_expiries = Table(
    "path_expiries",
    metadata,
    _key("point_id"),
    *_required(Integer, "expires"),
    *_required(Text, "ta"),
)

# For each of the last few revisions of the result, the points that got a new expiry or payloads.
touched_points = Table(
    "touched_points",
    metadata,
    _key("revision"),
    _key("point_id"),
    *_required(Boolean, "has_new_payloads"),
    sqlite_with_rowid=False,
)

point_memories = Table("point_memories", metadata, _key("point_id"), *_required(Text, "memory"))

# These two tables can be rebuilt from the files. Only the version that wrote them reads them.
point_subjects = Table(
    "point_subjects", metadata, _key("point_id"), *_required(LargeBinary, "subject")
)
point_proofs = Table("point_proofs", metadata, _key("point_id"), *_required(LargeBinary, "proofs"))

# The status that each point gave to each of its files: valid, invalid or ignored.
file_statuses = Table(
    "file_statuses",
    metadata,
    _key("point_id"),
    _key("name", Text),
    *_required(Integer, "file_id"),
    *_required(Text, "status"),
    sqlite_with_rowid=False,
)

# `payloads.ManifestRow` says what the columns mean.
point_manifests = Table(
    "point_manifests",
    metadata,
    _key("point_id"),
    *_required(LargeBinary, "sha256"),
    *_required(Integer, "size", "this_update"),
    *_required(Text, "number", "location"),
)

# Kept in the order of the export, which is also the index for prefix lookups.
point_vrps = Table(
    "point_vrps",
    metadata,
    _key("packed", LargeBinary),
    _key("max_length"),
    _key("asn"),
    _key("point_id"),
    _key("file_id"),
    *_required(Text, "prefix"),
    *_required(Integer, "not_after"),
    Index("point_vrps_by_asn", "asn"),
    Index("point_vrps_by_point", "point_id"),
    sqlite_with_rowid=False,
)

point_router_keys = Table(
    "point_router_keys",
    metadata,
    *_required(Integer, "point_id", "asn", "file_id", "not_after"),
    *_required(LargeBinary, "ski", "public_key"),
    Index("point_router_keys_by_asn", "asn", "ski"),
    Index("point_router_keys_by_point", "point_id"),
)

point_providers = Table(
    "point_providers",
    metadata,
    *_required(Integer, "point_id", "customer", "provider", "file_id", "not_after"),
    Index("point_providers_by_customer", "customer", "provider"),
    Index("point_providers_by_point", "point_id"),
)

# Findings without a point belong to the run as a whole, and each run replaces them.
findings = Table(
    "findings",
    metadata,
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


def _with_columns_of(model: Table, name: str, *indexes: Index) -> Table:
    """The same columns in the same order, so that rows can be moved across whole."""
    columns = [Column(each.name, each.type, nullable=each.nullable) for each in model.columns]
    return Table(name, metadata, *columns, *indexes)


resolved_findings = _with_columns_of(findings, "resolved_findings")

# Valid payloads that SLURM filters remove.
withheld_vrps = _with_columns_of(
    point_vrps, "withheld_vrps", Index("withheld_by_prefix", "packed", "max_length", "asn")
)
withheld_router_keys = _with_columns_of(
    point_router_keys, "withheld_router_keys", Index("withheld_by_asn", "asn", "ski")
)
withheld_providers = _with_columns_of(
    point_providers, "withheld_providers", Index("withheld_by_customer", "customer", "provider")
)

# `result.history.Change` says what the columns mean.
changes = Table(
    "changes",
    metadata,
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
held_changes = _with_columns_of(changes, "held_changes")

# The bytes that each point's changes in each run take. A lineage is a JSON list of point ids.
history_sizes = Table(
    "history_sizes",
    metadata,
    _key("lineage", Text),
    _key("run_id"),
    *_required(Integer, "size"),
    Index("history_sizes_by_run", "run_id"),
    sqlite_with_rowid=False,
)

# `result.history.Gap` says what the columns mean.
history_gaps = Table(
    "history_gaps", metadata, _key("directory", Text), *_required(Integer, "first_run", "last_run")
)

# One row, which identifies the local exceptions that the result has.
applied_exceptions = Table("applied_exceptions", metadata, *_required(LargeBinary, "digest"))

# `attempts.Attempt` says what the columns mean. A failed attempt is written without a result.
attempts = Table(
    "attempts",
    metadata,
    _key("id"),
    *_required(Integer, "first_at", "last_at", "times"),
    *_required(Text, "outcome", "reason"),
    *_required(JSON, "setup"),
)

# `fetch_history.FetchHour` says what the columns mean. The hour leads the key, so that a
# publication writes only the table's last page, and pruning only its first.
fetch_hours = Table(
    "fetch_hours",
    metadata,
    _key("hour"),
    _key("repository_id"),
    *_required(Integer, "fetches", "failures", "total_ms", "longest_ms", "last_at_ms"),
    *_optional(Text, "serial", "error_code", "error_detail"),
    sqlite_with_rowid=False,
)

# `watched.py` says what the columns of these three mean.
watched_routes = Table(
    "watched_routes",
    metadata,
    _key("packed", LargeBinary),
    _key("asn"),
    *_required(Text, "state"),
    *_required(Integer, "since", "checked_at"),
    *_optional(Integer, "expires"),
    *_optional(Text, "cause", "roa"),
    *_required(Boolean, "is_listed"),
)

watched_vrps = Table(
    "watched_vrps",
    metadata,
    _key("asn"),
    _key("packed", LargeBinary),
    _key("max_length"),
    *_required(Integer, "first_seen"),
    *_optional(Integer, "gone_at"),
    sqlite_with_rowid=False,
)

watched_links = Table(
    "watched_links",
    metadata,
    _key("uri", Text),
    *_required(Integer, "expires", "checked_at"),
    *_required(JSON, "renewals"),
)

# NULL while the result is not whole, so that no row passes.
_NOW = """(SELECT CASE WHEN now <= whole_until THEN now END FROM (
    SELECT whole_until, CASE WHEN fixed_time THEN validated_at
        ELSE CAST(strftime('%s', 'now') AS INTEGER) END AS now
    FROM runs ORDER BY id DESC LIMIT 1))"""
_EXPIRES = "min(not_after, expires)"
_TA = f"substr(min(printf('%012d', 999999999999 - {_EXPIRES}) || ta), 13)"
VIEWS = {
    "vrps": f"""SELECT asn, prefix, max_length, {_TA} AS ta, max({_EXPIRES}) AS expires
    FROM point_vrps JOIN path_expiries USING (point_id) WHERE {_EXPIRES} >= {_NOW}
    GROUP BY packed, max_length, asn""",
    "router_keys": f"""SELECT asn, hex(ski) AS ski, public_key, {_TA} AS ta,
        max({_EXPIRES}) AS expires
    FROM point_router_keys JOIN path_expiries USING (point_id) WHERE {_EXPIRES} >= {_NOW}
    GROUP BY asn, point_router_keys.ski, public_key""",
    "aspas": f"""WITH listed AS (
        SELECT customer, provider, max({_EXPIRES}) AS expires
        FROM point_providers JOIN path_expiries USING (point_id) WHERE {_EXPIRES} >= {_NOW}
        GROUP BY customer, provider)
    SELECT customer AS customer_asid, '[' || group_concat(provider) || ']' AS providers,
        min(expires) AS expires
    FROM (SELECT * FROM listed WHERE provider != 0
          OR customer NOT IN (SELECT customer FROM listed WHERE provider > 0)
          ORDER BY customer, provider)
    GROUP BY customer
    HAVING min(provider) >= 0
        AND count(*) <= (SELECT most_providers FROM runs ORDER BY id DESC LIMIT 1)""",
    "warnings": """SELECT code, letter, severity, uri, publication_point, repository, files, action,
        message, found, expected, reference, min(first_seen) AS first_seen
    FROM findings GROUP BY 4, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12""",
}
