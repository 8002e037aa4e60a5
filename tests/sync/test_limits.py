"""A publisher who runs into a limit loses by it, and nobody else does."""

import time

import pytest

from rpvalidator.model.times import DAY
from rpvalidator.store.cache.update import Update
from rpvalidator.store.result.published import open_published
from tests.support.catalogue import provokes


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
    assert seen.summary.run.trust_anchors[0].valid_objects <= 180 + 1  # the anchor's certificate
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


def test_a_holder_cannot_multiply_its_payloads_through_many_cas(lab, greedy):
    source = greedy.ca("source")
    source.roa(2, *(f"11.0.{number}.0/24" for number in range(200)))
    for number in range(20):
        greedy.ca(f"via{number}").certify(source)
    seen = lab.validate(limits={"payloads": 1000})
    assert (seen.asns, seen.codes) == ({1, 2}, {"limit.payloads"})
    with open_published(lab.data_dir, 0) as published:
        assert published.query("SELECT count(*) FROM point_vrps").fetchall() == [(1 + 4 * 200,)]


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


def test_newcomers_at_a_limit_displace_no_member_of_a_wide_registry(lab, greedy):
    registry = lab.ca("national")
    for number in range(30):
        registry.ca(f"member{number}")
    registry.ca("honest", repository=lab.new_repository("own")).roa(3, "12.0.0.0/8")
    lab.validate(limits={"repositories": 20})
    for number in range(20):
        greedy.ca(f"c{number}", repository=lab.new_repository(f"r{number}"))
    seen = lab.validate(limits={"repositories": 20})
    assert (seen.asns, seen.codes) == ({1, 3}, {"limit.repositories"})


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
