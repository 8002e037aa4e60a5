"""Today's tables and names. Rows of earlier releases get the form that is written now."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_NEVER = 253402300799
_WHOLE_UNTIL = f"""
    UPDATE runs SET whole_until = min(
        ifnull((SELECT min(expires) FROM (
            SELECT expires, sum(vrp_count) OVER (ORDER BY expires) AS lapsed,
                   sum(vrp_count) OVER () AS total
            FROM points JOIN path_expiries ON point_id = id)
            WHERE 100 * lapsed > total), {_NEVER}),
        ifnull((SELECT max(min(not_after, expires)) FROM point_vrps
                JOIN path_expiries USING (point_id) WHERE point_id), {_NEVER}))
    WHERE id = (SELECT max(id) FROM runs)"""
_COUNTS = ("vrps", "router_keys", "aspas", "errors", "warnings", "notices")
_ANCHOR = (
    "name",
    "usable",
    "points",
    "valid_objects",
    "invalid_objects",
    "ignored_objects",
    "vrps",
)
_OPTIONS = ("manifest_policy", "strict", "switch_keys", "max_drop", "keep_history")
_LIMITS_OF_ONE_RUN = (
    "deltas",
    "redirects",
    "connect_seconds",
    "silence_seconds",
    "repository_seconds",
    "run_seconds",
)
_HOUR, _DEFAULT_HISTORY = 3600, 30 * 86400
_PAYLOADS: dict[str, dict[str, Any]] = {
    "past_vrps": {"packed": sa.LargeBinary, "max_length": sa.Integer, "asn": sa.Integer},
    "past_router_keys": {"asn": sa.Integer, "ski": sa.LargeBinary, "public_key": sa.LargeBinary},
    "past_providers": {"customer": sa.Integer, "provider": sa.Integer},
}
# A gain names one trust anchor. The payload was absent under every other that it has ever had, too.
_FROM_CHANGES = """
    INSERT INTO {table} ({columns}, ta, expires, at, run_id, point_id)
    SELECT {values}, anchor, CASE WHEN gained THEN 0 ELSE published_at - 1 END, published_at,
           run_id, ifnull(point_id, 0)
    FROM changes AS change JOIN runs ON runs.id = run_id CROSS JOIN (
        SELECT ta AS anchor FROM changes UNION SELECT ta FROM path_expiries)
    WHERE kind = '{kind}' AND (anchor = ta OR gained AND anchor IN (
        SELECT ta FROM changes WHERE ({values}) = ({own})
        UNION ALL SELECT ta FROM {rows} JOIN path_expiries USING (point_id)
        WHERE ({columns}) = ({own})))
    ORDER BY run_id"""
_LAST_UNRECORDED = """
    SELECT max(max(published_at, validated_at)) FROM runs WHERE id < max(
        (SELECT ifnull(max(run_id), 0) FROM changes WHERE kind = 'router_key'),
        (SELECT ifnull(max(last_run), 0) FROM history_gaps),
        (SELECT ifnull(max(later.id), 0) FROM runs AS later JOIN runs AS earlier
         ON earlier.id = later.id - 1 WHERE later.published_at < earlier.validated_at))"""
_LAST_PUBLISHED = "SELECT max(published_at, validated_at) FROM runs ORDER BY id DESC LIMIT 1"
_REQUIRED = ("code", "severity", "uri", "action", "message", "found", "expected", "reference")
_OPTIONAL = ("letter", "publication_point", "repository")


def upgrade() -> None:
    _drop_what_is_unused()
    _rename()
    _add_columns()
    _share_the_history()
    op.create_table("applied_exceptions", sa.Column("digest", sa.LargeBinary(), nullable=False))
    op.create_index("point_vrps_by_prefix", "point_vrps", ["prefix", "max_length", "asn"])
    _fill_in_the_result()
    _drop_names_from_counts(op.get_bind())
    _record_the_setup(op.get_bind())
    _record_the_past()
    _keep_ended_findings()


def _drop_what_is_unused() -> None:
    for name in ("vrps", "router_keys", "aspas", "warnings"):  # made anew after each upgrade
        op.execute(f"DROP VIEW IF EXISTS {name}")
    for name in ("touched_points", "search_keys", "searched_files", "changed_directories"):
        op.drop_table(name)
    for table in ("findings", "resolved_findings"):
        op.execute(f"DELETE FROM {table} WHERE code IN ('local.settings-changed', 'local.packing')")
    op.execute("PRAGMA user_version = 0")  # it held the state of packing


def _rename() -> None:
    op.rename_table("point_verdicts", "file_statuses")
    op.rename_table("point_expiries", "path_expiries")
    op.alter_column("repositories", "edition", new_column_name="held_version")


def _add_columns() -> None:
    for table, name, default in (
        ("runs", "whole_until", _NEVER),
        ("points", "lapses", _NEVER),
        ("points", "owed", 0),
        ("points", "derived_at", 0),
    ):
        column = sa.Column(name, sa.Integer(), nullable=False, server_default=str(default))
        op.add_column(table, column)
    for name in ("attempted_at", "failing_since", "next_try"):
        op.add_column("fetches", sa.Column(name, sa.Integer()))


def _share_the_history() -> None:
    """Earlier changes count against no CA. They go when their runs do."""
    for table in ("changes", "held_changes"):
        op.add_column(table, sa.Column("point_id", sa.Integer()))
    op.create_table(
        "history_sizes",
        sa.Column("lineage", sa.Text(), primary_key=True),
        sa.Column("run_id", sa.Integer(), primary_key=True),
        sa.Column("size", sa.Integer(), nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("history_sizes_by_run", "history_sizes", ["run_id"])
    op.create_table(
        "history_gaps",
        sa.Column("directory", sa.Text(), primary_key=True),
        sa.Column("first_run", sa.Integer(), nullable=False),
        sa.Column("last_run", sa.Integer(), nullable=False),
    )


def _fill_in_the_result() -> None:
    op.execute("UPDATE points SET lapses = crl_expires")
    op.execute(_WHOLE_UNTIL)
    # Format 0001 kept no hash. An empty one stands for no payloads, and this one matches nothing.
    op.execute("UPDATE points SET payload_hash = x'00' WHERE payload_hash = x'' AND payload_count")


def _drop_names_from_counts(connection: sa.Connection) -> None:
    named = "SELECT id, counts, trust_anchors FROM runs WHERE counts LIKE '{%'"
    for run_id, counts, anchors in connection.exec_driver_sql(named).all():
        counts = [json.loads(counts).get(name, 0) for name in _COUNTS]
        anchors = [[each.get(name, 0) for name in _ANCHOR] for each in json.loads(anchors)]
        connection.exec_driver_sql(
            "UPDATE runs SET counts = ?, trust_anchors = ? WHERE id = ?",
            (json.dumps(counts), json.dumps(anchors), run_id),
        )


def _record_the_setup(connection: sa.Connection) -> None:
    """Release 0.1 recorded each run's settings. Those given all the last hour are the set-up."""
    update = "UPDATE attempts SET setup = ? WHERE id = ?"
    old = "json_valid(setup) AND json_array_length(setup) = 2"
    publications = connection.exec_driver_sql(
        f"SELECT id, first_at, last_at, setup FROM attempts WHERE outcome = 'published' AND {old} "
        "ORDER BY id DESC"
    ).all()
    if publications:
        last_id, _, end, last = publications[0]
        entries = list(_entries(*json.loads(last)))
        for _, first_at, _, setup in publications:
            given = [each[:3] for each in _entries(*json.loads(setup))]
            entries = [each for each in entries if each[:3] in given]
            if first_at <= end - _HOUR:
                break
        joined = [(*each, None, None) for each in entries]  # with no origin, and not on trial
        connection.exec_driver_sql(update, (json.dumps([*json.loads(last), joined]), last_id))
    op.execute(f"UPDATE attempts SET setup = json_insert(setup, '$[#]', json('[]')) WHERE {old}")


