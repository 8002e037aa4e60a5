"""The index of unused files makes `explain` quick, and never changes its answer."""

import random
import sqlite3
from contextlib import closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpvalidator.explain import search_keys
from rpvalidator.explain.by_payload import explain
from rpvalidator.explain.claims import Scope
from rpvalidator.lab import contents, der
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.errors import HeldBackError, NotPublishedError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY
from rpvalidator.objects import lenient
from rpvalidator.store.connection import DATABASE_NAME
from rpvalidator.store.result import search
from rpvalidator.store.result.published import open_published
from rpvalidator.sync import engine
from tests.support.work import work_of

ROUTE = Prefix.parse("10.1.0.0/16")


def ask(lab, query, **options):
    with open_published(lab.data_dir, int(lab.clock)) as published:
        return explain(published, query, **options)


def rows(lab, statement):
    with closing(sqlite3.connect(lab.data_dir / DATABASE_NAME)) as connection, connection:
        return connection.execute(statement).fetchall()


def registry_with(lab, holders):
    registry = lab.ca("registry", "10.0.0.0/8", "AS64496-AS64600")
    below = [registry.ca(f"ca{n}", f"10.{n}.0.0/16", f"AS{64496 + n}") for n in range(holders)]
    for number, holder in enumerate(below):
        holder.roa(64496 + number, f"10.{number}.0.0/16")
    return registry, below


def revoke(lab):
    lab.anchor.revoke("registry.cer")


def test_answer_is_the_same_with_and_without_keys(lab):
    _, holders = registry_with(lab, 3)
    holders[1].aspa(64497, 64510)
    holders[1].router(64497)
    publish_with_warning(lab.ca("stale", "10.1.0.0/16"), "A")
    lab.validate()
    revoke(lab)
    lab.validate()
    assert rows(lab, "SELECT count(*) FROM searched_files WHERE NOT has_keys") == [(0,)]

    def answers():
        wide = ask(lab, Prefix.parse("10.0.0.0/15"), more_specifics=True)
        return ask(lab, ROUTE), ask(lab, 64497), ask(lab, Prefix.parse("10.2.3.0/24")), wide

    indexed = answers()
    assert [len(each.missing) for each in indexed] == [1, 3, 1, 2]
    rows(lab, "DELETE FROM search_keys")
    rows(lab, "UPDATE searched_files SET has_keys = 0")
    assert answers() == indexed
    rows(lab, "DELETE FROM searched_files")  # as after an upgrade
    rows(lab, "INSERT INTO changed_directories SELECT id FROM directories")
    assert answers() == indexed


@pytest.mark.parametrize("query", [ROUTE, 64497], ids=str)
def test_work_does_not_grow_with_the_loss(lab, query):
    registry, _ = registry_with(lab, 2)
    revoke(lab)

    def lines_run():
        lab.validate()
        assert len(ask(lab, query).missing) == 1
        return work_of(lambda: ask(lab, query))[0]

    few = lines_run()
    for number in range(2, 12):
        registry.ca(f"ca{number}", f"10.{number}.0.0/16").roa(64500, f"10.{number}.0.0/16")
    assert lines_run() < few + 100  # decoding one more file takes several times that


def test_only_the_holders_among_the_cas_in_trouble_are_decoded(lab, monkeypatch):
    for holder in registry_with(lab, 5)[1]:
        holder.withdraw(next(iter(holder.products)))
        publish_with_warning(holder, "A")
    lab.validate()
    decoded, read = [], lenient.resources_in
    monkeypatch.setattr(lenient, "resources_in", lambda data: decoded.append(1) or read(data))
    assert [each.uri.rpartition("/")[2] for each in ask(lab, ROUTE).suspects] == ["ca1.cer"]
    assert len(decoded) == 1


def test_index_is_emptied_when_the_files_are_used_again(lab):
    registry_with(lab, 2)
    certificate = lab.anchor.products.pop("registry.cer")
    lab.validate()
    assert ask(lab, ROUTE).missing
    lab.anchor.products["registry.cer"] = certificate
    lab.anchor.publish()
    lab.validate()
    assert not ask(lab, ROUTE).missing
    for table in ("searched_files", "search_keys"):  # no point uses the anchor's own certificate
        listed = rows(lab, f"SELECT DISTINCT name FROM {table} LEFT JOIN files ON id = file_id")
        assert listed == [(lab.anchor.certificate_uri.rpartition("/")[2],)]


