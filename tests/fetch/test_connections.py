"""Reaching a server over real TLS: addresses, reuse, proxies, the CA bundle and Retry-After."""

import socket
import subprocess
import sys
import threading
import time
from base64 import b64encode
from contextlib import ExitStack
from email.utils import formatdate

import pytest
import trustme

from rpvalidator.fetch import connecting
from rpvalidator.fetch.connecting import Network
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.https import Client, RetryLater
from rpvalidator.fetch.proxies import proxy_for
from rpvalidator.fetch.tls import _load_ca_bundle
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from tests.support.servers import dead_address, https_server, proxy, tcp_server

# Waiting out one address would pass the deadline, which is only there to end a hang.
PATIENT = Limits(connect_seconds=600)


@pytest.fixture
def site(tmp_path):
    names = ("rpki.test", "proxy.test", "127.0.0.1", "::1")
    with https_server(tmp_path / "site", names=names) as server:
        (server.root / "file").write_bytes(b"content")
        server.port = server.server_address[1]
        server.named = f"https://rpki.test:{server.port}/file"
        server.network = Network(PATIENT, server.bundle, True)
        yield server


def get(through, *locations):
    body = bytearray()
    with Deadline(30) as deadline, Client(through, deadline) as client:
        for location in locations:
            client.download(location, body.extend, 1000)
    return bytes(body)


def failure(through, *locations):
    with pytest.raises(Rejection) as caught:
        get(through, *locations)
    return caught.value


@pytest.mark.parametrize("dead", [["::1"], ["127.0.0.2", "127.0.0.3", "127.0.0.4"]])
def test_dead_addresses_are_outrun_and_then_left_alone(site, resolve_to, monkeypatch, dead):
    begun, begin = [], connecting._begin
    monkeypatch.setattr(connecting, "_begin", lambda *to: begun.append(to[0]) or begin(*to))
    resolve_to(*dead, "127.0.0.1")
    with ExitStack() as stack:
        for address in dead:
            stack.enter_context(dead_address(address, site.port))
        assert get(site.network, site.named) == get(site.network, site.named) == b"content"
    assert begun == [*dead, "127.0.0.1", "127.0.0.1"]


def test_an_address_that_accepts_and_hangs_up_is_passed_over(site, resolve_to):
    resolve_to("127.0.0.2", "127.0.0.1")
    with tcp_server(lambda client: None, ("127.0.0.2", site.port)):
        assert get(site.network, site.named) == b"content"


def test_what_worked_is_not_used_once_the_resolver_drops_it(site, resolve_to):
    resolve_to("127.0.0.1")
    get(site.network, site.named)
    resolve_to("127.0.0.2")
    assert "refused" in str(failure(site.network, site.named))


def test_when_every_address_is_dead(site, resolve_to):
    resolve_to("127.0.0.2")
    with dead_address("127.0.0.2", site.port):
        error = failure(Network(Limits(connect_seconds=1), site.bundle, True), site.named)
        assert error.reason[:2] == ("fetch.unreachable", "rpki.test: timed out")
        with Deadline(0.1) as deadline, pytest.raises(Rejection, match="too slow"):
            Client(site.network, deadline).download(site.named, print, 1000)


def hang_up(to):
    to.close_connection = True


def reset(to):
    to.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1] + [0] * 7))
    hang_up(to)


@pytest.mark.parametrize("close", [hang_up, reset, lambda to: to.reply(408)])
def test_a_connection_that_closes_as_it_is_reused(site, close):
    connections = []

    def answer(to):
        (close if to in connections else type(to).send_file)(to)
        connections.append(to)

    site.answers["/file"] = answer
    assert get(site.network, *[site.url + "file"] * 3) == b"content" * 3


def test_a_connection_is_reused_and_a_request_is_repeated_only_once(site):
    connections = []
    site.answers["/file"] = lambda to: (connections.append(to), to.send_file())
    site.answers["/never"] = lambda to: (connections.append(to), hang_up(to))
    error = failure(site.network, site.url + "file", site.url + "never")
    assert error.reason.code == "fetch.unreachable"
    assert [each is connections[0] for each in connections] == [True, True, False]


@pytest.mark.parametrize(
    ("variable", "form"),
    [
        ("https_proxy", "proxy.test:{}"),
        ("HTTPS_PROXY", "127.0.0.1:{}/"),
        ("all_proxy", "HTTP://proxy.test:{}"),
        ("ALL_PROXY", " [::1]:{} "),
        ("https_proxy", "me:p%40ss:w@rd@proxy.test:{}"),
    ],
)
def test_forms_of_a_proxy(site, resolve_to, monkeypatch, variable, form):
    resolve_to("127.0.0.1")
    with proxy({"rpki.test": site.port}) as running:
        monkeypatch.setenv(variable, form.format(running.port))
        assert get(Network(PATIENT, site.bundle), site.named, site.named) == b"content" * 2
    (request,) = running.requests
    assert (f"Basic {b64encode(b'me:p@ss:w@rd').decode()}" in request) == ("@" in form)


@pytest.mark.parametrize(("scheme", "port"), [("", 80), ("http://", 80), ("https://", 443)])
def test_a_proxy_without_a_port_has_that_of_its_scheme(monkeypatch, scheme, port):
    monkeypatch.setenv("https_proxy", f"{scheme}proxy.test")
    assert proxy_for("rpki.test", 443).port == port


def test_a_dead_proxy_is_named_with_its_port(site, monkeypatch):
    monkeypatch.setenv("https_proxy", "127.0.0.1:9")
    assert "the proxy 127.0.0.1, port 9: " in str(failure(site.network, site.named))


