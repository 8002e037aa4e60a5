"""`explain` finds what no payload leads to: unused files, and CAs in trouble."""

import pytest

from rpvalidator.explain.by_payload import explain
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.errors import HeldBackError
from rpvalidator.model.resources import Prefix
from rpvalidator.store.result.published import open_published

ROUTE = Prefix.parse("10.1.0.0/16")


def ask(lab, query, **options):
    with open_published(lab.data_dir, int(lab.clock)) as published:
        return explain(published, query, **options)


def registry_with(lab, holders):
    registry = lab.ca("registry", "10.0.0.0/8", "AS64496-AS64600")
    below = [registry.ca(f"ca{n}", f"10.{n}.0.0/16", f"AS{64496 + n}") for n in range(holders)]
    for number, holder in enumerate(below):
        holder.roa(64496 + number, f"10.{number}.0.0/16")
    return registry, below


def revoke(lab):
    lab.anchor.revoke("registry.cer")


def test_what_a_revoked_registry_gave_is_found(lab):
    _, holders = registry_with(lab, 3)
    holders[1].aspa(64497, 64510)
    holders[1].router(64497)
    publish_with_warning(lab.ca("stale", "10.1.0.0/16"), "A")
    lab.validate()
    revoke(lab)
    lab.validate()
    wide = ask(lab, Prefix.parse("10.0.0.0/15"), more_specifics=True)
    answers = ask(lab, ROUTE), ask(lab, 64497), ask(lab, Prefix.parse("10.2.3.0/24")), wide
    assert [len(each.missing) for each in answers] == [1, 3, 1, 2]


def test_a_rejected_ca_is_found_as_far_up_as_the_run_s_limit_allows(lab):
    holder = lab.ca("registry", "10.0.0.0/8")
    for number in range(34):
        holder = holder.ca(f"ca{number}", "10.0.0.0/8")
    holder.roa(1, str(ROUTE))
    revoke(lab)
    lab.validate(limits={"depth": 40})
    assert ask(lab, ROUTE).missing[0].causes[0].code == "path.revoked"


def test_only_the_holders_among_the_cas_in_trouble_are_suspects(lab):
    for holder in registry_with(lab, 5)[1]:
        holder.withdraw(next(iter(holder.products)))
        publish_with_warning(holder, "A")
    lab.validate()
    assert [each.uri.rpartition("/")[2] for each in ask(lab, ROUTE).suspects] == ["ca1.cer"]


def test_nothing_is_missing_when_the_files_are_used_again(lab):
    registry_with(lab, 2)
    certificate = lab.anchor.products.pop("registry.cer")
    lab.validate()
    assert ask(lab, ROUTE).missing
    lab.anchor.products["registry.cer"] = certificate
    lab.anchor.publish()
    lab.validate()
    assert not ask(lab, ROUTE).missing


def test_certificate_with_trailing_bytes_is_found_by_its_resources(lab):
    isp = lab.ca("isp", "10.0.0.0/8", "AS64496")
    isp.ca("customer", "10.1.0.0/16")
    names = isp.router(64496), "customer.cer"
    for name in names:
        isp.products[name] += b"\n"
    lab.validate()
    found = *ask(lab, 64496).missing, *ask(lab, ROUTE).suspects
    assert [each.uri for each in found] == [isp.directory + name for name in names]


def test_prefix_lists_are_sought_in_the_same_copies_as_other_files(lab, server):
    isp = lab.ca("isp", "10.0.0.0/8", "AS64496")
    old, roa = isp.prefix_list(64496, "10.1.0.0/16"), isp.roa(64496, "10.1.0.0/16")
    lab.publish()
    lab.repository.write_tree(lab.mirror)
    lab.sync(mirror=lab.mirror)
    isp.withdraw(old)
    lab.validate()
    assert not ask(lab, ROUTE).prefix_lists  # only the copy that no point reads still has it

    new = isp.prefix_list(64496, "10.1.0.0/16")
    isp.withdraw(roa)
    with pytest.raises(HeldBackError):
        lab.validate(max_drop=1)
    assert [each.uri for each in ask(lab, ROUTE).prefix_lists] == [isp.directory + new]
