"""`serve` keeps one validator running, in a process of its own."""

import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager

import psutil

from rpvalidator.model.times import parse_time
from tests.support.lab import PROGRAM
from tests.support.outside import eventually
from tests.support.router import Router
from tests.support.serving import program_after, serving


@contextmanager
def resident(lab, *options):
    with serving(*lab.arguments(), *options) as running, Router(running.rtr) as router:
        running.logs("(?s)(?=.*serial 0)(?=.*sync: Published)")
        router.reset()
        running.holds = lambda: (router.update(), {asn for asn, _, _ in router.held.vrps})[1]
        running.status = lambda: running.get("/api/v1/status").json()
        running.validator = lambda: psutil.Process(running.process.pid).children()[0]
        yield running


def test_a_new_roa_reaches_routers_while_another_server_hangs(lab, server, isp):
    lab.ca("slow", repository=lab.new_repository("slow")).roa(2, "11.0.0.0/8")
    lab.publish()
    with resident(lab, "--interval=1s") as running:
        validator, hung = running.validator(), []
        server.answers["/slow/notification.xml"] = lambda to: (
            hung.append(1),
            server.closing.wait(),
        )
        eventually(lambda: hung)
        isp.roa(3, "10.0.0.0/8")
        lab.publish()
        eventually(lambda: running.holds() == {1, 2, 3}, seconds=20)
        assert (len(hung), running.validator()) == (1, validator)
        eventually(lambda: ("/main/notification.xml", 304) in server.requests)


def test_a_quiet_cycle_adds_no_history_and_no_export_and_is_fresh(lab, server, isp, cli):
    export = lab.root / "vrps.json"
    with resident(lab, "--interval=1s", "--export", f"json:{export}") as running:
        first, written = running.status(), export.stat().st_ino
        isp.publish()
        lab.publish()
        later = parse_time(first["validated_at"]) + 3
        eventually(lambda: parse_time(running.status()["validated_at"]) >= later)
        assert len(cli("history", "--format", "json").json) == 1
        assert export.stat().st_ino == written
        assert running.log.count("sync: Published") == 1

        isp.roa(2, "10.0.0.0/8")
        lab.publish()
        eventually(lambda: len(json.loads(export.read_text())["roas"]) == 2)
        assert len(cli("history", "--format", "json").json) == 2


def test_what_comes_due_is_published_with_no_poll(lab, server, isp):
    isp.roa(2, "10.0.0.0/8", not_before=int(time.time()) + 8)
    lab.publish()
    with resident(lab, "--interval=1h") as running:
        eventually(lambda: running.holds() == {1, 2})
    assert sum(path.endswith("notification.xml") for path, _ in server.requests) == 1


def test_a_validator_that_dies_is_started_again(lab, isp):
    with resident(lab, "--interval=1h") as running:
        isp.roa(2, "10.0.0.0/8")
        lab.publish()
        os.kill(running.validator().pid, signal.SIGKILL)
        eventually(lambda: running.holds() == {1, 2})
        running.logs("sync exited with -9; next in 1s")


def test_a_manual_sync_borrows_the_directory_and_says_so(lab, isp):
    isp.roa(2, "10.0.0.0/8", file="2.roa")
    lab.publish()
    with resident(lab, "--interval=1s", "--max-drop=10") as running:
        isp.withdraw("2.roa")
        lab.publish()
        running.logs("sync failed: the VRPs would fall")
        assert running.holds() == {1, 2}

        command = [*PROGRAM, "sync", *lab.arguments(), "--accept-drop"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert (done.returncode, "`serve` is syncing in" in done.stderr) == (0, True)
        eventually(lambda: running.holds() == {1})
        isp.roa(3, "10.0.0.0/8")
        lab.publish()
        eventually(lambda: running.holds() == {1, 3})


def test_a_manual_sync_leaves_a_slow_repository_to_the_server(lab, server, isp):
    lab.ca("slow", repository=lab.new_repository("slow")).roa(2, "11.0.0.0/8")
    lab.publish()
    with resident(lab, "--interval=1s") as running:
        server.answers["/slow/notification.xml"] = lambda to: server.closing.wait()
        hasty = program_after("from rpvalidator.sync import engine; engine._PATIENCE = 1")
        command = [*hasty, "sync", *lab.arguments(), "--limit=silence_seconds=600"]
        subprocess.run(command, check=True, timeout=100)
        isp.roa(3, "10.0.0.0/8")
        lab.publish()
        eventually(lambda: running.holds() == {1, 2, 3})


def test_a_changed_slurm_file_is_taken_up_with_no_signal(lab, isp):
    def write(*assertions):
        filters = {"prefixFilters": [], "bgpsecFilters": []}
        added = {"prefixAssertions": assertions, "bgpsecAssertions": []}
        document = {"validationOutputFilters": filters, "locallyAddedAssertions": added}
        (lab.root / "slurm.json").write_text(json.dumps(document | {"slurmVersion": 1}))

    write()
    with resident(lab, "--interval=1s", "--slurm", lab.root / "slurm.json") as running:
        write({"asn": 9, "prefix": "192.0.2.0/24"})
        eventually(lambda: running.holds() == {1, 9})


def test_a_second_server_leaves_the_syncing_to_the_first(lab, isp):
    with resident(lab, "--interval=1h"), serving(*lab.arguments()) as second:
        second.logs("another `serve` is syncing")
        second.logs("serial 0")
