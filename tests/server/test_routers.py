"""The RTR side of a running server."""

import json
import os
import re
import signal
import socket
import ssl
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
import trustme

from tests.support import router
from tests.support.outside import eventually, free_port, program
from tests.support.router import Router, reset_query, serial_query
from tests.support.routers import bird, running, vrps_in_bird
from tests.support.serving import following, program_after, serving

FIRST = {(64496, "192.0.2.0/24", 26), (64496, "2001:db8::/32", 48)}
ADDED = (64497, "198.51.100.0/24", 24)


@pytest.fixture
def isp(lab):
    isp = lab.ca("isp", "192.0.2.0/24", "198.51.100.0/24", "2001:db8::/32", "AS64496")
    isp.roa(64496, "192.0.2.0/24-26", file="four.roa")
    isp.roa(64496, "2001:db8::/32-48")
    isp.router(64496)
    isp.aspa(64496, 64510, 64511)
    return isp


def change(lab, isp):
    isp.withdraw("four.roa")
    isp.roa(*ADDED[:2])
    return lab.validate()


def test_from_no_data_through_a_change_to_a_restart(lab, isp):
    with following(lab) as server, Router(server.rtr) as early:
        assert [(pdu.type, pdu.field) for pdu in early.ask(reset_query(2))] == [(router.ERROR, 2)]
        for path in ("/", "/json", "/api/v1/vrps", "/validity?asn=1&prefix=::/0", "/healthz"):
            assert server.get(path).status_code == 503
        assert "rpvalidator_healthy 0.0" in server.get("/metrics").text

        (key,) = lab.validate().keys
        assert early.read().type == router.NOTIFY
        held = early.reset()
        assert (held.vrps, held.keys, held.aspas) == (FIRST, {key[:3]}, {64496: (64510, 64511)})

        with Router(server.rtr, version=0) as old:
            old.reset()
            seen = change(lab, isp)
            assert old.read().type == router.NOTIFY
            assert old.update() == early.update() == 2
            assert old.held.vrps == held.vrps == seen.vrps

            server.process.terminate()
            assert (early.read(), old.read()) == (None, None)
            assert server.process.wait(30) == 0

    with following(lab, "--rtr-refresh=5m") as server, Router(server.rtr) as again:
        assert (again.reset().vrps, again.held.timers) == (seen.vrps, [300, 600, 7200])
        (answer,) = again.ask(serial_query(2, again.held.session_id, held.serial))
        assert answer.type == router.CACHE_RESET


def test_a_restart_is_announced_on_request_and_only_in_version_2(lab, isp):
    lab.validate()
    with (
        following(lab, "--rtr-announce-restart") as server,
        Router(server.rtr) as new,
        Router(server.rtr, version=1) as old,
    ):
        new.reset(), old.reset()
        server.process.terminate()
        assert (new.read().field, new.read(), old.read()) == (12, None, None)


def test_an_idle_session_gets_a_keep_alive_within_a_minute(lab, isp):
    def seconds_to_keep_alive():
        for row in map(str.split, Path("/proc/net/tcp").read_text().splitlines()):
            if row[1:3] == ends and row[5].startswith("02:"):  # the keep-alive timer
                return int(row[5][3:], 16) / os.sysconf("SC_CLK_TCK")
        return None

    lab.validate()
    with following(lab) as server, Router(server.rtr) as client:
        client.reset()
        ends = [f"0100007F:{port:04X}" for port in (server.rtr, client.socket.getsockname()[1])]
        assert eventually(seconds_to_keep_alive) <= 60


def test_rtrclient_gets_vrps_and_keys_at_every_cap(lab, isp, tmp_path):
    lab.validate()
    for version in (1, 0):
        with following(lab, "--rtr-max-version", version) as server:
            command = [program("rtrclient"), "-e", "-t", "csv", "-o", tmp_path / "out"]
            command += ["tcp", "-k", "127.0.0.1", str(server.rtr)]
            said = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
            server.logs(f"speaks version {version}")
        rows = [line.split(", ") for line in (tmp_path / "out").read_text().splitlines()]
        vrps = {(int(row[3]), f"{row[0]}/{row[1]}", int(row[2])) for row in rows if len(row) == 4}
        assert vrps == FIRST
        assert ("ASN:  64496" in said.stdout) == (version == 1)


