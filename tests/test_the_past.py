"""`--at` and `timeline`. The simulation compares them with the routers' table over days."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from unittest.mock import patch

import pytest

import rpvalidator
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY, HOUR, MINUTE, format_time, parse_since
from rpvalidator.routes.timeline import timeline
from rpvalidator.store.database import upgrade
from rpvalidator.store.repair import repair
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.past import as_of
from rpvalidator.store.result.published import open_published
from rpvalidator.store.run_history import runs_since
from tests.released import test_0006 as released
from tests.store.test_repair import root_page, zero
from tests.support.serving import serving

ROUTE = "10.1.0.0/24"


def step(lab, seconds=HOUR, **options):
    lab.wait(seconds)
    return lab.validate(**options).summary.run.published_at


def asns_at(lab, at):
    with open_published(lab.data_dir, int(lab.clock) + DAY) as published:
        return {vrp.asn for vrp in served_payloads.vrps(as_of(published, at))}


def periods(lab, origin=64496):
    with open_published(lab.data_dir, int(lab.clock)) as published:
        return timeline(published, Prefix.parse(ROUTE), origin)


def publish_for(lab, ca, seconds):
    with patch.object(lab.practice, "manifest_life", HOUR + seconds):  # the CAs are an hour behind
        ca.publish()


@pytest.fixture
def isp(lab):
    lab.begin_ago(6 * HOUR)
    lab.anchor.roa(64500, "10.0.0.0/8")
    return lab.ca("isp", "10.1.0.0/16", "AS64496-AS64499")


@pytest.fixture
def night(lab, isp):
    """For an hour the route's ROA has the wrong origin, and there is no key or ASPA."""
    isp.roa(64496, ROUTE, file="route.roa")
    others = isp.router(64496), isp.aspa(64496, 64500)
    lab.signed = lab.now
    first = step(lab, 0)
    lab.wait(HOUR)
    isp.roa(64497, ROUTE, file="route.roa")
    for file in others:
        isp.withdraw(file)
    broken = step(lab, 0)
    isp.roa(64496, ROUTE, file="route.roa")
    return first, broken, step(lab)


def test_each_query_answers_for_the_past(cli, night):
    first, broken, mended = night
    for at, state in (
        (first, "valid"),
        (broken - 1, "valid"),
        (broken, "invalid"),
        (mended, "valid"),
    ):
        assert f",{state}," in cli("validate", ROUTE, 64496, "--at", format_time(at)).out
    for command in ("keys", "aspas"):
        found = [len(cli(command, "--at", at, "-f", "json").json) for at in night]
        assert found == [1, 0, 0]
    path = "verify-path", 64499, 64496, "--from", "customer", "-f", "json"
    assert [cli(*path, "--at", at).json["state"] for at in night[:2]] == ["invalid", "unknown"]
    assert cli("vrps", "-a", 64497, "--ta", "test", "--at", broken, "-f", "json").json == [
        {"asn": 64497, "prefix": ROUTE, "maxLength": 24, "ta": "test", "expires": mended - 1}
    ]
    with rpvalidator.open_result(at=datetime.fromtimestamp(broken, UTC)) as result:
        assert result.validate_route(ROUTE, 64496).state == "invalid"


def test_an_export_of_the_past_has_only_what_the_history_knows(cli, night, tmp_path):
    exported = cli("export", "-f", "json", "--at", night[0]).json
    assert exported["metadata"]["bgpsec_pubkeys"] == 1 and exported["bgpsec_keys"][0]["pubkey"]
    assert "expires" not in cli("export", "-f", "openbgpd", "--at", night[0]).out
    for name in ("ccr", "sqlite", "jsonext", "csvext", "openmetrics"):
        refused = cli("export", "-f", name, "--at", night[0], "-o", tmp_path / "out")
        assert refused.code == 2 and not (tmp_path / "out").exists()


def test_times_outside_the_history_are_refused(lab, cli, night):
    early, late = cli("vrps", "--at", night[0] - 1), cli("vrps", "--at", night[0] + DAY)
    assert (early.code, late.code, early.out, late.out) == (1, 1, "", "")
    assert format_time(night[0]) in early.err and "future" in late.err
    step(lab, history=HOUR + MINUTE)
    assert format_time(night[2]) in cli("vrps", "--at", night[1]).err
    with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as database:
        assert database.execute("SELECT count(*) FROM past_router_keys").fetchone() == (0,)


