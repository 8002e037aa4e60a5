"""The commands, the pages, the HTTP API, Python and the SQL views give the same answers."""

import json
import sqlite3
from contextlib import closing
from urllib.parse import urlencode

import pytest
from starlette.requests import Request

import rpvalidator
from rpvalidator.store.connection import DATABASE_NAME
from rpvalidator.store.result.published import open_published
from rpvalidator.web import api, parameters
from rpvalidator.web.pages.site import PAGES
from tests.simulation.checks import operating
from tests.support.outside import data

MOST_OPENED = 12  # of the CAs, and of the objects


class Doors:
    def __init__(self, cli, data_dir, published):
        self.cli, self.data_dir, self.published = cli, data_dir, published

    def command(self, *words):
        return self.cli(*words, "--data-dir", self.data_dir, "--format", "json").json

    def _request(self, query):
        scope = {"type": "http", "path": "/", "query_string": query.encode(), "headers": []}
        return Request(scope)

    def page(self, path, **given):
        return PAGES[path](self._request(urlencode(given)), self.published)[1]

    def rows(self, path, **given):
        part = self.page(path, **given)["part"]
        assert part.counted == len(part.rows)
        return part.rows

    def http(self, name, **given):
        link, items, counts = "/?" + urlencode(given | {"limit": 400}), [], set()
        while link:
            answer = json.loads(api.QUERIES[name](self._request(link[2:]), self.published).body)
            link, items = answer["next"], items + answer["items"]
            counts.add(answer["count"])
        assert counts == {len(items)}
        return items

    def view(self, name, columns):
        with closing(sqlite3.connect(self.data_dir / DATABASE_NAME)) as connection:
            return sorted(connection.execute(f"SELECT {columns} FROM {name}"))


def some(items):
    return items[:: len(items) // MOST_OPENED + 1]


def check_payloads(doors):
    for name in ("vrps", "keys", "aspas"):
        assert doors.command(name) == doors.http(name)
    with rpvalidator.open_result(doors.data_dir) as result:
        vrps, keys, aspas = list(result.vrps()), list(result.router_keys()), list(result.aspas())
        asn = vrps[-1].asn
        assert list(result.vrps(asn=asn)) == doors.rows("/vrps", asn=asn)
    assert (vrps, keys, aspas) == tuple(map(doors.rows, ("/vrps", "/keys", "/aspas")))
    assert (len(vrps), len(keys), len(aspas)) == doors.published.run.counts.payloads
    fields = "asn", "prefix", "maxLength", "ta", "expires"
    assert [tuple(map(each.get, fields)) for each in doors.command("vrps")] == vrps
    assert doors.view("vrps", "asn, prefix, max_length, ta, expires") == sorted(vrps)
    assert doors.view("router_keys", "asn, public_key") == sorted(
        (each.asn, each.public_key) for each in keys
    )
    assert [
        (customer, tuple(json.loads(providers)))
        for customer, providers in doors.view("aspas", "customer_asid, providers")
    ] == [each[:2] for each in aspas]


def check_objects(doors):
    objects = doors.command("objects")
    assert objects == doors.http("objects")
    statuses = {each["uri"]: each["status"] for each in objects}
    assert doors.view("objects", "uri, status") == sorted(statuses.items())
    for status in ("valid", "invalid", "ignored"):
        chosen = [each for each in objects if each["status"] == status]
        assert doors.command("objects", "--status", status) == chosen
        assert doors.http("objects", status=status) == chosen
        for each in some(chosen):
            page = doors.page("/object", uri=each["uri"])
            assert (page["file_status"], bool(page["answer"].present)) == (
                status,
                status == "valid",
            )
    listed = 0
    for location in some([each["uri"] for each in objects if each["type"] == "cer"]):
        page = doors.page("/ca", uri=location, show="objects")
        for file in page.get("files", ()):
            assert file.status == statuses[page["point"].directory + file.name]
            listed += 1
    assert listed


def check_findings(doors):
    findings = doors.command("warnings")
    assert findings == doors.http("warnings")
    named = [(each["uri"], each["code"], each["message"]) for each in findings]
    assert [(each.uri, each.code, each.message) for each in doors.rows("/warnings")] == named
    assert doors.view("warnings", "uri, code, message") == sorted(named)
    for code in {each["code"] for each in findings}:
        chosen = doors.command("warnings", "--code", code)
        assert chosen == doors.http("warnings", code=code)
        assert len(chosen) == len(doors.rows("/warnings", code=code))
    shown = {
        (found.uri, found.code): (item.lost, item.never_served, item.at_risk)
        for found, item in doors.page("/warnings")["effects"].items()
    }
    for host in doors.command("report")["repositories"]:
        for each in host["findings"]:
            counts = each["vrps_lost"], each["vrps_never_served"], each["vrps_at_risk"]
            assert shown[each["uri"], each["code"]] == counts


@pytest.fixture
def check(cli, monkeypatch):
    monkeypatch.setattr(parameters, "ROWS", 10_000)

    def check_every_door(data_dir):
        """The views read the real clock, unless the run's time is fixed."""
        with closing(sqlite3.connect(data_dir / DATABASE_NAME)) as connection, connection:
            connection.execute("UPDATE runs SET fixed_time = 1")
        with open_published(data_dir, 0) as published:
            doors = Doors(cli, data_dir, published)
            check_payloads(doors)
            check_objects(doors)
            check_findings(doors)

    return check_every_door


def test_on_the_pilot(cli, check, tmp_path):
    pilot = data("ripe-pilot")
    source = "--tal", pilot / "ripe-pilot.tal", "--mirror", pilot / "mirror"
    assert cli("sync", *source, "--at", "2023-08-04T12:00:00Z").code == 0
    check(tmp_path / "data")


def test_on_the_demo(cli, check, tmp_path):
    assert cli("demo", "--data-dir", tmp_path / "demo").code == 0
    check(tmp_path / "demo")


@pytest.mark.parametrize("seed", [0, 2])  # seed 1 is down for all of a one-day world
def test_on_a_simulated_world(check, seed):
    with operating(seed, 1) as operator:
        operator.work()
        check(operator.inputs.settings.data_dir)