def test_a_bird_that_connects_before_the_first_result_fills_soon(lab, isp, tmp_path, documented):
    with following(lab) as server:
        configuration = documented("bird").replace("3323", str(server.rtr))
        configuration = configuration.replace("retry keep 5;", "retry keep 1;")
        with bird(tmp_path, "router id 192.0.2.1;\n" + configuration) as ask:
            eventually(lambda: "No-Data" in ask("show protocols"))
            lab.validate()
            eventually(lambda: vrps_in_bird(ask) == FIRST)


def test_a_gobgp_that_connects_before_the_first_result_fills(lab, isp, tmp_path):
    def held():
        command = [program("gobgp"), "--target", api, "rpki", "table", "-a", "ipv4"]
        return subprocess.run(command, capture_output=True, text=True).stdout.split()[4:7]

    api, configuration = f"127.0.0.1:{free_port()}", tmp_path / "gobgpd.json"
    with following(lab) as server:
        speaker = {"config": {"as": 64496, "router-id": "192.0.2.1", "port": -1}}
        cache = {"config": {"address": "127.0.0.1", "port": server.rtr}}
        configuration.write_text(json.dumps({"global": speaker, "rpki-servers": [cache]}))
        options = "--config-type=json", "--api-hosts", api, "--pprof-disable", "--log-level=error"
        with running("gobgpd", "-f", configuration, *options):
            server.logs("speaks version")
            lab.validate()
            assert eventually(held) == ["192.0.2.0/24", "26", "64496"]


def test_bird_fills_its_tables_and_follows_a_change(lab, isp, tmp_path, documented):
    lab.validate()
    with following(lab) as server:
        configuration = documented("bird").replace("3323", str(server.rtr))
        with bird(tmp_path, "router id 192.0.2.1;\n" + configuration) as ask:
            eventually(lambda: vrps_in_bird(ask) == FIRST)
            after = change(lab, isp).vrps
            eventually(lambda: vrps_in_bird(ask) == after)
            metrics = server.get("/metrics").text
    assert ADDED in after
    assert 'rpvalidator_router_tables{address="127.0.0.1"} 1.0' in metrics
    (serial,) = re.findall(r"(?m)^rpvalidator_rtr_serial (.*)", metrics)
    assert f'rpvalidator_router_serial{{address="127.0.0.1"}} {serial}\n' in metrics


def test_a_payload_is_withdrawn_when_it_expires_with_no_sync(lab, isp, monkeypatch):
    hurried = program_after(
        "import signal, time\n"
        "def skip_an_hour(*_, real=time.time): time.time = lambda: real() + 3600\n"
        "signal.signal(signal.SIGUSR1, skip_an_hour)"
    )
    monkeypatch.setattr("tests.support.serving.PROGRAM", hurried)
    isp.roa(*ADDED[:2])
    lab.validate()
    with following(lab) as server, Router(server.rtr) as client:
        client.reset()
        isp.roa(64498, "198.51.100.0/24", not_after=int(time.time()) + 1800)
        lab.validate()
        eventually(client.update)
        brief = server.get("/csv")
        assert (64498, *ADDED[1:]) in client.held.vrps and "AS64498" in brief.text
        server.process.send_signal(signal.SIGUSR1)
        eventually(client.update)
        assert client.held.vrps == FIRST | {ADDED}
        after = server.get("/csv", **{"If-None-Match": brief.headers["ETag"]})
        assert after.status_code == 200 and "AS64498" not in after.text


def test_rubbish_strangers_and_floods_harm_only_themselves(lab, isp):
    lab.validate()
    options = "--rtr-allow", "127.0.0.0/30", "--rtr-max-connections", 6
    with following(lab, *options) as server, ExitStack() as stack:

        def connect(source):
            return stack.enter_context(Router(server.rtr, source=source))

        steady = connect("127.0.0.1")
        steady.reset()
        assert connect("127.0.0.9").read() is None
        confused = connect("127.0.0.1")
        assert confused.ask(b"GET / HTTP/1.1\r\n\r\n")[0].type == router.ERROR
        assert confused.read() is None

        flood = [connect("127.0.0.2") for _ in range(40)]
        assert all(each.read() is None for each in flood[:35])
        for each in flood[35:]:
            each.reset()
        assert connect("127.0.0.2").read() is None
        assert connect("127.0.0.3").reset().vrps == FIRST
        assert steady.update() == 0

        port = int(server.url.rpartition(":")[2])
        silent = [
            stack.enter_context(socket.create_connection(("127.0.0.1", port), 30))
            for _ in range(300)
        ]
        assert silent[0].recv(1) == b""
        assert "rpvalidator_rtr_connections 6.0" in server.get("/metrics").text


