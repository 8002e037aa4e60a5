"""Every face of the validator gives the same judgement, and no attempt goes unrecorded."""

import re

import pytest

from rpvalidator import NotPublishedError
from rpvalidator.model.times import HOUR
from rpvalidator.store.publishing.publisher import Publisher
from rpvalidator.sync.engine import Observer
from tests.support.outside import eventually
from tests.support.serving import following, serving

STATES = ["ok", "warning", "critical"]


def of_the_commands(cli):
    """The state and the problems' codes, on which all the commands must agree."""
    health = cli("status", "--format", "json").json["health"]
    state, check = health["state"], cli("status", "--check")
    assert STATES[check.code] == state
    assert all(each["message"] in check.out for each in health["problems"])
    assert cli("status", "--format", "table").out.startswith(f"Health     {state.upper()}\n")
    report = cli("report", "--format", "json").json
    assert report["health"] == health
    assert bool(report["totals"]["own"] or report["watched"]) == (state != "ok")
    metrics = cli("export", "--format", "openmetrics").out
    assert f"rpvalidator_health_state {STATES.index(state)}.0" in metrics
    return state, [each["code"] for each in health["problems"]]


def of_the_server(server):
    """The state, if every route gives the same."""
    states = {
        server.get("/api/v1/status").json()["health"]["state"],
        re.match(r"\w+", server.get("/healthz").text)[0],
        STATES[int(re.search(r"\nrpvalidator_health_state (\d)", server.get("/metrics").text)[1])],
        re.search(r'id="health">\s*<[^>]+>(\w+)', server.get("/").text)[1].replace("healthy", "ok"),
    }
    return states.pop() if len(states) == 1 else None


def attempts(cli):
    listed = cli("history", "--attempts", "--format", "json").json
    return [(each["outcome"], each["times"]) for each in listed]


@pytest.fixture
def fall(lab):
    """Ten VRPs are published. Nine of them have since been revoked, and one is new."""
    lab.anchor.roa(1, "10.0.0.0/8")
    nine = lab.anchor.roa(2, *(f"11.{number}.0.0/16" for number in range(9)))
    lab.validate(max_drop=50)
    lab.anchor.revoke(nine)
    lab.anchor.roa(3, "12.0.0.0/8")
    lab.publish()
    return lab


def test_a_fall_that_is_held_back_is_shown_until_it_is_accepted(fall, cli):
    sync = ["sync", *fall.arguments(), "--max-drop", 50]
    assert of_the_commands(cli) == ("ok", [])
    assert "no result is held back" in cli("diff", "--held").err
    assert cli(*sync).code == cli(*sync).code == 1
    assert of_the_commands(cli) == ("warning", ["held"])
    assert "Nothing needs action" not in cli("report").out
    assert attempts(cli) == [("held", 2), ("published", 1)]
    assert cli("history", "--attempts", "--format", "json").json[0]["settings"]["max_drop"] == 50
    held = cli("diff", "--held", "--format", "json").json
    assert [each["cause_code"] for each in held] == ["path.revoked"] * 9 + [None]
    assert len(cli("diff", "--held", "--asn", 3, "--format", "json").json) == 1
    assert len(cli("vrps", "--format", "json").json) == 10

    assert cli(*sync, "--accept-drop").code == 0
    accepted = cli("diff", "--format", "json").json
    assert [each | {"time": 0} for each in accepted] == [each | {"time": 0} for each in held]
    assert cli("diff", "--held", "--format", "json").json == []
    assert of_the_commands(cli) == ("warning", ["local.large-drop"])
    cli(*sync)
    assert of_the_commands(cli) == ("ok", [])


def test_the_server_forgets_a_held_fall_once_it_is_accepted(fall, cli):
    arguments = [*fall.arguments(), "--max-drop", 50]
    with serving(*arguments) as server:
        eventually(lambda: of_the_server(server) == "warning")
        assert server.get("/healthz").status_code == 200  # routers still have a sound result
        assert "held back" in server.get("/").text
        assert cli("sync", *arguments, "--accept-drop").code == 0
        page = server.get("/").text
        assert "held back" not in page and "sync failed" not in page