def test_the_setting_of_sync_is_not_the_option_of_a_query(cli, night, monkeypatch, tmp_path):
    monkeypatch.setenv("RPVALIDATOR_AT", format_time(night[1]))
    (tmp_path / "config.toml").write_text(f'at = "{format_time(night[1])}"')
    assert ",valid," in cli("validate", ROUTE, 64496, "--config", tmp_path / "config.toml").out


def test_a_timeline_names_the_roa_and_what_it_held(lab, cli, night):
    found = cli("timeline", ROUTE, "AS64496", "-f", "json").json
    times = list(map(format_time, night))
    assert [(each["from"], each["until"], each["state"]) for each in found] == [
        (times[0], times[1], "valid"),
        (times[1], times[2], "invalid"),
        (times[2], None, "valid"),
    ]
    held = f"AS64496 {ROUTE}-24 was lost (a ROA signed at {format_time(lab.signed)} held it)"
    assert found[1]["cause"].startswith(f"{held}: the object was replaced; AS64497")
    assert found[1]["cause_uri"].endswith("/route.roa")
    assert cli("timeline", ROUTE, 64496, "--since", times[1], "-f", "json").json == found[1:]
    assert "state" not in cli("timeline", ROUTE, "--since", "1h", "-f", "json").json[0]
    assert f'"AS64497 {ROUTE}-24, AS64500 10.0.0.0/8-8"' in cli("timeline", ROUTE).out


def test_diff_and_history_take_a_time(cli, night):
    since = "--since", format_time(night[1] + 1), "-f", "json"
    assert [each["run"] for each in cli("history", *since).json] == [3]
    assert {each["asn"] for each in cli("diff", *since).json} == {64496, 64497}
    assert [parse_since(text, 10**9) for text in ("2h", "60", "999999999")] == [
        10**9 - 2 * HOUR,
        10**9 - 60,
        999999999,
    ]
    with pytest.raises(InputError, match="no duration or time"):
        parse_since("last night", 0)


def test_a_roa_that_expired_and_was_renewed_between_two_runs(lab, isp):
    end = int(lab.clock) + 10 * MINUTE
    isp.roa(64496, ROUTE, file="route.roa", not_after=end)
    step(lab, 0)
    isp.roa(64496, ROUTE, file="route.roa")
    renewed = step(lab)
    assert [64496 in asns_at(lab, at) for at in (end, end + 1, renewed - 1, renewed)] == [
        1,
        0,
        0,
        1,
    ]
    _, lapse, _ = periods(lab)
    assert (lapse.start, lapse.end, lapse.state) == (end + 1, renewed, "invalid")
    assert "its ROA expired" in lapse.cause and lapse.cause_uri.endswith("/route.roa")


def test_the_ca_that_lapsed_is_named_before_and_after_its_renewal(lab, isp):
    lab.anchor.roa(64501, *(f"11.0.{number}.0/24" for number in range(200)))
    isp.ca("customer", ROUTE).roa(64496, ROUTE)
    publish_for(lab, isp, 10 * MINUTE)
    step(lab, 0)
    lab.wait(HOUR)
    assert periods(lab)[1].cause_uri == isp.directory
    isp.publish()
    step(lab, 0)
    assert [(each.state, each.cause_uri) for each in periods(lab)[1:]] == [
        ("invalid", isp.directory),
        ("valid", isp.directory),
    ]


def test_a_time_without_a_whole_result_stays_so(lab, isp):
    isp.roa(64496, ROUTE)
    publish_for(lab, isp, 2 * HOUR)
    start = step(lab, 0)
    lab.wait(3 * HOUR)
    isp.publish()
    step(lab, 0)
    assert 64496 in asns_at(lab, start + 2 * HOUR)
    with pytest.raises(rpvalidator.NoResultError, match="No Data"):
        asns_at(lab, start + 2 * HOUR + 1)
    assert [each.state for each in periods(lab)] == ["valid", "no-data", "valid"]


def test_local_exceptions_are_part_of_the_past(lab, isp, tmp_path):
    isp.roa(64496, ROUTE)
    (tmp_path / "slurm.json").write_text(
        '{"slurmVersion": 1, "validationOutputFilters": {"prefixFilters": [{"asn": 64496}],'
        '"bgpsecFilters": []}, "locallyAddedAssertions": {"bgpsecAssertions": [],'
        '"prefixAssertions": [{"asn": 1, "prefix": "10.1.0.0/16"}]}}'
    )
    times = step(lab, 0), step(lab, slurm=(tmp_path / "slurm.json",)), step(lab)
    assert [asns_at(lab, at) - {64500} for at in times] == [{64496}, {1}, {64496}]
    assert "a SLURM filter removes it" in periods(lab)[1].cause


