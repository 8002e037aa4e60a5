"""No route becomes invalid through our own downtime, network, clock, database or order."""

import sqlite3
import time
from contextlib import closing

import pytest

import rpvalidator
from rpvalidator import NoResultError, NotPublishedError
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import DAY, HOUR, MINUTE
from rpvalidator.rtr.follower import Follower
from rpvalidator.sync import engine
from rpvalidator.sync.collector.fetcher import Fetcher
from tests.support.lab import read_result
from tests.support.serving import serving
from tests.support.slurm import slurm_file

FAR = "/far/notification.xml"


class Tables(engine.Observer):
    def __init__(self):
        self.sizes = []

    def published(self, summary):
        self.sizes.append(summary.run.counts.vrps)


@pytest.fixture
def customer(lab, monkeypatch):
    """The provider's VRP is long-lived, and covers that of a customer whose CRL lasts a day."""
    monkeypatch.setattr(engine, "_PATIENCE", 0.05)
    monkeypatch.setattr(engine, "_LONGEST_GATHERING", 0.05)
    lab.begin_ago(2 * DAY)
    lab.practice.manifest_life = 90 * DAY
    made = lab.ca("customer", repository=lab.new_repository("far"))
    lab.anchor.roa(1, "10.0.0.0/8")
    made.roa(2, "10.2.0.0/16")
    made.aspa(2, 1)
    publish_for(made, DAY)
    return made


def publish_for(ca, seconds):
    """Both the manifest and the CRL."""
    usual, ca.practice.manifest_life = ca.practice.manifest_life, seconds
    ca.publish()
    ca.practice.manifest_life = usual


def be_away(lab, customer, **options):
    lab.validate(**options)
    lab.wait(2 * DAY)
    customer.publish()
    lab.publish()


def slowly(to):
    time.sleep(0.6)
    to.send_file()


def fail(patch, which, rejection):
    def fetch(self, repository, *others, real=Fetcher._transfer, **options):
        if which in repository.address.uri:
            raise rejection
        real(self, repository, *others, **options)

    patch.setattr(Fetcher, "_transfer", fetch)


def test_after_downtime_the_result_waits_for_a_slow_repository(lab, server, customer):
    be_away(lab, customer)
    server.answers[FAR] = slowly
    lab.sync(observer=(tables := Tables()))
    assert tables.sizes == [2]


def test_a_few_lapsed_vrps_hold_nothing_up(lab, server, customer):
    lab.anchor.roa(3, *(f"11.{number}.0.0/16" for number in range(200)))
    be_away(lab, customer)
    server.answers[FAR] = slowly
    lab.sync(observer=(tables := Tables()))
    assert tables.sizes == [201, 202]


def test_a_ca_that_fails_on_its_own_side_loses_its_vrps(lab, server, customer):
    be_away(lab, customer)
    server.answers[FAR] = lambda to: to.reply(500)
    assert lab.sync().asns == {1}


@pytest.mark.parametrize(
    ("which", "rejection"),
    [
        ("https:", Rejection(Rule.FETCH_UNREACHABLE)),
        ("/far/", Rejection(Rule.LOCAL_PROXY)),
        ("/far/", Rejection(Rule.FETCH_TLS, "certificate has expired")),
    ],
)
def test_a_failure_of_ours_publishes_nothing(lab, server, customer, monkeypatch, which, rejection):
    be_away(lab, customer)
    with monkeypatch.context() as patch:
        fail(patch, which, rejection)
        for _ in range(2):
            with pytest.raises(NotPublishedError, match="over a hundredth"):
                lab.sync()
    server.answers[FAR] = slowly
    lab.sync(observer=(tables := Tables()))
    assert tables.sizes == [2]


def test_an_expired_tls_certificate_is_the_servers_once_the_clock_is_confirmed(
    lab, server, customer, monkeypatch
):
    be_away(lab, customer)
    lab.anchor.publish()
    fail(monkeypatch, "/far/", Rejection(Rule.FETCH_TLS, "certificate has expired"))
    assert lab.validate().asns == {1}


def test_a_network_that_dies_during_a_first_sync_gives_no_result(
    lab, server, customer, monkeypatch
):
    def die(to):
        monkeypatch.setattr(Fetcher, "_transfer_anchor", lambda *_: 1 / 0)
        monkeypatch.setattr("rpvalidator.sync.collector.collector.SHORTEST_INTERVAL", 0)
        fail(monkeypatch, "https:", Rejection(Rule.FETCH_UNREACHABLE))
        to.reply(502)

    server.answers[FAR] = die
    with pytest.raises(NotPublishedError, match="no repository could be fetched"):
        lab.validate()


def test_an_offline_sync_does_not_publish_what_has_lapsed(lab, customer):
    be_away(lab, customer)
    with pytest.raises(NotPublishedError, match="without --offline"):
        lab.sync(offline=True)
    assert lab.sync(offline=True, accept_drop=True).asns == {1}


