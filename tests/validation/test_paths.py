from dataclasses import replace

import pytest

from rpvalidator.lab import drafts
from rpvalidator.lab.authority import Authority
from rpvalidator.model.resources import Resources
from rpvalidator.model.times import DAY, HOUR
from tests.support.catalogue import provokes


def test_overclaiming_child_is_rejected(lab):
    lab.ca("isp", "10.0.0.0/8").ca("customer", "11.0.0.0/16").roa(64496, "11.0.0.0/24")
    seen = lab.validate()
    assert (seen.vrps, seen.codes) == (set(), {"resources.overclaim"})
    assert seen.findings[0].found == "11.0.0.0/16"


def test_ranges_and_inheritance_through_several_levels(lab):
    isp = lab.ca("isp", "10.0.1.0-10.0.6.255", "2001:db8::/32")
    customer = isp.ca("middle", Resources.parse("2001:db8::/48")._replace(ipv4=None)).ca("customer")
    customer.roa(1, "10.0.2.0/23-24", "2001:db8::/48")
    customer.roa(2, "10.0.6.0/23")
    customer.roa(3, "2001:db8:1::/48")
    assert lab.validate().vrps == {(1, "10.0.2.0/23", 24), (1, "2001:db8::/48", 48)}


@provokes("path.revoked")
def test_revocation_takes_a_roa_or_a_whole_branch(lab):
    isp, other = lab.ca("isp"), lab.ca("other")
    isp.revoke(isp.roa(1, "10.0.0.0/8"))
    isp.roa(2, "10.0.0.0/8")
    other.ca("customer").roa(3, "10.0.0.0/8")
    lab.anchor.revoke("other.cer")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({2}, {"path.revoked"})


def test_a_period_includes_both_its_ends(lab):
    moment = lab.now + HOUR
    lab.ca("isp").roa(1, "10.0.0.0/8", not_before=moment, not_after=moment)
    assert [lab.validate(at=moment + offset).asns for offset in (-1, 0, 1)] == [set(), {1}, set()]


def test_issuer_names_match_whatever_their_case(lab):
    isp = lab.ca("isp")
    lower = drafts.name(isp.key.identifier.hex())
    isp.roa(1, "10.0.0.0/8", defect=lambda draft: setattr(draft.certificate, "issuer", lower))
    assert lab.validate().asns == {1}


def test_expiry_is_the_earliest_end_on_the_path(lab):
    lab.practice.manifest_life = 10 * DAY
    lab.ca("a").roa(1, "10.0.0.0/8", not_after=lab.now + DAY)
    lab.ca("b", not_after=lab.now + 2 * DAY).ca("below").roa(2, "10.0.0.0/8")
    lab.ca("c").roa(3, "10.0.0.0/8")
    assert {vrp.asn: (vrp.expires - lab.now) / DAY for vrp in lab.validate().full_vrps} == {
        1: 1,
        2: 2,
        3: 10,
    }


def test_a_holder_with_certificates_from_two_issuers(lab):
    one, two = lab.ca("one", "10.0.0.0/8"), lab.ca("two", "11.0.0.0/8")
    holder = one.ca("holder", "10.0.0.0/16")
    two.certify(holder, "11.0.0.0/16")
    holder.roa(1, "10.0.0.0/16")
    holder.roa(2, "11.0.0.0/16")
    holder.roa(3, "10.0.0.0/16", "11.0.0.0/16")  # no one path holds both
    assert lab.validate().asns == {1, 2}


def test_a_vrp_found_twice_appears_once_with_the_later_expiry(lab):
    lab.ca("isp").roa(1, "10.0.0.0/8", not_after=lab.now + 2 * HOUR)
    lab.new_anchor("zz").roa(1, "10.0.0.0/8", not_after=lab.now + 3 * HOUR)
    assert lab.validate().full_vrps == [(1, "10.0.0.0/8", 8, "zz", lab.now + 3 * HOUR)]


@pytest.mark.parametrize("name", ["a-first", "z-last"])
def test_certifying_anothers_key_hides_nothing(lab, name):
    victim = lab.ca("parent").ca("victim", "10.0.0.0/8")
    victim.roa(1, "10.0.0.0/8")
    victim.ca("customer").roa(2, "10.0.0.0/8")
    thief = lab.ca(name, "192.0.2.0/24")
    for number in range(12):
        thief.certify(victim, file=f"{number}.cer")
    thief.certify(replace(victim, directory=thief.directory), file="moved.cer")
    seen = lab.validate()
    assert seen.asns == {1, 2}
    assert {status for uri, status in seen.statuses.items() if victim.directory in uri} == {"valid"}


