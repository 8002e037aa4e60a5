"""Limits are shared by the tree, and who is cut depends on the data alone."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.limits import Limits
from rpvalidator.model.shares import FairQueue
from rpvalidator.store.result.published import open_published
from rpvalidator.sync.validator.shared_limits import Claim, SharedLimits
from tests.support.catalogue import provokes


@pytest.fixture
def rogue(lab):
    """Under a national registry, beside a member that comes later by name and lies deeper."""
    for number in range(20):
        lab.ca(f"member{number}")
    national = lab.ca("national")
    national.ca("x").ca("y").ca("z", repository=lab.new_repository("own")).roa(1, "10.0.0.0/8")
    return national.ca("a-rogue")


def every_way(lab, limits):
    """A first run, a second, a revalidation, and a first run in a cache that had no limits."""
    first = lab.validate(limits=limits)
    lab.sync(data_dir=lab.root / "roomy")
    for options in ({}, {"revalidate": True}, {"data_dir": lab.root / "roomy"}):
        again = lab.sync(limits=limits, **options)
        assert (again.full_vrps, again.aspas, again.statuses) == (
            first.full_vrps,
            first.aspas,
            first.statuses,
        )
        assert [each[:9] for each in again.findings] == [each[:9] for each in first.findings]
    assert lab.sync(limits=limits).summary.points_judged == 0
    return first


def test_a_member_that_fills_its_point_costs_its_sibling_nothing(lab, rogue):
    for customer in range(1, 5):
        rogue.aspa(customer, *range(10, 35))
    seen = every_way(lab, {"point_payloads": 100})
    assert (seen.asns, len(seen.aspas), seen.codes) == ({1}, 4, set())


@provokes("limit.payloads")
def test_payloads(lab, rogue):
    for number in range(8):
        rogue.ca(f"c{number}").router(f"1-{10 + number}")
    rogue.ca("small").roa(2, "11.0.0.0/8")
    seen = every_way(lab, {"payloads": 40})
    assert (seen.asns, len(seen.keys), seen.codes) == ({1, 2}, 10 + 11 + 12, {"limit.payloads"})


def test_repositories(lab, rogue):
    for number in range(9):
        child = rogue.ca(f"c{number}", repository=lab.new_repository(f"r{number}"))
        child.ca(f"d{number}", repository=lab.new_repository(f"s{number}")).roa(2, "11.0.0.0/8")
    seen = every_way(lab, {"repositories": 8})
    assert (1 in seen.asns, seen.codes) == (True, {"limit.repositories"})
    assert len(seen.summary.fetches) == 8


def test_objects(lab, rogue):
    for number in range(9):
        child = rogue.ca(f"c{number}", repository=lab.new_repository(f"c{number}"))
        child.products.update({f"{each}.crl": b"" for each in range(3 * number)})
        child.ca(f"d{number}", repository=lab.new_repository(f"r{number}")).roa(2, "11.0.0.0/8")
    seen = every_way(lab, {"objects": 200})
    assert (1 in seen.asns, seen.codes) == (True, {"limit.objects"})


def test_a_repository_that_many_name_counts_once(lab, rogue):
    shared = lab.new_repository("shared")
    for asn in range(2, 12):
        lab.ca(f"hosted{asn}", repository=shared).roa(asn, "12.0.0.0/8")
        rogue.ca(f"c{asn}", repository=lab.new_repository(f"r{asn}"))
    assert lab.validate(limits={"repositories": 6}).asns == set(range(1, 12))


def test_what_a_rogue_gives_up_goes_to_whoever_was_cut(lab, rogue):
    rogue.router("1-30", file="small.cer")
    lab.ca("large").router("1-35")
    assert len(lab.validate(limits={"payloads": 50}).keys) == 30
    rogue.withdraw("small.cer")
    seen = lab.validate(limits={"payloads": 50})
    assert (len(seen.keys), seen.codes) == (35, set())


@pytest.mark.parametrize("limit", ["point_payloads", "payloads", "aspa_providers"])
def test_an_aspa_that_a_limit_leaves_out_leaves_its_customer_none(lab, cli, limit):
    lab.ca("one").aspa(1, 2)
    lab.anchor.aspa(7, 8)
    lab.ca("other").aspa(1, *range(10, 40))
    seen = lab.validate(limits={limit: 20})
    assert ([aspa.customer for aspa in seen.aspas], seen.summary.run.counts.aspas) == ([7], 1)
    assert "all ASPAs of AS1 are left out" in [each.found for each in seen.findings]


def test_only_the_holder_of_an_as_can_leave_it_without_an_aspa(lab):
    lab.ca("holder", "AS1").aspa(1, 2)
    lab.ca("stranger", "AS2").aspa(1, *range(10, 40))
    assert [aspa.providers for aspa in lab.validate(limits={"point_payloads": 20}).aspas] == [(2,)]


trees = st.recursive(
    st.tuples(st.integers(1, 9), st.just([])),
    lambda below: st.tuples(st.integers(1, 9), st.lists(below, max_size=4)),
    max_leaves=25,
)


@given(trees, st.integers(1, 150))
def test_whoever_keeps_within_an_equal_share_is_never_cut(tree, limit):
    allowance, demands = SharedLimits(Limits(objects=limit, paths=999)), {}

    def grow(objects, children):
        point = Point(len(demands), None, bytes([len(demands)]), "test")
        demands[point] = objects
        allowance.claim(point, Claim("one", objects, 0, 0))
        point.children = tuple(grow(*child) for child in children)
        return point

    def below(point):
        return [point, *(each for child in point.children for each in below(child))]

    def check(point, share):
        if sum(map(demands.get, below(point))) <= share:
            assert not allowance.cuts.keys() & below(point)
        for child in point.children:
            check(child, (share - demands[point]) // len(point.children))

    def granted(point):
        return 0 if point in allowance.cuts else demands[point] + sum(map(granted, point.children))

    root = grow(*tree)
    allowance.share_out(root)
    check(root, limit)
    assert granted(root) <= limit


def test_a_queue_shares_equally_at_each_level():
    queue, served = FairQueue(), Counter()
    for number in range(50):
        queue.push(("national", "rogue", number), "rogue")
        queue.push(("national", "member"), "member")
        queue.push(("direct",), "direct")
    for _ in range(40):
        lineage, who = queue.pop()
        queue.charge(lineage, 1)
        served[who] += 1
    assert served == {"direct": 20, "rogue": 10, "member": 10}


def test_certificates_that_name_a_strangers_directory_keep_no_list_of_its_files(lab, rogue):
    stranger = lab.ca("stranger")
    stranger.products.update({f"{number}.bin": b"" for number in range(200)})
    for number in range(20):
        rogue.ca(f"c{number}", directory=stranger.directory).changed = False
    lab.validate()
    with open_published(lab.data_dir, lab.now) as published:
        assert published.connection.execute("SELECT count(*) FROM file_statuses").fetchone() < (
            400,
        )
