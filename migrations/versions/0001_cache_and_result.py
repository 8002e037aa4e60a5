"""The cache, the result and the public views."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

# Sorts the later expiry first, and between equals the first trust anchor by name.
_BEST_TA = "substr(min(printf('%012d', 999999999999 - min(not_after, expires)) || ta), 13)"

_VIEWS = (
    f"""CREATE VIEW vrps AS
        SELECT asn, prefix, max_length, {_BEST_TA} AS ta, max(min(not_after, expires)) AS expires
        FROM point_vrps JOIN point_expiries USING (point_id)
        GROUP BY packed, max_length, asn""",
    f"""CREATE VIEW router_keys AS
        SELECT asn, hex(ski) AS ski, public_key, {_BEST_TA} AS ta,
               max(min(not_after, expires)) AS expires
        FROM point_router_keys JOIN point_expiries USING (point_id)
        GROUP BY asn, point_router_keys.ski, public_key""",
    """CREATE VIEW aspas AS
        SELECT customer AS customer_asid, '[' || group_concat(provider) || ']' AS providers,
               min(expires) AS expires
        FROM (SELECT customer, provider, max(min(not_after, expires)) AS expires
              FROM point_providers AS listed JOIN point_expiries USING (point_id)
              WHERE provider > 0 OR NOT EXISTS (
                  SELECT 1 FROM point_providers WHERE customer = listed.customer AND provider > 0)
              GROUP BY customer, provider ORDER BY customer, provider)
        GROUP BY customer
        HAVING count(*) <= (SELECT most_providers FROM runs ORDER BY id DESC LIMIT 1)""",
    """CREATE VIEW warnings AS
        SELECT code, letter, severity, uri, publication_point, repository, files, action, message,
               found, expected, reference, min(first_seen) AS first_seen
        FROM findings GROUP BY 4, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12""",
)


def upgrade() -> None:
    op.create_table(
        "anchors",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("key_info", sa.LargeBinary(), nullable=False),
        sa.Column("uri", sa.Text(), nullable=False),
        sa.Column("certificate", sa.LargeBinary(), nullable=False),
        sa.Column("used_at", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("name", "key_info"),
    )
    op.create_table(
        "changes",
        sa.Column("run_id", sa.Integer(), nullable=False),
        sa.Column("asn", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("ta", sa.Text(), nullable=False),
        sa.Column("gained", sa.Boolean(), nullable=False),
        sa.Column("packed", sa.LargeBinary(), nullable=True),
        sa.Column("ski", sa.LargeBinary(), nullable=True),
        sa.Column("max_length", sa.Integer(), nullable=True),
        sa.Column("provider", sa.Integer(), nullable=True),
        sa.Column("prefix", sa.Text(), nullable=True),
        sa.Column("uri", sa.Text(), nullable=True),
        sa.Column("cause", sa.Text(), nullable=True),
        sa.Column("cause_uri", sa.Text(), nullable=True),
        sa.Column("cause_code", sa.Text(), nullable=True),
    )
    op.create_index("changes_by_asn", "changes", ["asn"], unique=False)
    op.create_index("changes_by_prefix", "changes", ["packed"], unique=False)
    op.create_index("changes_by_run", "changes", ["run_id"], unique=False)
    op.create_table(
        "directories",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("repository_id", sa.Integer(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("file_count", sa.Integer(), nullable=False),
        sa.Column("byte_count", sa.Integer(), nullable=False),
        sa.Column("uri", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sqlite_autoincrement=True,
    )
    op.create_index("directories_by_uri", "directories", ["repository_id", "uri"], unique=True)
    op.create_table(
        "fetches",
        sa.Column("uri", sa.Text(), nullable=False),
        sa.Column("transport", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("objects", sa.Integer(), nullable=False),
        sa.Column("seconds", sa.Float(), nullable=False),
        sa.Column("fetched_at", sa.Integer(), nullable=True),
        sa.Column("serial", sa.Text(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("uri", "transport"),
    )
    op.create_table(
        "files",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("directory_id", sa.Integer(), nullable=False),
        sa.Column("retired", sa.Boolean(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("sha256", sa.LargeBinary(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sqlite_autoincrement=True,
    )
    op.create_index(
        "files_by_name", "files", ["directory_id", "retired", "name", "sha256"], unique=False
    )
    op.create_index(
        "files_retired", "files", ["directory_id"], unique=False, sqlite_where=sa.text("retired")
    )
    op.create_table(
        "findings",
        sa.Column("point_id", sa.Integer(), nullable=True),
        sa.Column("code", sa.Text(), nullable=False),
        sa.Column("severity", sa.Text(), nullable=False),
        sa.Column("uri", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("found", sa.Text(), nullable=False),
        sa.Column("expected", sa.Text(), nullable=False),
        sa.Column("reference", sa.Text(), nullable=False),
        sa.Column("letter", sa.Text(), nullable=True),
        sa.Column("publication_point", sa.Text(), nullable=True),
        sa.Column("repository", sa.Text(), nullable=True),
        sa.Column("files", sa.JSON(), nullable=False),
        sa.Column("first_seen", sa.Integer(), nullable=False),
        sa.Column("first_run", sa.Integer(), nullable=False),
    )
    op.create_index("findings_by_point", "findings", ["point_id"], unique=False)
    op.create_table(
        "point_expiries",
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("expires", sa.Integer(), nullable=False),
        sa.Column("ta", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("point_id"),
    )
    op.create_table(
        "point_memories",
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("memory", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("point_id"),
    )
    op.create_table(
        "point_proofs",
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("proofs", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("point_id"),
    )
    op.create_table(
        "point_providers",
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("customer", sa.Integer(), nullable=False),
        sa.Column("provider", sa.Integer(), nullable=False),
        sa.Column("file_id", sa.Integer(), nullable=False),
        sa.Column("not_after", sa.Integer(), nullable=False),
    )
    op.create_index(
        "point_providers_by_customer", "point_providers", ["customer", "provider"], unique=False
    )
    op.create_index("point_providers_by_point", "point_providers", ["point_id"], unique=False)
    op.create_table(
        "point_router_keys",
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("asn", sa.Integer(), nullable=False),
        sa.Column("file_id", sa.Integer(), nullable=False),
        sa.Column("not_after", sa.Integer(), nullable=False),
        sa.Column("ski", sa.LargeBinary(), nullable=False),
        sa.Column("public_key", sa.LargeBinary(), nullable=False),
    )
    op.create_index("point_router_keys_by_asn", "point_router_keys", ["asn"], unique=False)
    op.create_index("point_router_keys_by_point", "point_router_keys", ["point_id"], unique=False)
    op.create_table(
        "point_subjects",
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("subject", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("point_id"),
    )
    op.create_table(
        "point_verdicts",
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("file_id", sa.Integer(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("point_id", "name"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "point_vrps",
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.Column("max_length", sa.Integer(), nullable=False),
        sa.Column("asn", sa.Integer(), nullable=False),
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("file_id", sa.Integer(), nullable=False),
        sa.Column("prefix", sa.Text(), nullable=False),
        sa.Column("not_after", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("packed", "max_length", "asn", "point_id", "file_id"),
        sqlite_with_rowid=False,
    )
    op.create_index("point_vrps_by_asn", "point_vrps", ["asn"], unique=False)
    op.create_index("point_vrps_by_point", "point_vrps", ["point_id"], unique=False)
    op.create_table(
        "points",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("parent_id", sa.Integer(), nullable=True),
        sa.Column("identity", sa.LargeBinary(), nullable=False),
        sa.Column("fingerprint", sa.LargeBinary(), nullable=False),
        sa.Column("key_id", sa.LargeBinary(), nullable=False),
        sa.Column("ta", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("directory", sa.Text(), nullable=False),
        sa.Column("notify", sa.Text(), nullable=True),
        sa.Column("inherits", sa.Boolean(), nullable=False),
        sa.Column("usable", sa.Boolean(), nullable=False),
        sa.Column("not_after", sa.Integer(), nullable=False),
        sa.Column("crl_expires", sa.Integer(), nullable=False),
        sa.Column("directory_id", sa.Integer(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("since", sa.Integer(), nullable=False),
        sa.Column("until", sa.Integer(), nullable=False),
        sa.Column("valid_files", sa.Integer(), nullable=False),
        sa.Column("invalid_files", sa.Integer(), nullable=False),
        sa.Column("ignored_files", sa.Integer(), nullable=False),
        sa.Column("vrp_count", sa.Integer(), nullable=False),
        sa.Column("payload_count", sa.Integer(), nullable=False),
        sa.Column("dormant_since", sa.Integer(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("points_by_directory", "points", ["directory"], unique=False)
    op.create_table(
        "repositories",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("transport", sa.Text(), nullable=False),
        sa.Column("uri", sa.Text(), nullable=False),
        sa.Column("edition", sa.JSON(), nullable=False),
        sa.Column("health", sa.JSON(), nullable=False),
        sa.Column("file_count", sa.Integer(), nullable=False),
        sa.Column("byte_count", sa.Integer(), nullable=False),
        sa.Column("used_at", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("repositories_by_address", "repositories", ["transport", "uri"], unique=True)
    op.create_table(
        "resolved_findings",
        sa.Column("point_id", sa.Integer(), nullable=True),
        sa.Column("code", sa.Text(), nullable=False),
        sa.Column("severity", sa.Text(), nullable=False),
        sa.Column("uri", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("found", sa.Text(), nullable=False),
        sa.Column("expected", sa.Text(), nullable=False),
        sa.Column("reference", sa.Text(), nullable=False),
        sa.Column("letter", sa.Text(), nullable=True),
        sa.Column("publication_point", sa.Text(), nullable=True),
        sa.Column("repository", sa.Text(), nullable=True),
        sa.Column("files", sa.JSON(), nullable=False),
        sa.Column("first_seen", sa.Integer(), nullable=False),
        sa.Column("first_run", sa.Integer(), nullable=False),
    )
    op.create_table(
        "runs",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("started_at", sa.Integer(), nullable=False),
        sa.Column("validated_at", sa.Integer(), nullable=False),
        sa.Column("most_providers", sa.Integer(), nullable=False),
        sa.Column("vrps_gained", sa.Integer(), nullable=False),
        sa.Column("vrps_lost", sa.Integer(), nullable=False),
        sa.Column("fixed_time", sa.Boolean(), nullable=False),
        sa.Column("seconds", sa.Float(), nullable=False),
        sa.Column("version", sa.Text(), nullable=False),
        sa.Column("manifest_policy", sa.Text(), nullable=False),
        sa.Column("fingerprint", sa.Text(), nullable=False),
        sa.Column("counts", sa.JSON(), nullable=False),
        sa.Column("trust_anchors", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "withheld_providers",
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("customer", sa.Integer(), nullable=False),
        sa.Column("provider", sa.Integer(), nullable=False),
        sa.Column("file_id", sa.Integer(), nullable=False),
        sa.Column("not_after", sa.Integer(), nullable=False),
    )
    op.create_table(
        "withheld_router_keys",
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("asn", sa.Integer(), nullable=False),
        sa.Column("file_id", sa.Integer(), nullable=False),
        sa.Column("not_after", sa.Integer(), nullable=False),
        sa.Column("ski", sa.LargeBinary(), nullable=False),
        sa.Column("public_key", sa.LargeBinary(), nullable=False),
    )
    op.create_table(
        "withheld_vrps",
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.Column("max_length", sa.Integer(), nullable=False),
        sa.Column("asn", sa.Integer(), nullable=False),
        sa.Column("point_id", sa.Integer(), nullable=False),
        sa.Column("file_id", sa.Integer(), nullable=False),
        sa.Column("prefix", sa.Text(), nullable=False),
        sa.Column("not_after", sa.Integer(), nullable=False),
    )
    op.create_index("withheld_by_prefix", "withheld_vrps", ["packed"], unique=False)
    for view in _VIEWS:
        op.execute(view)