@pytest.mark.parametrize("policy", ["rfc9286", "warn"])
def test_pointing_at_anothers_directory_gains_and_costs_nothing(lab, policy):
    victim = lab.ca("victim", "10.0.0.0/8")
    victim.roa(1, "10.0.0.0/8")
    lab.ca("thief").certify(replace(victim, key=lab.practice.new_key()))
    seen = lab.validate(policy=policy)
    assert (seen.asns, seen.letters) == ({1}, "B")
    assert "path.issuer-key" in seen.codes
    assert seen.statuses[victim.directory + "victim.mft"] == "valid"


@provokes("path.loop")
def test_a_loop_ends(lab):
    one = lab.ca("one")
    two = one.ca("two")
    two.certify(one)
    two.roa(1, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1}, {"path.loop"})


def test_two_cas_share_a_directory_during_a_key_rollover(lab):
    old = lab.ca("old")
    new = lab.ca("new", directory=old.directory)
    old.roa(1, "10.0.0.0/8")
    new.roa(2, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes, set(seen.statuses.values())) == ({1, 2}, set(), {"valid"})
    del lab.repository.files[old.directory + "new.mft"]
    fresh = lab.validate(policy="warn", data_dir=lab.root / "fresh")
    assert (fresh.asns, fresh.codes) == ({1, 2}, {"manifest.none", "manifest.unlisted-files"})


def restart_numbering(lab, isp: Authority, name):
    lab.wait(60)
    isp.number, isp.manifest_name = 0, name
    isp.roa(2, "10.0.0.0/8")


@provokes("manifest.renamed")
def test_a_renamed_manifest_may_start_its_numbers_again(lab):
    isp = lab.ca("isp")
    isp.number = 2**159 - 2
    lab.validate()
    restart_numbering(lab, isp, "again.mft")
    lab.anchor.certify(isp)
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({2}, {"manifest.renamed"})
    assert lab.sync(revalidate=True).codes == {"manifest.renamed"}


def test_a_renamed_manifest_may_not_be_older(lab):
    isp = lab.ca("isp")
    lab.validate()
    lab.wait(-120)
    restart_numbering(lab, isp, "again.mft")
    lab.wait(60)
    lab.practice.now -= 60
    isp.publish()
    lab.practice.now += 60
    lab.anchor.certify(isp)
    assert lab.validate().codes == {"manifest.replayed", "manifest.unavailable"}


def test_a_lower_number_is_refused_until_the_held_manifest_lapses(lab):
    isp = lab.ca("isp")
    isp.number = 100
    isp.publish(next_update=lab.now + 2 * HOUR)
    lab.validate()
    restart_numbering(lab, isp, "isp.mft")
    assert "manifest.replayed" in lab.validate().codes
    lab.wait(HOUR)
    assert (lab.sync().asns, lab.sync().codes) == ({2}, set())


@provokes("object.unsupported")
def test_unknown_file_types_cost_nothing(lab):
    isp = lab.ca("isp")
    isp.roa(1, "10.0.0.0/8")
    isp.products["list.new"] = b"something new"
    seen = lab.validate()
    assert (seen.asns, seen.finding("object.unsupported").files) == ({1}, ("list.new",))
    assert seen.statuses[isp.directory + "list.new"] == "ignored"


def test_router_keys_are_one_for_each_as(lab):
    isp = lab.ca("isp")
    isp.router(64496, "64500-64501")
    isp.ghostbusters({"FN": "Operations, Example", "TEL": "+1 555 0100"})
    seen = lab.validate()
    assert [key.asn for key in seen.keys] == [64496, 64500, 64501]
    assert ({len(key.public_key) for key in seen.keys}, seen.codes) == ({91}, set())


def test_a_customers_aspas_are_united(lab):
    one, two = lab.ca("one"), lab.ca("two")
    one.aspa(10, 1, 3, not_after=lab.now + DAY)
    two.aspa(10, 2, 3)
    two.aspa(10, 0, not_after=lab.now + 2 * HOUR)
    two.aspa(20, 0)
    assert lab.validate().aspas == [(10, (1, 2, 3), lab.now + DAY), (20, (0,), lab.now + 2 * DAY)]
