"""The follower and the downloads, over a result that is published again and again."""

import json
import os
import random
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import anyio
import pytest

from rpvalidator.export.formats import _TEXT_FORMATS
from rpvalidator.export.json_csv import vrp_record, vrps_as_csv
from rpvalidator.model.errors import InputError
from rpvalidator.model.times import DAY, HOUR, MINUTE, NEVER, format_time
from rpvalidator.rtr import follower as following
from rpvalidator.rtr.follower import Follower
from rpvalidator.store.connection import set_aside
from rpvalidator.store.result import all_vrps, served_payloads
from rpvalidator.store.result.published import Results, open_published
from rpvalidator.web import downloads
from rpvalidator.web.running_server import RunningServer
from tests.support.lab import read_result
from tests.support.outside import eventually
from tests.support.publisher import Publishing
from tests.support.router import loaded
from tests.support.routers import running, served_by_stayrtr
from tests.support.serving import serving

NOW = 1_800_000_000
FAR = NOW + 365 * DAY
PREFIXES = ["0.0.0.0/0", "10.0.0.0/8", *(f"10.{n}.0.0/16" for n in range(8)), "::/0", "2001::/16"]


@pytest.fixture
def store(tmp_path):
    with closing(Publishing(tmp_path / "data", NOW)) as made:
        made.point(1, [(2, "10.0.0.0/8", FAR)]).commit()
        yield made


@pytest.fixture
def follower(store, monkeypatch):
    monkeypatch.setattr(following, "_RETRY_INTERVAL", 0)
    monkeypatch.setattr(all_vrps, "_ROWS_AT_ONCE", 2)
    return Follower(store.data_dir)


def served(follower, clock):
    follower.look(clock)
    held = loaded(follower.cache_version)
    return held.vrps, {key[0] for key in held.keys}, held.aspas


def stored(store, clock):
    seen = read_result(store.data_dir, clock)
    return seen.vrps, {key.asn for key in seen.keys}, {each[0]: each[1] for each in seen.aspas}


def counting(monkeypatch, module, name):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(given) or real(*given))
    return calls


def change_at_random(store, chance):
    def some(make):
        return [make() for _ in range(chance.randrange(5))]

    def end():
        return NOW + chance.randrange(10) if point else NEVER

    point, ta = chance.choice([0, 1, 2, 3, 700]), chance.choice(['a,"b', "b"])
    if point and chance.random() < 0.3:
        store.path_ends(point, end(), ta)
    else:
        vrps = some(lambda: (chance.randrange(2), chance.choice(PREFIXES), end()))
        providers = some(lambda: (chance.randrange(1, 3), chance.randrange(-1, 5), end()))
        store.point(
            point, vrps * 2, providers, some(lambda: (chance.randrange(3), end())), end(), ta
        )
    store.commit()


@pytest.mark.parametrize("seed", range(5))
def test_routers_get_the_result_at_every_instant_from_memory(store, follower, monkeypatch, seed):
    chance, reads = (
        random.Random(seed),
        counting(monkeypatch, following.ExpiringPayloads, "__init__"),
    )
    for _ in range(25):
        for _ in range(chance.randrange(1, 4)):
            change_at_random(store, chance)
        follower.look(NOW)
        reads.clear()
        for clock in (NOW + chance.randrange(11) for _ in range(3)):
            assert served(follower, clock) == stored(store, clock)
        assert not reads


@pytest.mark.parametrize("seed", range(3))
def test_the_exports_hold_what_the_query_gives(store, seed):
    chance = random.Random(seed)
    for _ in range(40):
        change_at_random(store, chance)
        with open_published(store.data_dir, NOW + chance.randrange(11)) as published:
            vrps = list(served_payloads.vrps(published))
            text = {
                name: "".join(_TEXT_FORMATS[name](published)) for name in ("json", "csv", "bird")
            }
        assert json.loads(text["json"])["roas"] == list(map(vrp_record, vrps))
        assert text["csv"] == "".join(vrps_as_csv(vrps))
        routes = [f"\troute {vrp.prefix} max {vrp.max_length} as {vrp.asn};" for vrp in vrps]
        assert [line for line in text["bird"].splitlines() if "route" in line] == routes


