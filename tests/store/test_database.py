import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

import rpvalidator
from rpvalidator.model.times import DAY
from rpvalidator.store import connection, database
from rpvalidator.store.database import Database
from rpvalidator.store.schema import metadata
from tests.support.lab import read_result
from tests.support.outside import ROOT, program

VIEWS = ("vrps", "router_keys", "aspas", "warnings")


def count(lab, table):
    with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as connection:
        return connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def shape(driver):
    """Without the order of columns, or the defaults that a migration gives to old rows."""
    found = {"format": driver.execute("SELECT version_num FROM alembic_version").fetchall()}
    columns = "SELECT name, type, [notnull], pk FROM pragma_table_info(?) ORDER BY name"
    for kind, name, sql in driver.execute("SELECT type, name, sql FROM sqlite_master").fetchall():
        if kind == "table":
            options = [each for each in ("AUTOINCREMENT", "WITHOUT ROWID") if each in sql]
            found[name] = options, driver.execute(columns, (name,)).fetchall()
        else:
            found[name] = sql and " ".join(sql.replace('"', "").split())
    return found


def test_a_migrated_database_has_the_tables_columns_and_indexes_of_a_new_one(tmp_path):
    with Database(tmp_path / "new.sqlite") as new:
        expected = shape(new.driver)
    assert expected.keys() > {*metadata.tables, *VIEWS, "point_vrps_by_prefix"}
    for start in ("0001", "0006", "head"):
        with closing(connection.connect(tmp_path / start, "mode=rwc")) as old:
            database.migrate(old, start)
        with Database(tmp_path / start) as migrated:
            assert shape(migrated.driver) == expected


