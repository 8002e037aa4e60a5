"""The server's parts, without a process."""

import asyncio
import json
import socket
from dataclasses import dataclass

import pytest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import StreamingResponse
from starlette.routing import Route

from rpvalidator import Error
from rpvalidator.cli import serve
from rpvalidator.cli.setting_options import sync_options
from rpvalidator.cli.sync import command as sync_command
from rpvalidator.listening import ConnectionCap
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.rtr import follower as following
from rpvalidator.rtr.follower import Follower
from rpvalidator.rtr.table import CacheVersion
from rpvalidator.serve import service
from rpvalidator.store.result import all_vrps
from rpvalidator.store.result.published import open_published
from rpvalidator.web import api
from rpvalidator.web import app as http
from tests.support.lab import read_result
from tests.support.outside import ROOT, data
from tests.support.router import loaded


@pytest.fixture
def follower(lab, monkeypatch):
    monkeypatch.setattr(following, "_RETRY_INTERVAL", 0)
    return Follower(lab.data_dir)


def test_the_table_is_the_query_s_answer_on_real_data(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(all_vrps, "_ROWS_AT_ONCE", 3)
    pilot = data("ripe-pilot")
    source = "--tal", pilot / "ripe-pilot.tal", "--mirror", pilot / "mirror"
    assert cli("sync", *source, "--at", "2023-08-04T12:00:00Z").code == 0
    with open_published(tmp_path / "data", 0) as published:
        table = following.ExpiringPayloads(published).table(published.now)
    seen = read_result(tmp_path / "data")
    assert loaded(CacheVersion(table)).vrps == seen.vrps and len(seen.vrps) == 782


@pytest.mark.parametrize("fate", ["kept", "deleted", "damaged"])
def test_payloads_expire_whatever_becomes_of_the_database(lab, follower, fate):
    isp, soon = lab.ca("isp", "10.0.0.0/8", "AS1"), lab.now + 2 * HOUR
    isp.roa(1, "10.0.0.0/8", "10.1.0.0/16", not_after=soon)
    isp.roa(1, "10.0.0.0/8")
    isp.router(1, not_after=soon)
    isp.aspa(1, 2, not_after=soon)
    isp.aspa(1, 3)
    lab.validate()
    follower.look(soon)
    assert follower.cache_version.table.counts() == (2, 1, 1)
    for file in lab.data_dir.glob("rpki.sqlite*") if fate != "kept" else ():
        file.unlink()
    if fate == "damaged":
        (lab.data_dir / "rpki.sqlite").write_bytes(b"rubbish" * 1000)

    follower.look(soon + 1)
    held = loaded(follower.cache_version)
    assert (held.vrps, held.keys) == ({(1, "10.0.0.0/8", 8)}, set())
    assert held.aspas == {1: (3,)}
    assert (follower.problem is None) == (fate == "kept")


def test_a_rebuilt_database_is_followed_though_its_run_has_the_same_number(lab, follower):
    isp = lab.ca("isp", "10.0.0.0/8")
    isp.roa(1, "10.0.0.0/8")
    first = lab.validate()
    follower.look(lab.clock)
    for path in lab.data_dir.glob("rpki.sqlite*"):
        path.unlink()
    isp.roa(2, "10.0.0.0/8")
    second = lab.validate()
    follower.look(lab.clock)
    assert first.summary.run.id == second.summary.run.id
    assert loaded(follower.cache_version).vrps == second.vrps
    assert len(follower.cache_version.deltas) == 1


def test_a_change_is_taken_up_with_its_expiry(lab, follower):
    isp = lab.ca("isp", "10.0.0.0/8", "2001:db8::/32", "AS1")
    isp.roa(1, "10.0.0.0/8", "10.1.0.0/16", "2001:db8::/32")
    lost = isp.roa(1, "10.1.0.0/16-20", "10.1.0.0/16", "10.9.0.0/16")
    lab.validate()
    follower.look(lab.clock)
    lab.wait(HOUR)
    isp.withdraw(lost)
    isp.roa(0, "10.0.0.0/8", "10.1.0.0/17", "2001:db8:1::/48", not_after=lab.now + 3 * HOUR)
    isp.aspa(1, 2)
    lab.anchor.publish()
    seen = lab.validate()
    follower.look(lab.clock)
    held = loaded(follower.cache_version)
    assert (held.vrps, held.aspas) == (seen.vrps, {1: (2,)})
    follower.look(lab.now + 3 * HOUR + 1)
    assert loaded(follower.cache_version).vrps == {vrp for vrp in seen.vrps if vrp[0]}


def test_a_payload_that_expired_returns_in_the_same_serial_as_its_run_s_changes(lab, follower):
    isp = lab.ca("isp", "10.0.0.0/8")
    isp.roa(1, "10.0.0.0/8")
    isp.roa(2, "10.0.0.0/8", not_after=lab.now + 2 * HOUR)
    lab.validate()
    lab.wait(2 * HOUR)
    follower.look(lab.clock)
    assert follower.cache_version.table.counts()[0] == 1
    isp.roa(2, "10.0.0.0/8")
    isp.roa(3, "10.0.0.0/8")
    lab.validate()
    follower.look(lab.clock)
    assert follower.cache_version.table.counts()[0] == 3


def test_a_stored_result_that_has_all_expired_is_no_data(lab, follower):
    lab.ca("isp", "10.0.0.0/8").roa(1, "10.0.0.0/8")
    lab.validate()
    follower.look(lab.clock + 900 * DAY)
    assert follower.cache_version is None


def test_local_assertions_do_not_pass_for_a_result_that_has_expired(lab, follower):
    lab.ca("isp", "10.0.0.0/8").roa(1, "10.0.0.0/8")
    exceptions = {
        "slurmVersion": 1,
        "validationOutputFilters": {"prefixFilters": [], "bgpsecFilters": []},
        "locallyAddedAssertions": {
            "prefixAssertions": [{"prefix": "10.0.0.0/7", "asn": 2}],
            "bgpsecAssertions": [],
        },
    }
    (lab.root / "slurm.json").write_text(json.dumps(exceptions))
    lab.validate(slurm=(lab.root / "slurm.json",))
    follower.look(lab.clock + 900 * DAY)
    assert (
        follower.cache_version is None
    )  # served alone, the assertion would make 10.0.0.0/8 invalid
    lab.sync(slurm=(lab.root / "slurm.json",))
    follower.look(lab.clock)
    assert follower.cache_version.table.counts()[0] == 2


@pytest.mark.parametrize("view", [api.vrps, api.keys, api.aspas])
def test_an_expired_result_is_not_an_empty_page(lab, view):
    lab.ca("isp", "10.0.0.0/8").roa(1, "10.0.0.0/8")
    lab.validate()
    with (
        open_published(lab.data_dir, lab.now + 900 * DAY) as published,
        pytest.raises(Error, match="have expired"),
    ):
        view(Request({"type": "http", "query_string": b""}), published)


def test_a_stalled_download_is_ended_without_an_error(monkeypatch, caplog):
    async def endless():
        while True:
            yield bytes(1 << 16)
            await asyncio.sleep(0)

    async def stop_while_stalled(listener, client):
        server = http.HttpServer(None)
        running = asyncio.create_task(server.serve([listener]))
        client.sendall(b"GET / HTTP/1.1\r\nHost: here\r\n\r\n")
        assert await asyncio.to_thread(client.recv, 12) == b"HTTP/1.1 200"
        server.should_exit = True
        await running

    routes = [Route("/", lambda request: StreamingResponse(endless()))]
    monkeypatch.setattr(http, "application", lambda state: Starlette(routes=routes))
    monkeypatch.setattr(http, "_TIME_TO_FINISH", 0.2)
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname(), 30) as client,
    ):
        asyncio.run(stop_while_stalled(listener, client))
    assert [each.message for each in caplog.records if each.levelname == "ERROR"] == []