@pytest.mark.parametrize("moved", ["the path", "the certificate"])
@pytest.mark.parametrize("end", [NOW + HOUR, NOW + 3 * HOUR])
def test_a_renewal_holds_when_the_database_is_then_lost(store, follower, moved, end):
    for when in (NOW + 2 * HOUR, end):
        own, path = (FAR, when) if moved == "the path" else (when, FAR)
        store.point(2, [(4, "10.0.0.0/8", own)], [(4, 5, own)], [(4, own)], path).commit()
        before = served(follower, NOW)
    for file in store.data_dir.iterdir():
        file.unlink()
    assert served(follower, end) == before and not follower.cache_version.deltas
    assert served(follower, end + 1) == ({(2, "10.0.0.0/8", 8)}, set(), {})


def test_a_read_that_fails_half_way_changes_nothing(store, follower, monkeypatch):
    before = served(follower, NOW)
    store.point(1, [(4, "10.0.0.0/8", FAR)]).commit()
    with monkeypatch.context() as patch:
        patch.delattr(all_vrps, "providers")
        assert served(follower, NOW - 1) == before and follower.problem
    assert served(follower, NOW) == stored(store, NOW) != before


def test_a_database_that_takes_the_place_of_another_is_read_whole(store, follower):
    follower.look(NOW)
    set_aside(store.path)
    with closing(Publishing(store.data_dir, NOW)) as other:
        other.point(1, [(4, "10.0.0.0/8", FAR)]).commit()
        assert served(follower, NOW)[0] == {(4, "10.0.0.0/8", 8)}


@pytest.mark.parametrize("started", ["before", "during"])
def test_the_table_returns_when_the_clock_is_put_right(store, follower, started):
    if started == "before":
        follower.look(NOW)
    follower.look(FAR)
    assert follower.cache_version is None or follower.cache_version.table.counts() == (0, 0, 0)
    assert served(follower, NOW)[0] == {(2, "10.0.0.0/8", 8)}


@pytest.mark.parametrize(("early", "stale"), [(5 * MINUTE, False), (5 * MINUTE + 1, True)])
def test_a_result_from_the_future_is_not_fresh(store, follower, early, stale):
    state = RunningServer(store.data_dir, follower, SimpleNamespace(cache_version=True), None)
    with open_published(store.data_dir, NOW - early) as published:
        assert published.is_stale == stale == ("clock" in state.health(published).reasons)


def test_a_list_that_was_too_large_leaves_its_customer_without_an_aspa(store, follower):
    store.point(2, providers=[(1, 5, FAR), (2, 0, FAR), (3, 5, FAR)])
    store.point(3, providers=[(customer, -1, NOW + 9) for customer in (1, 2, 4)]).commit()
    assert [row[0] for row in store.execute("SELECT customer_asid FROM aspas")] == [3]
    for clock, aspas in ((NOW + 9, {3: (5,)}), (NOW + 10, {1: (5,), 2: (0,), 3: (5,)})):
        assert served(follower, clock)[2] == stored(store, clock)[2] == aspas


def test_an_unfinished_cursor_does_not_keep_an_old_result_open(store):
    store.point(2, [(2, f"11.{number}.0.0/16", FAR) for number in range(9)]).commit()
    results = Results(store.data_dir)
    with results.open(NOW) as first:
        next(unfinished := served_payloads.vrps(first))
    store.point(2).commit()
    with results.open(NOW) as second:
        assert second.run.id == first.run.id + 1 and unfinished


def leave_a_large_log(store, committed):
    if (child := os.fork()) == 0:
        writer = sqlite3.connect(store.path, isolation_level=None)
        writer.executescript(
            "PRAGMA wal_autocheckpoint = 0; PRAGMA cache_size = 50; PRAGMA user_version = 1;"
            "BEGIN;"
            "INSERT INTO point_proofs VALUES (1, zeroblob(8000000));" + "COMMIT" * committed
        )
        os._exit(0)
    os.waitpid(child, 0)
    for file in store.data_dir.iterdir():
        os.utime(file, (time.time() - MINUTE,) * 2)