def _entries(options: dict[str, Any], files: list[Any]) -> Iterator[tuple[Any, ...]]:
    """Each has a kind, a name, a value, a path and a file's hash."""
    for kind, name, path in files:
        if kind == "tal":
            file = Path(path)
            yield kind, file.stem if file.suffix.lower() == ".tal" else file.name, name, path, ""
        elif kind == "constraints":
            yield kind, name, None, path, ""
        else:
            yield kind, path, None, path, name
    options = {"keep_history": _DEFAULT_HISTORY, **options}
    yield from ((kind, "", options[kind], "", "") for kind in _OPTIONS if kind in options)
    yield from (("tolerate", "", code, "", "") for code in options.get("tolerate", ()))
    for name, number in options.get("limits", {}).items():
        if name not in _LIMITS_OF_ONE_RUN:
            yield "limits", name, number, "", ""


def _record_the_past() -> None:
    """What was served, and the periods that have no answer.

    Earlier releases recorded no expiries and no router's public key. So their history answers for
    the instants of its runs, back to the last change of a key, gap or step of the clock.
    """
    for table, key in _PAYLOADS.items():
        texts = ("prefix", "ta") if table == "past_vrps" else ("ta",)
        numbers = ("expires", "at", "run_id", "point_id")
        required = key | dict.fromkeys(texts, sa.Text) | dict.fromkeys(numbers, sa.Integer)
        op.create_table(
            table,
            sa.Column("id", sa.Integer(), primary_key=True),
            *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
            sa.Column("signed_at", sa.Integer()),
            sa.Column("expired_uri", sa.Text()),
        )
        op.create_index(f"{table}_by_payload", table, [*key, "ta", "at"])
        op.create_index(f"{table}_by_run", table, ["run_id"])
    op.create_table(
        "blanks",
        sa.Column("since", sa.Integer(), primary_key=True),
        sa.Column("reason", sa.Text(), primary_key=True),
        sa.Column("until", sa.Integer(), nullable=False),
    )
    op.create_index("blanks_by_end", "blanks", ["until"])

    vrp = "packed, max_length, asn, prefix"
    for table, columns, values, kind in (
        ("past_vrps", vrp, vrp, "vrp"),
        ("past_providers", "customer, provider", "asn, provider", "aspa"),
    ):
        own = ", ".join(f"change.{name}" for name in values.split(", "))
        names = {"table": table, "rows": table.replace("past_", "point_"), "kind": kind}
        op.execute(_FROM_CHANGES.format(columns=columns, values=values, own=own, **names))
    for reason, end in (
        ("unrecorded", f"({_LAST_UNRECORDED})"),
        ("between-runs", f"({_LAST_PUBLISHED}) - 1"),
    ):
        op.execute(
            f"INSERT INTO blanks (since, reason, until) SELECT 0, '{reason}', {end} WHERE {end} > 0"
        )


