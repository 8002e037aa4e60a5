"""The expected bytes are built from what the lab issued, with the lab's own encoder.

rpki-client 9.8 writes the same bytes for `issue_awkward_things`, apart from producedAt.
"""

import csv
import runpy
from base64 import b64encode
from contextlib import contextmanager
from dataclasses import replace
from hashlib import sha256
from types import SimpleNamespace

import anyio
import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations
from cryptography.hazmat.primitives.asymmetric import ec
from sqlalchemy import NullPool, create_engine

from rpvalidator.ccr import export, writer
from rpvalidator.ccr.reader import decode_ccr
from rpvalidator.lab import contents, der, drafts, extensions
from rpvalidator.lab.keys import describe_router_key
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.store.result.published import open_published
from rpvalidator.web import api
from rpvalidator.web.downloads import Download
from tests.support.lab import EVERYTHING
from tests.support.outside import ROOT, data
from tests.support.serving import following
from tests.support.slurm import slurm_file

AWKWARD = {
    0: ["0.0.0.0/0-32", "::/0", "::/0-37", "::/0-128", "2525:2500::/24-37"],
    127: ["0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/8-9", "10.0.0.0/8-24", "10.0.0.0/9", "10.0.0.1/32"],
    128: ["2001:db8::/32-127", "2001:db8::/33-128", "2001:db8::1/128", "8000::/1"],
    2**32 - 1: [f"32.32.{third}.128/25" for third in range(140)],
}


def exported(lab, later=0):
    with open_published(lab.data_dir, int(lab.clock) + later) as published:
        return b"".join(export.as_ccr(published))


def instance(ca, *subordinates):
    """Of the manifest that the CA has now."""
    location = ca.directory + ca.manifest_name
    manifest = ca.repository.files[location]
    below = tuple(sorted(each.key.identifier for each in subordinates))
    facts = sha256(manifest).digest(), len(manifest), ca.key.identifier, ca.number
    return writer.ManifestInstance(*facts, ca.practice.now, (location,), below)


def issue_awkward_things(lab):
    """Returns the manifests in use, and the router keys of each AS."""
    second = lab.new_anchor("second")
    old = lab.ca("old", *EVERYTHING)
    new = lab.ca("new", *EVERYTHING, directory=old.directory)  # a key rollover
    for asn, prefixes in AWKWARD.items():
        old.roa(asn, *prefixes)
        new.roa(asn, *prefixes[1:3])
    second.roa(127, "10.0.0.0/8-9")
    second.number = 2**159 - 2
    old.aspa(5, 7, 2**32 - 1)
    new.aspa(5, 6, 7)
    second.aspa(300, 0)
    keys = [ec.generate_private_key(ec.SECP256R1()).public_key() for _ in range(2)]
    old.router(9, key=keys[0], file="old-router.cer")
    new.router(9, key=keys[0])
    new.router(10, key=keys[0])
    new.router(9, key=keys[1])
    small = second.ca("small", "10.0.0.0/8")
    small.ca("overclaiming", "11.0.0.0/8").roa(1, "11.0.0.0/8")
    lab.anchor.revoke(lab.ca("revoked", "10.0.0.0/8").name + ".cer")
    broken = {letter: lab.ca(f"broken-{letter}", "12.0.0.0/8") for letter in "BD"}
    for letter, ca in broken.items():
        ca.roa(2, "12.0.0.0/8")
        publish_with_warning(ca, letter)
    lab.publish()
    manifests = [
        instance(lab.anchor, old, new, *broken.values()),
        instance(second, small),
        *map(instance, (old, new, small)),
    ]
    described = [describe_router_key(key)[::-1] for key in keys]
    return sorted(manifests), {9: sorted(described), 10: described[:1]}


def encoded_instance(each):
    (location,) = each.locations
    access = der.sequence(der.oid(extensions.SIGNED_OBJECT), der.element(0x86, location.encode()))
    return der.sequence(
        *(der.octet_string(each.sha256), der.integer(each.size), der.octet_string(each.aki)),
        *(der.integer(each.number), der.generalized_time(each.this_update), der.sequence(access)),
        der.sequence(*map(der.octet_string, each.subordinates)) if each.subordinates else b"",
    )


