"""Damage costs only what is damaged."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from rpvalidator import NotPublishedError
from rpvalidator.model.errors import StoreError
from rpvalidator.model.times import DAY
from rpvalidator.monitoring.health import HealthState, judge_health
from rpvalidator.store.cache.reader import CacheReader
from rpvalidator.store.connection import connect, set_aside
from rpvalidator.store.database import Database, migrate, prepare
from rpvalidator.store.repair import check, copy_rows, repair
from rpvalidator.store.result.published import open_published
from rpvalidator.store.schema import Kind, metadata
from rpvalidator.sync.validator import validator
from tests.support.catalogue import provokes
from tests.support.lab import read_result
from tests.support.outside import eventually
from tests.support.serving import serving

PAGE = 16384
REPAIRED = "local.database-rebuilt"
ASN = 0x12345678
FAR = "/far/notification.xml"


def sql(lab, statement):
    with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as connection, connection:
        return connection.execute(statement).fetchall()


def zero(path, page):
    with path.open("r+b") as file:
        file.seek((page - 1) * PAGE)
        file.write(bytes(PAGE))


def root_page(lab, name):
    return sql(lab, f"SELECT rootpage FROM sqlite_master WHERE name = '{name}'")[0][0]


def flip(lab, within, data, at=-1, bit=1):
    """In each copy of the data on the first page of that table or index, or else anywhere."""
    path = lab.data_dir / "rpki.sqlite"
    start = (root_page(lab, within) - 1) * PAGE if within else 0
    whole, spoilt = bytearray(path.read_bytes()), bytearray(data)
    part = slice(start, start + PAGE if within else None)
    spoilt[at] ^= bit
    assert data in whole[part]
    whole[part] = whole[part].replace(data, spoilt)
    path.write_bytes(whole)


@pytest.fixture
def far(lab):
    """Two runs, of which the second gained a VRP. One CA is served from its last good copy."""
    lab.practice.manifest_life = 90 * DAY
    lab.anchor.self_sign("0.0.0.0/0", "::/0", "AS1-AS4294967295")
    lab.anchor.roa(1, "10.0.0.0/8")
    made, broken = lab.ca("far", repository=lab.new_repository("far")), lab.ca("broken")
    made.roa(ASN, "10.2.0.0/16", file="far.roa")
    broken.roa(3, "10.3.0.0/16", file="kept.roa")
    lab.validate()
    made.roa(4, "10.4.0.0/16")
    broken.publish()
    broken.repository.files[broken.directory + "new.roa"] = b""
    for name in [each for each in broken.repository.files if each.startswith(broken.directory)]:
        if name.endswith((".roa", ".mft")):
            del broken.repository.files[name]
    assert lab.validate().asns == ALL
    return made


ALL = {1, 3, 4, ASN}


def history(lab):
    return sql(lab, "SELECT run_id, asn, gained FROM changes ORDER BY 1, 2")


def gaps(lab):
    return sql(lab, "SELECT first_run, last_run FROM history_gaps")


def test_each_table_declares_its_kind():
    assert [name for name, t in metadata.tables.items() if t.info.get("kind") not in Kind] == []


def test_any_page_may_be_zeroed(lab, far):
    path, sound = lab.data_dir / "rpki.sqlite", lab.root / "sound"
    shutil.copytree(lab.data_dir, sound)
    roots = dict(sql(lab, "SELECT rootpage, name FROM sqlite_master WHERE rootpage"))
    filled = {name for name in metadata.tables if sql(lab, f"SELECT 1 FROM {name}")}
    others = {"alembic_version", "sqlite_sequence", "files_by_name", "point_vrps_by_asn"}
    pages = [
        page
        for page in range(1, path.stat().st_size // PAGE + 1)
        if page not in roots or roots[page] in filled | others
    ]
    assert len(pages) >= 25
    for page in pages:
        shutil.rmtree(lab.data_dir)
        shutil.copytree(sound, lab.data_dir)
        zero(path, page)
        name = roots.get(page, "")
        seen = lab.sync()
        # These hold the last good copy, or lead to it.
        if not name or name in ("files", "points", "point_memories"):
            assert seen.asns >= ALL - {3}, page
        else:
            assert (seen.asns, REPAIRED in seen.codes) == (ALL, True), name
        assert {each[0] for each in history(lab) if each[2]} <= {2}, name
        if name and name not in ("changes", "runs", "files", "point_memories"):
            assert history(lab) == [(2, 4, 1)], name
        if name in ("changes", "runs", "point_vrps"):
            assert gaps(lab), name
        if name in others:
            assert not gaps(lab), name
        assert lab.sync(revalidate=True).codes.isdisjoint({REPAIRED}), name


@pytest.mark.parametrize(
    "shape", ["(a INTEGER PRIMARY KEY, b)", "(a PRIMARY KEY, b) WITHOUT ROWID"]
)
def test_only_the_rows_of_a_bad_page_are_lost(tmp_path, shape):
    old, new = tmp_path / "old", tmp_path / "new"
    with closing(connect(old, "mode=rwc")) as source, closing(connect(new, "mode=rwc")) as target:
        for each in (source, target):
            each.executescript(f"PRAGMA page_size = {PAGE}; CREATE TABLE t {shape}; BEGIN")
        source.execute("PRAGMA secure_delete = ON")  # so that the file has each row only once
        rows = {(10**9 + 3 * n, f"<{n}>".ljust(300)) for n in range(1000)}
        source.executemany("INSERT INTO t VALUES (?,?)", sorted(rows))
        source.commit()
        for page in (8,) if "WITHOUT" in shape else (3, 8, 9, 14):
            zero(old, page)
        with closing(connect(old)) as damaged:
            losses = copy_rows(damaged, target)
        left = old.read_bytes()
        lost = {row for row in rows if row[1].encode() not in left}
        assert lost and losses["t"]
        assert set(target.execute("SELECT a, b FROM t")) == rows - lost


def test_a_flipped_bit_in_a_cached_roa_costs_one_snapshot(lab, server, far):
    flip(lab, None, far.products["far.roa"][-40:])
    server.requests.clear()
    seen = lab.sync(revalidate=True)
    assert (seen.asns, history(lab), gaps(lab)) == (ALL, [(2, 4, 1)], [])
    snapshots = [each for each in map(str, server.requests) if "snapshot" in each]
    assert (len(snapshots), "/far/" in snapshots[0]) == (1, True)
    assert "the record is whole" in seen.finding(REPAIRED).message


def test_a_repair_publishes_no_partial_table(lab, server, far):
    flip(lab, None, far.products["far.roa"][-40:])
    server.answers[FAR] = lambda to: to.reply(500)
    for revalidate in (True, False):
        with pytest.raises(NotPublishedError, match="over a hundredth"):
            lab.sync(revalidate=revalidate)
        assert read_result(lab.data_dir).asns == ALL
    del server.answers[FAR]
    lab.wait(DAY)
    assert (lab.sync().asns, history(lab)) == (ALL, [(2, 4, 1)])


def test_a_result_that_has_lost_rows_is_not_served(lab, far, cli):
    zero(lab.data_dir / "rpki.sqlite", root_page(lab, "point_vrps"))
    lab.anchor.withdraw("far.cer")
    for _ in range(2):
        with pytest.raises(NotPublishedError, match="from 4 to 2"):
            lab.validate(max_drop=10)
        assert cli("vrps").code == 1


def test_the_set_up_outlasts_the_runs(lab, far, cli):
    lab.sync(strict=True)
    zero(lab.data_dir / "rpki.sqlite", root_page(lab, "runs"))
    output = cli("sync", *lab.arguments())
    assert (output.code, "--strict" in output.err) == (2, True)
    assert "lost through damage" in cli("vrps").err
    assert (cli("history").code, cli("warnings").code, cli("status").code) == (0, 0, 0)


def test_an_older_format_is_repaired_and_upgraded(tmp_path):
    path = tmp_path / "rpki.sqlite"
    with closing(connect(path, "mode=rwc")) as old:
        prepare(old)
        migrate(old, "0006")
        old.execute("INSERT INTO watched_vrps VALUES (1, x'200a00000008', 8, 5, NULL)")
        ((page,),) = old.execute("SELECT rootpage FROM sqlite_master WHERE name = 'files'")
    zero(path, page)
    assert "the record is whole" in repair(path, 0)
    check(path, thorough=True)
    with Database(path) as new:
        assert new.reader.execute("SELECT first_seen FROM watched_vrps").fetchall() == [(5,)]


def test_a_flipped_bit_in_a_stored_vrp(lab, far):
    flip(lab, "point_vrps", ASN.to_bytes(4))
    assert ASN + 1 in read_result(lab.data_dir).asns
    assert lab.sync(revalidate=True).asns == ALL


@pytest.mark.parametrize("bit", [1, 32, 128])
@pytest.mark.parametrize("table", ["repositories", "directories"])
def test_a_flipped_bit_in_a_uri(lab, server, far, monkeypatch, table, bit):
    monkeypatch.setattr("rpvalidator.sync.run._QUICK_TO_CHECK", 0)
    flip(lab, table, b"/far/", at=1, bit=bit)
    seen = lab.sync(revalidate=table == "directories")
    assert (seen.asns, REPAIRED in seen.codes, history(lab)) == (ALL, True, [(2, 4, 1)])


WRONG = [
    "UPDATE point_vrps SET asn = 666 WHERE asn = 4",
    "UPDATE point_vrps SET prefix = '11.0.0.0/8', not_after = not_after + 1",
    "DELETE FROM point_vrps WHERE asn = 4",
    "INSERT INTO point_vrps (packed, max_length, asn, point_id, file_id, prefix, not_after) "
    "SELECT packed, max_length, 666, 0, 0, prefix, not_after FROM point_vrps WHERE asn = 4",
    "UPDATE path_expiries SET expires = expires + 1, ta = 'other'",
    "UPDATE points SET not_after = not_after - 1, key_id = x'00', ta = 'other' WHERE parent_id",
    "UPDATE point_subjects SET subject = (SELECT min(subject) FROM point_subjects)",
    "UPDATE runs SET counts = '[9,9,9,0,0,0]'",
]


@pytest.mark.parametrize("statement", [*WRONG, "UPDATE directories SET file_count = 0"])
def test_revalidate_trusts_nothing_that_is_derived(lab, far, statement):
    before = read_result(lab.data_dir)
    sql(lab, statement)
    seen = lab.sync(revalidate=True)
    assert (seen.full_vrps, seen.summary.run.counts.payloads) == (before.full_vrps, (4, 0, 0))


def test_all_is_derived_again_within_two_weeks_and_in_turns(lab, far):
    before = read_result(lab.data_dir).full_vrps
    for statement in (WRONG[3], WRONG[0], WRONG[4], WRONG[7]):
        sql(lab, statement)
    judged = []
    for days in (6, *[1] * 8):
        lab.wait(days * DAY)
        judged.append((seen := lab.sync()).summary.points_judged)
    assert (judged[0], max(judged), sum(judged)) == (0, 1, 3)
    assert (seen.full_vrps, seen.summary.run.counts.vrps) == (before, 4)


@pytest.mark.parametrize("mistake", ["SELECT nonsense FROM points", "SELECT 1 FROM nonsense"])
def test_a_mistake_in_a_statement_is_no_damage(lab, far, monkeypatch, mistake):
    with monkeypatch.context() as patch:
        patch.setattr(CacheReader, "newest_manifest", lambda self: sql(lab, mistake))
        with pytest.raises(StoreError, match=r"no such .*report this bug"):
            lab.sync()
    assert (list(lab.data_dir.glob("*damaged*")), lab.sync().summary.run.id) == ([], 3)


def test_no_copy_that_was_set_aside_is_replaced(tmp_path):
    path = tmp_path / "rpki.sqlite"
    for text in "1234":
        path.write_text(text)
        set_aside(path)
    assert [each.read_text() for each in sorted(tmp_path.iterdir())] == ["1", "2", "3"]


def test_serve_starts_anew_when_its_database_is_removed(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.publish()
    with serving(*lab.arguments()) as running:
        running.logs("serial .*: 1 VRP")
        lab.anchor.roa(2, "10.0.0.0/8")
        lab.publish()
        for path in list(lab.data_dir.glob("rpki.sqlite*")):
            path.unlink()
        running.logs("serial .*: 2 VRPs")
        eventually(lambda: running.get("/healthz").status_code == 200)
    assert read_result(lab.data_dir).asns == {1, 2}


@provokes("local.long-read")
def test_the_health_tells_of_a_read_that_is_held_open(lab, far, monkeypatch):
    monkeypatch.setattr(validator, "_MOST_HELD_LOG", 0)
    with closing(connect(lab.data_dir / "rpki.sqlite")) as client:
        client.execute("BEGIN")
        client.execute("SELECT * FROM vrps").fetchall()
        lab.sync()
        with open_published(lab.data_dir, int(lab.clock)) as published:
            (problem,) = judge_health(published).problems
    assert (problem.code, problem.state) == ("local.long-read", HealthState.WARNING)
    assert "local.long-read" not in lab.sync().codes


def test_an_old_sqlite_is_refused_by_name(lab, far, cli, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.31.1")
    for command in (["vrps"], ["status"], ["sync", *lab.arguments()]):
        output = cli(*command)
        assert (output.code, "SQLite 3.31.1" in output.err, "3.34" in output.err) == (1, 1, 1)
