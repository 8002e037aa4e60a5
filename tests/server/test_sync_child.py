"""`serve` keeps one validator running, in a process of its own."""

import json
import os
import signal
import time
from contextlib import contextmanager

import psutil

from rpvalidator.model.times import parse_time
from rpvalidator.sync.server_requests import open_requests
from tests.support.lab import read_result
from tests.support.outside import eventually
from tests.support.router import Router
from tests.support.serving import serving
from tests.support.slurm import slurm_file


@contextmanager
def syncing(lab, *options):
    with serving(*lab.arguments(), *options) as running, Router(running.rtr) as router:
        running.logs("(?s)(?=.*from run)(?=.*sync: Published)")
        router.reset()
        running.holds = lambda: (router.update(), {asn for asn, _, _ in router.held.vrps})[1]
        running.status = lambda: running.get("/api/v1/status").json()
        running.validator = lambda: psutil.Process(running.process.pid).children()[0]
        yield running


def test_a_new_roa_reaches_routers_while_another_server_hangs(lab, server, isp):
    lab.ca("slow", repository=lab.new_repository("slow")).roa(2, "11.0.0.0/8")
    lab.publish()
    with syncing(lab, "--interval=1s") as running:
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
    with syncing(lab, "--interval=1s", "--export", f"json:{export}") as running:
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
    with syncing(lab, "--interval=1h") as running:
        eventually(lambda: running.holds() == {1, 2})
    assert sum(path.endswith("notification.xml") for path, _ in server.requests) == 1


def test_a_validator_that_dies_is_started_again(lab, isp):
    with syncing(lab, "--interval=1h") as running:
        isp.roa(2, "10.0.0.0/8")
        lab.publish()
        os.kill(running.validator().pid, signal.SIGKILL)
        eventually(lambda: running.holds() == {1, 2})
        running.logs("sync exited with -9; next in 1s")


def test_a_sync_beside_the_server_has_it_poll_or_accept_a_fall(lab, server, isp, cli):
    isp.roa(2, "10.0.0.0/8", file="2.roa")
    lab.publish()
    with syncing(lab, "--interval=1h", "--max-drop=10") as running:
        validator, export = running.validator(), lab.root / "vrps.csv"

        def sync(*options):
            return cli("sync", *lab.arguments(), "--max-drop=10", *options)

        isp.roa(3, "10.0.0.0/8")
        lab.publish()
        done = sync("--export", f"csv:{export}")
        assert (done.code, done.err[:16], "AS3" in export.read_text()) == (
            0,
            "Published 3 VRPs",
            True,
        )

        isp.withdraw("2.roa")
        lab.publish()
        held = sync()
        assert (held.code, "the VRPs would fall" in held.err) == (1, True)
        assert cli("sync", *lab.arguments(), "--accept-drop").code == 2
        for option in ("--strict", "--revalidate", "--reconfigure", "--at=2023-01-01T00:00:00Z"):
            refused = sync(option, "--accept-drop")
            assert (refused.code, option.split("=")[0] in refused.err) == (2, True)
        assert read_result(lab.data_dir).asns == {1, 2, 3}

        assert sync("--accept-drop").code == 0
        eventually(lambda: running.holds() == {1, 3})
        assert (running.validator(), list(lab.data_dir.glob(".*"))) == (validator, [])


def test_a_sync_beside_the_server_sees_an_edit_of_the_configuration(lab, isp, cli):
    config = lab.root / "c.toml"
    slurm_file(lab.root / "local.json", [], ["192.0.2.0/24"], asn=9)
    config.write_text('slurm = "local.json"\n')
    with syncing(lab, "--interval=1h", "--config", config):
        config.write_text("")
        assert cli("sync", *lab.arguments(), "--config", config).code == 0
        assert read_result(lab.data_dir).asns == {1}


def test_a_sync_does_not_wait_for_a_server_that_cannot_sync(lab, isp, cli):
    lab.sync()
    with serving(*lab.arguments(), "--slurm", lab.root / "absent.json") as running:
        running.logs("sync exited with 1")
        failed = cli("sync", *lab.arguments())
        assert (failed.code, "absent.json" in failed.err) == (1, True)


def test_the_question_of_a_killed_sync_is_dropped(lab):
    lab.data_dir.mkdir()
    (lab.data_dir / ".1.question-to-serve").write_text('[{"accept_drop": true}, []]\n')
    assert (list(open_requests(lab.data_dir)), os.listdir(lab.data_dir)) == ([], [])


def test_edits_of_slurm_and_watch_files_do_not_restart_a_download(lab, server, isp):
    lab.ca("slow", repository=lab.new_repository("slow")).roa(2, "11.0.0.0/8")
    lab.publish()
    slurm, routes = slurm_file(lab.root / "local.json", [], []), lab.root / "routes.txt"
    routes.write_text("10.0.0.0/8 => 1\n")
    with syncing(lab, "--interval=1s", "--slurm", slurm, "--watch", routes) as running:
        validator, hung = running.validator(), []
        server.answers["/slow/notification.xml"] = lambda to: (
            hung.append(1),
            server.closing.wait(),
        )
        eventually(lambda: hung)
        slurm.write_text("{")
        eventually(lambda: "local.json" in running.get("/healthz").text)
        slurm_file(slurm, [], ["192.0.2.0/24"], asn=9)
        routes.write_text("10.0.0.0/8 => 7\n")
        running.process.send_signal(signal.SIGHUP)
        eventually(lambda: running.holds() == {1, 2, 9})
        eventually(lambda: "watch.invalid" in read_result(lab.data_dir).codes)
        assert "local.json" not in running.get("/healthz").text
        assert (len(hung), running.validator()) == (1, validator)


def test_a_server_reconfigures_only_once(lab, isp):
    lab.new_anchor("other")
    lab.validate(strict=True)
    with syncing(lab, "--interval=1s", "--reconfigure") as running:
        (lab.tals / "other.tal").unlink()
        running.logs("sync exited with 2 .*the TAL other")
        assert running.holds() == {1}


def test_a_second_server_leaves_the_syncing_to_the_first(lab, isp):
    with syncing(lab, "--interval=1h"), serving(*lab.arguments()) as second:
        second.logs("another `serve` is syncing")
        second.logs("from run")