def test_a_thinned_history_answers_only_after_its_gap(lab, isp):
    before = step(lab, 0)
    isp.roa(64496, *(f"10.1.{number}.0/24" for number in range(100)))
    after = step(lab, limits={"point_history_bytes": 5000})
    with pytest.raises(rpvalidator.NoResultError, match="thinned"):
        asns_at(lab, before)
    assert asns_at(lab, after) == {64496, 64500}
    assert [each.state for each in periods(lab)] == ["unknown", "valid"]


@pytest.mark.parametrize("table", ["past_vrps", "point_vrps"])
def test_a_repair_that_lost_rows_answers_only_for_later_times(lab, night, table):
    zero(lab.data_dir / "rpki.sqlite", root_page(lab, table))
    lab.wait(HOUR)
    repair(lab.data_dir / "rpki.sqlite", int(lab.clock))
    with pytest.raises(rpvalidator.NoResultError, match="repair"):
        asns_at(lab, night[1])
    assert asns_at(lab, step(lab)) == {64496, 64500}
    assert [each.state for each in periods(lab)] == ["unknown", "valid"]


def test_times_that_came_twice_are_refused(lab, isp):
    first = step(lab, 0)
    isp.roa(64496, ROUTE)
    lab.publish()
    lab.clock += 2 * HOUR
    ahead = lab.sync().summary.run.published_at
    lab.clock -= HOUR
    lab.sync(accept_drop=True)
    assert (asns_at(lab, first), asns_at(lab, ahead + 1)) == ({64500}, {64496, 64500})
    with pytest.raises(rpvalidator.NoResultError, match="clock went back"):
        asns_at(lab, ahead)


def test_the_history_of_a_release_answers_for_the_instants_of_its_runs(tmp_path):
    data_dir = released.unpack(tmp_path / "home")
    upgrade(data_dir)
    with open_published(data_dir, released.CLOCK) as published:
        runs = list(runs_since(published.connection, 0))
        assert len({run.counts.vrps for run in runs}) > 1
        for run in {each.published_at: each for each in reversed(runs)}.values():
            then = as_of(published, run.published_at)
            kinds = (
                served_payloads.vrps(then),
                served_payloads.router_keys(then),
                served_payloads.aspas(then),
            )
            assert tuple(len(list(kind)) for kind in kinds) == run.counts.payloads
        with pytest.raises(rpvalidator.NoResultError, match="earlier release"):
            as_of(published, released.WITHDRAWN + 1)
        assert as_of(published, released.CLOCK).run.id == runs[0].id


def test_one_route_reads_only_its_own_rows(lab, isp):
    def steps():
        counted = []
        with open_published(lab.data_dir, int(lab.clock)) as published:
            published.connection.set_progress_handler(lambda: counted.append(1), 1)
            assert list(served_payloads.vrps(as_of(published, first), prefix=Prefix.parse(ROUTE)))
            assert timeline(published, Prefix.parse(ROUTE), 64496)
        return len(counted)

    first = step(lab, 0)
    few = steps()
    lab.anchor.roa(64501, *(f"11.{number // 50}.{number % 50}.0/24" for number in range(1000)))
    step(lab)
    assert steps() < few + 200


def test_the_past_over_http(lab, night):
    at = format_time(night[1])
    with serving("--no-sync", "--data-dir", lab.data_dir) as server:
        validity = server.get(f"/api/v1/validity/64496/{ROUTE}?at={at[:-1]}+00:00").json()
        assert validity["validated_route"]["validity"]["state"] == "invalid"
        assert server.get(f"/api/v1/vrps?asn=64497&at={at}").json()["count"] == 1
        assert server.get(f"/api/v1/keys?at={night[0]}").json()["count"] == 1
        assert server.get(f"/api/v1/aspas?at={night[0]}").json()["count"] == 1
        assert "AS64497" in server.get(f"/csv?at={at}").text
        assert "AS64497" not in server.get("/csv").text
        refused = server.get(f"/json?at={night[0] - 1}")
        assert refused.status_code == 404 and format_time(night[0]) in refused.json()["error"]
        listed = server.get(f"/api/v1/timeline?prefix={ROUTE}&asn=64496&since={at}").json()
        assert [each["state"] for each in listed["items"]] == ["invalid", "valid"]
        page = server.get(f"/search?q={ROUTE} AS64496 at {at}").text
        assert 'validity"><span class="badge invalid">' in page and 'aria-current="time"' in page
        assert "AS64497" in server.get(f"/search?q={ROUTE} {at}").text
        assert server.get(f"/search?q=AS64496 {at}").status_code == 400
