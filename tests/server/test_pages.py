"""What the web pages list."""

import html
import json
import re
from contextlib import closing
from hashlib import sha256
from urllib.parse import urlencode

import pytest
from starlette.requests import Request

from rpvalidator.explain.expiring import expiring
from rpvalidator.export.formats import FORMATS
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.monitoring.health import judge_health
from rpvalidator.monitoring.report.contents import build_report
from rpvalidator.monitoring.report.html import report_page
from rpvalidator.store.connection import DATABASE_NAME, connect
from rpvalidator.store.result import history, listings, served_payloads
from rpvalidator.store.result.published import open_published
from rpvalidator.store.result.selection import Selection
from rpvalidator.store.run_history import fetch_hours
from rpvalidator.web import parameters
from rpvalidator.web.pages import lists
from rpvalidator.web.pages.site import PAGES, render
from tests.support.lab import Lab
from tests.support.work import work_of

MARKUP = "<img src=x onerror=alert(1)>"
REGISTRY = "rsync://127.0.0.1:9/main/test/registry.cer"
ROWS = 3


@pytest.fixture(autouse=True)
def short_pages(monkeypatch):
    monkeypatch.setattr(parameters, "ROWS", ROWS)


def registry_with(lab, count):
    """Each child has payloads of each kind, and a ROA that is revoked in the second run."""
    registry = lab.ca("registry", "10.0.0.0/8", "AS1-AS1000")
    assert registry.certificate_uri == REGISTRY
    children = [registry.ca(f"c{n:02}", f"10.{n}.0.0/16", f"AS{n}") for n in range(1, count + 1)]
    doomed = []
    for n, child in enumerate(children, 1):
        child.roa(n, f"10.{n}.0.0/16")
        child.aspa(n, 2000 + n % 2)
        child.router(n)
        doomed.append(child.roa(n, f"10.{n}.1.0/24"))
    lab.validate()
    for child, name in zip(children, doomed, strict=True):
        child.revoke(name)
    return children


def result_of(lab):
    return open_published(lab.data_dir, int(lab.clock))


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("varied"))
    first, second, third, *_ = registry_with(lab, 8)
    for asn in range(100, 108):  # more VRPs for one prefix than two pages hold
        first.roa(asn, "10.1.0.0/16-20")
    first.roa(1, "10.1.0.0/16")
    first.roa(1, "11.0.0.0/8")
    first.ghostbusters({"FN": MARKUP, "EMAIL": "noc@example.net"})
    lab.anchor.ca("rejected", "12.0.0.0/8").roa(12, "12.0.0.0/8")
    lab.anchor.revoke("rejected.cer")
    lab.new_anchor("other").ca("isp", "10.0.0.0/8", "2001:db8::/32").roa(9, "10.0.0.0/8")
    second.roa(2, "10.2.9.0/24", not_after=int(lab.clock) + HOUR)
    absent = third.roa(3, "10.3.9.0/24")
    lab.publish()
    next(lab.mirror.rglob(absent)).unlink()
    next(lab.mirror.rglob("c04.mft")).with_name("stray.roa").write_text(MARKUP)
    lab.sync()
    with result_of(lab) as published:
        yield published


def ask(published, link):
    """The page's values, and its HTML."""
    path, _, query = link.partition("?")
    scope = {"type": "http", "path": path, "query_string": query.encode(), "headers": []}
    template, values = PAGES[path](Request(scope), published)
    shared = {"run": published.run, "now": published.now, "health": judge_health(published)}
    return values, render(Request(scope), template, **values, **shared).body.decode()


def pages(published, link):
    """Each page's link and values, following "Next page"."""
    while link:
        values, _ = ask(published, link)
        yield link, values
        link = values["part"].next and link.partition("?")[0] + values["part"].next


def rows(published, link):
    return [row for _, values in pages(published, link) for row in values["part"].rows]


