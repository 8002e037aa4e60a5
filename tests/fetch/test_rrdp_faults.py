"""A faulty server: the run ends, siblings move on, the copy held serves, the cause is named."""

import gzip
import socket
import ssl
from hashlib import sha256

import pytest
import trustme

from rpvalidator.fetch.rrdp_xml import NAMESPACE
from rpvalidator.model.times import HOUR
from tests.support.catalogue import case, provokes

HELD, SIBLING, NEWER = 1, 2, 3
NOTIFY = "/bad/notification.xml"
SESSION = "11111111-2222-4333-8444-555555555555"


class Faulty:
    def __init__(self, lab, server):
        self.lab, self.server = lab, server
        self.repository = lab.new_repository("bad")
        self.ca = lab.ca("bad", repository=self.repository)
        self.ca.roa(HELD, "10.0.0.0/8")
        assert lab.validate().asns == {HELD}
        lab.ca("sibling").roa(SIBLING, "11.0.0.0/8")
        self.ca.roa(NEWER, "10.0.0.0/8")
        lab.publish()

    def answer(self, path, body, status=200, headers=None):
        self.server.answers[path] = lambda to: to.reply(status, body, headers)

    def document(self, kind, inner, session=SESSION, serial=1):
        identity = f'version="1" session_id="{session}" serial="{serial}"'
        return f'<{kind} xmlns="{NAMESPACE}" {identity}>{inner}</{kind}>'.encode()

    def reference(self, kind, body, extra=""):
        self.answer(f"/{kind}", body)
        return f'<{kind} {extra} uri="{self.server.url}{kind}" hash="{sha256(body).hexdigest()}"/>'

    def snapshot(self, body):
        body = self.document("snapshot", body) if isinstance(body, str) else body
        self.answer(NOTIFY, self.document("notification", self.reference("snapshot", body)))

    def notification(self, old, new):
        self.answer(NOTIFY, (self.server.root / NOTIFY[1:]).read_text().replace(old, new).encode())

    def stream(self, path, head, chunk, pause=0.0):
        def send(to):
            to.wfile.write(head)
            while not self.server.closing.wait(pause):
                to.wfile.write(chunk)

        self.server.answers[path] = send

    def cut_off(self):
        self.snapshot('<publish uri="rsync://h/m/a.roa">AAAA</publish>')

        def send(to):
            to.reply(200, b"<snapshot", {"Content-Length": "1000"})
            to.close_connection = True

        self.server.answers["/snapshot"] = send

    def gzip_without_end(self):
        self.snapshot("")
        self.stream(
            "/snapshot", OK + b"Content-Encoding: gzip\r\n\r\n", gzip.compress(b" " * 10**7)
        )


OK = b"HTTP/1.1 200 OK\r\n"
TWICE = '<publish uri="rsync://h/m/a.roa">AAAA</publish>' * 2
LAUGHS = b'<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d SYSTEM "file:///etc/passwd">]><a>&d;</a>'
QUICK = {"repository_seconds": 3}

