"""No fault of ours, or of our machine, may lose the last good result."""

import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import psutil
import pytest

from rpvalidator import NotPublishedError
from rpvalidator.model.errors import StoreError
from rpvalidator.store import database
from rpvalidator.store.cache.reader import CacheReader
from rpvalidator.sync.collector import fetcher
from rpvalidator.sync.workers import jobs, worker_pool
from rpvalidator.validation import proofs
from tests.support.catalogue import provokes
from tests.support.kills import leftovers, make_busy, published, soak, start_sync, strays
from tests.support.lab import PROGRAM
from tests.support.outside import eventually
from tests.support.servers import tcp_server


@pytest.fixture
def changed(lab):
    """AS1 is published, and the repository has moved on to AS1 and AS2."""
    isp = lab.ca("isp")
    isp.roa(1, "10.0.0.0/8")
    lab.validate()
    isp.roa(2, "10.0.0.0/8", file="2.roa")
    lab.publish()
    return isp


def test_kills_at_random_moments(lab, server, daemon):
    assert sum(soak(lab, kills=4).values()) == 4


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_a_signal_while_workers_and_rsync_are_running(lab, server, daemon, changed, cli, ending):
    connected = threading.Event()
    with tcp_server(lambda client: (connected.set(), server.closing.wait())) as port:
        hanging = lab.new_repository("hanging")
        hanging.module, hanging.rrdp = f"rsync://127.0.0.1:{port}/hanging/", None
        lab.ca("hanging", repository=hanging)
        make_busy(lab)
        lab.publish()
        with start_sync(lab, "--jobs", "2") as process:
            assert connected.wait(30)
            eventually(lambda: any("workers.worker" in each.cmdline()[-1] for each in strays(lab)))
            assert cli("vrps").out.count("\n") == 2
            assert cli("sync", *lab.arguments()).code == 75
            process.send_signal(ending)
            errors = process.stderr.read()
        eventually(lambda: not strays(lab))
    assert process.returncode == (-ending if ending == signal.SIGKILL else 128 + ending)
    assert ("Traceback" in errors, published(lab), leftovers(lab)) == (False, {1}, set())
    assert lab.sync().asns == {1, 2}


def test_workers_that_cannot_start(lab, changed, monkeypatch, use_workers):
    use_workers()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", shutil.which("false"))
        with pytest.raises(NotPublishedError, match="exited with status 1 as it started"):
            lab.sync()
    assert (published(lab), psutil.Process().children()) == ({1}, [])
    assert lab.sync().asns == {1, 2}


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_a_worker_that_is_killed_or_frozen_once_costs_nothing(
    lab, changed, monkeypatch, use_workers, fate
):
    ask, struck = worker_pool._ask, []

    def strike_and_ask(process, message):
        if isinstance(message[1], list) and not struck:
            struck.append(process.send_signal(fate))
        return ask(process, message)

    use_workers()
    monkeypatch.setattr(worker_pool, "_FROZEN_AFTER", 5)
    monkeypatch.setattr(worker_pool, "_ask", strike_and_ask)
    seen = lab.sync(limits={"point_seconds": 1, "run_seconds": 60})
    assert (seen.asns, seen.codes, len(struck)) == ({1, 2}, set(), 1)


@pytest.mark.parametrize("error", [OSError(36, "File name too long"), sqlite3.Error(), KeyError()])
def test_whatever_a_fetch_raises_costs_only_its_publisher(lab, changed, monkeypatch, error):
    def store_directory(module, *rest, real=fetcher.store_directory):
        if module.endswith("/odd/"):
            raise error
        real(module, *rest)

    lab.ca("odd", repository=lab.new_repository("odd"))
    monkeypatch.setattr(fetcher, "store_directory", store_directory)
    assert lab.validate().asns == {1, 2}


def test_a_read_that_fails_once_sets_nothing_aside(lab, changed, monkeypatch):
    memory, failures = CacheReader.memory, [sqlite3.DatabaseError("the disk image is malformed")]
    failures[0].sqlite_errorcode = sqlite3.SQLITE_CORRUPT

    def fail_once(self, point_id):
        if failures:
            raise failures.pop()
        return memory(self, point_id)

    monkeypatch.setattr(CacheReader, "memory", fail_once)
    seen = lab.sync()
    assert (seen.asns, seen.codes, seen.summary.run.id, failures) == ({1, 2}, set(), 2, [])
    assert leftovers(lab) == set()


