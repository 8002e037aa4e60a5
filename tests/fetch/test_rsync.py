"""Against a real rsync daemon."""

import os
import re
import shutil
import threading

import psutil
import pytest
from asn1crypto import cms, crl, x509

from rpvalidator.fetch import die_with_parent
from rpvalidator.model.times import HOUR
from tests.support.catalogue import provokes
from tests.support.outside import eventually
from tests.support.servers import proxy, relay, tcp_server


@pytest.fixture
def isp(lab, daemon):
    made = lab.ca("isp")
    made.roa(1, "10.0.0.0/8", file="1.roa")
    return made


def transfers(daemon):
    return daemon.log.read_text().count("rsync on main/ ") if daemon.log.exists() else 0


def test_each_module_is_fetched_once_and_follows_changes(lab, daemon, isp):
    for name in "abc":
        lab.ca(name)
    assert (lab.validate().asns, transfers(daemon)) == ({1}, 1)
    isp.withdraw("1.roa")
    isp.roa(2, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes, transfers(daemon)) == ({2}, set(), 2)


def test_a_change_within_one_second_at_the_same_size_is_seen(lab, daemon, isp):
    for asn in (2, 3):
        isp.roa(asn, "10.0.0.0/8", file="1.roa")
        lab.publish()
        os.utime(daemon.root / isp.directory[8:] / "1.roa", ns=(10**18 + asn, 10**18 + asn))
        assert lab.sync().asns == {asn}


def test_rsync_waits_while_the_rrdp_copy_is_fresh(lab, server, daemon, isp):
    assert (lab.validate().asns, transfers(daemon)) == ({1}, 0)
    server.answers["/main/notification.xml"] = lambda to: to.reply(500)
    isp.roa(2, "10.0.0.0/8")
    lab.wait(HOUR - 1)
    assert (lab.validate().asns, transfers(daemon)) == ({1}, 0)
    lab.wait(2)
    seen = lab.sync()
    assert (seen.asns, seen.finding("fetch.status").action) == ({1, 2}, "fell back to rsync")
    assert lab.sync(offline=True).asns == {1, 2}


def test_with_no_rrdp_copy_rsync_is_used_at_once_and_later_cleaned_away(lab, server, daemon, isp):
    server.answers["/main/notification.xml"] = lambda to: to.reply(500)
    assert lab.validate().asns == {1}
    server.answers.clear()
    assert len(list((lab.data_dir / "rsync").iterdir())) == 1
    assert (lab.sync().asns, list((lab.data_dir / "rsync").iterdir())) == ({1}, [])


def test_nothing_is_removed_that_we_did_not_make(lab, daemon, isp):
    names = ["rsync/notes/a", "rsync/_anchor-test/a", f"rsync/host-{'0' * 16}/a", "download-x/a"]
    for name in names:
        (lab.data_dir / name).parent.mkdir(parents=True)
        (lab.data_dir / name).write_text("mine")
        os.utime(lab.data_dir / name, (0, 0))
    lab.validate()
    shutil.copytree(daemon.root, lab.data_dir / "rsync", dirs_exist_ok=True)
    for options in ({"mirror": lab.data_dir / "rsync"}, {}, {"mirror": lab.data_dir / "rsync"}):
        seen = lab.sync(**options)
        assert (seen.asns, seen.codes) == ({1}, set())
    assert [(lab.data_dir / name).read_text() for name in names] == ["mine"] * 4


def date_as_registries_do(directory):
    for path in directory.rglob("*.*"):
        data = path.read_bytes()
        if path.suffix == ".cer":
            issued = x509.Certificate.load(data).not_valid_before
        elif path.suffix == ".crl":
            issued = crl.CertificateList.load(data)["tbs_cert_list"]["this_update"].native
        else:
            (signer,) = cms.ContentInfo.load(data)["content"]["signer_infos"]
            attributes = {each["type"]: each["values"] for each in signer["signed_attrs"].native}
            (issued,) = attributes["signing_time"]
        os.utime(path, (issued.timestamp(),) * 2)


def fall_back(lab, server, daemon):
    """The result, and the names of the files that the daemon sent."""
    server.answers["/main/notification.xml"] = lambda to: to.reply(500)
    lab.publish()
    date_as_registries_do(daemon.root / lab.repository.module[8:])
    seen = lab.sync(rsync_fallback=0)
    eventually(lambda: daemon.log.read_text().count("total size") == transfers(daemon))
    return seen, re.findall(r"transferred \S*?([^/\s]+)$", daemon.log.read_text(), re.M)


