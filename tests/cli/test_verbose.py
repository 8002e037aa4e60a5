"""The log of what is being fetched, and why."""

import re

import pytest

from rpvalidator.cli.sync import showing_fetches
from rpvalidator.fetch.log import log
from rpvalidator.model.times import HOUR, MINUTE
from rpvalidator.sync.collector import collector, slots
from rpvalidator.sync.inputs import load_inputs
from rpvalidator.sync.run import run_engine
from tests.simulation.timeline import Timeline
from tests.support.lab import PROGRAM
from tests.support.serving import serving
from tests.sync.test_schedule import ForAnHour

NOTIFY = "/main/notification.xml"


@pytest.fixture
def logged(capsys):
    """Gives what has been logged of one URI since the last call."""

    def about(location):
        lines = re.findall(rf"(?m)^{re.escape(location)}: (.*)", capsys.readouterr().err)
        return [re.sub(r"\d+\.\d\d s", "N s", line) for line in lines]

    with showing_fetches(dated=False):
        yield about


def test_each_way_to_turn_it_on(lab, cli, tmp_path, monkeypatch):
    def is_on(*arguments):
        output = cli(*arguments, *lab.arguments())
        assert (output.code, output.out) == (0, "")
        return bool(re.search(r"(?m)^\d{4}-\S+Z rsync://\S+: fetching by mirror", output.err))

    lab.anchor.roa(1, "10.0.0.0/8")
    lab.publish()
    (tmp_path / "c.toml").write_text("verbose = true\nquiet = true")
    assert is_on("sync", "-vv") and is_on("-v", "sync")
    assert is_on("sync", "--config", tmp_path / "c.toml")
    monkeypatch.setenv("RPVALIDATOR_VERBOSE", "1")
    assert is_on("sync") and not is_on("-v", "sync", "--no-verbose")


def test_when_it_is_off_no_line_is_built(lab, server, monkeypatch):
    monkeypatch.setattr(log, "makeRecord", None)
    lab.anchor.roa(1, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1}, set())


def test_deltas_or_the_snapshot_and_why(lab, server, logged):
    def after_sync(*asns, **options):
        for asn in asns:
            lab.anchor.roa(asn, "10.0.0.0/8")
            lab.publish()
        lab.sync(**options)
        return logged(lab.repository.notify)

    assert after_sync(1) == [
        "fetching by rrdp: first sight",
        "taking the snapshot of serial 1, as no copy is stored",
        "fetched in N s; 4 objects stored",
    ]
    assert after_sync()[:2] == [
        "fetching by rrdp: on schedule",
        "the notification file is not modified",
    ]
    assert after_sync(2, 3)[1] == "taking deltas from serial 1 to 3"
    assert after_sync(4, 5, limits={"deltas": 1})[1].endswith("more than 1 delta would be needed")
    server.answers[f"/main/{lab.repository.session}/delta-6.xml"] = lambda to: to.reply(404)
    assert re.search("snapshot of serial 6, as the deltas cannot be used: .*404", after_sync(6)[2])
    lab.repository.new_session()
    assert after_sync(7)[1].endswith("as the session is new")


def test_failure_pause_and_fallback(lab, server, daemon, logged):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    logged("")
    server.answers[NOTIFY] = lambda to: to.reply(503, headers={"Retry-After": "600"})
    lab.sync()
    assert re.match("failed after N s: .*503", logged(lab.repository.notify)[-1])
    lab.sync()
    (line,) = logged(lab.repository.notify)
    assert re.fullmatch(r"not fetched until \S+Z: the server sent Retry-After", line)
    lab.wait(2 * HOUR)
    lab.sync()
    assert logged(lab.repository.module)[0] == (
        f"fetching by rsync: first sight; fallback, as {lab.repository.notify} fails "
        "and its copy is older than --rsync-fallback"
    )
    lab.wait(HOUR)
    lab.sync()
    assert logged(lab.repository.notify)[0] == "fetching by rrdp: another try after 2 failures"


def test_back_off_and_its_early_end(lab, server, logged):
    dead = lab.new_repository("other")
    isp = lab.ca("isp", repository=dead)
    isp.roa(1, "10.0.0.0/8")
    isp.publish(next_update=int(lab.clock) + 14 * HOUR + 10 * MINUTE)
    lab.validate()
    server.answers["/other/notification.xml"] = lambda to: to.reply(500)
    for pause in (0, 8 * HOUR, MINUTE, MINUTE):
        lab.wait(pause)
        lab.sync()
    assert logged(dead.notify)[-1].endswith("Z: back-off after 3 failures")
    lab.wait(HOUR)
    lab.sync()
    assert logged(dead.notify)[0].endswith("its copy is about to lapse, which ends the pause")


def test_a_changed_certificate_is_named_as_the_cause(lab, server, logged, monkeypatch):
    elsewhere = lab.new_repository("other")
    lab.ca("old", repository=elsewhere).roa(1, "10.0.0.0/8")
    lab.validate()
    timeline = Timeline(lab.clock)
    timeline.after(30, lambda: (lab.ca("new", repository=elsewhere), lab.publish()))
    monkeypatch.setattr(slots, "Thread", timeline.thread)
    monkeypatch.setattr(collector.random, "uniform", lambda *_: 1)
    end = collector.Collector._end

    def poll_the_child_seldom(self, poll, began):
        end(self, poll, began)
        poll.due += HOUR * ("/other/" in getattr(poll, "address", ("", ""))[1])

    monkeypatch.setattr(collector.Collector, "_end", poll_the_child_seldom)
    observer = ForAnHour(timeline)
    observer._end = timeline.now + 5 * MINUTE
    run_engine(load_inputs(lab.settings()), observer, timeline.clock, continuous=True)
    causes = re.findall("fetching by rrdp: (.*)", "\n".join(logged(elsewhere.notify)))
    assert causes == ["first sight", "on schedule", "a CA's certificate has changed"]


def test_a_publisher_s_text_stays_text(lab, server, logged):
    lab.validate()
    server.answers[NOTIFY] = lambda to: to.reply(302, headers={"Location": "ftp://a/%s\x1b[2J"})
    lab.sync()
    assert r"ftp://a/%s\x1b[2J" in logged(lab.repository.notify)[-1]


def test_serve_passes_it_to_its_child(lab, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.publish()
    monkeypatch.setattr("tests.support.serving.PROGRAM", [*PROGRAM, "-v"])
    with serving(*lab.arguments(), "--quiet") as server:
        server.logs(r"(?m)^\S+Z sync: rsync://\S+: fetching by mirror: first sight$")