def test_a_kill_before_the_first_sync_has_turned_on_wal(lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.data_dir.mkdir()
    script = (
        "import os, sqlite3, sys; c = sqlite3.connect(sys.argv[1], isolation_level=None); "
        "c.executescript('PRAGMA cache_size = 1; BEGIN; CREATE TABLE t AS SELECT zeroblob(99999)');"
        "os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, lab.data_dir / "rpki.sqlite"], check=True)
    assert leftovers(lab) == {"rpki.sqlite-journal"}
    assert "run `rpvalidator sync` first" in cli("vrps").err
    assert (lab.validate().asns, leftovers(lab)) == ({1}, set())


def test_what_a_killed_update_had_stored_is_dropped(lab, changed):
    path = lab.data_dir / "rpki.sqlite"
    execute(path, "UPDATE repositories SET pending_from = (SELECT max(id) + 1 FROM files)")
    execute(
        path,
        "INSERT INTO files (directory_id, retired, name, sha256, content) "
        "SELECT id, 0, 'half.roa', x'00', x'' FROM directories",
    )
    seen = lab.sync()
    assert (seen.asns, seen.codes) == ({1, 2}, set())


def test_a_result_that_fills_the_disk(lab, changed, monkeypatch):
    changed.roa(2, *(f"10.{n // 256}.{n % 256}.0/24" for n in range(5000)))
    with monkeypatch.context() as patch:
        pages = (lab.data_dir / "rpki.sqlite").stat().st_size // 16384 + 8
        patch.setattr(
            database, "_FOR_EACH_RUN", (*database._FOR_EACH_RUN, f"max_page_count = {pages}")
        )
        with pytest.raises(StoreError, match="is full"):
            lab.validate()
    assert (published(lab), lab.sync().asns) == ({1}, {1, 2})


@pytest.mark.parametrize("room", [0, 40_000])
def test_writes_that_the_system_refuses(lab, server, changed, room):
    make_busy(lab)
    lab.publish()
    ended = subprocess.run(
        [*PROGRAM, "sync", *lab.arguments()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert (ended.returncode, ended.stderr.count("\n")) == (1, 1), ended.stderr
    assert (published(lab), leftovers(lab), lab.sync().asns) == ({1}, set(), {1, 2})


@provokes("local.bug")
def test_an_unexpected_exception_costs_one_object_for_one_run(lab, changed, monkeypatch):
    def decode(data, real=proofs.decode_roa.steps):
        return 1 / 0 if data == changed.products["2.roa"] else real(data)

    with monkeypatch.context() as patch:
        patch.setattr(jobs, "WORTH_KEEPING", 1)
        patch.setattr(proofs.decode_roa, "steps", decode)
        seen = lab.sync()
    assert (seen.asns, seen.finding("local.bug").uri) == ({1}, changed.directory + "2.roa")
    assert "ZeroDivisionError" in seen.findings[0].message
    assert (lab.sync().asns, lab.sync().codes) == ({1, 2}, set())


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


CALLS_ABORT = b"cos\nabort\n(tR."  # a pickle

DAMAGE = {
    "header": lambda path: overwrite(path, 0, b"not a database at all"),
    "pages": lambda path: overwrite(path, 16384 * 20, b"\xff" * 16384 * 10),
    "truncated": lambda path: os.truncate(path, 50_000),
    "table": lambda path: execute(path, "DROP TABLE point_vrps"),
    "object": lambda path: execute(path, "UPDATE files SET content = zeroblob(9)"),
    "health": lambda path: execute(path, "UPDATE repositories SET health = '{\"x'"),
    "counts": lambda path: execute(path, "UPDATE runs SET counts = '[1]'"),
    "memory": lambda path: execute(path, "UPDATE point_memories SET memory = '[['"),
    "code": lambda path: execute(
        path,
        f"UPDATE point_subjects SET subject = x'{CALLS_ABORT.hex()}'",
    ),
}


@provokes("local.database-rebuilt")
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_database_is_set_aside_and_repaired(lab, changed, kind):
    DAMAGE[kind](lab.data_dir / "rpki.sqlite")
    seen = lab.sync()
    assert (seen.asns, seen.codes) == ({1, 2}, {"local.database-rebuilt"})
    assert (lab.data_dir / "rpki.sqlite.damaged").exists()
    assert lab.sync().codes == set()


def test_a_query_on_a_damaged_database_names_the_remedy(lab, changed, cli):
    DAMAGE["header"](lab.data_dir / "rpki.sqlite")
    output = cli("vrps")
    assert (output.code, "is damaged" in output.err, "rpvalidator sync" in output.err) == (
        1,
        True,
        True,
    )


def test_a_database_from_a_newer_release_is_refused_untouched(lab, changed, cli):
    path = lab.data_dir / "rpki.sqlite"
    execute(path, "UPDATE alembic_version SET version_num = '9999'")
    before = path.read_bytes()
    for output in (cli("sync", *lab.arguments()), cli("vrps")):
        assert (output.code, "newer release" in output.err) == (1, True)
    assert path.read_bytes() == before