def text_of(published, link):
    main = re.search(r"(?s)<main>(.*)</main>", ask(published, link)[1])[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", main)).split())


def near(text):
    return {"prefix": Prefix.parse(text), "more_specifics": True}


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        ("/vrps", served_payloads.vrps),
        ("/vrps?asn=AS1&ta=", lambda p: served_payloads.vrps(p, asn=1)),
        ("/vrps?asn=9&ta=other", lambda p: served_payloads.vrps(p, asn=9, ta="other")),
        ("/vrps?ta=test", lambda p: served_payloads.vrps(p, ta="test")),
        ("/vrps?ta=other&prefix=10.1.0.0/16", lambda p: served_payloads.vrps(p, ta="other")),
        ("/vrps?prefix=10.1.2.3", lambda p: served_payloads.vrps(p, **near("10.1.2.3"))),
        ("/vrps?prefix=10.0.0.0/14", lambda p: served_payloads.vrps(p, **near("10.0.0.0/14"))),
        ("/aspas", served_payloads.aspas),
        ("/aspas?customer=2", lambda p: served_payloads.aspas(p, 2)),
        ("/aspas?provider=2001", lambda p: (a for a in served_payloads.aspas(p) if a.customer % 2)),
        ("/keys", served_payloads.router_keys),
        ("/keys?asn=5", lambda p: served_payloads.router_keys(p, 5)),
        ("/warnings", listings.findings),
        ("/warnings?letter=D&new=true", lambda p: listings.findings(p, letters=["D"])),
        ("/warnings?repository=127.0.0.1&offset=4", lambda p: list(listings.findings(p))[4:]),
        (
            "/warnings?severity=error",
            lambda p: (each for each in listings.findings(p) if each.severity == "error"),
        ),
        ("/expiring?asn=1&within=400d", lambda p: expiring(p, 400 * DAY, (1,))),
    ],
)
def test_the_pages_add_up_to_the_command_s_answer(varied, link, expected):
    assert rows(varied, link) == list(expected(varied)) != []


def test_the_pages_of_a_run_have_each_change_once(varied):
    listed = rows(varied, "/changes?run=2")
    assert len(listed) > ROWS and sorted(listed) == sorted(history.net_changes(varied, 1, 2))


def test_a_page_beyond_the_last_change_does_not_deny_the_changes(varied):
    assert "There are no more" in text_of(varied, "/changes?run=2&offset=99999")


def test_a_page_beyond_the_last_vrp_counts_them(varied):
    part = ask(varied, "/vrps?offset=99999")[0]["part"]
    assert (part.rows, part.counted) == ([], len(list(served_payloads.vrps(varied))))


def test_lapses_are_not_sorted_for_too_wide_a_prefix(varied, monkeypatch):
    monkeypatch.setattr(lists, "MOST_VRPS_SORTED", 5)
    assert rows(varied, "/expiring?prefix=10.4.0.0/16&within=400d")
    with pytest.raises(InputError, match="over 5 VRPs"):
        ask(varied, "/expiring?prefix=10.0.0.0/8")
    assert len(rows(varied, "/expiring?prefix=10.0.0.0/8&asn=4&within=400d")) == 1


def test_a_page_counts_the_matches_and_leads_back(varied, monkeypatch):
    assert "4 to 6 of 8 Previous page Next page" in text_of(varied, "/keys?offset=3")
    assert ask(varied, "/keys?offset=6")[0]["part"].previous == "?offset=3"
    monkeypatch.setattr(parameters, "MOST_COUNTED", 2)
    assert "1 to 3 of at least 6 Next page" in text_of(varied, "/keys")


def test_an_address_is_not_judged_as_a_route(varied):
    text = text_of(varied, "/search?q=10.4.0.9+AS4")
    assert "an address, not a route" in text and "10.4.0.0/16 16 AS4" in text
    assert "invalid" not in text.partition("10.4.0.0/16 16 AS4")[0]