FAULTS = [
    case("rrdp.malformed", lambda f: f.answer(NOTIFY, b"<html>Oops"), {}, id="xml"),
    case("rrdp.malformed", lambda f: f.answer(NOTIFY, b""), {}, id="empty"),
    case("rrdp.malformed", lambda f: f.answer(NOTIFY, LAUGHS), {}, id="dtd"),
    case(
        "rrdp.malformed", lambda f: f.notification('version="1"', 'version="2"'), {}, id="version"
    ),
    case(
        "rrdp.malformed",
        lambda f: f.notification('serial="2"', f'serial="{"9" * 9999}"'),
        {},
        id="serial",
    ),
    case(
        "rrdp.malformed",
        lambda f: f.snapshot('<publish uri="rsync://h/m/a">A*A=</publish>'),
        {},
        id="base64",
    ),
    case("rrdp.malformed", lambda f: f.snapshot("<publish>" * 10**5), {}, id="nested"),
    case(
        "rrdp.malformed", lambda f: f.snapshot(f'<publish uri="{"a" * 10**7}"/>'), {}, id="long-tag"
    ),
    case(
        "rrdp.malformed",
        lambda f: f.snapshot(f.document("snapshot", TWICE[:47])[:-5]),
        {},
        id="unclosed",
    ),
    case(
        "rrdp.malformed",
        lambda f: f.snapshot("".join(f'<publish xmlns:p{n}="a" uri="a"/>' for n in range(99))),
        {},
        id="prefixes",
    ),
    case("rrdp.mismatch", lambda f: f.snapshot(f.document("snapshot", "", serial=7)), {}),
    case("rrdp.duplicate-uri", lambda f: f.snapshot(TWICE), {}),
    case(
        "rrdp.cross-origin", lambda f: f.notification("127.0.0.1", "localhost"), {}, id="reference"
    ),
    case(
        "rrdp.cross-origin",
        lambda f: f.answer(NOTIFY, b"", 302, {"Location": "https://127.0.0.1:9/"}),
        {},
        id="redirect",
    ),
    case(
        "rrdp.cross-origin",
        lambda f: f.answer(NOTIFY, b"", 302, {"Location": f.server.url.replace("https", "http")}),
        {},
        id="downgrade",
    ),
    case(
        "limit.redirects",
        lambda f: f.stream(
            NOTIFY, b"HTTP/1.1 302 -\r\nLocation: " + NOTIFY.encode() + b"\r\n\r\n", b"x" * 4096
        ),
        {},
    ),
    case(
        "fetch.status",
        lambda f: f.answer(NOTIFY, (f.server.root / NOTIFY[1:]).read_bytes(), 404),
        {},
    ),
    case("fetch.status", lambda f: (f.snapshot(""), f.answer("/snapshot", b"", 304)), {}, id="304"),
    case("fetch.interrupted", Faulty.cut_off, {}),
    case(
        "fetch.interrupted",
        lambda f: f.answer(NOTIFY, b"plain", 200, {"Content-Encoding": "gzip"}),
        {},
        id="gzip",
    ),
    case(
        "fetch.timeout",
        lambda f: f.stream(NOTIFY, b"", b"", 60),
        {"silence_seconds": 2},
        id="silence",
    ),
    case("fetch.timeout", lambda f: f.stream(NOTIFY, OK + b"\r\n", b" ", 0.05), QUICK, id="drip"),
    case(
        "fetch.timeout",
        lambda f: f.stream(NOTIFY, OK + b"X: ", b"x", 0.05),
        QUICK,
        id="header-drip",
    ),
    case("limit.download-size", Faulty.gzip_without_end, {}, id="gzip"),
    case(
        "limit.download-size",
        lambda f: f.stream(NOTIFY, OK + b"\r\n", b"<delta/>" * 10**4),
        {},
        id="delta-list",
    ),
    case("limit.download-size", lambda f: f.snapshot(" " * 200_000), {"download_bytes": 100_000}),
    case(
        "limit.objects",
        lambda f: f.snapshot("".join(f'<publish uri="rsync://h/m/{n}"/>' for n in range(99))),
        {"objects": 50},
        id="snapshot",
    ),
]


@pytest.mark.parametrize(("code", "fault", "limits"), FAULTS)
def test_fault(lab, server, code, fault, limits):
    fault(Faulty(lab, server))
    seen = lab.sync(limits=limits)
    assert (seen.asns, seen.codes) == ({HELD, SIBLING}, {code})
    assert (seen.findings[0].uri, seen.findings[0].action) == (
        server.url + NOTIFY[1:],
        "used the copy held",
    )
    server.answers.clear()
    assert (lab.sync().asns, lab.sync().codes) == ({HELD, SIBLING, NEWER}, set())


def test_a_vast_delta_list_is_not_followed(lab, server):
    faulty = Faulty(lab, server)
    faulty.repository.serial = 50_000
    faulty.repository.deltas.update(dict.fromkeys(range(3, 50_001), "0" * 64))
    faulty.ca.publish()
    server.requests.clear()
    assert lab.validate().asns == {HELD, SIBLING, NEWER}
    assert len([path for path, _ in server.requests if path.startswith("/bad/")]) == 2