def test_rsync_starts_from_what_rrdp_brought(lab, server, daemon, isp):
    isp.roa(2, "10.0.0.0/8", file="withdrawn.roa")
    isp.roa(3, "10.0.0.0/8", file="changed.roa")
    lab.validate()
    isp.withdraw("withdrawn.roa")
    isp.roa(4, "10.0.0.0/8", file="changed.roa")
    seen, sent = fall_back(lab, server, daemon)
    assert (seen.asns, seen.codes) == ({1, 4}, {"fetch.status"})
    assert sorted(sent) == ["changed.roa", "isp.crl", "isp.mft", "test.cer", "test.mft"]


def test_another_rrdp_server_cannot_plant_a_file_in_the_copy(lab, server, daemon, isp):
    other = lab.new_repository("other")
    lab.ca("other", repository=other)
    lab.validate()
    isp.roa(2, "10.0.0.0/8", file="2.roa")
    other.files[isp.directory + "2.roa"] = isp.products["2.roa"][:-4] + b"fake"
    other.write_rrdp(server.root / "other")
    assert "rrdp.foreign-uri" in lab.sync().codes
    del other.files[isp.directory + "2.roa"]  # or the lab would give it to the daemon too
    server.answers["/other/notification.xml"] = lambda to: to.reply(304)
    seen, sent = fall_back(lab, server, daemon)
    assert (seen.asns, "2.roa" in sent, "1.roa" in sent) == ({1, 2}, True, False)


def test_a_module_larger_than_the_disk_fails_alone(lab, daemon, isp, small_disk):
    other = lab.new_repository("other")
    lab.ca("large", repository=other)
    other.files.update({f"{other.module}{n}.bin": bytes(1_000_000) for n in range(8)})
    small_disk(10_000_000)
    seen = lab.validate()
    assert (seen.asns, seen.finding("local.disk").uri) == ({1}, other.module)
    assert not list(lab.data_dir.rglob("*.bin"))


@pytest.mark.parametrize(
    ("answer", "code"),
    [
        (None, "local.proxy"),
        (b"", "local.proxy"),
        (b"HTTP/1.0 407 -\r\n\r\n", "local.proxy"),
        (b"HTTP/1.0 503 -\r\n\r\n", "fetch.unreachable"),
    ],
)
def test_whose_fault_it_is_behind_a_proxy(lab, daemon, isp, monkeypatch, answer, code):
    with proxy({"127.0.0.1": daemon.port}) as running:
        monkeypatch.setenv("RSYNC_PROXY", f"127.0.0.1:{running.port}")
        assert (lab.validate().asns, set(running.asked)) == ({1}, {"127.0.0.1"})
    with tcp_server(lambda to: (to.recv(1000), to.sendall(answer)), ("127.0.0.2", 0)) as port:
        monkeypatch.setenv("RSYNC_PROXY", f"me:secret@127.0.0.2:{9 if answer is None else port}")
        seen = lab.sync()
    assert (seen.asns, seen.codes) == ({1}, {code})
    assert not re.search(r"secret|127\.0\.0\.2", str(seen.findings))


def test_an_rsync_that_lacks_our_options_is_our_trouble(lab, daemon, isp, cli, monkeypatch):
    lab.validate()
    older = lab.root / "rsync"
    older.write_text('#!/bin/sh\ncase "$*" in *--info*) echo "unknown option" >&2; exit 1; esac\n')
    older.chmod(0o755)
    monkeypatch.setenv("PATH", str(lab.root))
    assert lab.sync().codes == {"local.rsync-missing"}
    check = cli("status", "--check")
    assert (check.code, "lacks our options" in check.out) == (1, True)


def test_no_rrdp(lab, server, daemon, isp):
    assert lab.validate(rrdp=False).asns == {1}
    assert [path for path, _ in server.requests] == ["/test.cer"]