def encoded_state(tag, items, *metadata):
    listed = der.sequence(*items)
    digest = der.octet_string(sha256(listed).digest())
    return der.tagged(tag, der.sequence(listed, *metadata, digest))


def of_asn(asn, items):
    return der.sequence(der.integer(asn), der.sequence(*items))


def with_max_length(text):
    prefix, _, most = text.partition("-")
    return Prefix.parse(prefix), int(most or prefix.partition("/")[2])


def test_awkward_things_byte_for_byte(lab):
    manifests, keys = issue_awkward_things(lab)
    assert lab.sync().codes == {
        *("manifest.none", "manifest.missing-files", "path.revoked", "resources.overclaim")
    }
    anchors = sorted(each.key.identifier for each in lab.anchors)
    content = der.sequence(
        der.sequence(der.oid("2.16.840.1.101.3.4.2.1")),
        der.generalized_time(int(lab.clock)),
        encoded_state(1, map(encoded_instance, manifests), der.generalized_time(lab.now)),
        encoded_state(2, (contents.roa(n, map(with_max_length, AWKWARD[n])) for n in AWKWARD)),
        encoded_state(
            3, [of_asn(5, map(der.integer, (6, 7, 2**32 - 1))), of_asn(300, [der.integer(0)])]
        ),
        encoded_state(4, map(der.octet_string, anchors)),
        encoded_state(
            5,
            (
                of_asn(asn, (der.sequence(der.octet_string(ski), key) for ski, key in keys[asn]))
                for asn in keys
            ),
        ),
    )
    written = exported(lab)
    assert written == der.sequence(der.oid("1.2.840.113549.1.9.16.1.54"), der.tagged(0, content))
    read = decode_ccr(written)
    assert (read.manifests, read.router_keys, read.trust_anchors) == (manifests, keys, anchors)
    assert {n: list(map(writer.split_roa_address, read.vrps[n])) for n in read.vrps} == {
        n: list(map(with_max_length, AWKWARD[n])) for n in AWKWARD
    }


def test_the_pilot_is_what_rpki_client_writes(cli, tmp_path):
    pilot, expected = data("ripe-pilot"), data("ccr/ripe-pilot.ccr")
    sources = "--tal", pilot / "ripe-pilot.tal", "--mirror", pilot / "mirror"
    cli("sync", *sources, "--at", "2023-08-04T12:00:00Z", "--export", f"ccr:{tmp_path}/synced")
    cli("export", "--format", "ccr", "--output", tmp_path / "exported")
    for name in ("synced", "exported"):
        assert (tmp_path / name).read_bytes() == expected.read_bytes()
    assert cli("diff", "--against", expected, "--format", "json").json == []
    assert cli("inspect", expected, "--format", "json").json["verdict"]["status"] == "valid"


@pytest.mark.parametrize(
    ("policy", "letter"), [*(("rfc9286", each) for each in "ACDG"), ("warn", "F")]
)
def test_a_last_good_copy_gives_its_manifest(lab, policy, letter):
    isp = lab.ca("isp")
    isp.roa(1, "10.0.0.0/8")
    lab.validate(policy=policy)
    before = decode_ccr(exported(lab))
    lab.wait(60)
    isp.roa(2, "10.0.0.0/8")
    publish_with_warning(isp, letter)
    assert letter in lab.validate(policy=policy).letters
    manifests = decode_ccr(exported(lab)).manifests
    # Under `warn`, a revoked manifest has every file used, and so no manifest is in use.
    left_out = isp.key.identifier if letter == "F" else None
    assert manifests == [each for each in before.manifests if each.aki != left_out]


def test_under_warn_an_incomplete_point_gives_its_new_manifest(lab):
    isp = lab.ca("isp")
    lab.validate(policy="warn")
    isp.roa(2, "10.0.0.0/8")
    publish_with_warning(isp, "D")
    lab.validate(policy="warn")
    assert instance(isp) in decode_ccr(exported(lab)).manifests


