"""The report tells of findings that have ended, and their history is bounded."""

import sqlite3
from contextlib import closing, suppress

import pytest

from rpvalidator.model.errors import Error
from rpvalidator.model.times import HOUR, MINUTE, format_time
from rpvalidator.store.database import upgrade
from rpvalidator.store.publishing import findings
from rpvalidator.store.result import listings
from rpvalidator.store.result.published import open_published
from tests.released.test_0006 import CLOCK, unpack


def report(cli, *arguments):
    return cli("report", "--format", "json", *arguments).json


def words(result):
    return " ".join(result.out.split())


def spoil(lab, ca, *names, wait=MINUTE, **options):
    """These become the CA's only damaged files. Gives the time of the sync."""
    lab.wait(wait)
    ca.products = {name: data for name, data in ca.products.items() if data != b"junk"}
    ca.products |= dict.fromkeys(names, b"junk")
    ca.changed = True
    lab.validate(**options)
    return format_time(int(lab.clock))


def kept(lab):
    with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as database:
        rows = database.execute("SELECT uri FROM past_findings ORDER BY id")
        return [uri.rpartition("/")[2] for (uri,) in rows]


@pytest.fixture
def isp(lab):
    lab.begin_ago(30 * HOUR)
    lab.anchor.roa(64497, "198.51.100.0/24")
    return lab.ca("isp", "192.0.2.0/24")


def test_every_form_tells_of_an_incident_that_has_ended(lab, isp, cli):
    spoil(lab, isp, "old.roa")
    spoil(lab, isp, wait=HOUR)
    start = spoil(lab, isp, "night.roa", wait=20 * HOUR)
    end = spoil(lab, isp, wait=HOUR)
    spoil(lab, isp, wait=HOUR)
    (found,) = report(cli)["resolved"]
    assert (found["started_at"], found["ended_at"], found["times"]) == (start, end, 1)
    for form in ("", "--format html", "--repository 127.0.0.1"):
        text = words(cli("report", *form.split()))
        assert f"{start} to {end}" in text and "night.roa" in text and "old.roa" not in text
    periods = ("2d", end, "7h", "2001-01-01T00:00:00+02:00")
    assert [len(report(cli, "--since", each)["resolved"]) for each in periods] == [2, 1, 0, 2]
    assert cli("report", "--since", "yesterday").code == 2


def test_new_means_within_the_period(lab, isp, cli):
    spoil(lab, isp, "old.roa")
    start = spoil(lab, isp, "old.roa", "new.roa", wait=20 * HOUR)
    spoil(lab, isp, "old.roa", "new.roa", wait=HOUR)
    totals = [report(cli, *each)["totals"] for each in ((), ("--since", "1h"))]
    assert [(each["new"], each["continuing"]) for each in totals] == [(1, 1), (0, 2)]
    (listed,) = cli("warnings", "--since", start, "--format", "json").json
    assert listed["uri"].endswith("new.roa") and not kept(lab)


def test_a_finding_that_comes_and_goes_is_one_entry(lab, isp, cli):
    lab.wait(20 * HOUR)
    times = [spoil(lab, isp, *names) for names in (["a.roa"], []) * 3]
    (found,) = report(cli)["resolved"]
    assert (found["started_at"], found["ended_at"], found["times"]) == (times[0], times[-1], 3)
    assert report(cli, "--since", times[2])["resolved"][0]["times"] == 2
    back = spoil(lab, isp, "a.roa")
    record = report(cli)
    ((found,),) = (each["findings"] for each in record["repositories"])
    assert (record["resolved"], found["times"], found["ended_at"]) == ([], 4, None)
    assert f"{back}; 4 times since {times[0]}" in words(cli("report"))


def test_they_are_pruned_with_the_history(lab, isp):
    for names in (["a.roa"], []):
        spoil(lab, isp, *names, history=2 * HOUR)
    assert kept(lab) == ["a.roa"]
    spoil(lab, isp, wait=3 * HOUR, history=2 * HOUR)
    assert kept(lab) == []


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_BYTES_IN_A_SHARE"])
def test_a_flood_pushes_out_only_its_own(lab, isp, limit, monkeypatch, tmp_path):
    monkeypatch.setattr(findings, limit, 6000)
    rogue = lab.ca("rogue")
    children = [rogue.ca(f"child{number}") for number in range(3)]
    (watch := tmp_path / "watch").write_text("192.0.2.0/24 AS64496\n")
    isp.roa(64511, "192.0.2.0/24")
    spoil(lab, isp, "honest.roa", watch=(watch,))
    isp.roa(64496, "192.0.2.0/24")
    spoil(lab, isp, watch=(watch,))
    before = kept(lab)
    assert set(before) == {"24 AS64496", "honest.roa"}
    for turn in range(6):
        spoil(lab, children[turn % 3], *(f"{turn}-{n}.roa" for n in range(40)), watch=(watch,))
    after = kept(lab)
    assert after[: len(before)] == before and len(before) < len(after) < 60


def test_a_watched_route_that_was_in_danger_while_a_result_was_held(lab, isp, cli, tmp_path):
    (watch := tmp_path / "watch").write_text("192.0.2.0/24 AS64496\n")
    options = {"watch": (watch,), "max_drop": 10}
    prefixes = [f"192.0.2.{number}/32" for number in range(200)]
    isp.roa(64496, "192.0.2.0/24", *prefixes, file="ours.roa")
    spoil(lab, isp, wait=20 * HOUR, **options)
    isp.revoke("ours.roa")
    for _ in range(2):
        with suppress(Error):
            spoil(lab, isp, wait=HOUR, **options)
    held = report(cli)
    assert held["vrps"] == 202
    isp.roa(64496, "192.0.2.0/24", *prefixes, file="ours.roa")
    end = spoil(lab, isp, wait=HOUR, **options)
    record = report(cli)
    first = record["resolved"][0]
    assert (first["uri"], first["times"], record["watched"]) == ("192.0.2.0/24 AS64496", 1, [])
    assert (first["started_at"], first["ended_at"]) == (format_time(int(lab.clock) - 2 * HOUR), end)
    assert "1 watched route had been in danger" in record["headline"]


def test_what_a_release_had_resolved_is_kept(tmp_path):
    data_dir = unpack(tmp_path / "home")
    with closing(sqlite3.connect(data_dir / "rpki.sqlite")) as database, database:
        database.execute("INSERT INTO resolved_findings SELECT * FROM findings")
        resolved = set(database.execute("SELECT code, uri FROM resolved_findings"))
    upgrade(data_dir)
    with open_published(data_dir, CLOCK) as published:
        past = list(listings.past_findings(published))
        assert {each.finding.identity[:2] for each in past} == resolved != set()
        assert {each.ended_at for each in past} == {published.run.published_at}