def test_a_new_database_needs_no_alembic(tmp_path):
    script = (
        "import pathlib, sys; from rpvalidator.store.database import Database; "
        "Database(pathlib.Path(sys.argv[1])); sys.exit('alembic' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "new.sqlite"], check=True)


def test_the_stock_shell_reads_the_same_from_the_views_and_the_export(lab, cli):
    for anchor in (lab.new_anchor("second"), lab.anchor):
        anchor.roa(1, "10.0.0.0/8-9", "2001:db8::/32")
        anchor.aspa(1, 0)
    lab.anchor.aspa(1, 3, 20)
    lab.anchor.router(1)
    lab.anchor.revoke(lab.anchor.roa(2, "10.0.0.0/8"))
    (key,) = lab.validate().keys
    cli("export", "--format", "sqlite", "--output", lab.root / "out.sqlite")

    def shell(path, view):
        query = f"SELECT * FROM {view} ORDER BY 1, 2"
        command = [program("sqlite3"), "-readonly", "-header", "-quote", path, query]
        return subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout.splitlines()

    live = {view: shell(lab.data_dir / "rpki.sqlite", view) for view in VIEWS}
    assert live == {view: shell(lab.root / "out.sqlite", view) for view in VIEWS}
    end = lab.now + 2 * DAY
    assert live["vrps"][1:] == [
        f"1,'10.0.0.0/8',9,'second',{end}",
        f"1,'2001:db8::/32',32,'second',{end}",
    ]
    assert live["aspas"] == ["'customer_asid','providers','expires'", f"1,'[3,20]',{end}"]
    assert live["router_keys"][1].startswith(
        f"1,'{key.ski.hex().upper()}',X'{key.public_key.hex()}'"
    )
    assert live["warnings"][1].startswith("'path.revoked',NULL,'error'")


def test_an_open_result_stays_as_it_was_and_blocks_no_sync(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    with rpvalidator.open_result(lab.data_dir) as result:
        lab.anchor.roa(2, "10.0.0.0/8")
        assert lab.validate().asns == {1, 2}
        assert [vrp.asn for vrp in result.vrps()] == [1]


@pytest.mark.parametrize("state", ["as sync left it", "without its wal", "in mid-write"])
def test_a_user_who_may_only_read(lab, state):
    lab.anchor.roa(1, "10.0.0.0/8")
    with TemporaryDirectory() as name:
        data_dir = Path(name)
        lab.validate(data_dir=data_dir)
        writer = None
        if state != "as sync left it":
            script = (
                "SELECT 1 FROM runs;" if "without" in state else "BEGIN; DELETE FROM point_vrps;"
            )
            writer = subprocess.Popen(
                [program("sqlite3"), data_dir / "rpki.sqlite"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
            writer.stdin.write(f"{script} SELECT 'ready';\n".encode())
            writer.stdin.flush()
            while writer.stdout.readline() != b"ready\n":
                pass
            if "without" in state:
                writer.communicate()
        assert (data_dir / "rpki.sqlite-wal").exists() == (state != "without its wal")
        for path in (*data_dir.iterdir(), data_dir):
            path.chmod(0o555)

        if (child := os.fork()) == 0:
            try:
                if os.getuid() == 0:
                    os.setuid(65534)
                os._exit(int(read_result(data_dir).asns != {1}))
            finally:
                os._exit(2)
        status = os.waitpid(child, 0)[1]
        data_dir.chmod(0o755)
        if writer and writer.poll() is None:
            writer.communicate()
        assert status == 0


def test_replaced_files_go_at_once_unless_a_last_good_copy_needs_them(lab):
    isp = lab.ca("isp")
    isp.roa(1, "10.0.0.0/8", file="a.roa")
    lab.validate()
    at_first = count(lab, "files")
    for asn in range(2, 7):
        isp.roa(asn, "10.0.0.0/8", file="a.roa")
        isp.publish(revoke_own_manifest=True)
        assert (lab.validate().asns, count(lab, "files")) == ({1}, at_first + 3)
    isp.publish()
    assert (lab.validate().asns, count(lab, "files")) == ({6}, at_first)


def test_what_nothing_refers_to_goes_after_the_grace_period(lab):
    lab.validate()
    tables = (
        "files",
        "directories",
        "repositories",
        "points",
        "point_memories",
        "point_subjects",
        "anchors",
    )
    at_first = [count(lab, table) for table in tables]
    lab.ca("gone", repository=lab.new_repository("gone")).roa(1, "10.0.0.0/8")
    lab.new_anchor("old")
    lab.validate()
    lab.anchor.withdraw("gone.cer")
    (lab.tals / "old.tal").unlink()
    for days, cleaned in ((0, False), (6, False), (2, True)):
        lab.wait(days * DAY)
        lab.anchor.publish()
        lab.validate()
        assert ([count(lab, table) for table in tables] == at_first) == cleaned


def test_a_point_that_returns_within_the_grace_period_still_has_its_last_good_copy(lab):
    isp = lab.ca("isp")
    isp.roa(1, "10.0.0.0/8")
    lab.validate()
    lab.anchor.withdraw("isp.cer")
    isp.publish(revoke_own_manifest=True)
    assert lab.validate().asns == set()
    lab.anchor.certify(isp)
    assert (lab.validate().asns, lab.sync().letters) == ({1}, "F")


NEXT_REVISION = """
from alembic import op
revision, down_revision = "9000", "{last}"
def upgrade():
    op.execute("CREATE TABLE added (x)")
    op.execute("{then}")
"""


@pytest.mark.parametrize("by", ["--upgrade-only", "a sync"])
def test_an_older_database_is_upgraded_whole_or_not_at_all(lab, monkeypatch, by):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    last, migrations = connection.known_revisions()[-1], lab.root / "migrations"
    shutil.copytree(ROOT / "migrations", migrations)
    for module in (connection, database):
        monkeypatch.setattr(module, "bundled", lambda name: migrations)

    def open_after(then):
        (migrations / "versions/9000_next.py").write_text(
            NEXT_REVISION.format(last=last, then=then)
        )
        with pytest.raises(rpvalidator.Error, match="`rpvalidator sync --upgrade-only --data-dir"):
            read_result(lab.data_dir)
        lab.sync() if by == "a sync" else database.upgrade(lab.data_dir)
        return read_result(lab.data_dir)

    with pytest.raises(rpvalidator.Error, match="syntax error"):
        open_after("nonsense")
    assert (open_after("SELECT 1 + 1").asns, count(lab, "added")) == ({1}, 0)