def test_a_router_that_never_reads_is_dropped_while_others_are_served(lab):
    isp = lab.ca("isp", "10.0.0.0/8")
    isp.roa(64496, *(f"10.{number // 256}.{number % 256}.0/24" for number in range(2000)))
    lab.validate()
    with following(lab, "--rtr-retry=1s") as server, Router(server.rtr) as deaf:
        deaf.socket.sendall(reset_query(2) * 1000)
        with Router(server.rtr) as other:
            assert len(other.reset().vrps) == 2000
            server.logs("dropped: it stopped reading")
            assert other.update() == 0


def test_tls_checks_routers_and_reloads_its_files(lab, isp, tmp_path):
    def client(issuer, name):
        context = ssl.create_default_context()
        issuer.configure_trust(context)
        if name:
            routers.issue_cert(name).configure_cert(context)
        return Router(port, tls=context)

    def install(issuer):
        issuer.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(str(pem))

    lab.validate()
    first, second, routers, pem = trustme.CA(), trustme.CA(), trustme.CA(), tmp_path / "server.pem"
    install(first)
    routers.cert_pem.write_to_path(str(tmp_path / "routers.pem"))
    files = "--tls-cert", pem, "--tls-client-ca", tmp_path / "routers.pem"
    with following(lab, "--rtr-tls=127.0.0.1:0", *files) as server:
        port = int(server.logs(r"TLS on \S+:(\d+)")[1])
        for name in (None, "192.0.2.1"):
            with pytest.raises(OSError), client(first, name) as refused:
                refused.reset()
        server.logs("does not name its IP address")

        pem.write_text("half written")
        server.process.send_signal(signal.SIGHUP)
        server.logs("loaded before stay in use")
        with client(first, "127.0.0.1") as steady:
            assert steady.reset().vrps == FIRST
            install(second)
            server.process.send_signal(signal.SIGHUP)
            server.logs(r"(?s)stay in use.*reloading")
            with client(second, "127.0.0.1") as later:
                assert later.reset().vrps == FIRST
            assert steady.update() == 0


def test_sighup_rereads_slurm_and_a_broken_file_changes_nothing(lab, isp, tmp_path):
    def slurm(*assertions):
        filters = {"prefixFilters": [{"prefix": "192.0.2.0/24"}], "bgpsecFilters": []}
        added = {"prefixAssertions": assertions, "bgpsecAssertions": []}
        return json.dumps(
            {"slurmVersion": 1, "validationOutputFilters": filters, "locallyAddedAssertions": added}
        )

    lab.publish()
    (tmp_path / "first.json").write_text(slurm())
    (tmp_path / "serve.toml").write_text('slurm = ["first.json"]\ninterval = "1h"\n')
    options = "--config", tmp_path / "serve.toml", "--jobs=1", "--no-strict", "--no-rrdp"
    with serving(*lab.arguments(), *options) as server, Router(server.rtr) as client:
        server.logs("(?s)(?=.*from run)(?=.*sync: Published)")
        assert client.reset().vrps == {(64496, "2001:db8::/32", 48)}

        (tmp_path / "first.json").write_text("{")
        server.process.send_signal(signal.SIGHUP)
        server.logs(r"warning: .*first.json.*stay in use")
        assert client.update() == 0
        assert 'rpvalidator_syncs_total{outcome="failed"} 1.0' in server.get("/metrics").text

        (tmp_path / "second.json").write_text(slurm({"asn": ADDED[0], "prefix": ADDED[1]}))
        (tmp_path / "serve.toml").write_text('slurm = ["second.json"]\n')
        server.process.send_signal(signal.SIGHUP)
        eventually(client.update)
        assert client.held.vrps == {(64496, "2001:db8::/32", 48), ADDED}


def test_syncs_repeat_on_the_interval(lab, isp):
    lab.publish()
    with serving(*lab.arguments(), "--interval=1s") as server, Router(server.rtr) as client:
        server.logs("(?s)(?=.*from run)(?=.*sync: Published)")
        client.reset()
        isp.roa(*ADDED[:2])
        lab.publish()
        eventually(client.update)
        assert client.held.vrps == FIRST | {ADDED}


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_a_sync_does_not_outlive_the_server(lab, server, number, status):
    def is_running(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    asked = []
    server.answers["/test.cer"] = lambda handler: (asked.append(1), server.closing.wait())
    lab.publish()
    with serving(*lab.arguments()) as started:
        eventually(lambda: asked)
        children = psutil.Process(started.process.pid).children(recursive=True)
        started.process.send_signal(number)
        assert started.process.wait(30) == status
    assert children
    eventually(lambda: not any(map(is_running, children)), seconds=10)
