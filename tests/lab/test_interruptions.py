"""Builds in processes of their own that are killed, run out of room, or meet each other."""

import os
import resource
import shutil
import signal
import sys
from hashlib import sha256
from itertools import count
from xml.etree import ElementTree

import pytest

from rpvalidator.model.errors import Error
from tests.support.plans import ANCHOR, Planned, roa

SWAPS = {"os.rename", "os.symlink"}
CHANGES = SWAPS | {"open", "os.link", "os.remove"}


def fork_build(planned, prepare):
    """The child exits with 0 if it built, and 1 if it gave one of our errors."""
    if child := os.fork():
        for _ in range(10):  # the keys that the child takes from the pool
            planned.new_key()
        return child
    code = 70
    try:
        prepare()
        planned.build()
        code = 0
    except Error:
        code = 1
    finally:
        os._exit(code)


def signal_before(number, events, step):
    steps = count()

    def hook(event, arguments):
        reads = event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if event in events and not reads and next(steps) == step:
            os.kill(os.getpid(), number)

    return lambda: sys.addaudithook(hook)


def exit_code(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def kill_at_every_step(planned, earlier, events):
    """Yields after each SIGKILL, dealt just before one more change to the disk than the last."""
    for step in count():
        shutil.rmtree(planned.out, ignore_errors=True)
        if earlier:
            shutil.copytree(earlier, planned.out, symlinks=True)
        code = exit_code(fork_build(planned, signal_before(signal.SIGKILL, events, step)))
        if code == 0:
            return
        assert code == -signal.SIGKILL
        yield


def check_whole(planned):
    """The TAL, the tree and the RRDP files all belong to one build."""
    tals, tree, rrdp = planned.public()
    state = planned.out / "current"
    assert tals == {"local.tal": (state / "local.tal").read_bytes()}
    assert rrdp["local.cer"] in tree.values()
    for reference in ElementTree.fromstring(rrdp["notification.xml"]):
        name = reference.get("uri").split("/", 3)[3]
        assert sha256(rrdp[name]).hexdigest() == reference.get("hash")


@pytest.mark.parametrize("setting", ["", 'rrdp = "https://127.0.0.1:9/"'], ids=["same", "moved"])
def test_a_killed_build_leaves_the_earlier_repository_or_the_new(planned, monkeypatch, setting):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # a kill loses no written data
    planned.build(ANCHOR, roa(1))
    planned.build()
    old, earlier = planned.public(), planned.out.rename(planned.root / "earlier")
    planned.write(setting, ANCHOR, roa(2))
    outcomes = []
    for _ in kill_at_every_step(planned, earlier, SWAPS if setting else CHANGES):
        outcomes.append(planned.public() == old)
        if outcomes[-2:] == [True, False]:
            seen = planned.sync()
            assert (seen.asns, seen.codes) == ({2}, set())
        check_whole(planned)
        assert planned.build().state.serial == (1 if setting else 3) + (not outcomes[-1])
        check_whole(planned)
        assert not list(planned.out.rglob("*.part"))
    assert outcomes == sorted(outcomes, reverse=True)
    assert min(outcomes.count(True), outcomes.count(False)) >= 5


def test_a_killed_first_build_can_be_run_again(planned, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    planned.write(ANCHOR)
    kills = 0
    for _ in kill_at_every_step(planned, None, CHANGES):
        planned.build()
        check_whole(planned)
        kills += 1
    assert kills > 20


def test_a_write_that_fails_leaves_the_earlier_repository(planned):
    planned.build(ANCHOR, roa(1))
    old = planned.public()
    planned.write(ANCHOR, roa(2))
    child = fork_build(planned, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)))
    assert (exit_code(child), planned.public()) == (1, old)
    assert [path.name for path in (planned.out / "builds").iterdir()] == ["1"]


@pytest.mark.parametrize("built_before", [False, True])
def test_a_second_build_is_turned_away_while_one_runs(planned, cli, built_before):
    if built_before:
        planned.build(ANCHOR)
    planned.write(ANCHOR, roa(1))
    child = fork_build(planned, signal_before(signal.SIGSTOP, SWAPS, 0))
    assert os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1])
    try:
        other = Planned(planned.root / "other").write(ANCHOR, roa(2))
        second = cli("lab", "build", other, "--out", planned.out)
    finally:
        os.kill(child, signal.SIGCONT)
    assert (exit_code(child), second.code) == (0, 75)
    assert "another build holds" in second.err
    seen = planned.sync()
    assert (seen.asns, seen.codes) == ({1}, set())