def test_keys_that_one_sync_had_no_time_for_come_with_the_next(lab, monkeypatch):
    registry_with(lab, 2)
    revoke(lab)
    with monkeypatch.context() as patch:
        patch.setattr(engine, "_LONGEST_INDEXING", 0)
        lab.validate()
    assert not rows(lab, "SELECT * FROM search_keys")
    assert ask(lab, ROUTE).missing
    lab.validate()
    assert rows(lab, "SELECT * FROM search_keys")


def finds(scope, keys):
    asked = search_keys.keys_in(scope, more_specifics=scope.more_specifics)
    return any(lowest <= key <= highest for lowest, highest in asked for key in keys)


@given(st.sampled_from([32, 128]), st.data())
def test_keys_cover_every_claim(width, data):
    hosts = data.draw(st.lists(st.integers(0, 2**width - 1), min_size=1, max_size=8))
    lengths = st.integers(0, width)
    claimed = [Prefix(width, each, width).shortened(data.draw(lengths)) for each in hosts]
    asked = Prefix(width, hosts[0], width).shortened(data.draw(lengths))
    asn = data.draw(st.integers(0, 2**32 - 1))
    content = contents.roa(asn, [(each, width) for each in claimed])
    keys = search_keys.keys_of("a.roa", wrapped(content))
    assert finds(Scope((), (asked,)), keys)
    assert finds(Scope((), (claimed[0],), more_specifics=False), keys)
    assert finds(Scope((asn,)), keys)
    assert not finds(Scope((asn ^ 1,)), keys)


def wrapped(content):
    """Just enough of a signed object for the lenient reader."""
    return bytes.fromhex("060b 2a864886f70d01091001 18") + der.tagged(0, der.octet_string(content))


@pytest.mark.parametrize("count", [5_000, 30_000])
def test_keys_of_a_huge_roa_are_few(count):
    claimed = [(Prefix(32, (10 << 24) + (number << 8), 24), 24) for number in range(count)]
    data = wrapped(contents.roa(64496, claimed))
    keys = search_keys.keys_of("a.roa", data)
    assert len(keys) < len(data) / 100
    assert finds(Scope((), (claimed[-1][0],), more_specifics=False), keys)


def unused_by_index_and_by_scan(lab):
    every_directory = search.UNUSED_IN_CHANGED_DIRECTORIES.replace(
        "changed_directories", "(SELECT id FROM directories)"
    )
    with open_published(lab.data_dir, int(lab.clock)) as published:
        found = search.unused_files(published, [".cer", ".crl", ".mft", ".roa"])
        return sorted(file.id for file in found), sorted(dict(published.query(every_directory)))


@pytest.mark.parametrize("seed", range(2))
def test_index_has_what_a_full_scan_finds_and_only_files_that_are_held(lab, server, seed):
    registry, holders = registry_with(lab, 3)
    choose, taken = random.Random(seed).choice, {}

    def unlist_or_list_again(holder):
        name = f"{holder.name}.cer"
        if name in taken:
            registry.products[name] = taken.pop(name)
        else:
            taken[name] = registry.products.pop(name)
        registry.publish()

    steps = [
        unlist_or_list_again,
        lambda holder: holder.roa(64500, "192.0.2.0/24"),
        lambda holder: holder.roa(64500, f"10.{holders.index(holder)}.0.0/24"),
        lambda holder: holder.products and holder.withdraw(choose(sorted(holder.products))),
        lambda holder: holder.publish(revoke_own_manifest=True),
        lambda holder: lab.wait(8 * DAY) or [ca.publish() for ca in (lab.anchor, registry)],
    ]
    lab.validate()
    for _ in range(12):
        lab.wait(60)
        choose(steps)(choose(holders))
        lab.publish()
        lab.repository.write_tree(lab.mirror)
        with suppress(NotPublishedError):
            lab.sync(
                **choose([{}, {}, {"mirror": lab.mirror}, {"max_drop": 1}, {"revalidate": True}])
            )
            by_index, by_scan = unused_by_index_and_by_scan(lab)
            assert by_index == by_scan
        by_index, by_scan = unused_by_index_and_by_scan(lab)
        assert set(by_index) >= set(by_scan)
        assert not rows(lab, "SELECT file_id FROM searched_files EXCEPT SELECT id FROM files")
        assert not rows(
            lab, "SELECT file_id FROM search_keys EXCEPT SELECT file_id FROM searched_files"
        )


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