def test_the_only_repository_is_down(server, lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    with following(lab) as web:
        eventually(lambda: of_the_server(web) == "ok")
        (server.root / "main/notification.xml").unlink()
        lab.sync()
        assert of_the_commands(cli) == ("warning", ["unreachable"])
        assert of_the_server(web) == "warning"
    lab.sync(offline=True)
    assert of_the_commands(cli) == ("warning", ["unreachable"])


def test_a_sync_that_fails_before_it_begins_is_recorded(lab, cli, tmp_path):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    (tmp_path / "local.json").write_text("{")
    assert cli("sync", *lab.arguments(), "--slurm", tmp_path / "local.json").code == 1
    assert of_the_commands(cli) == ("warning", ["failed"])
    assert "local.json: line 1" in cli("status", "--check").out
    lab.sync()
    assert of_the_commands(cli) == ("ok", [])


def test_a_sync_with_a_wrong_destination_is_recorded(lab, cli, tmp_path):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    assert cli("sync", *lab.arguments(), "--export", f"json:{tmp_path}/gone/vrps.json").code == 2
    assert of_the_commands(cli) == ("warning", ["failed"])


def test_a_failed_export_counts_until_an_export_works(lab, cli):
    class Exporting(Observer):
        def __init__(self, failure):
            self.failure = failure

        def published(self, summary):
            meanwhile.append(cli("status", "--check").code)
            return self.failure

    meanwhile = []
    lab.anchor.roa(1, "10.0.0.0/8")
    for failure in (None, "the disk is full", "the disk is full"):
        lab.validate(observer=Exporting(failure))
    assert of_the_commands(cli) == ("warning", ["failed"])
    lab.sync(observer=Exporting(None))
    assert (meanwhile, of_the_commands(cli)) == ([0, 0, 1, 1], ("ok", []))
    assert attempts(cli) == [("published", 1), ("published", 2), ("published", 1)]


def test_an_offline_run_does_not_make_old_files_fresh(lab, cli):
    lab.begin_ago(5 * HOUR)
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    lab.wait(5 * HOUR)
    lab.sync(offline=True)
    assert of_the_commands(cli) == ("warning", ["unreachable"])


def test_a_sync_that_is_stopped_is_recorded_by_the_next(lab, cli, monkeypatch):
    def stop(*_):
        raise SystemExit

    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    monkeypatch.setattr(Publisher, "finish", stop)
    for _ in range(3):
        with pytest.raises(SystemExit):
            lab.sync()
    assert attempts(cli) == [("failed", 2), ("published", 1)]
    assert of_the_commands(cli) == ("warning", ["failed"])


def test_without_a_result_the_failure_is_named(lab, cli):
    lab.mirror.mkdir()
    with pytest.raises(NotPublishedError):
        lab.sync()
    check = cli("status", "--check")
    assert check.code == 2
    assert "the last sync failed: no trust anchor is usable" in check.out


def test_a_result_that_has_expired_is_critical(lab, cli):
    lab.begin_ago(2 * HOUR)
    lab.anchor.roa(1, "10.0.0.0/8", not_after=lab.now + 2 * HOUR)
    lab.validate()
    check = cli("status", "--check")
    assert (check.code, "stopped being whole" in check.out) == (2, True)


def test_a_publishers_trouble_is_not_ours(lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.anchor.revoke(lab.anchor.roa(2, "11.0.0.0/8"))
    assert lab.validate().codes == {"path.revoked"}
    assert of_the_commands(cli) == ("ok", [])


def test_a_bar_in_a_reason_does_not_begin_the_performance_data(lab, cli):
    lab.validate()
    cli("sync", *lab.arguments(), "--slurm", "a|b=1")
    assert cli("status", "--check").out.count("|") == 1