@dataclass(eq=False)
class Client:
    address: str
    is_idle: bool = False


def test_at_the_cap_no_address_loses_its_only_session():
    cap, first, second = ConnectionCap(2), Client("a"), Client("b", is_idle=True)
    assert (cap.admit(first), cap.admit(second)) == (None, None)
    assert cap.admit(third := Client("c")) is second
    assert cap.admit(fourth := Client("d")) is fourth
    assert cap.clients() == [first, third]


@pytest.fixture
def settings_of(cli, monkeypatch):
    def settings_of(*arguments):
        seen = []
        monkeypatch.setattr(service, "serve", seen.append)
        assert cli(*arguments).err == ""
        return seen[0]

    return settings_of


@pytest.fixture(autouse=True)
def logging_untouched(monkeypatch):
    monkeypatch.setattr(serve, "start_logging", lambda quiet: None)


@pytest.mark.parametrize("form", [0, -1])
def test_the_child_gets_each_option_of_sync_as_it_was_typed(settings_of, form):
    flags = [(each.opts + each.secondary_opts)[form] for each in sync_options() if each.is_flag]
    typed = [*flags, "--tal", "a b", "--tal=-c", "--limit", "depth=9", "--max-drop", "5%"]
    typed += ["--export", "csv:x=y", "--at", "2026-01-01T00:00:00Z", "--data-dir", "there"]
    arguments = settings_of("serve", "--rtr-max-version=1", *typed).sync_arguments
    assert (
        sync_command.make_context("sync", list(arguments)).params
        == sync_command.make_context("sync", typed).params
    )


