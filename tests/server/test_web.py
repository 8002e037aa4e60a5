"""The HTTP side of one running server, which these tests share and leave as it is."""

import html
import re
import shlex
import time
from types import SimpleNamespace
from urllib.parse import quote, urlencode, urljoin

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families
from selenium.webdriver.common.by import By

from rpvalidator.model.errors import NoResultError
from rpvalidator.model.times import HOUR
from rpvalidator.store.result.published import open_published
from rpvalidator.web.pages.site import PAGES
from rpvalidator.web.running_server import RunningServer
from tests.support.browser import chromium
from tests.support.lab import Lab
from tests.support.outside import eventually
from tests.support.router import Router
from tests.support.serving import following, serving

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("site"))
    isp = lab.ca("isp", "192.0.2.0/24", "2001:db8::/32", "AS64496")
    isp.roa(64496, "192.0.2.0/24", *(f"2001:db8:{number:x}::/48" for number in range(1, 5)))
    isp.router(64496)
    isp.aspa(64496, 64510)
    isp.ghostbusters({"FN": MARKUP, "EMAIL": "noc@example.net"})
    revoked = isp.roa(64497, "192.0.2.128/25")
    other = lab.ca("other", "198.51.100.0/24")
    missing = other.roa(64498, "198.51.100.0/24")
    lab.validate()

    isp.revoke(revoked)
    isp.roa(64499, *(f"2001:db8:{number:x}00::/40" for number in range(1, 121)))
    lab.publish()
    next(lab.mirror.rglob(missing)).unlink()
    (lab.root / "routes.txt").write_text("192.0.2.0/24 => AS64496\n192.0.2.128/25 => AS64497\n")
    lab.sync(watch=(lab.root / "routes.txt",))
    with serving("--no-sync", "--data-dir", lab.data_dir) as server, Router(server.rtr) as router:
        router.reset()
        server.lab = lab
        yield server


@pytest.fixture
def command(cli, site):
    return lambda line: cli(*line.split(), "--data-dir", site.lab.data_dir)


@pytest.mark.parametrize(
    ("asn", "prefix", "state", "reason"),
    [
        ("AS64496", "192.0.2.0/24", "valid", None),
        ("64496", "2001:db8:1::/64", "invalid", "length"),
        ("1", "192.0.2.0/24", "invalid", "as"),
        ("1", "203.0.113.0/24", "not-found", None),
    ],
)
def test_validity_is_the_same_at_both_addresses(site, asn, prefix, state, reason):
    answer = site.get(f"/api/v1/validity/{asn}/{prefix}").json()
    assert answer == site.get("/validity?" + urlencode({"asn": asn, "prefix": prefix})).json()
    route = answer["validated_route"]
    assert route["route"] == {"origin_asn": "AS" + asn.removeprefix("AS"), "prefix": prefix}
    assert (route["validity"]["state"], route["validity"].get("reason")) == (state, reason)


@pytest.mark.parametrize("name", ["json", "csv"])
def test_a_download_is_the_export_and_has_an_etag(site, command, name):
    whole = site.get(f"/{name}")
    assert whole.text == command(f"export --format {name}").out
    assert site.get(f"/{name}", **{"If-None-Match": '"other"'}).content == whole.content
    again = site.get(f"/{name}", **{"If-None-Match": f'"other", W/{whole.headers["ETag"]}'})
    assert (again.status_code, again.content) == (304, b"")
    assert requests.head(f"{site.url}/{name}").headers["Content-Length"] == str(len(whole.content))


@pytest.mark.parametrize(
    ("path", "line"),
    [
        ("vrps?limit=50", "vrps"),
        ("vrps?asn=AS64496&ta=test&limit=1", "vrps --asn 64496"),
        ("vrps?prefix=::/0&more_specifics=true&limit=62", "vrps --prefix ::/0 --more-specifics"),
        ("keys?asn=64496", "keys"),
        ("aspas?customer=64496", "aspas"),
        ("warnings?limit=1", "warnings"),
        ("warnings?letter=d&new=true&repository=127.0.0.1", "warnings --letter D"),
        ("objects?status=valid&type=roa&limit=2", "objects --status valid --type roa"),
        ("objects?type=Manifest", "objects --type Manifest"),
    ],
)
def test_the_pages_of_a_query_add_up_to_the_command_s_answer(site, command, path, line):
    items, path = [], f"/api/v1/{path}"
    while path:
        page = site.get(path).json()
        items, path = items + page["items"], page["next"]
    assert items and items == command(f"{line} --format json").json


