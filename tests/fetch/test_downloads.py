"""Large and broken downloads, a server that lags, and failures that are our own."""

import gzip
import os
import random
import shutil
import time

import pytest

from rpvalidator.model.times import DAY, MINUTE
from rpvalidator.store import database
from rpvalidator.store.cache import downloads
from tests.support.catalogue import provokes

NOTIFY = "/big/notification.xml"


class Big:
    """A second repository, which has not been fetched yet."""

    def __init__(self, lab, server):
        self.lab, self.server, self.sent = lab, server, []
        lab.anchor.roa(1, "10.0.0.0/8")
        self.repository = lab.new_repository("big")
        self.ca = lab.ca("big", repository=self.repository)
        self.add(2, 100_000)

    def add(self, asn, size=0):
        self.ca.roa(asn, "10.0.0.0/8")
        self.repository.files[f"{self.repository.module}{asn}.bin"] = random.randbytes(size)
        self.lab.publish()

    def path(self, kind="snapshot"):
        return f"/big/{self.repository.session}/{kind}-{self.repository.serial}.xml"

    def serve(self, *allowances, kind="snapshot", ranges="obeyed", hangs=False):
        """Each answer ends after its allowance of bytes. Those after the last are whole."""
        whole, left = (self.server.root / self.path(kind)[1:]).read_bytes(), list(allowances)

        def answer(to):
            start = int(to.headers.get("Range", "bytes=0-")[6:-1]) if ranges != "ignored" else 0
            if start and ranges == "refused":
                to.reply(416)
                return
            start -= bool(start and ranges == "wrong")
            body, headers = whole[start:], {}
            if start:
                headers["Content-Range"] = f"bytes {start}-{len(whole) - 1}/{len(whole)}"
            if "gzip" in to.headers["Accept-Encoding"]:
                body, headers["Content-Encoding"] = gzip.compress(body), "gzip"
            part = body[: left.pop(0)] if left else body
            self.sent.append(len(part))
            to.reply(206 if start else 200, part, headers | {"Content-Length": str(len(body))})
            to.close_connection = part != body
            if hangs and part != body:
                self.server.closing.wait()

        self.server.answers[self.path(kind)] = answer
        return len(whole)

    def asked(self):
        paths = [path for path, _ in self.server.requests if path.startswith("/big/")]
        self.server.requests.clear()
        return [path.rpartition("/")[2] for path in paths if path != NOTIFY]

    def kept(self):
        return list(self.lab.data_dir.glob("download-*/*.part"))


@pytest.fixture
def big(lab, server):
    return Big(lab, server)


def test_a_snapshot_that_breaks_off_is_resumed(lab, big):
    size = big.serve(30_000, 1, 30_000)
    seen = lab.sync()
    assert (seen.asns, seen.codes, len(big.sent)) == ({1, 2}, set(), 4)
    assert sum(big.sent) <= size
    assert not list(lab.data_dir.glob("download-*"))


@pytest.mark.parametrize("ranges", ["ignored", "refused", "wrong"])
def test_a_server_without_ranges_is_asked_again(lab, big, ranges):
    big.serve(30_000, ranges=ranges)
    assert lab.sync().asns == {1, 2}


def test_tries_end_with_progress_and_what_arrived_counts_in_the_next_sync(lab, big):
    size = big.serve(30_000, 0)
    assert ("fetch.interrupted" in lab.sync().codes, len(big.sent)) == (True, 2)
    assert (lab.sync().asns, sum(big.sent) <= size) == ({1, 2}, True)


def test_a_thin_link_keeps_to_one_snapshot_and_then_takes_deltas(lab, big):
    size = big.serve(60_000, hangs=True)
    assert "fetch.timeout" in lab.sync(limits={"repository_seconds": 2}).codes
    big.add(3)
    big.asked()
    seen = lab.sync()
    assert (seen.asns, seen.codes) == ({1, 2, 3}, set())
    assert (big.asked(), sum(big.sent) <= size) == (["snapshot-1.xml", "delta-2.xml"], True)