def _keep_ended_findings() -> None:
    """Findings that have ended are kept with their times."""
    op.create_table(
        "past_findings",
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column("point_id", sa.Integer()),
        *(sa.Column(name, sa.Text(), nullable=False) for name in _REQUIRED),
        *(sa.Column(name, sa.Text()) for name in _OPTIONAL),
        sa.Column("files", sa.JSON(), nullable=False),
        sa.Column("first_seen", sa.Integer(), nullable=False),
        sa.Column("first_run", sa.Integer(), nullable=False),
        sa.Column("ended_at", sa.Integer(), nullable=False),
        sa.Column("lineage", sa.Text()),
        sa.Column("size", sa.Integer()),
    )
    op.create_index("past_findings_by_end", "past_findings", ["ended_at"])
    op.create_index("past_findings_by_share", "past_findings", ["lineage", "size"])
    # The last run resolved them. The next run gives each row its lineage and size.
    kept = ", ".join(("point_id", *_REQUIRED, *_OPTIONAL, "files", "first_seen", "first_run"))
    op.execute(
        f"""INSERT INTO past_findings ({kept}, ended_at)
        SELECT {kept}, max(first_seen, ifnull((SELECT max(published_at) FROM runs), 0))
        FROM resolved_findings GROUP BY code, uri, publication_point"""
    )
    op.drop_table("resolved_findings")
