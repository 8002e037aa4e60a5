"""Reaching a server over real TLS: addresses, reuse, proxies, the CA bundle and Retry-After."""

import gc
import socket
import ssl
import subprocess
import sys
import threading
import time
from base64 import b64encode
from email.utils import formatdate

import psutil
import pytest
import trustme

from rpvalidator.fetch.address_policy import Network, RetryLater
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.https import Client, _load_cas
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


def test_a_dead_address_is_given_up_and_then_left_alone(site, resolve_to, monkeypatch):
    tried, connect = [], socket.socket.connect
    resolve_to("::1", "127.0.0.1")
    with dead_address("::1", site.port):
        monkeypatch.setattr(
            socket.socket, "connect", lambda self, to: tried.append(to[0]) or connect(self, to)
        )
        assert get(site.network, site.named) == get(site.network, site.named) == b"content"
    assert tried == ["::1", "127.0.0.1", "127.0.0.1"]


@pytest.mark.parametrize("sickness", [503, 404, "Retry-After", "a bad file"])
def test_an_address_that_falls_sick_is_passed_over(site, resolve_to, sickness):
    asked = []

    def answer(to):
        asked.append(to.connection.getsockname()[0])
        if asked[-1] == "127.0.0.1" or len(asked) == 1:
            to.send_file()
        elif sickness == "Retry-After":
            to.reply(503, headers={"Retry-After": "1"})
        elif sickness == "a bad file":
            to.reply(200, bytes(2000))
        else:
            to.reply(sickness)

    site.answers["/file"] = answer
    resolve_to("127.0.0.2", "127.0.0.1")
    with tcp_server(lambda client: site.finish_request(client, ("", 0)), ("127.0.0.2", site.port)):
        get(site.network, site.named)
        (get if isinstance(sickness, int) else failure)(site.network, site.named)
        assert get(site.network, site.named) == b"content"
    assert asked[:3] == ["127.0.0.2", "127.0.0.2", "127.0.0.1"]
    assert set(asked[2:]) == {"127.0.0.1"}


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
        assert error.reason[:2] == ("fetch.unreachable", "timed out")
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
        ("ALL_PROXY", " [::ffff:127.0.0.1]:{} "),
        ("https_proxy", "me:p%40ss:w@rd/é@proxy.test:{}"),
    ],
)
def test_forms_of_a_proxy(site, resolve_to, monkeypatch, variable, form):
    resolve_to("127.0.0.1")
    with proxy({"rpki.test": site.port}) as running:
        monkeypatch.setenv(variable, form.format(running.port))
        assert get(Network(PATIENT, site.bundle), site.named, site.named) == b"content" * 2
    (request,) = running.requests
    assert (f"Basic {b64encode('me:p@ss:w@rd/é'.encode()).decode()}" in request) == ("@" in form)


@pytest.mark.parametrize(("scheme", "port"), [("", 80), ("http://", 80), ("https://", 443)])
def test_a_proxy_without_a_port_has_that_of_its_scheme(site, monkeypatch, scheme, port):
    asked = set()
    monkeypatch.setattr(socket, "getaddrinfo", lambda *peer: asked.add(peer[:2]) or [])
    monkeypatch.setenv("https_proxy", f"{scheme}proxy.test")
    failure(site.network, site.named)
    assert asked == {("proxy.test", port)}


@pytest.mark.parametrize(
    ("answer", "code"),
    [
        (b"", "local.proxy"),
        (b"SSH-2.0\r\n", "local.proxy"),
        (b"HTTP/1.1 407 proxy.test\r\n\r\n", "local.proxy"),
        (b"HTTP/1.1 403 proxy.test\r\n\r\n", "local.proxy"),
        (b"HTTP/1.1 503 proxy.test\r\n\r\n", "fetch.unreachable"),
        (b"HTTP/1.1 200 -\r\n\r\n", "fetch."),
    ],
)
def test_whose_fault_it_is_behind_a_proxy(site, resolve_to, monkeypatch, answer, code):
    resolve_to("127.0.0.1")
    with tcp_server(lambda client: (client.recv(1000), client.sendall(answer))) as port:
        monkeypatch.setenv("https_proxy", f"me:secret@proxy.test:{port}")
        error = failure(site.network, site.named)
    assert error.reason.code.startswith(code)
    assert not any(each in str(error) for each in ("secret", "proxy.test", str(port)))


def test_a_server_that_hangs_up_behind_a_proxy_is_at_fault_itself(site, monkeypatch):
    site.answers["/file"] = hang_up
    with proxy({"rpki.test": site.port}) as running:
        monkeypatch.setenv("https_proxy", running.url)
        assert failure(site.network, site.named).reason.code == "fetch.unreachable"


