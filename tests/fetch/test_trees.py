"""Modules and mirrors of odd shapes, unreadable files, and whose fault a failure is."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from rpvalidator.fetch import local_tree
from rpvalidator.fetch.address_policy import Network
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Skipped
from rpvalidator.fetch.local_tree import store_directory
from rpvalidator.fetch.rsync import Rsync
from rpvalidator.model.errors import StoreError
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from tests.support.outside import program
from tests.support.servers import dead_address, relay, rsync_daemon, tcp_server


class Module:
    """Served by a daemon that is not root, and fetched into `held`."""

    def __init__(self, daemon, root, held):
        self.port, self.root, self.held = daemon.port, root, held
        self.path = daemon.root / f"127.0.0.1:{daemon.port}" / "main"

    def write(self, *names, content=b"content"):
        for name in names:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(content)

    def fetch(self, host="127.0.0.1", port=None, **limits):
        network = Network(Limits(**limits), allow_dubious_hosts=True)
        with Deadline(60) as deadline:
            rsync = Rsync(program("rsync"), network, deadline, self.root, lambda size: None)
            rsync.fetch_module(f"rsync://{host}:{port or self.port}/main/", self.held)
        return self.held.names

    def failure(self, **options):
        with pytest.raises(Rejection) as caught:
            self.fetch(**options)
        return caught.value.reason


@pytest.fixture
def module(tmp_path, held):
    with TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        with rsync_daemon(Path(name), privileged=False) as daemon:
            made = Module(daemon, tmp_path / "copies", held)
            made.write("a.roa", "ca/b.roa", "ca/c.roa", "ca/child/d.roa")
            yield made
        subprocess.run(["chmod", "-R", "u+rwx", name], check=True)
        subprocess.run(["rm", "-rf", made.path, made.root], check=True)


ALL = {"a.roa", "ca/b.roa", "ca/c.roa", "ca/child/d.roa"}


def nest(top, directories, name, content=b""):
    here = os.open(top, os.O_RDONLY)
    for directory in directories:
        os.mkdir(directory, dir_fd=here)
        above, here = here, os.open(directory, os.O_RDONLY, dir_fd=here)
        os.close(above)
    file = os.open(name, os.O_WRONLY | os.O_CREAT, 0o644, dir_fd=here)
    os.write(file, content)
    os.close(file)
    os.close(here)


def odd_times_and_modes(top):
    for number, (seconds, mode) in enumerate([(-(2**31), 0o444), (2**34, 0o7777)]):
        nest(top, [f"odd {number}"], "f", b"x")
        for path in (top / f"odd {number}/f", top / f"odd {number}"):
            os.utime(path, (seconds, seconds))
            path.chmod(mode | 0o111)


SHAPES = {
    "long": lambda top: nest(top, ["d" * 200] * 20, "f" * 49, b"xx"),
    "not-utf-8": lambda top: nest(top, [b"\xff\n"], b"\xfe\\#012 ", b"xx"),
    "odd": odd_times_and_modes,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_an_odd_shape_is_noted_measured_and_removed(module, shape):
    SHAPES[shape](module.path)
    assert module.fetch() == ALL
    assert set() < module.held.notes.keys() <= {"rsync.special-files", "fetch.absent"}
    (copy,) = module.root.iterdir()
    assert local_tree.measure(copy)[1] == 4 * len(b"content") + 2
    assert module.failure(objects=2).code == "limit.objects"
    assert not copy.exists()


@pytest.mark.parametrize("shape", SHAPES)
def test_an_odd_shape_whose_server_goes_down(module, shape):
    SHAPES[shape](module.path)
    with tcp_server(lambda client: relay(client, module.port)) as port:
        module.fetch(port=port)
    assert (module.failure(port=port).code, module.held.names) == ("fetch.unreachable", ALL)
    local_tree.remove(*module.root.iterdir())
    assert list(module.root.iterdir()) == []


def take_mirror(root, held):
    store_directory("rsync://h/main/", root, held, Limits(), Deadline(60), Skipped())


@pytest.mark.parametrize("shape", SHAPES)
def test_an_odd_shape_in_a_mirror(module, held, shape):
    SHAPES[shape](module.path)
    take_mirror(module.path, held)
    assert held.names == ALL
    assert set() < held.notes.keys() <= {"rsync.special-files", "fetch.absent"}


def test_a_tree_as_deep_as_rsync_can_make(held):
    """It is made here, because rsync takes a minute over it."""
    with TemporaryDirectory(dir="/dev/shm" if os.path.isdir("/dev/shm") else None) as name:
        copy = Path(name, "copy")
        copy.mkdir()
        nest(copy, ["d"] * 2046, "f", b"xx")
        nest(copy, [], "a.roa")
        (copy / "link").symlink_to(name)
        take_mirror(copy, held)
        assert (held.names, local_tree.measure(copy)) == ({"a.roa"}, (2049, 2 + len(name)))
        assert "rsync.special-files" in held.notes
        local_tree.remove(copy)
        assert os.listdir(name) == []


def test_a_module_of_a_mirror_that_cannot_be_listed_wipes_nothing(module, held):
    take_mirror(module.path, held)
    for root in (module.path / "a.roa", module.path / ("m" * 300)):
        with pytest.raises(Rejection) as caught:
            take_mirror(root, held)
        assert (caught.value.reason.code, held.names) == ("fetch.absent", ALL)


@pytest.mark.parametrize("name", [".hidden", "lost+found/x", "ca/lost+found/x"])
def test_what_is_unreadable_costs_only_itself_and_withdrawals_go_on(module, name):
    module.write("gone/deeper/e.roa", "ca/é \\#012")
    module.fetch()
    module.write(name, "ca/new.roa")
    (module.path / name.removesuffix("/x")).chmod(0)
    subprocess.run(["rm", "-r", "ca/b.roa", "a.roa", "gone"], cwd=module.path, check=True)
    assert module.fetch() == {"ca/c.roa", "ca/child/d.roa", "ca/new.roa"}
    assert module.held.notes.keys() == {"fetch.absent", "rsync.special-files"}
    assert name.removesuffix("/x") in module.held.notes["fetch.absent"]
    assert "Permission denied" in module.held.notes["fetch.absent"]
    assert not list(module.root.glob("*/gone"))


@pytest.mark.parametrize("mode", [0, 0o444, 0o111])
def test_an_unreadable_directory_keeps_what_is_held(module, mode):
    module.write("z.roa")
    module.fetch()
    (module.path / "z.roa").unlink()
    (module.path / "ca").chmod(mode)
    assert (module.fetch(), module.held.notes.keys()) == (ALL, {"fetch.absent"})


def test_a_copy_cannot_grow_by_what_is_made_unreadable(module):
    module.write("first/odd name", content=bytes(60_000))
    module.fetch(download_bytes=100_000)
    (module.path / "first").chmod(0)
    module.write("second/odd name", content=bytes(60_000))
    assert module.failure(download_bytes=100_000).code == "limit.download-size"
    assert list(module.root.iterdir()) == []


@pytest.mark.parametrize("mode", [0, 0o444, 0o111, None])
def test_a_module_that_is_unreadable_or_absent_fails(module, mode):
    module.fetch()
    if mode is None:
        module.path.rename(module.path.with_name("moved"))
    else:
        module.path.chmod(mode)
    assert (module.failure().code, module.held.names) == ("rsync.failed", ALL)


@pytest.mark.parametrize("most_bytes", [100, 1000, 50_000, 390_000])
def test_a_broken_transfer_fails_with_its_own_cause(module, most_bytes):
    allowed = [float("inf")]
    with tcp_server(lambda client: relay(client, module.port, allowed[-1])) as port:
        module.fetch(port=port)
        (module.path / "a.roa").unlink()
        module.write(".hidden", "ca/large.roa", content=bytes(400_000))
        (module.path / ".hidden").chmod(0)
        allowed.append(most_bytes)
        failure = module.failure(port=port)
    assert failure.code in ("rsync.failed", "fetch.unreachable")
    assert "connection" in failure.found.lower()
    assert module.held.names == ALL


def test_rsync_does_not_wait_for_a_dead_address(module, resolve_to):
    resolve_to("::1", "127.0.0.1")
    with dead_address("::1", module.port):
        assert module.fetch(host="rpki.test", connect_seconds=600) == ALL


def test_rsync_with_no_address_that_answers(module, resolve_to):
    resolve_to("127.0.0.2", "127.0.0.3")
    failure = module.failure(host="rpki.test")
    assert (failure.code, "Connection refused" in failure.found) == ("fetch.unreachable", True)


def test_a_copy_that_cannot_be_made_is_our_fault(module):
    module.root.write_text("in the way")
    with pytest.raises(StoreError, match=f"^cannot write in {module.root}: "):
        module.fetch()


def test_a_full_disk_is_our_fault(module, full_disk):
    module.write("large.roa", content=bytes(2_000_000))
    with full_disk(), pytest.raises(StoreError, match=f"^cannot write in {module.root}"):
        module.fetch()


def test_a_server_cannot_claim_that_our_disk_is_full(module):
    def claim(client):
        client.sendall(b"@RSYNCD: 31.0\n@ERROR: No space left on device (28)\n")
        with suppress(OSError):
            while client.recv(100):
                pass

    with tcp_server(claim) as port:
        failure = module.failure(port=port)
    assert (failure.code, "No space left" in failure.found) == ("rsync.failed", True)
