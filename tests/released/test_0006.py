"""A data directory as commit 281b68c wrote it in 45 days. Its server has moved on by one delta."""

import gzip
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rpvalidator.model.errors import InputError
from rpvalidator.model.times import DAY, format_time
from rpvalidator.monitoring.watch.listing import listed_routes
from rpvalidator.store.database import upgrade
from rpvalidator.store.result import history
from rpvalidator.store.result.published import open_published
from rpvalidator.store.run_history import runs_since
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.run import synchronise
from rpvalidator.sync.settings import Settings
from tests.support.lab import read_result
from tests.support.servers import https_server, proxy

FILES = Path(__file__).parent / "0006"
HOST, CLOCK = "rpki.released.test", 1_790_000_000
BEGUN, WITHDRAWN, SWITCHED, BROKEN = (
    CLOCK - 45 * DAY,
    CLOCK - 40 * DAY,
    CLOCK - 10 * DAY,
    CLOCK - 600,
)


def unpack(home):
    """The database names the operator's files by their paths, which now begin with `home`."""
    shutil.copytree(FILES, home)
    database = home / "data/rpki.sqlite"
    database.parent.mkdir()
    database.write_bytes(gzip.decompress((FILES / "rpki.sqlite.gz").read_bytes()))
    with closing(sqlite3.connect(database)) as connection, connection:
        assert connection.execute("SELECT * FROM alembic_version").fetchall() == [("0006",)]
        ((setup,),) = connection.execute("SELECT setup FROM attempts")
        written_in = str(Path(json.loads(setup)[0]["tals"][0]).parent)
        connection.execute("UPDATE attempts SET setup = ?", [setup.replace(written_in, str(home))])
    return database.parent


@pytest.fixture(params=[False, True], ids=["as usual", "revalidated"])
def synced(request, tmp_path, monkeypatch):
    """The directory after a sync with its own settings, and the files that the sync asked for."""
    home = tmp_path / "home"
    data_dir = unpack(home)
    with https_server(home / "served", names=(HOST,)) as server:
        given = {
            "tals": home / "tals",
            "slurm": home / "local.json",
            "watch": home / "routes.txt",
            "switch_keys": True,
            "max_drop": 50.0,
            "keep_history": "400d",
            "rsync": False,
            "ca_bundle": server.bundle,
            "allow_dubious_hosts": True,
            "revalidate": request.param,
        }
        with proxy({HOST: server.server_address[1]}) as through:
            monkeypatch.setenv("https_proxy", through.url)
            synchronise(Settings.from_keywords(data_dir, given), clock=SystemClock(lambda: CLOCK))
    return data_dir, {path.rpartition("/")[2] for path, _ in server.requests}


def test_a_sync_goes_on_with_all_that_was_stored(synced):
    data_dir, asked = synced
    certificates = {"test.cer", "test-next.cer", "rolled-next.cer"}
    assert asked == {*certificates, "notification.xml", "delta-5.xml"}

    seen = read_result(data_dir, CLOCK)
    assert seen.vrps == {
        *((1, f"10.1.{number}.0/24", 24) for number in range(15)),  # SLURM filters the last
        (2, "10.2.0.0/16", 16),  # from the last good copy, and not AS9 from the broken one
        (4, "10.4.0.0/16", 16),  # from the delta
        (5, "11.0.0.0/8", 8),
        (6, "11.0.0.0/8", 8),  # only under the key that `rolled` has switched to
        (7, "192.0.2.0/24", 24),  # asserted by SLURM
        (8, "10.1.0.0/25", 25),
    }
    assert (len(seen.keys), [aspa.providers for aspa in seen.aspas]) == (1, [(2, 3)])
    assert {each.code: each.first_seen for each in seen.findings} == {
        "manifest.ee-revoked": BROKEN,
        "ta.key-switched": SWITCHED,
        "ta.successor-seen": SWITCHED,
        "watch.last-good": BROKEN,
        "watch.other-origin": BROKEN,
        "watch.roa-lost": WITHDRAWN,
    }
    assert seen.finding("manifest.ee-revoked").action == "used the last good copy"
    assert format_time(SWITCHED + 30 * DAY) in seen.finding("ta.successor-seen").message
    assert "the object was withdrawn" in seen.finding("watch.roa-lost").message

    with open_published(data_dir, CLOCK) as published:
        runs = sorted(each.published_at for each in runs_since(published.connection, 0))
        changes = history.net_changes(published, 1, published.run.id)
        assert sorted((each.at, each.asn, each.gained, each.cause) for each in changes) == [
            (WITHDRAWN, 3, False, "the object was withdrawn"),
            (SWITCHED, 6, True, None),
            (BROKEN, 8, True, None),
            (CLOCK, 4, True, None),
        ]
        watched = {each.asn: (each.state, each.since) for each in listed_routes(published)}
    assert runs == [BEGUN, WITHDRAWN, SWITCHED, SWITCHED, BROKEN, CLOCK]
    assert watched == {1: ("valid", BEGUN), 2: ("valid", BEGUN), 3: ("not-found", WITHDRAWN)}


def test_its_setup_is_what_the_runs_of_its_last_hour_kept_giving(tmp_path):
    home = tmp_path / "home"
    data_dir = unpack(home)
    with closing(sqlite3.connect(data_dir / "rpki.sqlite")) as connection, connection:
        connection.execute(
            "INSERT INTO attempts SELECT NULL, last_at + 60, last_at + 60, 1, outcome, reason, "
            "json_set(setup, '$[0].strict', json('true')) FROM attempts"
        )
    settings = Settings.from_keywords(data_dir, {"tals": home / "tals", "offline": True})
    with pytest.raises(InputError) as refusal:
        synchronise(settings, clock=SystemClock(lambda: CLOCK))
    assert (
        f": --slurm {home}/local.json, --watch {home}/routes.txt, --switch-keys, --max-drop 50, "
        "--keep-history 400d. Repeat"
    ) in str(refusal.value)


@pytest.mark.parametrize("code", ["local.packing", "local.settings-changed"])
def test_a_finding_that_has_no_rule_now_is_removed(tmp_path, code):
    data_dir = unpack(tmp_path / "home")
    with closing(sqlite3.connect(data_dir / "rpki.sqlite")) as connection, connection:
        connection.execute("UPDATE findings SET code = ? WHERE code = 'watch.roa-lost'", [code])
    upgrade(data_dir)
    codes = read_result(data_dir, CLOCK).codes
    assert code not in codes and "watch.last-good" in codes