@provokes("local.rsync-missing")
def test_without_the_program_it_is_said_once_and_rrdp_goes_on(lab, server, cli, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8")
    for name in "ab":
        lab.ca(name, repository=lab.new_repository(name)).repository.rrdp = server.url + "gone/"
    monkeypatch.setenv("PATH", "")
    seen = lab.validate(rsync=True)
    assert (seen.asns, seen.finding("local.rsync-missing").uri) == ({1}, "rsync")
    output = cli("sync", *lab.arguments(), "--rsync")
    assert (output.code, output.err.count("rsync is not installed")) == (0, 1)


@provokes("rsync.special-files")
def test_links_and_devices_are_never_copied(lab, daemon, isp):
    lab.publish()
    directory = daemon.root / isp.directory[8:]
    (directory / "link.roa").symlink_to("/etc/passwd")
    (directory / "loop").symlink_to("..")
    os.mkfifo(directory / "pipe.roa")
    if os.getuid() == 0:
        os.mknod(directory / "null.roa", 0o20644, os.makedev(1, 3))
    seen = lab.sync()
    assert (seen.asns, seen.codes) == ({1}, {"rsync.special-files"})
    copied = list((lab.data_dir / "rsync").rglob("*"))
    assert all((path.is_file() or path.is_dir()) and not path.is_symlink() for path in copied)


def test_an_oversized_file_is_not_transferred(lab, daemon, isp):
    lab.validate()
    isp.products["large.roa"] = bytes(30_000)
    isp.roa(2, "10.0.0.0/8")
    lab.ca("sibling").roa(3, "10.0.0.0/8")
    seen = lab.validate(limits={"object_bytes": 20_000})
    assert (seen.asns, seen.codes) == ({1, 3}, {"limit.object-size", "manifest.missing-files"})
    assert not list(lab.data_dir.rglob("large.roa"))


def test_an_oversized_module_is_broken_off_and_removed(lab, daemon, isp):
    other = lab.new_repository("other")
    lab.ca("large", repository=other)
    other.files.update({f"{other.module}{n}.roa": bytes(10_000) for n in range(50)})
    seen = lab.validate(limits={"download_bytes": 100_000})
    assert (seen.asns, seen.codes) == ({1}, {"limit.download-size", "manifest.none"})
    assert len(list(lab.data_dir.rglob("*.roa"))) == 1


@pytest.fixture
def behind_a_relay(lab, daemon, isp):
    """A second repository that has been fetched once, and whose connections can now be spoilt."""
    behaviour = [lambda client: relay(client, daemon.port)]
    with tcp_server(lambda client: behaviour[-1](client)) as port:
        (daemon.root / f"127.0.0.1:{port}").symlink_to(f"127.0.0.1:{daemon.port}")
        other = lab.new_repository("other")
        other.module = f"rsync://127.0.0.1:{port}/other/"
        far = lab.ca("far", repository=other)
        far.roa(2, "11.0.0.0/8")
        assert lab.validate().asns == {1, 2}
        for _ in range(20):
            far.roa(3, "11.0.0.0/8")
        isp.roa(4, "10.0.0.0/8")
        yield behaviour


@provokes("rsync.failed")
def test_a_partial_transfer(lab, daemon, behind_a_relay):
    behind_a_relay.append(lambda client: relay(client, daemon.port, most_bytes=10_000))
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1, 2, 4}, {"rsync.failed"})
    behind_a_relay.pop()
    assert lab.sync().asns == {1, 2, 3, 4}


@pytest.mark.parametrize("limit", ["silence_seconds", "repository_seconds"])
def test_a_hang(lab, daemon, behind_a_relay, limit):
    hung_up = threading.Event()

    def hang(client):
        try:
            while client.recv(100):
                pass
        finally:
            hung_up.set()

    behind_a_relay.append(hang)
    seen = lab.validate(limits={limit: 3})
    assert (seen.asns, seen.codes) == ({1, 2, 4}, {"fetch.timeout"})
    assert hung_up.wait(10)
    commands = [" ".join(each.cmdline()) for each in psutil.Process().children()]
    assert not [each for each in commands if die_with_parent.__file__ in each]


def test_a_mirror_skips_what_is_not_a_regular_file(lab):
    isp = lab.ca("isp")
    isp.roa(1, "10.0.0.0/8")
    lab.publish()
    os.mkfifo(lab.mirror / isp.directory[8:] / "pipe.roa")
    (lab.mirror / isp.directory[8:] / "loop").symlink_to("..")
    assert (lab.sync().asns, lab.sync().codes) == ({1}, {"rsync.special-files"})


def test_an_rpki_client_cache_is_a_mirror(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.publish()
    (lab.mirror / "ta/test").mkdir(parents=True)
    shutil.move(lab.mirror / lab.anchor.certificate_uri[8:], lab.mirror / "ta/test")
    assert (lab.sync().asns, lab.sync().codes) == ({1}, set())


def test_a_copy_cannot_grow_past_the_limit_a_transfer_at_a_time(lab, daemon, isp):
    other = lab.new_repository("other")
    lab.ca("large", repository=other)
    for number in range(3):
        other.files[f"{other.module}{number}.bin"] = bytes(60_000)
        assert lab.validate(limits={"download_bytes": 100_000}).asns == {1}
        assert len(list(lab.data_dir.rglob("*.bin"))) <= 1


def test_a_host_name_too_long_for_a_file_name_costs_only_its_ca(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.ca("long", directory=f"rsync://{'a' * 253}:873/module/").changed = False
    assert lab.validate().asns == {1}
