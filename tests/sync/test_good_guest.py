"""When rsync is used in place of RRDP, and when it is not."""

import re
import time

import pytest

from rpvalidator.model.times import DAY, HOUR, MINUTE
from rpvalidator.sync.collector.fetcher import Fetcher
from tests.support.outside import eventually
from tests.support.serving import serving

NOTIFY = "/other/notification.xml"


@pytest.fixture
def isp(lab, server, daemon):
    lab.practice.manifest_life = 90 * DAY
    made = lab.ca("isp", repository=lab.new_repository("other"))
    made.roa(1, "10.0.0.0/8")
    made.ca("neighbour").roa(2, "10.2.0.0/16")
    return made


@pytest.fixture
def rsyncs(monkeypatch):
    asked = []

    def fetch(self, repository, *others, real=Fetcher._transfer, **options):
        if repository.address.transport == "rsync":
            asked.append(repository.address.uri)
        real(self, repository, *others, **options)

    monkeypatch.setattr(Fetcher, "_transfer", fetch)
    return asked


def freeze_rrdp(server):
    old = (server.root / NOTIFY[1:]).read_bytes()
    server.answers[NOTIFY] = lambda to: to.reply(200, old)


@pytest.mark.parametrize(("what", "hurries"), [("ends", 0), ("begins", 0), ("manifest", 1)])
def test_only_a_lapsing_manifest_is_a_reason_to_hurry(lab, server, isp, rsyncs, what, hurries):
    soon = int(lab.clock) + HOUR
    if what == "manifest":
        isp.publish(next_update=soon)
    else:
        isp.roa(3, "10.3.0.0/16", **{"not_after" if what == "ends" else "not_before": soon})
    lab.validate()
    rsyncs.clear()
    server.answers[NOTIFY] = lambda to: to.reply(502)
    lab.sync()
    assert rsyncs == [isp.repository.module] * hurries


@pytest.mark.parametrize("failed_before", [False, True])
def test_a_slow_download_is_not_raced(lab, server, isp, rsyncs, failed_before):
    isp.publish(next_update=lab.now + DAY)
    lab.validate()
    if failed_before:
        server.answers[NOTIFY] = lambda to: to.reply(502)
        lab.sync()
    lab.wait(2 * DAY)
    isp.publish()
    server.answers[NOTIFY] = lambda to: (time.sleep(0.5), to.send_file())
    assert (lab.validate().asns, rsyncs) == ({1, 2}, [])


@pytest.mark.parametrize("late_by", [-HOUR, DAY])
def test_rsync_brings_the_manifest_that_rrdp_does_not(lab, server, isp, rsyncs, late_by):
    lapses = lab.now + DAY
    isp.publish(next_update=lapses)
    lab.validate()
    freeze_rrdp(server)
    lab.wait(int(lapses + late_by - lab.clock))
    isp.roa(3, "10.3.0.0/16")
    seen = lab.validate()
    assert (seen.asns, seen.codes, rsyncs) == ({1, 2, 3}, set(), [isp.directory])
    lab.wait(DAY)
    assert lab.sync().asns == lab.sync(offline=True, revalidate=True).asns == {1, 2, 3}

    del server.answers[NOTIFY]
    isp.roa(4, "10.4.0.0/16")
    assert (lab.validate().asns, len(rsyncs)) == ({1, 2, 3, 4}, 1)


def test_a_dead_ca_is_not_asked_for_again_and_again(lab, server, isp, rsyncs):
    dying = isp.ca("dying")
    dying.roa(3, "10.3.0.0/16")
    dying.publish(next_update=int(lab.clock) + 3 * HOUR)
    lab.validate()
    for _ in range(16):
        lab.wait(30 * MINUTE)
        lab.sync()
    assert set(rsyncs) == {dying.directory} and 3 <= len(rsyncs) <= 8
    rsyncs.clear()
    for _ in range(2):
        lab.wait(DAY)
        assert lab.sync().asns == {1, 2}
    assert rsyncs == []


def test_the_pages_follow_a_repository_through_errors_pauses_and_fallback(lab, server, daemon, isp):
    lab.publish()
    rrdp, module = server.url + NOTIFY[1:], isp.repository.module

    def facts(location):
        page = running.get(f"/repository?uri={location}").text
        pairs = re.findall(r"<dt>(.*?)</dt><dd>(.*?)</dd>", page, re.S)
        return {name: re.sub("<.*?>", "", value) for name, value in pairs}

    def date(location, name):
        return facts(location)[name][:20]

    with serving(*lab.arguments(), "--interval", "1", "--rsync-fallback", "0") as running:
        eventually(lambda: "ok" in facts(rrdp).get("State", ""))
        assert "Failing since" not in facts(rrdp)

        server.answers[NOTIFY] = lambda to: to.reply(502)
        eventually(lambda: "ok" in facts(module).get("State", ""))
        since = date(rrdp, "Failing since")
        eventually(lambda: date(rrdp, "Last attempt") > since)
        assert date(rrdp, "Last success") <= since == date(rrdp, "Failing since")
        assert "HTTP 502" in facts(rrdp)["State"]

        place = next(daemon.root.glob("**/other"))
        place.rename(place.with_name("gone"))
        eventually(lambda: "Failing since" in facts(module))

        server.answers[NOTIFY] = lambda to: to.reply(503, headers={"Retry-After": "1800"})
        in_a_while = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 25 * MINUTE))
        eventually(lambda: date(rrdp, "Next try") > in_a_while)
        listing = running.get("/repositories").text
        assert since in listing and date(rrdp, "Next try") in listing