def test_small_losses_through_our_outage_add_up(lab, server, monkeypatch):
    lab.practice.manifest_life = 90 * DAY
    lab.anchor.roa(1, *(f"11.{number}.0.0/16" for number in range(150)))
    for days in (1, 2):
        member = lab.ca(f"member{days}")
        member.roa(2, f"11.{days}.0.0/24")
        member.publish(next_update=lab.now + days * DAY)
    lab.validate()
    fail(monkeypatch, "https:", Rejection(Rule.FETCH_UNREACHABLE))
    lab.wait(DAY)
    assert len(lab.sync().vrps) == 151
    lab.wait(DAY)
    with pytest.raises(NotPublishedError, match="over a hundredth"):
        lab.sync()


def test_an_anchor_comes_back_in_one_piece(lab, server, customer):
    lab.new_anchor("other").roa(9, "12.0.0.0/8")
    lab.anchor.publish(next_update=lab.now + DAY)
    be_away(lab, customer)
    assert lab.sync(accept_drop=True).asns == {9}
    lab.anchor.publish()
    server.answers[FAR] = slowly
    lab.validate(observer=(tables := Tables()))
    assert set(tables.sizes) <= {1, 3} and tables.sizes[-1] == 3


def test_a_provider_comes_back_with_its_customers(lab, server, customer):
    provider = lab.ca("provider")
    provider.roa(3, "13.0.0.0/8")
    below = provider.ca("below", repository=customer.repository)
    below.roa(4, "13.4.0.0/16")
    lab.anchor.withdraw("customer.cer")
    for each in (provider, below):
        each.publish(next_update=lab.now + DAY)
    be_away(lab, below)
    assert lab.sync(accept_drop=True).asns == {1}
    provider.publish()
    server.answers[FAR] = slowly
    lab.validate(observer=(tables := Tables()))
    assert 2 not in tables.sizes and tables.sizes[-1] == 3


@pytest.mark.parametrize("who_rolls", ["provider", "customer"])
def test_a_key_rollover_during_downtime_waits_for_a_slow_repository(
    lab, server, customer, who_rolls
):
    lab.anchor.withdraw("customer.cer")
    (provider := lab.ca("provider")).certify(customer)
    be_away(lab, customer)
    if who_rolls == "provider":
        lab.anchor.withdraw("provider.cer")
        lab.ca("new-provider").certify(customer)
    else:
        provider.withdraw("customer.cer")
        provider.ca("new-customer", repository=customer.repository).roa(2, "10.2.0.0/16")
    server.answers[FAR] = slowly
    lab.validate(observer=(tables := Tables()))
    assert tables.sizes == [2]


def test_a_ca_cannot_spoil_the_result_between_two_syncs_that_come_on_time(lab, server, customer):
    for _ in range(2):
        lab.validate()
        lab.wait(10 * MINUTE)
    publish_for(customer, HOUR + MINUTE)
    run = lab.validate().summary.run
    assert run.is_whole_at(int(lab.clock) + 14 * MINUTE)
    assert not run.is_whole_at(int(lab.clock) + 16 * MINUTE)
    lab.wait(10 * MINUTE)
    server.answers[FAR] = slowly
    lab.sync(observer=(tables := Tables()))
    assert tables.sizes[0] == 1


def spoil_the_database(lab):
    for path in lab.data_dir.glob("rpki.sqlite*"):
        path.write_bytes(b"damaged" * 1000)


def test_max_drop_outlasts_a_rebuilt_database(lab, customer):
    lab.validate(max_drop=10)
    spoil_the_database(lab)
    lab.anchor.withdraw("customer.cer")
    for _ in range(2):
        with pytest.raises(NotPublishedError, match="from 2 to 1"):
            lab.validate(max_drop=10)
    assert lab.sync(max_drop=10, accept_drop=True).asns == {1}


def test_a_rebuilt_database_waits_for_the_copies_that_it_lost(lab, server, customer):
    lab.validate()
    spoil_the_database(lab)
    server.answers[FAR] = lambda to: to.reply(500)
    with pytest.raises(NotPublishedError, match="over a hundredth"):
        lab.sync()
    lab.wait(2 * DAY)  # the copy would have lapsed by now
    assert lab.sync().asns == {1}


def test_a_clock_that_is_far_ahead_does_not_leave_only_the_covering_vrp(lab, customer):
    customer.roa(2, "10.3.0.0/16")
    publish_for(customer, DAY)
    lab.validate()
    lab.clock += 40 * DAY
    with pytest.raises(NotPublishedError, match="is the time really"):
        lab.sync()