def test_explain_and_status_are_the_commands_answers(site, command):
    for path, line, changing in (
        ("explain?q=192.0.2.128/25", "explain 192.0.2.128/25", "as_of"),
        ("status", "status", "age_seconds"),
    ):
        ours, theirs = site.get(f"/api/v1/{path}").json(), command(f"{line} --format json").json
        assert ours | {changing: 0} == theirs | {changing: 0}


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/validity?asn=1", 400, "give both"),
        ("/api/v1/vrps?prefix=10.0.0.1/8", 400, "did you mean 10.0.0.0/8"),
        ("/api/v1/vrps?ans=1", 400, "no parameter 'ans'"),
        ("/api/v1/vrps?asn=1&asn=2", 400, "twice"),
        ("/api/v1/vrps?limit=0", 400, "from 1 to 10000"),
        ("/api/v1/vrps?offset=-1", 400, "offset:"),
        ("/api/v1/vrps?ta=nobody", 400, "choose from test"),
        ("/api/v1/keys?ski=00", 400, "40 hexadecimal digits"),
        ("/api/v1/explain?q=%ff%00", 400, "is not a prefix"),
        ("/json?asn=1", 400, "no parameter 'asn'"),
        ("/api/v1/vrps?run=1&offset=5", 409, "start again"),
        ("/api/v1/elsewhere", 404, "Not Found"),
    ],
)
def test_a_bad_request_is_told_why(site, path, status, words):
    answer = site.get(path)
    assert answer.status_code == status and words in answer.json()["error"]


@pytest.mark.parametrize(
    "path",
    ["expiring?within", "vrps?prefix", "aspas?customer", "keys?ski", "warnings?repository"],
)
def test_a_mistyped_filter_keeps_its_form(site, path):
    answer, name = site.get(f"/{path}=40+days"), path.partition("?")[2]
    assert answer.status_code == 400 and f'name="{name}" value="40 days"' in answer.text
    assert re.search('role="alert">.*40 days', answer.text)


def test_a_mistyped_path_gives_a_page_whose_links_work(site):
    for path in ("/vrp", "/vrps/a/b"):
        answer = site.get(path)
        assert answer.status_code == 404 and f"there is no page {path}" in answer.text
        link = re.search('href="([^"]*)">VRPs', answer.text)[1]
        assert urljoin(answer.url, link) == f"{site.url}/vrps"


def test_a_command_in_a_message_is_shown_as_code(site):
    page = site.get("/warnings?repository=nowhere.example").text
    assert "<code>rpvalidator status</code>" in page and "`" not in page
    page = site.get("/" + quote(f"`{MARKUP}\u202e`")).text
    assert "<img" not in page and "\u202e" not in page


def test_a_failed_first_sync_is_told_as_the_check_tells_it(lab, cli):
    lab.publish()
    next(lab.mirror.rglob("test.cer")).unlink()
    with serving(*lab.arguments()) as server:
        eventually(lambda: "the last sync failed" in server.get("/healthz").text)
        eventually(lambda: "the last sync failed" in cli("status", "--check").out)
        reason = cli("status", "--check").out.removeprefix("RPKI CRITICAL - ")
        probe, overview = server.get("/healthz"), server.get("/")
    assert (probe.status_code, probe.text) == (503, f"critical: {reason}")
    text = html.unescape(re.sub("<[^>]*>", "", overview.text))
    assert overview.status_code == 503 and reason.strip().replace("`", "") in text
    assert "critical Routers should not rely on this validator" in text


@pytest.mark.parametrize(
    ("failure", "words"), [(None, "the first sync is under way"), ("killed", "failed: killed")]
)
def test_a_server_that_syncs_does_not_advise_a_sync(tmp_path, failure, words):
    with pytest.raises(NoResultError) as raised, open_published(tmp_path, 0):
        pass
    state = RunningServer(tmp_path, None, None, SimpleNamespace(failure=failure))
    assert state.health_without_result(raised.value).reasons.endswith(words)


def test_nothing_can_be_written(site):
    assert {requests.post(site.url + path).status_code for path in ("/", "/json")} == {405}


def test_the_manual_s_requests_succeed(site, documented):
    urls = [shlex.split(line)[-1] for line in documented("sh").splitlines()]
    paths = [url.removeprefix("http://127.0.0.1:8323") for url in urls]
    assert {site.get(path).status_code for path in paths} == {200}


def test_metrics_have_the_result_and_the_routers(site):
    families = text_string_to_metric_families(site.get("/metrics").text)
    values = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert values["rpvalidator_healthy",] == values["rpvalidator_manifest_warnings", "D"] == 1
    assert values["rpvalidator_trust_anchor_vrps", "test"] == 126
    assert values["rpvalidator_rtr_payloads", "vrp"] == 126
    assert values["rpvalidator_router_version", "127.0.0.1"] == 2


def test_health_fails_while_the_result_is_stale(lab):
    lab.wait(-4 * HOUR)
    lab.new_anchor("old").ca("isp", "10.0.0.0/8").roa(1, "10.0.0.0/8")
    lab.validate()
    with following(lab) as server:
        stale, before = server.get("/healthz"), server.get("/json")
        assert stale.status_code == 503 and "stale" in stale.text
        overview = server.get("/").text
        assert "the result is stale" in overview
        assert re.search(">warning<.*Routers should not rely on this validator", overview)
        lab.wait(time.time() - lab.clock)
        lab.validate()
        assert server.get("/healthz").text == "ok\n" and ">healthy<" in server.get("/").text
        assert server.get("/json").headers["ETag"] != before.headers["ETag"]