@provokes("rrdp.serial-decreased")
def test_a_serial_that_goes_back(lab, server):
    faulty = Faulty(lab, server)
    for asn in (5, 6):
        faulty.ca.roa(asn, "10.0.0.0/8", file="changing.roa")
        lab.publish()
    lab.sync()
    faulty.repository.serial, faulty.repository.deltas = 0, {}
    faulty.ca.roa(4, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({HELD, SIBLING, NEWER, 6}, {"rrdp.serial-decreased"})
    lab.wait(HOUR)  # it stays there, so the server was restored from a backup
    assert 4 in lab.sync().asns


@provokes("rrdp.delta-conflict")
@pytest.mark.parametrize("snapshot_works", [True, False])
def test_withdrawing_what_is_not_there(lab, server, snapshot_works):
    faulty = Faulty(lab, server)
    lab.sync()
    faulty.repository.announced[lab.anchor.directory + "test.mft"] = b"another repository's"
    faulty.ca.roa(4, "10.0.0.0/8")
    lab.publish()
    if not snapshot_works:
        (server.root / f"bad/{faulty.repository.session}/snapshot-3.xml").unlink()
        seen = lab.sync()  # the delta's earlier changes must have been undone
        assert (seen.asns, seen.codes) == ({HELD, SIBLING, NEWER}, {"fetch.status"})
        faulty.ca.publish()
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({HELD, SIBLING, NEWER, 4}, {"rrdp.delta-conflict"})


@pytest.mark.parametrize(
    ("code", "uri", "size"),
    [
        case("rrdp.foreign-uri", "{main}sibling/sibling.mft", 1),
        case("rrdp.bad-uri", "{bad}../main/sibling/sibling.mft", 1),
        case("rrdp.bad-uri", "file:///etc/cron.d/x", 1, id="scheme"),
        case("limit.object-size", "{bad}large.roa", 20_001, id="just"),
        case("limit.object-size", "{bad}large.roa", 500_000, id="far"),
    ],
)
@pytest.mark.parametrize("by", ["delta", "snapshot"])
def test_one_bad_element_costs_only_itself(lab, server, code, uri, size, by):
    faulty = Faulty(lab, server)
    faulty.repository.files[
        uri.format(main=lab.repository.module, bad=faulty.repository.module)
    ] = bytes(size)
    if by == "snapshot":
        faulty.repository.new_session()
    seen = lab.validate(limits={"object_bytes": 20_000})
    assert (seen.asns, seen.codes) == ({HELD, SIBLING, NEWER}, {code})


@provokes("fetch.tls")
@pytest.mark.parametrize("wrong", ["issuer", "name"])
def test_a_bad_tls_certificate(lab, server, wrong):
    lab.anchor.roa(HELD, "10.0.0.0/8")
    lab.validate()
    server.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    issuer, name = (
        (trustme.CA(), "127.0.0.1") if wrong == "issuer" else (server.issuer, "other.test")
    )
    issuer.issue_cert(name).configure_cert(server.tls)
    lab.anchor.roa(NEWER, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({HELD}, {"fetch.tls"})


@provokes("fetch.unreachable")
def test_a_server_that_refuses(lab, server):
    closed = lab.new_repository("closed")
    closed.rrdp = "https://127.0.0.1:9/closed/"
    lab.ca("closed", repository=closed)
    lab.anchor.roa(SIBLING, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.letters) == ({SIBLING}, "B")
    assert "refused" in seen.finding("fetch.unreachable").message


def test_a_connection_that_is_never_accepted(lab, server):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        silent = lab.new_repository("silent")
        silent.rrdp = f"https://127.0.0.1:{deaf.getsockname()[1]}/silent/"
        lab.ca("silent", repository=silent)
        assert lab.validate(limits={"connect_seconds": 2}).codes == {
            "fetch.timeout",
            "manifest.none",
        }


def test_one_uri_twice_in_the_first_snapshot(lab, server):
    Faulty(lab, server).snapshot(TWICE)
    assert "rrdp.duplicate-uri" in lab.sync(data_dir=lab.root / "fresh").codes
