"""Routinator's HTTP API. The server runs in a thread, and the tests set its follower's clock."""

import asyncio
import gc
import gzip
import json
import re
import shlex
import shutil
import socket
import sqlite3
import threading
import zlib
from base64 import b64decode
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection, IncompleteRead
from itertools import repeat
from tempfile import TemporaryFile

import pytest
import requests
from starlette.responses import Response

from rpvalidator.export import formats
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.model.version import VERSION
from rpvalidator.rtr import table
from rpvalidator.rtr.follower import Follower
from rpvalidator.web import api, app, deltas, file_answers
from tests.support.outside import ROOT, eventually
from tests.support.publisher import Publishing

NOW = 1_800_000_000
FAR = NOW + 365 * DAY
MANY = [(number, f"10.{number}.0.0/16", FAR) for number in range(1, 60)]
JSON = {"Content-Type": "application/json"}


class Site:
    def __init__(self, data_dir, port, clock):
        self.follower, self.port, self.url = Follower(data_dir), port, f"http://127.0.0.1:{port}"
        self.look(clock)
        self.server = app.HttpServer(self)

    def result(self):
        return self.follower.results.open(self.clock)

    def look(self, clock=None):
        self.clock = clock or self.clock
        self.follower.look(self.clock)

    def get(self, path, **headers):
        return requests.get(self.url + path, headers=headers, timeout=30)

    def post(self, body, headers=JSON):
        return requests.post(f"{self.url}/validity", body, headers=headers, timeout=30)

    def ask(self, path, **headers):
        """Send a request, and leave its answer unread."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=30)
        connection.request("GET", path, headers=headers)
        return closing(connection)


@contextmanager
def running(data_dir, clock=NOW):
    with socket.create_server(("127.0.0.1", 0)) as listening:
        site = Site(data_dir, listening.getsockname()[1], clock)
        thread = threading.Thread(target=asyncio.run, args=[site.server.serve([listening])])
        thread.start()
        try:
            yield site
        finally:
            site.server.should_exit = True
            thread.join()
            site.follower.results.close()


@pytest.fixture(autouse=True)
def quick_and_quiet(monkeypatch, caplog):
    monkeypatch.setattr(app, "_TICK", 0.01)
    monkeypatch.setattr(deltas, "_POLL_INTERVAL", 0.01)
    yield
    assert [each.message for each in caplog.get_records("call") if each.levelname == "ERROR"] == []


@pytest.fixture
def store(tmp_path):
    with closing(Publishing(tmp_path / "data", NOW)) as made:
        made.point(1, MANY, ends=FAR).commit()
        yield made


@pytest.fixture
def site(store):
    with running(store.data_dir) as made:
        yield made


class Mirror:
    """A program that follows `/json-delta`, as the manual says to."""

    def __init__(self):
        self.query, self.vrps, self.keys, self.aspas = "", set(), set(), {}

    def update(self, site):
        answer = site.get(f"/json-delta{self.query}").json()
        assert ("withdrawn" in answer) == ("fromSerial" in answer) != answer["reset"]
        if answer["reset"]:
            self.__init__()
        for item in answer.get("withdrawn", ()):
            self._apply(item, set.remove)
        for item in answer["announced"]:
            self._apply(item, set.add)
        self.query = f"?session={answer['session']}&serial={answer['serial']}"
        return answer

    def _apply(self, item, change):
        match item["type"]:
            case "routeOrigin":
                change(self.vrps, (item["asn"], item["prefix"], item["maxLength"]))
            case "routerKey":
                key = b64decode(item["keyInfo"] + "==", b"-_")
                change(self.keys, (item["asn"], item["keyIdentifier"], key))
            case "aspa" if change is set.add:
                self.aspas[item["customerAsn"]] = item["providerAsns"]
            case _:
                assert self.aspas.pop(item["customerAsn"]) and item["providerAsns"] == []

    def catches_up(self, site, clock=None):
        site.look(clock)
        answer, whole = self.update(site), site.get("/json").json()
        assert self.vrps == {(f"AS{v['asn']}", v["prefix"], v["maxLength"]) for v in whole["roas"]}
        assert self.keys == {
            (f"AS{key['asn']}", key["ski"], b64decode(key["pubkey"]))
            for key in whole["bgpsec_keys"]
        }
        assert self.aspas == {
            f"AS{aspa['customer_asid']}": [f"AS{asn}" for asn in aspa["providers"]]
            for aspa in whole["aspas"]
        }
        return "reset" if answer["reset"] else (len(answer["announced"]), len(answer["withdrawn"]))


def test_a_mirror_follows_changes_expiry_and_the_clock(store, site):
    mirror, laggard = Mirror(), Mirror()
    assert mirror.catches_up(site) == laggard.catches_up(site) == "reset"
    assert mirror.catches_up(site) == (0, 0)
    vrps = [(1, "2001:db8::/32", NOW + HOUR), (2, "::ffff:10.0.0.0/104", FAR)]
    providers = [(1, 2, FAR), (1, 3, NOW + HOUR), (4, 5, NOW + HOUR)]
    store.point(2, vrps, providers, [(1, NOW + HOUR), (2, FAR)]).commit()
    assert mirror.catches_up(site) == (6, 0)
    assert Mirror().catches_up(site) == "reset"
    assert mirror.catches_up(site, NOW + HOUR + 1) == (1, 3)  # one ASPA is replaced
    assert mirror.catches_up(site, NOW) == (4, 0)
    assert mirror.catches_up(site, NOW + 2 * DAY) == (0, 6)
    assert laggard.catches_up(site) == (0, 0)


def test_a_mirror_survives_pruning_a_rebuilt_database_and_a_restart(store, monkeypatch):
    monkeypatch.setattr(table, "MOST_SERIALS", 2)
    mirror, laggard, early = Mirror(), Mirror(), Mirror()
    with running(store.data_dir) as site:
        for each in (mirror, laggard, early):
            each.catches_up(site)
        for asn in (1, 2, 3):
            store.point(2, [(asn, "11.0.0.0/8", FAR)]).commit()
            store.execute("DELETE FROM changes")
            store.execute("DELETE FROM runs WHERE id < (SELECT max(id) FROM runs)")
            assert mirror.catches_up(site) == (1, asn > 1)
        assert laggard.catches_up(site) == "reset"

        shutil.rmtree(store.data_dir)
        with closing(Publishing(store.data_dir, NOW)) as rebuilt:
            rebuilt.point(1, MANY[1:]).commit()
        assert mirror.catches_up(site) == (0, 2)
    with running(store.data_dir) as site:
        serial = site.get("/json-delta").json()["serial"]  # only the session tells them apart
        early.query = re.sub("serial=.*", f"serial={serial}", early.query)
        assert early.catches_up(site) == mirror.catches_up(site) == "reset"


def test_a_result_that_is_not_whole_is_not_offered(site):
    with closing(sqlite3.connect(site.follower.results._path)) as connection, connection:
        connection.execute("UPDATE runs SET whole_until = ?", (NOW + DAY,))
    site.look(NOW + DAY + 1)
    for path in ("/json-delta", "/json", "/csv?select-asn=1"):
        assert site.get(path).status_code == 503
    assert site.post('{"routes": []}').status_code == 503


def test_without_a_result_nothing_waits(tmp_path):
    with running(tmp_path) as site:
        paths = "/json-delta", "/json-delta/notify?session=1&serial=0", "/bird2", "/version"
        assert [site.get(path).status_code for path in paths] == [503, 503, 503, 200]
        assert site.get("/version").text == VERSION


def notify_path(site):
    return "/json-delta/notify?session={session}&serial={serial}".format(
        **site.get("/json-delta/notify").json()
    )


def waits(site):
    route = next(each for each in site.server.config.app.routes if each.path.endswith("notify"))
    return route.endpoint.__self__._waiting


def test_waiting_clients_are_bounded_and_hold_up_nothing(store, site):
    path = notify_path(site)
    with ExitStack() as stack:
        waiting = [stack.enter_context(site.ask(path)) for _ in range(deltas.MOST_WAITING)]
        eventually(lambda: waits(site) == deltas.MOST_WAITING)
        assert site.get(path).status_code == 503
        for other in ("/json", "/json-delta", "/api/v1/vrps", path + "1"):
            assert site.get(other).status_code == 200
        waiting.pop().close()
        eventually(lambda: waits(site) < deltas.MOST_WAITING)

        store.point(2, [(1, "11.0.0.0/8", FAR)]).commit()
        site.look()
        session, serial = map(int, re.findall(r"\d+", path))
        current = {"session": session, "serial": serial + 1}
        assert [json.load(each.getresponse()) for each in waiting] == [current] * len(waiting)


def test_a_wait_ends_by_itself(site, monkeypatch):
    monkeypatch.setattr(deltas, "LONGEST_WAIT", 0.05)
    assert site.get(notify_path(site)).json() == site.get("/json-delta/notify").json()


def test_stopping_ends_a_wait_and_an_export_that_is_being_written(site, monkeypatch):
    has_begun = threading.Event()

    def endless(published):
        has_begun.set()
        return repeat("", 10**9)

    monkeypatch.setattr(app, "_TIME_TO_FINISH", 0.3)
    monkeypatch.setitem(formats._TEXT_FORMATS, "jsonext", endless)
    with site.ask(notify_path(site)) as waiting, site.ask("/jsonext") as exporting:
        eventually(lambda: waits(site) and has_begun.is_set())
        site.server.should_exit = True
        assert waiting.getresponse().status == 200
        with pytest.raises(ConnectionError):
            exporting.getresponse()


def test_each_format_is_at_its_name(lab, cli, tmp_path):
    lab.anchor.roa(1, "10.0.0.0/8", "10.1.0.0/16", "11.0.0.0/8")
    lab.anchor.roa(2, "12.0.0.0/8")
    lab.validate()
    query = "?select-asn=AS2&select-prefix=10.0.0.0/8&select-prefix=::/0&include=more-specifics"
    flags = ["--select-asn=2", "--select-prefix=10.0.0.0/8", "--more-specifics"]
    with running(lab.data_dir, int(lab.clock)) as site:
        for name in set(formats.FORMATS) - {"ccr", "openmetrics"}:
            for given, options in (("", []), (query, flags)):
                cli("export", "--format", name, "--output", tmp_path / "file", *options)
                assert site.get(f"/{name}{given}").content == (tmp_path / "file").read_bytes()
        assert site.get(f"/bird2{query}").text.count("route") == 3
        assert site.get("/jsonext").headers["Content-Type"] == "application/json"
        site.clock += 7 * HOUR
        assert "\nrpvalidator_stale 1.0\n" in site.get("/openmetrics").text


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("/csv?select-asn=", "select-asn: '' is not an AS number"),
        ("/csv?select-prefix=10.0.0.1/8", "did you mean"),
        ("/csv?include=all", "only more-specifics"),
        ("/csv?exclude=aspas", "no parameter 'exclude'"),
        ("/openmetrics?select-asn=1", "leave out the selectors"),
        ("/json-delta?serial=1", "both session and serial"),
        ("/json-delta/notify?session=1&serial=4294967296", "from 0 to 4294967295"),
        ("/validity?asn=1&prefix=10.0.0.0/33", "not an IP prefix"),
    ],
)
def test_a_bad_query_is_told_why(site, path, words):
    answer = site.get(path)
    assert answer.status_code == 400 and words in answer.json()["error"]


def test_clients_that_do_not_read_cannot_fill_the_disk(site, monkeypatch):
    monkeypatch.setitem(formats._TEXT_FORMATS, "rpsl", lambda published: repeat("x" * 2**20, 16))
    monkeypatch.setattr(file_answers, "_MOST_UNSHARED", 2**20)
    with site.ask("/rpsl?select-asn=1") as stalled:
        answer = stalled.getresponse()
        assert [site.get(path).status_code for path in ("/csv?select-asn=1", "/csv")] == [503, 200]
        answer.close()
    eventually(lambda: site.get("/csv?select-asn=1").ok)


def test_a_client_that_stops_reading_is_dropped_and_its_file_closed(store, site, monkeypatch):
    files = []

    def noted(**options):
        files.append(TemporaryFile(**options))  # noqa: SIM115
        return files[-1]

    monkeypatch.setattr(file_answers, "TemporaryFile", noted)
    monkeypatch.setitem(formats._TEXT_FORMATS, "rpsl", lambda published: repeat("x" * 2**20, 16))
    with site.ask("/rpsl") as stalled:
        answer = stalled.getresponse()
        store.point(2, [(1, "11.0.0.0/8", FAR)]).commit()
        assert requests.head(f"{site.url}/rpsl").ok
        assert [each.closed for each in files] == [False, False]
        gc.disable()
        try:
            monkeypatch.setattr(app, "_LONGEST_STALL", 0.05)
            eventually(lambda: files[0].closed)
        finally:
            gc.enable()
        with pytest.raises((IncompleteRead, ConnectionError)):
            answer.read()


def test_clients_that_stop_reading_make_way_for_their_own_address(store, monkeypatch):
    monkeypatch.setitem(formats._TEXT_FORMATS, "rpsl", lambda published: repeat("x" * 2**20, 16))
    monkeypatch.setattr(app, "MOST_CONNECTIONS", 1)
    with running(store.data_dir) as site, site.ask("/rpsl") as stalled:
        monkeypatch.setattr(app, "_IDLE_AFTER", 600)
        assert stalled.getresponse().status == 200
        with pytest.raises(requests.ConnectionError):
            site.get("/version")
        monkeypatch.setattr(app, "_IDLE_AFTER", 0)
        eventually(lambda: site.server._cap.clients()[0].stalled_for > 0.2)
        assert site.get("/version").ok


def test_queries_hold_up_no_download_and_abandoned_ones_are_not_begun(store, monkeypatch):
    begun, release = [], threading.Event()

    def explain(request, published):
        begun.append(release.is_set())
        release.wait(30)
        return Response()

    monkeypatch.setitem(api.QUERIES, "explain", explain)
    with running(store.data_dir) as site:
        with ExitStack() as stack:
            for _ in range(40):
                stack.enter_context(site.ask("/api/v1/explain"))
            eventually(lambda: len(site.server.server_state.tasks) == 40 and len(begun) == 2)
            assert all(site.get(path).ok for path in ("/json", "/csv", "/json-delta"))
        eventually(lambda: len(site.server.server_state.tasks) == 2)
        release.set()
        assert site.get("/api/v1/explain").ok
    assert begun == [False, False, True]


@pytest.mark.parametrize("path", ["/csv", "/api/v1/origins/", "/json?select-asn=1"])
def test_last_modified_hides_no_change(store, site, path):
    def since(date, **headers):
        return site.get(path, **{"If-Modified-Since": date}, **headers).status_code

    store.point(2, [(1, "11.0.0.0/8", NOW + HOUR)]).point(3, MANY * 3, ends=FAR).commit()
    first = site.get(path).headers["Last-Modified"]
    assert (since(first), since(first, **{"If-None-Match": '"other"'})) == (304, 200)
    for year in ("1999", "2999", "99999999999999999999", "soon"):
        assert since(f"Fri, 01 Jan {year} 00:00:00 GMT") == 200
    store.point(4, [(1, "12.0.0.0/8", FAR)]).commit()
    assert since(first) == 200
    second = site.get(path).headers["Last-Modified"]
    assert since(second) == 304
    site.clock += 2 * HOUR
    assert since(second) == 200


def test_origins_is_routinators_json(lab):
    isp = lab.ca("isp", "10.0.0.0/8", "AS1-AS9")
    isp.roa(1, "10.0.0.0/8-9")
    isp.roa(2, "10.2.0.0/16")
    isp.aspa(1, 7)
    isp.router(1)
    lab.validate()
    with running(lab.data_dir, int(lab.clock)) as site:
        expected = site.get("/jsonext").json()
        for item in (*expected["roas"], *expected["routerKeys"], *expected["aspas"]):
            item["ta"] = item.pop("source")[0]["tal"]
        assert [len(each) for each in expected.values()] == [2, 2, 1, 1]
        assert site.get("/api/v1/origins/").json() == expected
        assert site.get("/api/v1/origins?select-asn=2").json() == expected | {
            "roas": expected["roas"][1:],
            "routerKeys": [],
            "aspas": [],
        }


def test_gzip_is_negotiated(site):
    def fetched(path, codings):
        with site.ask(path, **{"Accept-Encoding": codings}) as connection:
            answer = connection.getresponse()
            return answer.headers["Content-Encoding"], answer.read(), answer.headers["Vary"]

    selection = "/csv?select-prefix=10.0.0.0/8&include=more-specifics"
    for path in ("/json", "/json-delta", selection, "/api/v1/vrps"):
        coding, packed, vary = fetched(path, "br, gzip;q=0.05")
        assert (coding, vary) == ("gzip", "Accept-Encoding")
        for refusal in ("identity", "gzip;q=0", "*, gzip; q=0.0"):
            assert fetched(path, refusal)[:2] == (None, gzip.decompress(packed))


def test_an_export_is_gzipped_outside_the_event_loop(site, monkeypatch):
    threads, compressobj = [], zlib.compressobj

    def noting(*arguments):
        threads.append(threading.current_thread().name)
        return compressobj(*arguments)

    monkeypatch.setattr(zlib, "compressobj", noting)
    monkeypatch.setitem(formats._TEXT_FORMATS, "rpsl", lambda published: ["x" * 2**20])
    assert site.get("/rpsl").text == "x" * 2**20
    assert threads == ["AnyIO worker thread"]


def test_a_posted_list_gets_the_answers_of_single_queries(site):
    routes = [(1, "10.1.2.3/16"), ("AS2", "10.1.0.0/16"), ("1", "2001:db8::1/32")]
    answer = site.post(json.dumps({"routes": [{"asn": a, "prefix": p} for a, p in routes]})).json()
    singles = [site.get(f"/api/v1/validity/{asn}/{prefix}").json() for asn, prefix in routes]
    assert answer == {
        "validated_routes": [each["validated_route"] for each in singles],
        "generatedTime": singles[0]["generatedTime"],
    }
    assert [(r["route"]["prefix"], r["validity"]["state"]) for r in answer["validated_routes"]] == [
        ("10.1.0.0/16", "valid"),
        ("10.1.0.0/16", "invalid"),
        ("2001:db8::/32", "not-found"),
    ]


def test_a_posted_list_is_bounded_and_checked(site, monkeypatch):
    largest = b'{"routes": [{"asn": 1, "prefix": "10.1.0.0/16"}]}'.ljust(api.LARGEST_BODY)
    assert site.post(largest).status_code == 200
    assert site.post(largest + b" ").status_code == 413
    assert site.post(iter([largest, b" "])).status_code == 413  # with no Content-Length
    assert site.post(largest, {}).status_code == 415
    for body, words in (
        (b"[" * 90_000, "not JSON"),
        (b"\xff", "not JSON"),
        (b"[]", "no list of routes"),
        (b'{"routes": [{"asn": 1.1, "prefix": "::/0"}]}', "route 1 needs"),
        (b'{"routes": [{"asn": 1, "prefix": "\\ud800"}]}', "route 1: '\\ud800' is not an IP"),
    ):
        answer = site.post(body)
        assert answer.status_code == 400 and words in answer.json()["error"]
    monkeypatch.setattr(api, "LARGEST_ANSWER", 100)
    assert "send fewer" in site.post(largest).json()["error"]


def test_a_body_that_never_arrives_is_given_up(site, monkeypatch):
    monkeypatch.setattr(api, "_TIME_TO_SEND", 0.05)
    for stays in (False, True):
        with closing(HTTPConnection("127.0.0.1", site.port, timeout=30)) as connection:
            connection.request("POST", "/validity", b"{", JSON | {"Content-Length": "9"})
            assert not stays or connection.getresponse().status == 408


def test_the_manual_s_requests_succeed(site):
    manual = (ROOT / "docs/serving.md").read_text()
    commands = [shlex.split(line) for line in re.findall(r"(?m)^curl .*", manual)]
    assert any("-d" in words for words in commands)
    for *words, url in commands:
        path = url.removeprefix("http://127.0.0.1:8323")
        assert (site.post(words[-1]) if "-d" in words else site.get(path)).status_code == 200