def test_a_ca_lists_its_children_objects_and_resources(varied):
    names = [f"c{n:02}.cer" for n in range(1, 9)]
    assert [each.uri.rpartition("/")[2] for each in rows(varied, f"/ca?uri={REGISTRY}")] == names
    objects = rows(varied, f"/ca?uri={REGISTRY}&show=objects")
    assert [each.uri.rpartition("/")[2] for each in objects] == [
        *names,
        "registry.crl",
        "registry.mft",
    ]
    assert rows(varied, f"/ca?uri={REGISTRY}&show=resources") == ["10.0.0.0/8", "AS1-AS1000"]
    assert "c01.cer valid CA 10.1.0.0/16, AS1 " in text_of(varied, f"/ca?uri={REGISTRY}")


def test_every_link_to_a_ca_object_or_repository_leads_to_its_page(varied):
    waiting = [f"/ca?{urlencode({'uri': REGISTRY})}", "/repositories", "/expiring?within=400d"]
    waiting += ["/search?q=12.0.0.0/8", "/search?q=rsync://127.0.0.1:9/other/isp/"]
    seen, shown = set(waiting), {}
    while waiting:
        link = waiting.pop()
        values, page = ask(varied, link)
        assert "<img" not in page and "<script" not in page
        if "sha256" in values:
            shown[values["uri"]] = page
        found = re.findall(r'href="((?:ca|object|repository)?\?[^"#]*)', page)
        found = (html.unescape(each) for each in found)
        new = {link.partition("?")[0] + e if e[0] == "?" else f"/{e}" for e in found} - seen
        seen |= new
        waiting += new
    assert shown.keys() >= {each.uri for each in listings.objects(varied)}
    (card,) = (page for location, page in shown.items() if location.endswith(".gbr"))
    assert MARKUP in html.unescape(card)


def test_a_rejected_ca_and_an_absent_file_are_explained(varied):
    rejected = text_of(varied, "/ca?uri=" + REGISTRY.replace("registry", "rejected"))
    assert "not in use" in rejected and "revoked" in rejected and "12.0.0.0/8" in rejected
    assert "is not in the cache" in text_of(varied, f"/object?uri={REGISTRY}x")


def test_the_report_links_to_no_page(varied):
    page = "".join(report_page(build_report(varied, Selection())))
    assert "revoked" in page and "<a " not in page


def test_the_affected_prefixes_are_the_report_s(varied):
    effects, held = {}, {}
    for _, values in pages(varied, "/warnings"):
        effects |= values["effects"]
        held |= {f.uri.rpartition("/")[2]: values["held_at"](f) for f in values["part"].rows}
    items = build_report(varied, Selection()).publishers.items
    assert effects == {item.finding: item.cost for item in items}
    for name in ("lost", "never_served", "at_risk"):
        assert any(getattr(item.cost, name) for item in items)
    assert held["rejected.cer"][1:] == (["12.0.0.0/8"], 1)
    assert (
        REGISTRY.replace("test/registry", "registry/c03"),
        ["10.3.0.0/16", "AS3"],
        2,
    ) in held.values()


def test_the_page_of_a_tak_says_which_key_is_which(lab):
    other = lab.new_anchor("other")
    location = lab.anchor.directory + lab.anchor.tak(predecessor=other.ta_key())
    lab.validate()
    with result_of(lab) as published:
        text = text_of(published, "/object?" + urlencode({"uri": location}))
    for role, anchor in (("Current", lab.anchor), ("Predecessor", other)):
        assert f"{role} SKI {anchor.key.identifier.hex().upper()}" in text
    assert text.count("EE SKI") == 1


def test_the_lapses_of_the_cas_are_those_that_end_the_payloads(varied):
    assert re.search(r"in \d+m \S+ EE certificate of", text_of(varied, "/expiring?within=2h"))
    assert "There are none" in text_of(varied, "/expiring?within=1m")
    cas = [ca for _, values in pages(varied, "/expiring?within=400d") for ca in values["cas"]]
    assert len(cas) == len({point for _, _, point, _ in cas}) == 12
    listed = {expiry for expiries, *_ in cas for expiry in expiries}
    assert listed >= {each.expiry for each in expiring(varied, 400 * DAY)}


