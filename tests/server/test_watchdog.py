"""systemd watches the server or a single sync, and the server watches its sync."""

import os
import signal
import socket
import subprocess
from contextlib import suppress

import psutil
import pytest

from rpvalidator.monitoring import systemd
from rpvalidator.store.locks import exclusive
from tests.support.lab import PROGRAM
from tests.support.outside import ROOT, eventually
from tests.support.router import Router
from tests.support.serving import following, program_after, serving


def falls_silent(manager):
    manager.settimeout(1.5)

    def is_silent():
        with suppress(TimeoutError):
            return not manager.recv(100)
        return True

    return eventually(is_silent)


@pytest.fixture
def manager(monkeypatch, tmp_path):
    """A notify socket, as systemd offers it to a unit with `WatchdogSec=`."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(tmp_path / "notify"))
        listener.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", listener.getsockname())
        monkeypatch.setenv("WATCHDOG_USEC", "200000")
        monkeypatch.delenv("WATCHDOG_PID", raising=False)
        yield listener


def unread(manager):
    manager.setblocking(False)
    messages = []
    with suppress(BlockingIOError):
        while True:
            messages.append(manager.recv(100))
    return messages


def test_the_server_is_ready_without_a_result_and_says_when_it_stops(lab, manager):
    with following(lab) as running:
        assert [manager.recv(100) for _ in range(3)] == [b"READY=1", *[b"WATCHDOG=1"] * 2]
        assert running.get("/healthz").status_code == 503
        running.process.terminate()
        eventually(lambda: b"STOPPING=1" in unread(manager))
        assert running.process.wait() == 0


def test_a_server_that_cannot_listen_is_never_ready(lab, manager):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        place = f"--rtr=127.0.0.1:{taken.getsockname()[1]}"
        command = [*PROGRAM, "serve", "--no-sync", "--data-dir", lab.data_dir, place]
        assert subprocess.run(command, capture_output=True).returncode == 1
    assert unread(manager) == []


def test_the_watchdog_is_let_go_when_the_routers_table_hangs(lab, manager, monkeypatch):
    hang = program_after(
        "import signal, time\n"
        "from rpvalidator.serve import service\n"
        "def hang(*_): service.Follower._read = lambda *_: time.sleep(600)\n"
        "signal.signal(signal.SIGUSR1, hang)"
    )
    monkeypatch.setattr("tests.support.serving.PROGRAM", hang)
    with following(lab) as running:
        assert manager.recv(100) == b"READY=1"
        running.process.send_signal(signal.SIGUSR1)
        assert falls_silent(manager) and running.process.poll() is None


def test_an_abstract_socket_and_a_missing_one(monkeypatch, caplog):
    name = f"rpvalidator-test-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        systemd.notify("READY=1")
        assert unread(listener) == [b"READY=1"]
    systemd.notify("READY=1")
    assert "cannot send READY=1" in caplog.text


@pytest.mark.parametrize(
    ("microseconds", "pid", "seconds"),
    [("2000000", 0, 2), ("2000000", 1, 0), ("", 0, 0), ("soon", 0, 0)],
)
def test_only_our_own_watchdog_is_kept(monkeypatch, microseconds, pid, seconds):
    monkeypatch.setenv("WATCHDOG_USEC", microseconds)
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + pid))
    assert systemd.watchdog_seconds() == seconds


def test_the_units_wait_for_readiness_and_have_a_watchdog():
    lines = (ROOT / "deploy/rpvalidator-serve.service").read_text().splitlines()
    assert {"Type=notify", "WatchdogSec=30min", "Restart=on-failure"} <= set(lines)
    lines = (ROOT / "deploy/rpvalidator.service").read_text().splitlines()
    assert {"Type=notify", "WatchdogSec=30min"} <= set(lines)
    # These would hide a failure, or keep the timer from starting the next sync.
    assert not any(each.startswith(("SuccessExit", "RemainAfter", "Restart")) for each in lines)


def test_a_sync_that_hangs_is_replaced_and_the_router_stays(lab, isp, cli, monkeypatch):
    """The server's patience is cut short only between the two signals."""
    impatient = program_after(
        "import signal\n"
        "from rpvalidator.serve import supervisor as watch\n"
        "def hurry(*_): watch._LONGEST_SILENCE = 3\n"
        "def relax(*_): watch._LONGEST_SILENCE = 300\n"
        "signal.signal(signal.SIGUSR1, hurry), signal.signal(signal.SIGUSR2, relax)"
    )
    monkeypatch.setattr("tests.support.serving.PROGRAM", impatient)
    with serving(*lab.arguments(), "--interval=1h") as running, Router(running.rtr) as router:
        running.logs("(?s)(?=.*from run)(?=.*sync: Published)")
        eventually(lambda: running.get("/healthz").ok)
        router.reset()
        (hung,) = psutil.Process(running.process.pid).children()
        running.process.send_signal(signal.SIGUSR1)
        assert cli("sync", *lab.arguments()).code == 0  # so a beat has come since the signal
        hung.suspend()
        try:
            isp.roa(2, "10.0.0.0/8")
            lab.publish()
            running.logs("error: the sync gave no sign of life for 3s, and is killed")
            running.process.send_signal(signal.SIGUSR2)
            eventually(lambda: (router.update(), len(router.held.vrps))[1] == 2)
            assert not hung.is_running()
            assert 'syncs_total{outcome="failed"} 0' not in running.get("/metrics").text
        finally:
            with suppress(psutil.NoSuchProcess):
                hung.kill()


@pytest.mark.parametrize("awaited", ["download", "directory"])
def test_a_first_sync_that_waits_gives_signs_of_life(lab, server, isp, awaited):
    asked = []
    server.answers["/main/notification.xml"] = lambda to: (asked.append(1), server.closing.wait())
    command = [*PROGRAM, "sync", "--continuous", *lab.arguments()]
    command += ["--limit=silence_seconds=600"]
    with (
        exclusive(lab.data_dir if awaited == "directory" else lab.root / "other"),
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child,
    ):
        try:
            os.set_blocking(child.stdout.fileno(), False)
            eventually(lambda: asked or b"busy" in (child.stdout.read() or b""))
            child.stdout.read()
            for _ in range(2):
                assert set(eventually(child.stdout.read).split()) == {b"alive"}
        finally:
            child.kill()


def test_a_single_sync_is_ready_only_if_it_exits_with_0(lab, isp, manager, cli, monkeypatch):
    monkeypatch.delenv("WATCHDOG_USEC")

    def sync():
        return cli("sync", *lab.arguments()).code, unread(manager)

    assert sync() == (0, [b"READY=1"])
    with exclusive(lab.data_dir):
        assert sync() == (75, [])
    lab.new_anchor("unpublished")
    assert sync() == (3, [])


def test_a_single_sync_keeps_the_watchdog_while_it_waits_but_not_once_it_hangs(
    lab, server, isp, manager
):
    hang = "import signal, time\nsignal.signal(signal.SIGUSR1, lambda *_: time.sleep(600))"
    asked = []
    server.answers["/main/notification.xml"] = lambda to: (asked.append(1), server.closing.wait())
    command = [*program_after(hang), "sync", *lab.arguments()]

    with subprocess.Popen([*command, "--limit=silence_seconds=600"]) as sync:
        try:
            eventually(lambda: asked)
            unread(manager)
            manager.settimeout(60)
            assert {manager.recv(100) for _ in range(2)} == {
                b"WATCHDOG=1\nEXTEND_TIMEOUT_USEC=200000"
            }
            sync.send_signal(signal.SIGUSR1)
            assert falls_silent(manager) and sync.poll() is None
        finally:
            sync.kill()