def test_a_clock_that_nothing_confirms_prunes_nothing(lab, cli):
    lab.practice.manifest_life = 90 * DAY
    for asn in (1, 2, 3):
        lab.anchor.roa(asn, "10.0.0.0/8")
        lab.validate()

    def runs():
        with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as connection:
            return [run for (run,) in connection.execute("SELECT id FROM runs")]

    lab.wait(40 * DAY)
    for _ in range(2):
        lab.sync()
    assert runs() == [1, 2, 3, 4, 5]
    lab.anchor.publish()
    lab.validate()
    assert runs() == [4, 5, 6]


def test_every_door_refuses_a_result_that_is_no_longer_whole(lab, customer, cli):
    lab.validate()
    (routes := lab.root / "routes.txt").write_text("10.2.0.0/16 AS2\n")
    for command in (
        ["vrps"],
        ["keys"],
        ["aspas"],
        ["validate", "10.2.0.0/16", "2"],
        ["validate", "--input", routes],
        ["explain", "10.2.0.0/16", "AS2"],
        ["export", "--format=bird"],
        ["filter", "--asn=2", "--format=frr"],
    ):
        answer = cli(*command)
        assert (answer.code, answer.out, "stopped being whole" in answer.err) == (1, "", True)
    for command in (["warnings"], ["explain", "10.2.0.0/16"], ["history"], ["report"], ["status"]):
        assert cli(*command).code == 0
    assert cli("status", "--check").code == 2
    with pytest.raises(NoResultError), rpvalidator.open_result(lab.data_dir):
        pass
    with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as connection:
        for view in ("vrps", "aspas", "router_keys"):
            assert connection.execute(f"SELECT * FROM {view}").fetchall() == []
    with serving("--no-sync", "--data-dir", lab.data_dir) as running:
        for path in (
            "/healthz",
            "/json",
            "/api/v1/vrps",
            "/vrps",
            "/validity?asn=2&prefix=10.2.0.0/16",
        ):
            assert running.get(path).status_code == 503
        assert running.get("/").status_code == running.get("/warnings").status_code == 200


def test_the_views_leave_out_what_has_expired(lab):
    lab.begin_ago(2 * HOUR)
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.anchor.roa(2, "11.0.0.0/8", not_after=lab.now + 2 * HOUR)
    lab.anchor.aspa(2, 1, not_after=lab.now + 2 * HOUR)
    lab.anchor.aspa(2, 0)
    assert lab.validate().asns == {1, 2}
    with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as connection:
        assert connection.execute("SELECT asn FROM vrps").fetchall() == [(1,)]
        assert connection.execute("SELECT providers FROM aspas").fetchall() == [("[0]",)]


def test_routers_get_no_data_until_the_result_is_whole_again(lab, customer):
    lab.validate()
    follower = Follower(lab.data_dir)
    follower.look(lab.clock)
    serial = follower.cache_version.serial
    follower.look(lab.clock + DAY)
    assert follower.cache_version is None
    be_away(lab, customer)
    lab.sync()
    follower.look(lab.clock)
    assert follower.cache_version.serial == serial


def test_routers_get_no_result_that_was_made_for_another_time(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate(at=int(lab.clock))
    with serving("--no-sync", "--data-dir", lab.data_dir) as running:
        health = running.get("/healthz")
        assert (health.status_code, "No Data" in health.text, "--at" in health.text) == (503, 1, 1)
        assert "10.0.0.0/8" in running.get("/vrps").text


def test_a_held_result_still_watches_routes_and_takes_up_slurm(lab, cli):
    covering = lab.anchor.roa(1, "10.0.0.0/8")
    isp = lab.ca("isp")
    isp.roa(2, "10.2.0.0/16")
    (watch := lab.root / "routes.txt").write_text("10.2.0.0/16 AS2\n")
    slurm, export = slurm_file(lab.root / "local.json", [], []), lab.root / "vrps.csv"
    options = [*lab.arguments(), "--max-drop", 10, "--watch", watch, "--slurm", slurm]
    options += ["--export", f"csv:{export}"]
    lab.publish()
    assert cli("sync", *options).code == 0
    lab.anchor.withdraw("isp.cer")
    lab.publish()

    assert cli("sync", *options).code == 1
    check = cli("status", "--check")
    assert (check.code, "10.2.0.0/16" in check.out, "held back" in check.out) == (2, True, True)
    assert read_result(lab.data_dir).asns == {1, 2}

    slurm_file(slurm, [], ["192.0.2.0/24"], asn=3)
    lab.anchor.withdraw(covering)
    lab.publish()
    assert cli("sync", *options).code == 1
    assert (read_result(lab.data_dir).asns, "AS3," in export.read_text()) == ({1, 2, 3}, True)
    assert {each["asn"] for each in cli("diff", "--held", "-f", "json").json} == {1, 2}

    slurm_file(slurm, ["10.0.0.0/8"], [])  # itself too large a fall
    assert cli("sync", *options).code == 1
    assert read_result(lab.data_dir).asns == {1, 2, 3}