@pytest.mark.parametrize(
    ("link", "words"),
    [
        ("/vrps?offset=x", "offset: 'x' is not a number"),
        ("/vrps?ta=nobody", "choose from"),
        ("/keys?ski=00", "40 hexadecimal digits"),
        ("/ca", "is not the URI of a file"),
        ("/object?uri=javascript:1", "is not the URI of a file"),
        (f"/ca?uri={REGISTRY}&show=all", "choose from children"),
        ("/warnings?severity=bad", "choose from error"),
        ("/expiring?within=soon", "not a duration"),
        ("/repository", "give a repository"),
    ],
)
def test_a_bad_parameter_is_refused(varied, link, words):
    with pytest.raises(InputError, match=words):
        ask(varied, link)


def test_no_page_has_the_path_of_an_export():
    assert not {f"/{name}" for name in FORMATS} & PAGES.keys()


def test_unused_objects_are_those_of_the_whole_list(lab):
    """In a shared directory, each CA ignores the other's files."""
    one = lab.ca("one", "10.0.0.0/8")
    two = lab.ca("two", "11.0.0.0/8", directory=one.directory)
    one.roa(1, "10.0.0.0/8")
    two.roa(2, "10.0.0.0/8")
    lab.publish()
    next(lab.mirror.rglob("one.mft")).with_name("stray.roa").write_text("")
    lab.sync()
    with result_of(lab) as published:
        for status in ("invalid", "ignored"):
            (only,) = (each for each in listings.objects(published) if each.status == status)
            assert list(listings.objects(published, status)) == [only]


def test_the_work_of_listing_invalid_objects_does_not_grow_with_the_valid(lab):
    def steps():
        lab.validate()
        with result_of(lab) as published:
            found = []
            work = work_of(
                lambda: found.extend(listings.objects(published, "invalid")), published.connection
            )
        assert len(found) == 1
        return work[1]

    lab.ca("bad", "10.0.0.0/8").roa(1, "11.0.0.0/8")
    before = steps()
    for number in range(30):
        lab.ca(f"good{number}", "10.0.0.0/8")
    assert steps() <= before + 20


def hours_of(lab):
    with result_of(lab) as published:
        (fetch,) = listings.fetches(published)
        return list(fetch_hours(published.connection, fetch))


def test_a_repository_s_fetches_add_up_by_the_hour(tmp_path, server):
    lab = Lab(tmp_path / "lab", server)
    lab.wait(HOUR - lab.clock % HOUR + 1)
    isp = lab.ca("isp", "10.0.0.0/8")
    lab.validate()
    lab.sync(offline=True)  # publishes the same fetch again
    notification = next(server.root.rglob("notification.xml"))
    content = notification.read_bytes()
    notification.unlink()
    lab.wait(60)
    lab.sync()
    notification.write_bytes(content)
    lab.wait(60)
    lab.sync()
    lab.wait(2 * HOUR)
    isp.roa(1, "10.0.0.0/8")
    lab.validate()

    new, old = hours_of(lab)
    assert (old.fetches, old.failures, old.serial) == (3, 1, "1") and "404" in old.error
    assert (new.fetches, new.failures, new.serial, new.error) == (1, 0, "2", None)
    assert new.hour - old.hour == 2 * HOUR and 0 < old.longest_ms <= old.total_ms
    with result_of(lab) as published:
        shown = text_of(published, f"/repository?uri={listings.fetches(published)[0].uri}")
    assert "Serial 2" in shown and "4 fetches, 1 failed" in shown and old.error in shown

    lab.sync(history=HOUR)
    assert [each.hour for each in hours_of(lab)] == [new.hour]


def test_a_failed_fetch_puts_the_repository_s_vrps_at_risk(tmp_path, server):
    lab = Lab(tmp_path / "lab", server)
    isp = lab.ca("isp", "10.0.0.0/8", repository=lab.new_repository("own"))
    isp.roa(1, "10.0.0.0/8")
    isp.ca("child", "10.1.0.0/16", repository=lab.repository).roa(3, "10.1.0.0/16")
    lab.ca("other", "11.0.0.0/8").roa(2, "11.0.0.0/8")
    lab.validate()
    (server.root / "own/notification.xml").unlink()
    lab.sync()
    with result_of(lab) as published:
        assert "At risk 10.0.0.0/8 AS1 10.1.0.0/16 AS3 Remedy" in text_of(published, "/warnings")