def test_a_proxy_that_speaks_tls(site, resolve_to, monkeypatch):
    resolve_to("127.0.0.1")
    with proxy({"rpki.test": site.port}, site.tls) as running:
        monkeypatch.setenv("https_proxy", f"https://proxy.test:{running.port}")
        assert (get(site.network, site.named), running.asked) == (b"content", ["rpki.test"])
        monkeypatch.setenv("https_proxy", f"https://impostor.test:{running.port}")
        assert failure(site.network, site.named).reason.code == "fetch.tls"


@pytest.mark.parametrize("host", ["rpki.test", "[::1]"])
def test_the_server_behind_a_proxy_is_named_and_its_certificate_checked(site, monkeypatch, host):
    hosts = []
    site.answers["/file"] = lambda to: (hosts.append(to.headers["Host"]), to.send_file())
    with proxy({host: site.port, "other.test": site.port}) as running:
        monkeypatch.setenv("https_proxy", running.url)
        assert (get(site.network, f"https://{host}/file"), hosts) == (b"content", [host])
        assert failure(site.network, "https://other.test/file").reason.code == "fetch.tls"


@pytest.mark.parametrize("setting", ["socks5://me:secret@h:1", "me:secret@h:port", "me:secret@[::"])
def test_an_unusable_proxy_is_named_without_its_password(site, monkeypatch, setting):
    monkeypatch.setenv("https_proxy", setting)
    message = str(failure(site.network, site.url + "file"))
    assert ("https_proxy" in message, "secret" in message, site.requests) == (True, False, [])


@pytest.mark.parametrize(
    ("exempt", "host", "direct"),
    [
        ("*", "rpki.test", True),
        ("a.test, .TEST", "rpki.test", True),
        ("rpki.test:443", "rpki.test", True),
        ("rpki.test:444,ki.test", "rpki.test", False),
        ("127.0.0.0/8", "127.0.0.9", True),
        ("127.0.0.1,::1", "127.0.0.9", False),
        ("[::1]", "::1", True),
    ],
)
def test_no_proxy(monkeypatch, exempt, host, direct):
    monkeypatch.setenv("https_proxy", "proxy.test:1")
    monkeypatch.setenv("no_proxy", exempt)
    assert (proxy_for(host, 443) is None) == direct


def test_the_bundle_is_loaded_once_until_it_changes(site):
    before = _load_ca_bundle.cache_info().misses
    polls = [threading.Thread(target=get, args=(site.network, site.url + "file")) for _ in "abcd"]
    for step in (threading.Thread.start, threading.Thread.join):
        for poll in polls:
            step(poll)
    assert (len(site.requests), _load_ca_bundle.cache_info().misses - before) == (4, 1)
    trustme.CA().cert_pem.write_to_path(str(site.bundle))
    assert failure(site.network, site.url + "file").reason.code == "fetch.tls"
    site.bundle.unlink()
    assert "cannot read the CA bundle" in str(failure(site.network, site.url + "file"))


def test_urllib3_is_not_imported_until_a_server_is_asked():
    script = "import sys, rpvalidator.fetch.rrdp, rpvalidator.fetch.rsync; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"requests", "urllib3"}.intersection(imported)


def answering(site, status, *headers):
    head = "".join(f"{line}\r\n" for line in (f"HTTP/1.1 {status} -", *headers, ""))
    site.answers["/file"] = lambda to: (to.wfile.write(head.encode("latin-1")), hang_up(to))
    return failure(site.network, site.url + "file")


@pytest.mark.parametrize(
    ("status", "asked", "seconds"),
    [
        (429, "120", 120),
        (503, "0", 0),
        (503, "9" * 5000, 2**31 - 1),
        (503, "Sun, 06 Nov 1994 08:10:00 GMT", 600),
        (503, "Sunday, 06-Nov-94 08:10:00 GMT", 600),
        (503, "Sun Nov  6 08:10:00 1994", 600),
        (503, "Sun, 06 Nov 1994 07:00:00 GMT", 0),
        (503, f"Sun, 06 Nov {'9' * 30} 07:00:00 GMT", None),
        (503, "-5", None),
        (503, "\N{SUPERSCRIPT TWO}", None),
        (503, "", None),
        (500, "120", None),
    ],
    ids=lambda value: str(value)[:30],
)
def test_retry_after(site, status, asked, seconds):
    error = answering(site, status, "Date: Sun, 06 Nov 1994 08:00:00 GMT", f"Retry-After: {asked}")
    assert error.reason.code == "fetch.status"
    assert (error.seconds if isinstance(error, RetryLater) else None) == seconds


def test_retry_after_without_a_date_goes_by_our_clock(site):
    error = answering(site, 429, f"Retry-After: {formatdate(time.time() + 7200, usegmt=True)}")
    assert 3600 < error.seconds <= 7200


def test_a_busy_server_is_not_asked_for_the_snapshot(lab, server):
    lab.validate()
    lab.anchor.roa(1, "10.0.0.0/8")
    delta = f"/main/{lab.repository.session}/delta-2.xml"
    server.answers[delta] = lambda to: to.reply(429, headers={"Retry-After": "60"})
    server.requests.clear()
    assert lab.validate().codes == {"fetch.status"}
    assert [path for path, _ in server.requests if "/main/" in path][1:] == [delta]


def test_headers_that_would_take_hours_to_parse(site):
    folded = [" " + ";" * 60_000] * 90
    error = answering(site, 200, 'Content-Type: multipart/mixed; a="', *folded)
    assert error.reason.code == "limit.download-size"