def megabytes_read_when_idle(data_dir, counters):
    def so_far():
        return int(os.pread(counters.fileno(), 100, 0).split()[1])

    follower = Follower(data_dir)
    state = RunningServer(data_dir, follower, None, None)
    assert served(follower, NOW)[0]
    with state.result():
        before = so_far()
    for _ in range(5):
        follower.look(NOW)
        with suppress(InputError), state.result():
            raise InputError("a bad request")
    return (so_far() - before) >> 20


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux's counts of reads")
@pytest.mark.parametrize("committed", [True, False])
@pytest.mark.parametrize("user", ["the owner", "a reader"])
def test_a_log_that_was_left_behind_is_read_once(user, committed):
    with TemporaryDirectory() as name:
        with closing(Publishing(Path(name), NOW)) as store:
            store.point(1, [(2, "10.0.0.0/8", FAR)]).commit()
        leave_a_large_log(store, committed)
        for path in (*store.data_dir.iterdir(), store.data_dir) if user == "a reader" else ():
            path.chmod(0o555)
        if (child := os.fork()) == 0:
            try:
                with open("/proc/self/io", "rb", buffering=0) as counters:
                    if user == "a reader" and os.getuid() == 0:
                        os.setuid(65534)
                    os._exit(min(megabytes_read_when_idle(store.data_dir, counters), 99))
            finally:
                os._exit(100)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        store.data_dir.chmod(0o755)
        assert status == 0


class Client:
    def __init__(self, store, name):
        self.clock, self._results = NOW, Results(store.data_dir)
        self._download = downloads.Download(self, None, name, "")

    def result(self):
        return self._results.open(self.clock)

    def get(self):
        copy = anyio.run(anyio.to_thread.run_sync, self._download._whole)
        body = b"".join(copy.chunks())
        assert len(body) == copy.size
        return copy.etag, body.decode()


def test_a_renewal_gives_a_new_buildtime_and_etag_every_few_minutes(store, monkeypatch):
    client, writes = Client(store, "json"), counting(monkeypatch, downloads, "export_to_stream")
    etags = set()
    for minutes in range(12):
        store.now = client.clock = NOW + minutes * MINUTE
        store.commit()
        etag, text = client.get()
        etags.add(etag)
        assert json.loads(text)["metadata"]["buildtime"] >= format_time(store.now - 3 * MINUTE)
    assert (len(etags), len(writes)) == (3, 3)


def test_stayrtr_takes_a_result_that_has_only_been_renewed_for_a_day(tmp_path):
    now = int(time.time())
    with closing(Publishing(tmp_path / "data", now - 25 * HOUR)) as store:
        store.point(1, [(2, "10.0.0.0/8", now + DAY)]).path_ends(1, now + DAY).commit()
        with serving("--data-dir", store.data_dir, "--no-sync") as server:
            server.logs("from run")
            url = server.get("/json").url
            stayrtr = ("stayrtr", "-bind", "127.0.0.1:0", "-metrics.addr", "", "-cache", url)
            with (tmp_path / "log").open("w") as log, running(*stayrtr, stderr=log):
                eventually(lambda: "older than 24 hours" in (tmp_path / "log").read_text())
            store.now = now
            store.commit()
            assert served_by_stayrtr(tmp_path, "-cache", url)[0] == {(2, "10.0.0.0/8", 8)}


def test_expiries_are_at_most_three_minutes_behind(store):
    client = Client(store, "csv")
    first = client.get()
    store.now = client.clock = NOW + 3 * MINUTE
    store.path_ends(1, NOW + 2 * DAY).commit()
    assert client.get() == first
    client.clock += 1
    assert client.get()[1].endswith(f",{NOW + 2 * DAY}\n")


@pytest.mark.parametrize("name", ["json", "csv"])
def test_a_download_recovers_with_the_clock(store, name):
    store.point(2, [(4, "10.0.0.0/8", NOW + HOUR)]).commit()
    client = Client(store, name)
    client.clock = NOW + 2 * HOUR
    during = client.get()
    client.clock = NOW
    after = client.get()
    assert after == Client(store, name).get() and after[0] != during[0]