def test_a_failed_fetch_leaves_the_anchor_valid(tmp_path, server):
    lab = Lab(tmp_path / "lab", server)
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    (server.root / "main/notification.xml").unlink()
    lab.sync()
    with result_of(lab) as published:
        for location, _, status in listings.objects(published):
            values, _ = ask(published, "/object?" + urlencode({"uri": location}))
            assert values["file_status"] == status == "valid" and values["answer"].present


def test_a_manifest_in_use_is_valid_beside_its_broken_successor(lab):
    isp = lab.ca("isp", "10.0.0.0/8")
    lab.validate()
    file = next(lab.mirror.rglob("isp.mft"))
    digest = sha256(file.read_bytes()).hexdigest()
    file.write_bytes(b"broken")
    lab.sync()
    with result_of(lab) as published:
        assert "isp.mft valid" in text_of(published, f"/ca?uri={isp.certificate_uri}")
        text = text_of(published, f"/object?uri={isp.directory}isp.mft")
    assert "valid An earlier version" in text and f"SHA-256 {digest} Lapses none" in text


def test_the_pages_say_what_slurm_does(lab, cli):
    isp = lab.ca("isp", "10.0.0.0/8")
    filtered, _ = isp.roa(1, "10.1.0.0/16"), isp.roa(2, "10.2.0.0/16")
    local = lab.root / "local.json"
    filters = {"prefixFilters": [{"asn": 1}], "bgpsecFilters": []}
    asserted = [{"asn": 3, "prefix": "10.3.0.0/16"}]
    assertions = {"prefixAssertions": asserted, "bgpsecAssertions": []}
    document = {"validationOutputFilters": filters, "locallyAddedAssertions": assertions}
    local.write_text(json.dumps({"slurmVersion": 1} | document))
    lab.validate(slurm=(local,))
    with result_of(lab) as published:
        assert "a SLURM filter removes it" in text_of(
            published, f"/object?uri={isp.directory}{filtered}"
        )
        for route, is_local in (("10.3.0.0/16 AS3", True), ("10.2.0.0/16 AS2", False)):
            for text in (text_of(published, f"/search?q={route}"), cli("explain", route).out):
                assert ("Only a local assertion" in text) == is_local


def test_a_run_s_losses_count_every_kind_of_payload(lab):
    isp = lab.ca("isp", "10.0.0.0/8", "AS1")
    names = isp.roa(1, "10.0.0.0/8"), isp.aspa(1, 2), isp.router(1)
    lab.validate()
    for name in names:
        isp.withdraw(name)
    lab.validate()
    with result_of(lab) as published:
        assert len(rows(published, "/changes?run=2")) == 3
        assert 'data-label="lost">3<' in ask(published, "/changes")[1]


def test_no_lapse_is_listed_beyond_the_window(lab):
    """The CA is judged again when its child expires, which is before its manifest does."""
    isp = lab.ca("isp", "10.0.0.0/8")
    isp.ca("child", "10.1.0.0/16", not_after=int(lab.clock) + HOUR)
    lab.validate()
    with result_of(lab) as published:
        values, _ = ask(published, "/expiring?within=2h")
    assert [each.link for own, *_ in values["cas"] for each in own] == ["ca-certificate"]
    assert values["part"].counted == 1


def test_watched_routes_are_listed_with_those_in_danger_first(lab):
    lab.ca("isp", "10.0.0.0/8").roa(1, "10.0.0.0/8-16")
    routes = lab.root / "routes.txt"
    routes.write_text("".join(f"10.{n}.0.0/16 => AS{2 if n == 4 else 1}\n" for n in range(5)))
    lab.validate(watch=(routes,))
    with result_of(lab) as published:
        assert [each.state for each in rows(published, "/watched")] == ["invalid"] + ["valid"] * 4
        assert [each.asn for each in rows(published, "/watched?state=invalid")] == [2]