def test_a_point_that_fails_or_leaves_takes_its_manifest_along(lab):
    kept, lapsing, leaving = map(lab.ca, ("kept", "lapsing", "leaving"))
    lab.validate()
    lab.wait(3 * DAY)
    lab.anchor.withdraw(f"{leaving.name}.cer")
    kept.publish()
    lab.validate()
    expected = [instance(lab.anchor, kept, lapsing), instance(kept)]
    assert decode_ccr(exported(lab)).manifests == sorted(expected)


@pytest.mark.parametrize("policy", ["rfc9286", "warn"])
def test_the_migration_finds_the_manifests_that_a_sync_stores(lab, policy):
    spoiled = {letter: lab.ca(f"spoiled-{letter}") for letter in "ACDFG"}
    lab.anchor.number = 2**159 - 9
    for ca in spoiled.values():
        ca.roa(1, "10.0.0.0/8")
    lab.validate(policy=policy)
    lab.wait(60)
    for letter, ca in spoiled.items():
        publish_with_warning(ca, letter)
    lab.validate(policy=policy)
    stored = exported(lab)
    assert len(decode_ccr(stored).manifests) > 3

    migration = runpy.run_path(str(ROOT / "migrations/versions/0006_manifests_in_use.py"))
    engine = create_engine(f"sqlite:///{lab.data_dir}/rpki.sqlite", poolclass=NullPool)
    with engine.begin() as connection, Operations.context(MigrationContext.configure(connection)):
        connection.exec_driver_sql("DROP TABLE point_manifests")
        connection.exec_driver_sql("CREATE TEMP VIEW point_verdicts AS SELECT * FROM file_statuses")
        migration["upgrade"]()
    assert exported(lab) == stored


def test_a_ca_on_two_paths_is_listed_once_with_all_its_subordinates(lab):
    isp = lab.ca("isp", "10.0.0.0/8")
    lab.anchor.certify(isp, "11.0.0.0/8", file="again.cer")
    below = isp.ca("ten", "10.0.0.0/8"), isp.ca("eleven", "11.0.0.0/8")
    lab.validate()
    expected = [instance(lab.anchor, isp), instance(isp, *below), *map(instance, below)]
    assert decode_ccr(exported(lab)).manifests == sorted(expected)


def test_the_location_is_the_first_rsync_uri_as_it_is_written(lab):
    long, many = lab.ca("a" * 100), lab.ca("many")
    written = f"{many.directory}many.mft".replace("rsync", "RSYNC")

    def list_several(draft):
        method = der.oid(extensions.SIGNED_OBJECT)
        uris = "https://example.net/many.mft", written, "rsync://example.net/m/many.mft"
        entries = (der.sequence(method, der.element(0x86, each.encode())) for each in uris)
        draft.certificate.extensions |= drafts.extension(extensions.SIA, der.sequence(*entries))

    many.publish(defect=list_several)
    lab.validate()
    manifests = decode_ccr(exported(lab)).manifests
    assert instance(many)._replace(locations=(written,)) in manifests
    assert instance(long) in manifests


def test_a_tak_and_a_prefix_list_add_nothing(lab):
    lab.anchor.tak()
    lab.anchor.prefix_list(1, "10.0.0.0/8")
    assert lab.validate().codes == set()
    read = decode_ccr(exported(lab))
    assert (read.manifests, read.vrps) == ([instance(lab.anchor)], {})
    assert read.trust_anchors == [lab.anchor.key.identifier]