@pytest.mark.parametrize("scheme", [None, "http", "https"])
def test_the_deadline_ends_a_handshake(site, monkeypatch, scheme):
    with (
        Deadline(30) as deadline,
        tcp_server(lambda client: (deadline.cancel(), site.closing.wait())) as port,
        proxy({"127.0.0.1": port}, site.tls if scheme == "https" else None) as running,
        Client(site.network, deadline) as client,
    ):
        if scheme:
            monkeypatch.setenv("https_proxy", f"{scheme}://127.0.0.1:{running.port}")
        with pytest.raises(Rejection, match="had not finished"):
            client.download(f"https://127.0.0.1:{port}/", print, 1000)
        site.closing.set()


def test_a_proxy_that_speaks_tls(site, resolve_to, monkeypatch):
    resolve_to("127.0.0.1")
    with proxy({"rpki.test": site.port}, site.tls) as running:
        monkeypatch.setenv("https_proxy", f"https://proxy.test:{running.port}")
        assert (get(site.network, site.named), running.asked) == (b"content", ["rpki.test"])
        monkeypatch.setenv("https_proxy", f"https://impostor.test:{running.port}")
        error = failure(site.network, site.named)
        assert error.reason[:2] == ("local.proxy", "https_proxy: TLS with it failed")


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
        ("rpki.test:PORT", "rpki.test", True),
        ("rpki.test:444,ki.test", "rpki.test", False),
        ("127.0.0.0/8", "127.0.0.1", True),
        ("127.0.0.9,::1", "127.0.0.1", False),
    ],
)
def test_no_proxy(site, resolve_to, monkeypatch, exempt, host, direct):
    resolve_to("127.0.0.1")
    with proxy({host: site.port}) as running:
        monkeypatch.setenv("https_proxy", running.url)
        monkeypatch.setenv("no_proxy", exempt.replace("PORT", str(site.port)))
        assert get(site.network, f"https://{host}:{site.port}/file") == b"content"
    assert running.asked == ([] if direct else [host])


def test_no_password_or_cookie_is_sent(site, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("default login me password secret")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    sent = set()
    site.answers["/file"] = lambda to: (
        sent.update(to.headers),
        to.reply(200, b"", {"Set-Cookie": "a=b", "Content-Type": "text/xml; charset"}),
    )
    get(site.network, site.url + "file", site.url + "file")
    assert sent == {"Host", "User-Agent", "Accept", "Accept-Encoding"}


def test_the_cas_of_the_system_are_trusted_unless_others_are_named(site, monkeypatch, tmp_path):
    for name in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE"):
        monkeypatch.delenv(name, raising=False)
    system = ssl.get_default_verify_paths()._replace(cafile=str(site.bundle), capath=None)
    monkeypatch.setattr(ssl, "get_default_verify_paths", lambda: system)
    usual = Network(PATIENT, None, True)
    assert get(usual, site.url + "file") == b"content"
    system = system._replace(cafile=None)
    assert failure(usual, site.url + "file").reason.code == "local.ca-bundle"
    system = system._replace(cafile=str(site.bundle))
    trustme.CA().cert_pem.write_to_path(str(tmp_path / "other.pem"))
    monkeypatch.setenv("CURL_CA_BUNDLE", str(tmp_path / "other.pem"))
    assert failure(usual, site.url + "file").reason.code == "fetch.tls"


def test_no_connection_is_left_for_the_garbage_collector(site):
    gc.disable()
    try:
        get(site.network, site.url + "file")
        kept = failure(site.network, site.url + "file", site.url + "absent")
        ours = [each.raddr.port for each in psutil.Process().net_connections() if each.raddr]
        assert (kept.reason.code, site.port in ours) == ("fetch.status", False)
    finally:
        gc.enable()


def test_early_hints_are_passed_over(site):
    hints = b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 102 -\r\n\r\n"
    site.answers["/file"] = lambda to: (to.wfile.write(hints), to.send_file())
    assert get(site.network, site.url + "file", site.url + "file") == b"content" * 2
    site.answers["/file"] = lambda to: to.wfile.write(hints * 1000)
    assert failure(site.network, site.url + "file").reason.code == "limit.download-size"


def test_the_bundle_is_loaded_once_until_it_changes(site):
    before = _load_cas.cache_info().misses
    polls = [threading.Thread(target=get, args=(site.network, site.url + "file")) for _ in "abcd"]
    for step in (threading.Thread.start, threading.Thread.join):
        for poll in polls:
            step(poll)
    assert (len(site.requests), _load_cas.cache_info().misses - before) == (4, 1)
    trustme.CA().cert_pem.write_to_path(str(site.bundle))
    assert failure(site.network, site.url + "file").reason.code == "fetch.tls"
    site.bundle.unlink()
    assert failure(site.network, site.url + "file").reason.code == "local.ca-bundle"


def test_urllib3_is_not_imported_until_a_server_is_asked():
    script = "import sys, rpvalidator.sync.collector.fetcher; print(*sys.modules)"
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
        (503, "9" * 5000, None),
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
    error = answering(site, status, f"Retry-After: {asked}")
    assert error.reason.code == "fetch.status"
    assert (error.seconds if isinstance(error, RetryLater) else None) == seconds


def test_retry_after_as_a_date(site):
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
