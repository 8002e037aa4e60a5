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
