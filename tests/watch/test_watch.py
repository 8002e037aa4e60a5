"""`--watch`: each danger to the operator's own route, with its cause and whom to tell."""

import re
import sqlite3
from contextlib import closing

import pytest

from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.monitoring.watch import checks, paths, route_lists
from tests.support.catalogue import provokes
from tests.support.serving import following
from tests.support.slurm import slurm_file

ROUTE = "192.0.2.0/24 AS64496"


class Watching:
    """A registry, and below it the operator's CA with one ROA."""

    def __init__(self, lab):
        self.lab, self.file = lab, lab.root / "routes.txt"
        lab.practice.manifest_life = 400 * DAY
        self.registry = lab.ca("registry")
        self.registry.ghostbusters({"FN": "Registry", "EMAIL": "help@example.org"})
        self.isp = self.registry.ca("isp", "192.0.2.0/24")
        self.isp.ghostbusters({"FN": "NOC", "EMAIL": "noc@example.net"})
        self.isp.roa(64496, "192.0.2.0/24", file="ours.roa")
        self.list("192.0.2.0/24 => 64496")

    def list(self, *routes):
        self.file.write_text("\n".join(routes))

    def after(self, seconds=1, **options):
        """The watch's findings after a sync that is so much later, by code."""
        self.lab.publish()
        self.lab.wait(seconds)
        seen = self.lab.sync(watch=(self.file,), accept_drop=True, **options)
        return {each.code: each for each in seen.findings if "watch" in each.code}


@pytest.fixture
def watching(lab):
    made = Watching(lab)
    assert made.after() == {}
    return made


@provokes("watch.invalid")
def test_a_route_turns_invalid(lab, cli):
    watching = Watching(lab)
    watching.registry.roa(64500, "192.0.0.0/16")
    assert watching.after() == {}
    watching.isp.revoke("ours.roa")
    (found,) = watching.after().values()
    assert (found.code, found.uri) == ("watch.invalid", ROUTE)
    for part in ("is revoked", "isp/ours.roa", "192.0.0.0/16 AS64500", "tell NOC, noc@example.net"):
        assert part in found.message

    (row,) = cli("watch", "--format", "json").json
    assert list(row) == ["prefix", "asn", "state", "since", "expires", "cause"]
    assert (row["state"], row["expires"], row["cause"] in found.message) == ("invalid", None, True)
    check = cli("status", "--check")
    assert (check.code, ROUTE in check.out) == (2, True)
    for style in ("text", "html"):
        report = cli("report", "--format", style).out
        assert report.index("Watched routes") < report.index("Publishers")
        assert "1 watched route in danger" in report
    assert "watch" not in cli("report", "--repository", "127.0.0.1", "--format", "text").out
    with following(lab) as server:
        page, metrics = server.get("/").text, server.get("/metrics").text
        warnings = server.get("/warnings?code=watch.invalid").text
    assert "At risk" not in warnings and ROUTE in warnings
    assert page.index(ROUTE) < page.index("<h1>") < page.index('id="watched"') < page.index("<dl")
    assert 'rpvalidator_watched_routes{state="invalid"} 1.0' in metrics
    assert 'danger{asn="AS64496",code="watch.invalid",prefix="192.0.2.0/24"} 1.0' in metrics

    first_seen = found.first_seen
    assert watching.after()["watch.invalid"].first_seen == first_seen
    watching.isp.roa(64496, "192.0.2.0/24")
    assert watching.after() == {}
    assert cli("status", "--check").code == 0


def test_a_route_that_was_never_valid(lab):
    watching = Watching(lab)
    watching.list("192.0.2.0/25 => 64496", "198.51.100.0/24 => 64496")
    (found,) = watching.after().values()
    assert found.uri == "192.0.2.0/25 AS64496"
    assert "allows only a shorter prefix" in found.message


