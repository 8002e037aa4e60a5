"""A data directory as commit d8fdcf3 wrote it. Its server has moved on by one delta."""

import gzip
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rpvalidator.ccr import cache_state
from rpvalidator.store.result import history
from rpvalidator.store.result.published import open_published
from rpvalidator.store.run_history import runs_since, sample_vrps
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.run import synchronise
from rpvalidator.sync.settings import Settings
from tests.support.lab import read_result
from tests.support.servers import https_server, proxy

FILES = Path(__file__).parent / "0001"
HOST, CLOCK = "rpki.released.test", 1_790_001_200


@pytest.fixture
def data_dir(tmp_path, cli):
    (tmp_path / "data").mkdir()
    database = gzip.decompress((FILES / "rpki.sqlite.gz").read_bytes())
    (tmp_path / "data/rpki.sqlite").write_bytes(database)
    assert "sync --upgrade-only" in cli("vrps").err
    assert cli("sync", "--upgrade-only").code == 0
    return tmp_path / "data"


def changes(data_dir):
    with open_published(data_dir, CLOCK) as published:
        found = history.net_changes(published, 1, published.run.id)
        return [(each.asn, each.gained, each.run_id, each.at, each.cause) for each in found]


LOST = (3, False, 2, CLOCK - 600, "the object was withdrawn")


def test_it_answers_queries(data_dir):
    seen = read_result(data_dir, CLOCK)
    assert (len(seen.vrps), seen.asns, seen.letters, len(seen.keys)) == (17, {1, 2}, "F", 1)
    assert [aspa.providers for aspa in seen.aspas] == [(2, 3)]
    assert changes(data_dir) == [LOST]


def test_each_run_has_its_counts(data_dir):
    with open_published(data_dir, CLOCK) as published:
        counts = [each.counts.payloads for each in runs_since(published.connection, 0)]
        assert counts == [(17, 1, 1), (18, 1, 1)]
        assert [each.vrps for each in sample_vrps(published.connection, 10)] == [18, 17]
        assert [(each.name, each.vrps) for each in published.run.trust_anchors] == [("test", 17)]


def test_a_point_that_now_has_no_payloads_loses_those_that_had_no_hash(data_dir):
    with closing(sqlite3.connect(data_dir / "rpki.sqlite")) as connection, connection:
        connection.execute(
            "UPDATE files SET retired = 1 WHERE directory_id IN (SELECT directory_id FROM points "
            "WHERE id IN (SELECT point_id FROM point_vrps WHERE asn = 1))"
        )
        connection.execute("DELETE FROM point_memories")
    settings = Settings(data_dir, (FILES / "test.tal",), offline=True)
    synchronise(settings, clock=SystemClock(lambda: CLOCK))
    assert 1 not in read_result(data_dir, CLOCK).asns


def test_its_manifests_are_those_that_judging_it_again_finds(data_dir):
    def manifests():
        with open_published(data_dir, CLOCK) as published:
            return sorted(cache_state.manifests_by_point(published).values())

    upgraded = manifests()
    settings = Settings(data_dir, (FILES / "test.tal",), offline=True)
    synchronise(settings, clock=SystemClock(lambda: CLOCK))
    assert len(upgraded) == 4 and manifests() == upgraded


def test_a_sync_goes_on_with_its_history_its_last_good_copy_and_a_delta(data_dir, monkeypatch):
    served = shutil.copytree(FILES / "served", data_dir.parent / "served")
    with https_server(served, names=(HOST,)) as server:
        settings = Settings(data_dir, (FILES / "test.tal",), rsync=False, ca_bundle=server.bundle)
        with proxy({HOST: server.server_address[1]}) as through:
            monkeypatch.setenv("https_proxy", through.url)
            synchronise(settings, clock=SystemClock(lambda: CLOCK))
    asked = {path.rpartition("/")[2] for path, _ in server.requests}
    assert asked == {"test.cer", "notification.xml", "delta-3.xml"}

    seen = read_result(data_dir, CLOCK)
    (warning,) = seen.findings
    assert (seen.asns, len(seen.keys), len(seen.aspas)) == ({1, 2, 4}, 1, 1)
    assert (warning.action, warning.first_seen) == ("used the last good copy", CLOCK - 600)
    assert changes(data_dir) == [LOST, (4, True, 3, CLOCK, None)]