@pytest.mark.parametrize("why", ["gone", "broken", "a new session", "a gap"])
def test_a_snapshot_that_cannot_be_finished_gives_way(lab, server, big, why):
    big.serve(30_000, 0, 0)
    lab.sync()
    if why == "gone":
        server.answers[big.path()] = lambda to: to.reply(404)
    if why == "a new session":
        big.repository.new_session()
    big.add(3)
    if why == "a gap":
        big.repository.deltas.clear()
        big.add(3)
    assert (lab.sync().asns, big.kept()) == ({1, 2, 3}, [])


def test_a_hiccup_does_not_cost_what_has_arrived(lab, server, big):
    big.serve(30_000, 0)
    lab.sync()
    kept = big.kept()
    server.answers[big.path()] = lambda to: to.reply(502)
    big.add(3)
    assert ("fetch.status" in lab.sync().codes, big.kept()) == (True, kept)


def test_deltas_that_have_arrived_are_not_fetched_again(lab, server, big):
    lab.sync()
    big.add(3)
    big.add(4, 100_000)
    big.serve(30_000, kind="delta", hangs=True)
    assert lab.sync(limits={"repository_seconds": 2}).asns == {1, 2}
    big.asked()
    assert (lab.sync().asns, big.asked()) == ({1, 2, 3, 4}, ["delta-3.xml"])


@pytest.mark.parametrize("name", ["*.part", "snapshot.json"])
def test_damage_to_what_was_kept_is_not_the_publishers_fault(lab, big, name):
    big.serve(30_000, 0)
    lab.sync()
    next(lab.data_dir.glob(f"download-*/{name}")).write_bytes(bytes(100))
    seen = lab.sync()
    assert (seen.asns, seen.codes) == ({1, 2}, set())


@pytest.mark.parametrize("why", ["idle", "unwanted", "over the limit"])
def test_what_was_kept_is_removed(lab, server, big, why):
    big.serve(30_000, 0)
    lab.sync()
    (part,) = big.kept()
    if why == "idle":
        os.utime(part, (time.time() - 4 * DAY,) * 2)
        server.answers[NOTIFY] = lambda to: to.reply(500)
    if why == "unwanted":
        lab.anchor.withdraw("big.cer")
        lab.wait(8 * DAY)
        lab.anchor.publish()
    lab.validate(limits={"download_bytes": 100_000} if why == "over the limit" else {})
    assert big.kept() == []


