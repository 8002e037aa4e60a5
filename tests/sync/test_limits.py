"""A publisher who runs into a limit loses by it, and nobody else does."""

import resource
import subprocess
import threading
import time

import psutil
import pytest

from rpvalidator import NotPublishedError
from rpvalidator.lab import contents, der
from rpvalidator.model.times import DAY
from rpvalidator.store.cache import Update
from rpvalidator.sync import events, workers
from tests.support.catalogue import provokes
from tests.support.lab import PROGRAM, read_result


@pytest.fixture
def greedy(lab):
    """Its neighbour comes later by name and lies deeper, so it is reached last."""
    lab.ca("zz").ca("y").ca("x").ca("w").roa(1, "10.0.0.0/8")
    return lab.ca("greedy")


@provokes("limit.depth")
def test_an_endless_chain(lab, greedy):
    for depth in range(2, 40):
        greedy = greedy.ca(f"d{depth}")
        greedy.roa(100 + depth, "11.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1, *range(102, 133)}, {"limit.depth"})


@provokes("limit.paths")
def test_a_chain_that_doubles_at_every_step(lab, greedy):
    for depth in range(30):
        parent, greedy = greedy, greedy.ca(f"d{depth}")
        parent.certify(greedy, file="twin.cer")
    greedy.roa(2, "11.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1, 2}, {"limit.paths"})


@provokes("limit.objects")
def test_a_very_wide_tree(lab, greedy):
    for number in range(60):
        greedy.ca(f"c{number}", repository=lab.new_repository(f"r{number}")).roa(2, "11.0.0.0/8")
    seen = lab.validate(limits={"objects": 180})
    assert (seen.asns, seen.codes) == ({1, 2}, {"limit.objects"})
    assert sum(each.valid_objects for each in seen.summary.run.trust_anchors) <= 180
    assert lab.sync().codes == set()


@provokes("limit.repositories")
def test_too_many_repositories(lab, greedy):
    for number in range(30):
        greedy.ca(f"c{number}", repository=lab.new_repository(f"r{number}"))
    lab.ca("late").ca("later").ca("last", repository=lab.new_repository("own")).roa(3, "12.0.0.0/8")
    seen = lab.validate(limits={"repositories": 10})
    assert (seen.asns, seen.codes, len(seen.summary.fetches)) == (
        {1, 3},
        {"limit.repositories"},
        10,
    )


@provokes("limit.manifest-entries")
def test_too_many_manifest_entries(lab, greedy):
    greedy.products.update({f"{number}.roa": b"" for number in range(20)})
    seen = lab.validate(limits={"manifest_entries": 20})
    assert (seen.asns, seen.codes) == ({1}, {"limit.manifest-entries", "manifest.none"})


@provokes("limit.point-payloads")
def test_too_many_payloads_at_one_point(lab, greedy):
    for asn in (2, 3):
        greedy.roa(asn, "11.0.0.0/8", "12.0.0.0/8")
    seen = lab.validate(limits={"point_payloads": 3})
    assert (seen.asns, seen.codes) == ({1, 2}, {"limit.point-payloads"})


@provokes("limit.aspa-providers")
@pytest.mark.parametrize("sizes", [(10_001, 1), (5_000, 5_001)])
def test_too_many_providers_leave_no_partial_list(lab, greedy, sizes):
    greedy.aspa(1, *range(10, 10 + sizes[0]))
    greedy.aspa(1, *range(20_000, 20_000 + sizes[1]))
    greedy.aspa(2, *range(10, 10_010))
    seen = lab.validate()
    assert ([aspa.customer for aspa in seen.aspas], seen.codes) == ([2], {"limit.aspa-providers"})
    assert seen.summary.run.counts.aspas == 1


def test_fetching_ends_in_time_for_the_run_to_be_published(lab, server, greedy):
    lab.ca("slow", repository=lab.new_repository("slow"))
    server.answers["/slow/notification.xml"] = lambda to: server.closing.wait()
    seen = lab.validate(limits={"run_seconds": 8})
    assert (seen.asns, seen.codes) == ({1}, {"fetch.timeout", "manifest.none"})


def test_the_run_limit_stops_the_workers_and_publishes_nothing(lab, greedy, monkeypatch):
    lab.validate()
    greedy.roa(2, "11.0.0.0/8")
    start, stopped = workers.Workers._start_worker, []

    def start_and_freeze(self):
        start(self)
        stopped.append(psutil.Process(self._processes[-1].pid))
        stopped[-1].suspend()

    monkeypatch.setattr(workers, "FILES_WITHOUT_WORKERS", 0)
    monkeypatch.setattr(workers.Workers, "_start_worker", start_and_freeze)
    with pytest.raises(NotPublishedError, match="stopped at its limit"):
        lab.validate(limits={"run_seconds": 2})
    assert stopped
    assert not any(process.is_running() for process in stopped)
    assert read_result(lab.data_dir).asns == {1}


def test_the_default_limits_hold_under_a_cap_on_memory_and_time(lab, server, greedy):
    """Each of these is just over its default limit, or has no end at all."""
    greedy.products["large.roa"] = bytes(20_000_001)
    listed = {f"{number}.roa": bytes(32) for number in range(500_001)}
    manifest = contents.manifest(1, lab.now, lab.now + DAY, listed)
    lab.ca("long").publish(defect=lambda draft: setattr(draft, "content", manifest))
    junk = lab.ca("junk")
    junk.products["flat.roa"] = b"\x30\x80" + der.NULL * 9_000_000 + b"\0\0"
    junk.products["flat.cer"] = der.sequence(der.NULL * 9_000_000)
    junk.router("1-4294967295")

    lab.ca("endless", repository=lab.new_repository("endless"))

    def endless(to):
        to.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        while True:
            to.wfile.write(b" " * 2**20)

    server.answers["/endless/notification.xml"] = endless
    lab.publish()

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    subprocess.run([*PROGRAM, "sync", *lab.arguments()], preexec_fn=cap, check=True)
    seen = read_result(lab.data_dir)
    assert seen.asns == {1}
    assert {code for code in seen.codes if not code.startswith("manifest.")} == {
        "limit.object-size",
        "limit.download-size",
        "limit.router-asns",
        "cms.malformed",
        "cert.malformed",
    }
    assert [each.letter for each in seen.findings if each.letter and "/long/" in each.uri] == [
        "B"
    ]  # too large a file


def test_a_holder_cannot_multiply_its_payloads_through_many_cas(lab, greedy):
    for number in range(20):
        lab.ca(f"member{number}").roa(3, "12.0.0.0/8")
    source = greedy.ca("source")
    source.roa(2, *(f"11.{n // 256}.{n % 256}.0/24" for n in range(9000)))
    for number in range(60):
        greedy.ca(f"via{number}").certify(source)
    seen = lab.validate(limits={"point_payloads": 10_000}, jobs=1)
    assert (seen.asns, seen.codes) == ({1, 2, 3}, {"limit.point-payloads"})
    assert seen.summary.run.trust_anchors[0].vrps < 20 * 9000


def test_resources_count_against_a_points_limit_even_when_rejected(lab, greedy):
    greedy.ca("large", *(str(2 * number + 2) for number in range(200)))
    assert lab.validate(limits={"point_payloads": 100}).codes == {"limit.point-payloads"}


def test_which_of_too_many_certificates_for_one_key_count_does_not_depend_on_reuse(lab, greedy):
    child = greedy.ca("child", not_after=lab.now + DAY)
    child.roa(2, "11.0.0.0/8")
    for number in range(9):
        greedy.certify(child, file=f"{number}.cer", not_after=lab.now + DAY + number)
    lab.validate()
    greedy.certify(child, file="3.cer", not_after=lab.now + DAY + 99)
    assert lab.validate().full_vrps == lab.sync(revalidate=True).full_vrps


def test_who_served_last_time_comes_before_newcomers_at_a_limit(lab, greedy):
    registry = lab.ca("national")
    for number in range(30):
        registry.ca(f"member{number}")
    registry.ca("honest", repository=lab.new_repository("own")).roa(3, "12.0.0.0/8")
    lab.validate(limits={"repositories": 20})
    for number in range(20):
        greedy.ca(f"c{number}", repository=lab.new_repository(f"r{number}"))
    seen = lab.validate(limits={"repositories": 20})
    assert (seen.asns, seen.codes) == ({1, 3}, {"limit.repositories"})


def test_one_cas_hanging_servers_do_not_take_every_slot(lab, server, greedy, monkeypatch):
    monkeypatch.setattr(events, "_MOST_FETCHES", 4)
    monkeypatch.setattr(events, "_MOST_FETCHES_OF_A_GROUP", 2)
    asked = threading.Event()
    for number in range(6):
        greedy.ca(f"c{number}", repository=lab.new_repository(f"r{number}"))
        server.answers[f"/r{number}/notification.xml"] = lambda to: (
            asked.wait(20) and to.send_file()
        )
    lab.ca("late").ca("later").ca("last", repository=lab.new_repository("own"))
    server.answers["/own/notification.xml"] = lambda to: (asked.set(), to.send_file())
    assert lab.validate().codes == set()


def test_storing_a_snapshot_is_under_the_wall_clock_limit_too(lab, server, greedy, monkeypatch):
    slow = lab.new_repository("slow")
    lab.ca("slow", repository=slow)
    slow.files.update({f"{slow.module}{number}.bin": bytes(300_000) for number in range(9)})
    publish = Update.publish

    def publish_slowly(self, uri, content):
        time.sleep(0.5 * uri.endswith(".bin"))
        publish(self, uri, content)

    monkeypatch.setattr(Update, "publish", publish_slowly)
    seen = lab.validate(limits={"repository_seconds": 2})
    assert (seen.asns, seen.codes) == ({1}, {"fetch.timeout", "manifest.none"})