@provokes("watch.roa-lost")
def test_a_route_loses_its_roa_through_a_certificate_above(watching, lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.anchor.publish(next_update=lab.now + 9 * DAY)
    watching.registry.revoke("isp.cer")
    message = watching.after()["watch.roa-lost"].message
    assert "registry/isp.cer" in message and "tell Registry" in message
    assert cli("status", "--check").code == 1
    lab.wait(2 * DAY)
    lab.sync()  # by hand, without the watch file
    assert cli("watch", "--format", "json").json == []
    assert watching.after(HOUR)["watch.roa-lost"].message == message


@pytest.mark.parametrize("was_served", [False, True])
@pytest.mark.parametrize("code", ["watch.roa-lost", "watch.invalid"])
@pytest.mark.parametrize("fault", ["expired", "revoked", "stale"])
def test_a_roa_that_was_lost_before_the_route_was_watched(lab, fault, code, was_served):
    watching = Watching(lab)
    watching.registry.roa(64500, "192.0.0.0/16" if code == "watch.invalid" else "10.0.0.0/8")
    end = lab.now + 2 * HOUR
    if fault == "expired":
        watching.isp.roa(64496, "192.0.2.0/24", file="ours.roa", not_after=end)
    if fault == "stale":
        watching.isp.publish(next_update=end)
    if was_served:
        watching.list("203.0.113.0/24 => 1")
        assert watching.after() == {}
        watching.list(ROUTE)
    if fault == "revoked":
        watching.isp.revoke("ours.roa")
    for _ in range(2):
        (found,) = watching.after(2 * HOUR).values()
        assert (found.code, "tell NOC, noc@example.net" in found.message) == (code, True)
        assert {"stale": "nextUpdate"}.get(fault, fault) in found.message


def test_a_failed_roa_of_a_stranger_or_for_another_route_is_no_loss(lab):
    watching = Watching(lab)
    lab.ca("stranger", "10.0.0.0/8").roa(64496, "198.51.100.0/24")
    watching.registry.roa(64496, "203.0.113.0/24", not_after=lab.now + 1)
    watching.list("198.51.100.0/24 => 64496", "203.0.113.0/25 => 64496", "203.0.113.0/24 => 1")
    assert watching.after() == {}


@pytest.mark.parametrize(
    "case", ["expired unwatched", "withdrawn unwatched", "expired", "longer", "split"]
)
def test_a_customer_s_renewed_roa_is_no_other_origin(lab, case):
    watching = Watching(lab)
    life = 2 * HOUR if "expired" in case else 99 * DAY
    watching.isp.roa(64501, "192.0.2.128/25", file="customer.roa", not_after=lab.now + life)
    if case == "withdrawn unwatched":
        watching.list("203.0.113.0/24 => 1")
        watching.after()
        watching.isp.withdraw("customer.roa")
        watching.list(ROUTE)
    assert watching.after(2 * HOUR if "unwatched" in case else 1) == {}
    assert watching.after(10 * DAY) == {}
    renewed = {"longer": "192.0.2.128/25-26", "split": "192.0.2.192/26"}.get(case, "192.0.2.128/25")
    watching.isp.roa(64501, renewed, file="customer.roa")
    assert watching.after() == {}
    watching.isp.roa(64501, "192.0.2.0/25")
    assert "192.0.2.0/25 AS64501" in watching.after()["watch.other-origin"].message


def test_a_covering_roa_is_new_once_it_allows_more(lab):
    watching = Watching(lab)
    for most, codes in ((20, set()), (18, set()), (24, {"watch.other-origin"})):
        watching.registry.roa(64500, f"192.0.0.0/16-{most}", file="theirs.roa")
        assert watching.after().keys() == codes


@provokes("watch.other-origin")
@pytest.mark.parametrize("prefix", ["192.0.0.0/16", "192.0.2.0/24", "192.0.2.128/25"])
def test_a_new_vrp_for_another_origin(watching, prefix):
    watching.registry.roa(64500, prefix, "198.51.100.0/24", file="theirs.roa")
    message = watching.after()["watch.other-origin"].message
    assert f"{prefix} AS64500" in message and "198.51" not in message
    assert "registry/theirs.roa" in message and "tell Registry" in message
    assert "watch.other-origin" in watching.after(6 * DAY)
    assert watching.after(DAY) == {}


def test_another_origin_that_is_listed_or_known_raises_nothing(lab):
    watching = Watching(lab)
    old = watching.registry.roa(64500, "192.0.0.0/16")
    assert watching.after() == {}
    watching.isp.roa(64501, "192.0.2.128/25")
    watching.list("192.0.2.0/24 => 64496", "192.0.2.128/25 => 64501")
    assert watching.after() == {}
    watching.registry.withdraw(old)
    assert watching.after() == {}
    watching.registry.roa(64500, "192.0.0.0/16")
    assert watching.after() == {}


@provokes("watch.last-good")
@pytest.mark.parametrize(("name", "whom"), [("isp", "NOC"), ("registry", "Registry")])
def test_a_route_is_served_from_a_last_good_copy(watching, name, whom):
    publish_with_warning(getattr(watching, name), "A")
    message = watching.after()["watch.last-good"].message
    assert f"{name}.mft" in message and f"tell {whom}" in message
    watching.lab.anchor.roa(64496, "192.0.2.0/24")
    assert watching.after() == {}


def test_a_repository_that_is_down_counts_after_an_hour(server, lab):
    watching = Watching(lab)
    watching.after()
    server.answers["/main/notification.xml"] = lambda to: to.reply(500, b"")
    assert watching.after() == {}
    assert "notification.xml" in watching.after(HOUR)["watch.last-good"].message
    assert "watch.last-good" in watching.after(offline=True)


def test_under_warn_a_lapsed_manifest_is_still_a_danger(watching):
    publish_with_warning(watching.isp, "G")
    assert "past its nextUpdate" in watching.after(policy="warn")["watch.last-good"].message


def test_slurm_hides_no_danger(watching, lab):
    def after(filtered=(), asserted=()):
        exceptions = slurm_file(lab.root / "local.json", filtered, asserted, asn=64496)
        return {code: each.message for code, each in watching.after(slurm=(exceptions,)).items()}

    assert after(filtered=["192.0.2.0/24"]) == {}
    assert "SLURM" in after(["192.0.2.0/24"], ["192.0.0.0/16"])["watch.invalid"]
    assert after(asserted=["192.0.2.0/24"]) == {}
    watching.isp.revoke("ours.roa")
    assert re.search("revoked.*ours.roa.*tell NOC", after([], ["192.0.2.0/24"])["watch.roa-lost"])
    watching.isp.withdraw("ours.roa")
    assert re.search("no longer .*ours.roa.*NOC", after([], ["192.0.2.0/24"])["watch.roa-lost"])
    watching.isp.roa(64496, "192.0.2.0/25", file="ours.roa")
    assert "ours.roa is no longer in use; tell NOC" in after([], ["192.0.2.0/24"])["watch.roa-lost"]
    watching.registry.roa(666, "192.0.0.0/16")
    assert after(["192.0.0.0/16"], ["192.0.2.0/24"]).keys() == {
        "watch.invalid",
        "watch.other-origin",
    }


def test_a_vrp_is_stored_once_however_many_routes_it_covers(watching, lab):
    watching.list(*(f"2001:db8:{number}::/48 => 1" for number in range(50)))
    watching.registry.roa(1, "2001:db8::/32-48")
    watching.registry.roa(0, "2001:db8::/32")
    assert watching.after() == {}
    watching.registry.roa(2, *(f"2001:db8::/32-{most}" for most in range(32, 129)))
    assert watching.after()["watch.other-origin"].message.count("AS2") == 3
    with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as connection:
        assert connection.execute("SELECT count(*) FROM watched_vrps").fetchone() == (100,)


@provokes("watch.lapsing")
def test_a_manifest_is_late_by_its_own_cas_habit(watching, lab):
    """It lasts a day, and is renewed with 8 hours left. The lab's CAs are an hour behind."""
    lab.practice.now, lab.practice.manifest_life = int(lab.clock), DAY
    for _ in range(4):
        watching.isp.publish()
        assert watching.after(0) == {}
        assert watching.after(16 * HOUR) == {}
    assert watching.after(3 * HOUR) == {}
    message = watching.after(2 * HOUR)["watch.lapsing"].message
    assert "/isp/isp." in message and "usually renewed" in message and "tell NOC" in message
    watching.isp.publish()
    assert watching.after() == {}


@pytest.mark.parametrize(("usual", "quiet", "late"), [(16, 7, 5), (8, 5, 3), (1, 0.6, 0.4)])
def test_each_habit_has_its_own_threshold(usual, quiet, late):
    """Each number is the hours that are left of a day."""
    link = None

    def is_late(issued, hours_left):
        nonlocal link
        expires = issued + DAY
        link = paths.seen_again(link, "isp.mft", expires, expires - int(hours_left * HOUR))
        return paths.is_late(link, lambda: issued)

    for renewals in range(4):
        issued = renewals * (24 - usual) * HOUR
        assert not is_late(issued, 24)
        assert is_late(issued, usual) == ((usual, renewals) == (1, 0))  # the habit is not known yet
    assert (is_late(issued, quiet), is_late(issued, late)) == (False, True)


@pytest.mark.parametrize(("link", "whom"), [("ours.roa", "NOC"), ("isp.cer", "Registry")])
def test_a_certificate_is_late(watching, lab, link, whom):
    end = lab.now + 100 * DAY
    if link == "ours.roa":
        watching.isp.roa(64496, "192.0.2.0/24", file=link, not_after=end)
    else:
        watching.registry.certify(watching.isp, "192.0.2.0/24", not_after=end)
    assert watching.after(92 * DAY) == {}
    message = watching.after(2 * DAY)["watch.lapsing"].message
    assert f"{link} expires at" in message and f"tell {whom}" in message


@pytest.mark.parametrize(
    ("other", "state", "code"), [("10.0.0.0/8", "not-found", 1), ("192.0.0.0/8", "invalid", 2)]
)
def test_a_route_that_expires_between_runs_is_shown(lab, cli, other, state, code):
    lab.begin_ago(2 * HOUR)
    watching = Watching(lab)
    lab.anchor.roa(1, other)
    watching.isp.roa(64496, "192.0.2.0/24", file="ours.roa", not_after=lab.now + 2 * HOUR)
    watching.after()
    assert cli("watch", "--format", "json").json[0]["state"] == state
    check = cli("status", "--check")
    assert (check.code, f"{ROUTE} has expired" in check.out) == (code, True)


@provokes("local.watch-file")
def test_a_bad_watch_file_stops_no_result(watching, cli, monkeypatch):
    watching.list("192.0.2.0/24 => 64496", "192.0.2.0/33 => 1")
    assert "routes.txt: line 2" in watching.after()["local.watch-file"].message
    assert (len(cli("watch", "--format", "json").json), cli("status", "--check").code) == (1, 1)
    watching.list("192.0.2.0/24 => 64496", "192.0.2.0/25 => 1")
    monkeypatch.setattr(route_lists, "MOST_ROUTES", 1)
    assert "over 1 routes" in watching.after()["local.watch-file"].message
    watching.file.unlink()
    assert "No such file" in watching.after()["local.watch-file"].message


@pytest.mark.parametrize(
    "text", ["route: 192.0.2.0/24\norigin: AS64496", '[{"prefix": "192.0.2.0/24", "asn": 64496}]']
)
def test_the_file_has_any_form_that_validate_reads(lab, cli, text):
    watching = Watching(lab)
    watching.list(text)
    assert watching.after() == {}
    assert cli("watch").out.splitlines()[1].startswith("192.0.2.0/24,64496,valid,")


def test_a_bug_in_watching_stops_no_result(watching, lab, monkeypatch):
    monkeypatch.setattr(checks, "Paths", None)
    lab.anchor.roa(1, "10.0.0.0/8")
    seen = lab.validate(watch=(watching.file,))
    assert (seen.codes, seen.asns) == ({"local.bug"}, {1, 64496})


@provokes("watch.provider-lost")
def test_the_origin_s_aspa_loses_a_provider(watching):
    holder = watching.registry.ca("holder", "AS64496")
    holder.aspa(64496, 0, file="ours.asa")
    assert watching.after() == {}
    holder.aspa(64496, 64510, file="ours.asa")
    assert watching.after() == {}
    holder.aspa(64496, 64511, file="ours.asa")
    message = watching.after()["watch.provider-lost"].message
    assert "lists AS64511, and no longer AS64510" in message and "help@example.org" in message
    holder.aspa(64496, 64510, 64511, file="ours.asa")
    assert watching.after() == {}
    holder.withdraw("ours.asa")
    assert "the ASPA of AS64496 was lost" in watching.after()["watch.provider-lost"].message
    assert watching.after(8 * DAY) == {}
