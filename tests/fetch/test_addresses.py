"""The guard against dubious hosts. No address here is ever connected to, except loopback."""

import socket

import pytest

from rpvalidator.fetch.address_policy import Network, check_name
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.rsync import Rsync
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from tests.support.catalogue import provokes
from tests.support.servers import proxy

DUBIOUS = ["127.0.0.1", "10.1.2.3", "169.254.0.1", "100.64.0.1", "0.0.0.0", "224.0.0.1", "::1"]
DUBIOUS += ["fe80::1", "fd00::1", "::ffff:10.0.0.1", "64:ff9b::a00:1", "2002:a00:1::", "::10.0.0.1"]


def resolving_to(monkeypatch, *found):
    answers = [(0, 0, 0, "", (address, 0)) for address in found]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments, **options: answers)


@pytest.mark.parametrize("host", [*DUBIOUS, "localhost", "a.localhost.", "127.1", "0x7f000001"])
def test_dubious_names(host):
    with pytest.raises(Rejection, match="allow-dubious-hosts"):
        check_name(host)


@pytest.mark.parametrize("address", DUBIOUS)
def test_a_dubious_answer_is_left_out(monkeypatch, address):
    resolving_to(monkeypatch, address, "193.0.6.1")
    assert Network(Limits()).addresses("rpki.test", False) == ["193.0.6.1"]
    resolving_to(monkeypatch, address)
    with pytest.raises(Rejection, match="allow-dubious-hosts"):
        Network(Limits()).addresses("rpki.test", False)


def test_rsync_is_given_the_addresses_that_were_checked(monkeypatch, tmp_path):
    resolving_to(monkeypatch, "64:ff9b:1::1", "2001:67c::1", "2001:67c::2", "193.0.6.1")
    recorder = tmp_path / "recorder"
    recorder.write_text('#!/bin/sh\nprintf "%s\\n" "$@" | grep ^rsync: >>"$0.log"\nexit 30\n')
    recorder.chmod(0o755)
    rsync = Rsync(str(recorder), Network(Limits()), Deadline(60), tmp_path, print)
    with pytest.raises(Rejection):
        rsync.fetch_module("rsync://rpki.test/module/", None)
    assert (tmp_path / "recorder.log").read_text().split() == [
        "rsync://[2001:67c::1]:873/module/",
        "rsync://193.0.6.1:873/module/",
        "rsync://[2001:67c::2]:873/module/",
    ]


@provokes("fetch.dubious-host")
@pytest.mark.parametrize("through", ["nothing", "a proxy", "a name"])
def test_loopback_is_refused_by_default(lab, server, daemon, monkeypatch, through):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    server.requests.clear()
    connections = daemon.log.read_text().count("connect from")
    with proxy({"127.0.0.1": server.server_address[1]}) as running:
        if through == "a proxy":
            monkeypatch.setenv("https_proxy", running.url)
        if through == "a name":
            tal = lab.tals / "test.tal"
            tal.write_text(tal.read_text().replace("127.0.0.1", "rpki.test"))
            resolving_to(monkeypatch, "127.0.0.1")
        seen = lab.sync(allow_dubious_hosts=False)
    assert (seen.asns, seen.codes) == ({1}, {"fetch.dubious-host"})
    assert (server.requests, running.asked) == ([], [])
    assert daemon.log.read_text().count("connect from") == connections