def test_slurm_changes_nothing(lab, tmp_path):
    lab.anchor.roa(1, "10.0.0.0/8", "11.0.0.0/8", "12.0.0.0/8")
    lab.anchor.roa(2, "11.0.0.0/8")
    lab.anchor.aspa(1, 2)
    lab.anchor.router(1)
    lab.validate()
    plain = decode_ccr(exported(lab))
    path = slurm_file(tmp_path / "slurm.json", ["11.0.0.0/8"], ["9.0.0.0/8", "11.0.0.0/8"])
    text = path.read_text().replace('"bgpsecFilters": []', '"bgpsecFilters": [{"asn": 1}]')
    path.write_text(text)
    seen = lab.sync(slurm=(path,))
    assert (seen.asns, len(seen.vrps), seen.keys) == ({1}, 4, [])
    assert decode_ccr(exported(lab)).hashes == plain.hashes


def test_what_has_expired_since_the_run_is_left_out(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.anchor.roa(2, "10.0.0.0/8", not_after=lab.now + 2 * HOUR)
    lab.ca("brief", not_after=lab.now + 2 * HOUR).roa(3, "10.0.0.0/8")
    lab.validate()
    assert list(decode_ccr(exported(lab)).vrps) == [1, 2, 3]
    later = decode_ccr(exported(lab, 2 * HOUR))
    assert (list(later.vrps), later.manifests) == ([1], [instance(lab.anchor)])


def test_without_a_current_trust_anchor_that_state_is_absent(lab):
    lab.validate()
    assert set(decode_ccr(exported(lab, 10**9)).hashes) == set(writer.ASPECTS) - {
        writer.TRUST_ANCHORS
    }


def hash_fields(lab):
    hashes = decode_ccr(exported(lab)).hashes.values()
    names = [f"ccr_{name}_hash" for name in ("mfts", "vrps", "vaps", "tas", "brks")]
    return dict(zip(names, (b64encode(each).decode() for each in hashes), strict=True))


def test_status_shows_the_hashes_and_a_check_does_not_pay_for_them(lab, cli, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    expected = hash_fields(lab)
    assert cli("status", "--format", "json").json.items() >= expected.items()
    (row,) = csv.DictReader(cli("status").out.splitlines())
    assert {name: row[name].lstrip("'") for name in list(row)[-5:]} == expected
    table = cli("status", "--format", "table").out
    assert all(each in table for each in expected.values())
    monkeypatch.delattr(export, "_states")
    assert cli("status", "--check").code == 0


def test_the_server_keeps_the_hashes_until_the_result_changes(lab, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8", not_after=lab.now + 2 * HOUR)
    lab.validate()
    hashed, view = [], api.StatusAnswer(None)
    monkeypatch.setattr(
        api, "state_hashes", lambda each: hashed.append(1) or export.state_hashes(each)
    )

    def ask(later=0):
        with open_published(lab.data_dir, int(lab.clock) + later) as published:
            return view._hashes_of(published)

    first = ask()
    assert (ask(60), len(hashed)) == (first, 1)
    assert ask(2 * HOUR)[writer.VRPS] != first[writer.VRPS]
    assert ask() == first


def test_the_server_notices_new_manifests_in_a_renewed_run(lab):
    @contextmanager
    def renewed():
        with open_published(lab.data_dir, int(lab.clock)) as published:
            yield replace(published, run=replace(published.run, id=1, published_at=0))

    download = Download(SimpleNamespace(result=renewed), None, "ccr", None)
    view = api.StatusAnswer(None)
    for _ in range(2):
        lab.anchor.publish()
        lab.validate()
        answer = anyio.run(anyio.to_thread.run_sync, download._whole)
        assert b"".join(answer.chunks()) == exported(lab)
        with renewed() as published:
            assert view._hashes_of(published) == decode_ccr(exported(lab)).hashes


def test_over_http_and_without_selectors(lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    with following(lab) as server:
        answer = server.get("/ccr")
        assert answer.headers["Content-Type"] == "application/rpki-ccr"
        assert answer.content == exported(lab)
        assert server.get("/api/v1/status").json().items() >= hash_fields(lab).items()
        assert server.get("/ccr?select-asn=1").status_code == 400
    refused = cli("export", "--format", "ccr", "--select-asn", "1")
    assert (refused.code, refused.out, "whole run" in refused.err) == (2, "", True)