def test_what_a_kill_left_after_storing_is_removed(lab, big, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", lambda *arguments, **options: None)
        lab.sync()
    assert big.kept()
    assert (lab.sync().asns, list(lab.data_dir.glob("download-*"))) == ({1, 2}, [])


def test_what_is_kept_leaves_as_much_free(lab, big, small_disk):
    other = lab.data_dir / "download-other" / f"{'0' * 64}.part"
    other.parent.mkdir(parents=True)
    other.write_bytes(bytes(5_000_000))
    small_disk(4_000_000)
    big.serve(30_000, 0)
    assert ("fetch.interrupted" in lab.sync().codes, big.kept()) == (True, [other])


def test_a_refused_snapshot_is_downloaded_once(lab, big, monkeypatch):
    big.repository.files.update({f"{big.repository.module}{n}": b"" for n in range(50)})
    lab.publish()

    def refusal(objects):
        seen = lab.sync(limits={"objects": objects})
        return "limit.objects" in seen.codes, len(big.asked())

    assert [refusal(40), refusal(40), refusal(41)] == [(True, 1), (True, 0), (True, 1)]
    monkeypatch.setattr(downloads, "VERSION", "next")
    assert [refusal(41), refusal(41), big.kept()] == [(True, 1), (True, 0), []]
    big.add(3)
    assert [refusal(41), refusal(1000)] == [(True, 1), (False, 1)]


def test_a_snapshot_with_the_wrong_hash_is_tried_again(lab, server, big):
    server.answers[big.path()] = lambda to: to.reply(200, b"<html>")
    assert "rrdp.hash" in lab.sync().codes
    server.answers.clear()
    assert lab.sync().asns == {1, 2}


def lag(lab, server, big, serials):
    """Makes the server answer as it did so many serials ago."""
    outdated = (server.root / NOTIFY[1:]).read_bytes()
    snapshot, content = big.path(), (server.root / big.path()[1:]).read_bytes()
    for asn in range(3, 3 + serials):
        big.add(asn)
    asns = lab.sync().asns
    server.answers[snapshot] = lambda to: to.reply(200, content)
    server.answers[NOTIFY] = lambda to: to.reply(200, outdated)
    big.asked()
    return asns


@pytest.mark.parametrize("serials", [1, 2, 3])
def test_a_server_may_be_two_serials_behind(lab, server, big, serials):
    asns = lag(lab, server, big, serials)
    seen = lab.sync()
    codes = {"rrdp.serial-decreased"} if serials > 2 else set()
    assert (seen.asns, seen.codes, big.asked()) == (asns, codes, [])


@pytest.mark.parametrize("recovers", [True, False])
def test_only_a_lag_that_lasts_an_hour_brings_the_snapshot(lab, server, big, recovers):
    lag(lab, server, big, 1)
    outdated = server.answers[NOTIFY]
    for is_current in (False, recovers, False):
        server.answers[NOTIFY] = (lambda to: to.send_file()) if is_current else outdated
        assert big.asked() == []
        lab.wait(25 * MINUTE)
        lab.sync()
    assert big.asked() == ([] if recovers else ["snapshot-1.xml"])


@provokes("local.disk")
@pytest.mark.parametrize("full", ["the disk", "a quota", "the database"])
def test_a_snapshot_that_does_not_fit_fails_alone(
    lab, big, cli, small_disk, full_disk, monkeypatch, full
):
    big.add(3, 3_000_000)
    if full == "the disk":
        small_disk(6_000_000)
    usual = database._FOR_EACH_RUN
    if full == "the database":
        monkeypatch.setattr(database, "_FOR_EACH_RUN", (*usual, "max_page_count = 150"))
    with full_disk(3_000_000 if full == "a quota" else 10**9):
        seen = lab.sync()
    assert (seen.asns, big.kept()) == ({1}, [])
    assert seen.finding("local.disk").uri == big.repository.notify
    check = cli("status", "--check")
    assert (check.code, big.repository.notify in check.out) == (1, True)
    small_disk(10**9)
    monkeypatch.setattr(database, "_FOR_EACH_RUN", usual)
    assert lab.sync().asns == {1, 2, 3}


@provokes("local.proxy")
def test_our_proxy_is_our_trouble(lab, big, cli, monkeypatch):
    lab.validate()
    monkeypatch.setenv("https_proxy", "http://me:secret@127.0.0.2:9")
    seen = lab.sync()
    assert (seen.asns, seen.codes) == ({1, 2}, {"local.proxy"})
    check, letter = cli("status", "--check"), cli("report", "--repository", "127.0.0.1")
    assert (check.code, "https_proxy" in check.out) == (1, True)
    assert "To the administrator" in letter.out
    assert not any(each in letter.out for each in ("proxy", "reached", "127.0.0.2", "secret"))
    first = cli("sync", *lab.arguments(), "--data-dir", lab.root / "new")
    assert (first.code, "local.proxy" in first.err) == (1, True)


def test_a_letter_does_not_blame_a_repository_that_we_could_not_fetch(lab, big, cli, small_disk):
    big.add(3, 3_000_000)
    small_disk(6_000_000)
    assert lab.sync().codes == {"local.disk", "manifest.none"}
    letter = cli("report", "--repository", "127.0.0.1")
    assert (letter.code, "manifest" in letter.out) == (0, False)


@provokes("local.ca-bundle")
def test_our_ca_bundle_is_our_trouble(lab, server, big):
    lab.sync()
    server.bundle.write_text("not a certificate")
    assert lab.sync().codes == {"local.ca-bundle"}