def test_the_manual_s_configuration_and_the_environment_are_read(
    settings_of, documented, tmp_path, monkeypatch
):
    (tmp_path / "serve.toml").write_text(documented("toml"))
    monkeypatch.setenv("RPVALIDATOR_RTR_MAX_VERSION", "1")
    settings = settings_of("--config", tmp_path / "serve.toml", "serve")
    assert list(map(str, settings.rtr)) == ["192.0.2.53:3323", "[2001:db8::53]:3323"]
    assert (len(settings.routers.allowed), settings.routers.highest_version) == (2, 1)
    assert f"--config={tmp_path / 'serve.toml'}" in settings.sync_arguments


def test_the_unit_s_command_listens_only_on_loopback(settings_of, tmp_path):
    unit = (ROOT / "deploy/rpvalidator-serve.service").read_text()
    _, *arguments, _ = unit.partition("ExecStart=")[2].splitlines()[0].split()
    (tmp_path / "empty.toml").touch()
    settings = settings_of(*arguments, tmp_path / "empty.toml")
    assert list(map(str, settings.rtr + settings.http)) == ["127.0.0.1:3323", "127.0.0.1:8323"]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("--slurm x.json", 2, "give it to `rpvalidator sync`"),
        ("--rtr 3323", 2, "is not HOST:PORT"),
        ("--http ::1:80", 2, "is not HOST:PORT"),
        ("--rtr 127.0.0.1:{taken}", 1, "already in use; choose another --rtr"),
        ("--rtr-allow 10.0.0.1/8", 2, "did you mean 10.0.0.0/8"),
        ("--rtr-refresh 3h", 2, "must be longer"),
        ("--interval 0", 2, "at least 1s"),
        ("--rtr-tls 127.0.0.1:0", 2, "needs --tls-cert"),
        ("--tls-cert x.pem", 2, "without --rtr-tls"),
        ("--rtr-tls 127.0.0.1:0 --tls-cert absent.pem", 2, "cannot read absent.pem"),
        ("--rtr-tls 127.0.0.1:0 --tls-cert /dev/null", 2, "must be a PEM certificate"),
    ],
)
def test_bad_settings_get_one_line(cli, arguments, code, words):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        output = cli("serve", "--no-sync", *arguments.format(taken=taken.getsockname()[1]).split())
    assert (output.code, output.err.count("\n")) == (code, 1) and words in output.err


def test_an_export_that_would_never_be_written_is_refused(cli):
    refused = cli("serve", "--no-sync", "--export", "csv:out")
    assert (refused.code, "--export has no effect" in refused.err) == (2, True)