@pytest.fixture
def browser(tmp_path):
    with chromium(tmp_path) as driver:
        yield driver


def test_a_visit_in_chromium(site, browser):
    def shown():
        """The page's text, once it is seen to be whole, self-contained and no wider than it may."""
        assert not browser.find_elements(By.CSS_SELECTOR, "img, script, iframe")
        assert browser.execute_script("return performance.getEntriesByType('resource')") == []
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
        assert not [each for each in browser.get_log("browser") if each["source"] != "network"]
        text = browser.find_element(By.TAG_NAME, "main").text
        return text.partition("\n")[2] if re.match("critical Routers can rely", text) else text

    def follow(element):
        before = browser.current_url
        element.click()
        eventually(lambda: browser.current_url != before)
        return shown()

    def click(words):
        return follow(browser.find_element(By.PARTIAL_LINK_TEXT, words))

    def search(text):
        box = browser.find_element(By.NAME, "q")
        box.clear()
        box.send_keys(text)
        return follow(browser.find_element(By.TAG_NAME, "button"))

    browser.get(site.url)
    assert re.search(
        r"(?s)\ncritical Routers can rely on this validator.\nRun 2.*"
        r"VRPs\n126.*test usable.*127.0.0.1:\d+ current",
        shown(),
    )

    assert "\nvalid A VRP lets AS64496" in search("192.0.2.0/24 AS64496")
    links = browser.find_elements(By.CSS_SELECTOR, ".chain > li > code")
    assert [link.text[-4:] for link in links] == [".cer", ".cer", ".roa"]
    assert "In use" in search(links[-1].text)
    lost = search("AS64497, 192.0.2.128/25")
    assert "\ninvalid VRPs cover" in lost and "revoked" in lost and MARKUP in lost
    assert MARKUP in search(f'">{MARKUP}')

    assert "revoked" in click("Warnings")
    assert "revoked" not in (only := click("Warning D")) and "last good copy" in only
    assert "warning D" in click("Explain")
    assert "revoked" in search("rsync://127.0.0.1:9/main/")
    assert "rsync://127.0.0.1:9/main/" in click("Repositories")
    assert re.search(r"(?s)Via\nmirror.*2 fetches, 0 failed", click("/main/"))

    def narrowed(name, text):
        browser.find_element(By.NAME, name).send_keys(text)
        return follow(browser.find_element(By.CSS_SELECTOR, ".filters button"))

    assert click("VRPs").count(" test ") == 100 and click("Next page").count(" test ") == 26
    assert narrowed("asn", "64496").count(" test ") == 5
    click("192.0.2.0/24")
    assert re.search(r"(?s)^ROA \S+\nvalid.*ASN\nAS64496", click(".roa"))
    assert re.search(r"(?s)^CA isp.cer.*router certificate AS64496", click("isp.cer"))
    assert "2001:db8::/32" in click("Resources")
    click("Objects")
    assert re.findall(r"\.\w+ (\w+) ROA", narrowed("status", "invalid")) == ["invalid"]
    assert "revoked" in click(".roa")
    assert "AS64496 AS64510" in click("ASPAs")
    assert re.search(r"AS64496 [0-9A-F]{40} test", click("Keys"))
    click("Warnings")
    only = narrowed("severity", "error")
    assert "Lost\n192.0.2.128/25 AS64497" in only and "last good copy" not in only
    click("Expiring")
    assert "CRL isp.crl" in narrowed("within", "400d")
    assert "192.0.2.128/25 AS64497" in click("Watched")

    assert "VRPs over 2 runs" in click("Changes")
    assert re.search(r"lost AS64497 192.0.2.128/25 up to /25\n.*revoked", click("Run 2"))
    assert click("Next page").count("gained") == 21
    assert "120 payloads served" in click("AS64499")


def test_no_page_hides_a_cell_on_a_phone(site, browser):
    """A window cannot be made this narrow, so Chromium emulates the screen."""
    screen = {"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    module = site.lab.repository.module
    queries = {
        "/search": ["q=192.0.2.128/25+AS64497", "q=2001:db8:1::1+AS1"],
        "/ca": [f"uri={site.lab.anchor.directory}isp.cer&show=objects"],
        "/object": [f"uri={module}isp/isp.mft"],
        "/repository": [f"uri={module}"],
        "/expiring": ["within=400d", "within=400d&asn=64496"],
        "/changes": ["", "run=2"],
    }
    for path in (f"{page}?{query}" for page in PAGES for query in queries.get(page, [""])):
        browser.get(site.url + path)
        rows = browser.find_elements(By.CSS_SELECTOR, "tbody > tr, .facts")
        cut_off = browser.execute_script(
            """return [...document.querySelectorAll('html, .scroll, td, dd')]
                .filter(e => e.scrollWidth > e.clientWidth || e.getBoundingClientRect().right > 390)
                .map(e => e.innerText)"""
        )
        assert rows and cut_off == [], path
        heading = browser.find_element(By.TAG_NAME, "h1")
        assert heading.rect["y"] < 844 / 3, path  # however much is wrong