def test_a_valid_route_in_danger_is_not_green_and_says_why(lab):
    contested, broken = lab.ca("contested", "10.0.0.0/8"), lab.ca("broken", "11.0.0.0/8")
    contested.roa(1, "10.0.0.0/8")
    absent = broken.roa(2, "11.0.0.0/8")
    routes = lab.root / "routes.txt"
    routes.write_text("10.0.0.0/8 => AS1\n11.0.0.0/8 => AS2\n")
    lab.validate(watch=(routes,))
    for asn in range(3, 8):
        contested.roa(asn, "10.0.0.0/8")
    broken.roa(2, "11.1.0.0/16")
    lab.publish()
    next(lab.mirror.rglob(absent)).unlink()
    lab.sync(watch=(routes,))
    with result_of(lab) as published:
        table = ask(published, "/watched")[1].partition("<tbody>")[2]
    assert table.count('"badge warning">valid, in danger') == 2 and "badge valid" not in table
    assert "a new VRP has another origin" in table and "and 2 more" in table
    assert "only through a last good copy" in table


def test_what_is_cut_short_has_a_count_and_a_link(lab):
    prefixes = [f"10.{2 * n}.0.0/16" for n in range(9)]
    isp, gone = lab.ca("isp", "10.0.0.0/8"), lab.ca("gone", *prefixes)
    doomed = isp.roa(1, *prefixes)
    for asn in range(2, 7):
        isp.roa(asn, "10.0.0.0/8")
    lab.validate()
    isp.revoke(doomed)
    lab.anchor.revoke("gone.cer")
    lab.validate()
    with result_of(lab) as published:

        def beyond(link, words):
            found = re.findall(rf'href="([^"#]*)[^"]*">{words}<', ask(published, link)[1])
            return [text_of(published, "/" + html.unescape(each)) for each in found]

        assert [prefixes[-1] in text for text in beyond("/warnings", "and 3 more")] == [True] * 2
        assert gone.certificate_uri in text_of(published, "/warnings")
        (files,) = beyond("/expiring?within=400d", "and 5 more")  # 5 ROAs, after the CA's own 3
        assert "CA isp.cer" in files and "valid ROA 10.0.0.0/8" in files
        copied = re.sub(r"<[^>]*>", "", ask(published, "/warnings")[1])
    assert "10.0.0.0/16 AS1 10.2.0.0/16 AS1" in copied and "10.0.0.0/16 10.2.0.0/16" in copied


def test_a_withdrawn_ca_s_route_has_a_chain_and_a_contact(lab):
    registry = lab.ca("registry", "10.0.0.0/8")
    registry.ghostbusters({"FN": "Registry", "EMAIL": "noc@example.net"})
    registry.ca("isp", "10.0.0.0/8").roa(1, "10.0.0.0/8")
    lab.validate()
    registry.withdraw("isp.cer")
    lab.validate()
    with result_of(lab) as published:
        for query in ("10.0.0.0/8", "AS1", "10.0.0.0/8+AS1"):
            text = text_of(published, f"/search?q={query}")
            assert re.search("withdrawn.*noc@example.net trust anchor.*registry.cer.*ROA", text)


def test_a_forgotten_repository_takes_its_history_along(lab):
    def repositories_with_history():
        with closing(connect(lab.data_dir / DATABASE_NAME)) as connection:
            return len(
                connection.execute("SELECT DISTINCT repository_id FROM fetch_hours").fetchall()
            )

    lab.ca("isp", "10.0.0.0/8", repository=lab.new_repository("own"))
    lab.validate()
    assert repositories_with_history() == 2
    lab.anchor.withdraw("isp.cer")
    lab.validate()
    lab.wait(8 * DAY)
    lab.anchor.changed = True
    lab.validate()
    assert repositories_with_history() == 1
