"""Building again: what is kept, renewed and revoked, and what the directory must hold."""

import json
import shutil
import stat
from xml.etree import ElementTree

import pytest
from cryptography import x509

from rpvalidator.model.errors import InputError
from rpvalidator.model.times import DAY
from rpvalidator.objects import lenient
from rpvalidator.objects.manifest import decode_manifest
from rpvalidator.objects.roa import decode_roa
from tests.support.plans import ANCHOR, ISP, contents, roa


def crl(planned, ca):
    return x509.load_der_x509_crl(planned.files()[f"{ca}/{ca}.crl"])


def revoked(planned, ca):
    return {entry.serial_number for entry in crl(planned, ca)}


def manifest(planned, ca):
    return decode_manifest(planned.files()[f"{ca}/{ca}.mft"], 100)


def roas(planned):
    found = [decode_roa(data) for name, data in planned.files().items() if name.endswith(".roa")]
    return {each.asn: each.signed.certificate for each in found}


def notification(planned):
    return ElementTree.parse(planned.out / "rrdp/notification.xml").getroot()


def test_an_unchanged_plan_changes_only_manifests_and_crls(planned):
    planned.build(ANCHOR, ISP, roa(1), '[[ca.router]]\nname = "edge"\nasns = 64512')
    keys, files, tals = contents(planned.out / "keys"), planned.files(), planned.public()[0]
    first = manifest(planned, "isp")
    assert planned.build().tally == {"kept": 4, "withdrawn": 0}

    assert (contents(planned.out / "keys"), planned.public()[0]) == (keys, tals)
    changed = {name for name, data in planned.files().items() if files[name] != data}
    assert changed == {"local/local.mft", "local/local.crl", "isp/isp.mft", "isp/isp.crl"}
    second = manifest(planned, "isp")
    assert (first.number, second.number) == (1, 2)
    assert second.this_update > first.this_update  # though the clock has not moved
    assert (
        crl(planned, "isp").extensions.get_extension_for_class(x509.CRLNumber).value.crl_number == 2
    )
    assert revoked(planned, "isp") == {first.signed.certificate.serial}


def test_rsync_can_tell_what_changed_within_one_second(planned):
    def times():
        return {p.suffix: int(p.stat().st_mtime) for p in planned.out.glob("mirror/*/*/local/*")}

    planned.build(ANCHOR, roa(1))
    before = times()
    planned.build()
    assert {kind for kind, when in times().items() if when != before[kind]} == {".mft", ".crl"}


def test_only_the_owner_can_read_a_key_and_no_other_file_has_one(planned):
    planned.build(ANCHOR, ISP, roa(1), '[[ca.router]]\nname = "edge"\nasns = 64512')
    (planned.out / "keys/isp.pem").chmod(0o644)
    planned.build()
    secret = {name for name, data in contents(planned.out).items() if b"PRIVATE KEY" in data}
    assert secret == {"keys/local.pem", "keys/isp.pem", "keys/isp.router-edge.pem"}
    assert {stat.S_IMODE((planned.out / name).stat().st_mode) for name in secret} == {0o600}
    assert stat.S_IMODE((planned.out / "keys").stat().st_mode) == 0o700


def test_each_signed_object_has_a_key_of_its_own(planned):
    keys = []
    for _ in range(2):
        planned.build(ANCHOR, roa(1), roa(2))
        certificates = [*roas(planned).values(), manifest(planned, "local").signed.certificate]
        keys += [each.key_info for each in certificates]
        planned.clock += 300 * DAY
    assert len(set(keys)) == 6


def test_what_left_the_plan_is_revoked_and_withdrawn(planned):
    assert planned.validate(ANCHOR, ISP, roa(1), roa(2)).asns == {1, 2}
    before = roas(planned)
    assert planned.build(ANCHOR, ISP, roa(2), roa(3)).tally == {
        "kept": 3,
        "issued": 1,
        "withdrawn": 1,
    }
    seen = planned.sync()
    assert (seen.asns, seen.codes, set(roas(planned))) == ({2, 3}, set(), {2, 3})
    assert revoked(planned, "isp") & {each.serial for each in before.values()} == {before[1].serial}


def test_a_ca_that_leaves_is_revoked_and_can_return(planned):
    planned.validate(ANCHOR, ISP, roa(1))
    certificate = x509.load_der_x509_certificate(planned.files()["local/isp.cer"])
    old = roas(planned)[1]
    planned.build(ANCHOR)
    assert certificate.serial_number in revoked(planned, "local")
    assert not [name for name in planned.files() if "isp" in name]

    seen = planned.validate(ANCHOR, ISP, roa(2))
    assert (seen.asns, seen.codes, manifest(planned, "isp").number) == ({2}, set(), 2)
    assert old.serial in revoked(planned, "isp")


def test_changed_resources_replace_the_certificates(planned):
    planned.validate(ANCHOR, ISP, roa(1))
    old = x509.load_der_x509_certificate(planned.files()["local/isp.cer"])
    wider = [text.replace('["10.', '["192.168.0.0/16", "10.') for text in (ANCHOR, ISP)]
    seen = planned.validate(*wider, roa(1), roa(2, "192.168.0.0/16"))
    assert (seen.asns, seen.codes) == ({1, 2}, set())
    assert old.serial_number in revoked(planned, "local")


def test_what_is_near_expiry_is_renewed(planned):
    planned.build(ANCHOR, ISP, roa(1))
    old = roas(planned)[1]
    planned.clock += 240 * DAY
    assert planned.build().tally["renewed"] == 0
    planned.clock += 5 * DAY
    assert planned.build().tally["renewed"] == 3
    assert old.serial in revoked(planned, "isp")

    planned.clock += 125 * DAY
    seen = planned.validate()
    assert (seen.asns, seen.codes) == ({1}, set())
    assert old.serial in revoked(planned, "isp")  # on one CRL after its expiry, and no more
    planned.build()
    assert old.serial not in revoked(planned, "isp")


def test_nothing_expires_before_its_manifest(planned):
    planned.build('certificate-life = "10d"\nmanifest-life = "8d"', ANCHOR, roa(1))
    planned.clock += 3 * DAY
    planned.build()
    assert roas(planned)[1].not_after >= manifest(planned, "local").next_update


def test_a_build_under_a_clock_that_ran_ahead_is_recovered_from(planned):
    planned.clock += 100 * DAY
    planned.build(ANCHOR, roa(1))
    planned.clock -= 100 * DAY
    seen = planned.validate()
    assert (seen.asns, seen.codes) == ({1}, set())


def test_deltas_have_no_gap_and_are_no_larger_than_the_snapshot(planned):
    def offered():
        sizes = {
            int(each.get("serial", 0)): (planned.out / "rrdp" / each.get("uri").split("/", 3)[3])
            .stat()
            .st_size
            for each in notification(planned)
        }
        assert sum(sizes.values()) <= 2 * sizes.pop(0)
        return sorted(sizes)

    for _ in range(7):
        planned.build(ANCHOR, *map(roa, range(1, 5)))
    assert offered() == [5, 6, 7]
    next(planned.out.glob("rrdp/*/delta-7.xml")).write_text("damaged")
    planned.build()
    assert offered() == [8]
    assert sorted(path.name for path in (planned.out / "builds").iterdir()) == ["7", "8"]


def test_moving_the_repository_starts_a_session_and_changes_the_tal(planned):
    planned.validate(ANCHOR, ISP, roa(1))
    session = notification(planned).get("session_id")
    moved = 'rsync = "rsync://localhost/moved"\nrrdp = "https://localhost:9/rrdp"'
    seen = planned.validate(moved, ANCHOR, ISP, roa(1))
    assert (seen.asns, seen.codes) == ({1}, set())
    assert notification(planned).get("session_id") != session
    assert (planned.out / "local.tal").read_text().startswith("https://localhost:9/rrdp/local.cer")
    assert not (planned.out / "local.tal").is_symlink()


def test_a_tree_changed_by_hand_is_restored(planned):
    planned.build(ANCHOR, roa(1), roa(2))
    first, second = planned.out.glob("mirror/*/*/local/*.roa")
    first.unlink()
    second.write_bytes(b"rubbish")
    seen = planned.validate()
    assert (seen.asns, seen.codes) == ({1, 2}, set())


def test_constraints_beside_the_tal_hold_through_a_rebuild(planned):
    planned.build(ANCHOR, roa(1), roa(2, "10.2.0.0/16"))
    (planned.out / "local.constraints").write_text("allow 10.1.0.0/16\n")
    assert planned.validate().asns == {1}


def test_the_operators_own_files_are_left_alone(planned):
    planned.out.mkdir()
    own = {"ripe.tal": b"theirs", "local.constraints": b"allow 10.0.0.0/8"}
    for name, data in own.items():
        (planned.out / name).write_bytes(data)
    planned.build(ANCHOR, ANCHOR.replace("local", "second"))
    with pytest.raises(InputError, match=r"ripe\.tal is not from this lab"):
        planned.build(ANCHOR.replace("local", "ripe"))
    planned.build(ANCHOR)
    assert set(planned.public()[0]) == {"local.tal", "ripe.tal"}
    assert own.items() <= contents(planned.out).items()


@pytest.mark.parametrize("name", ["mirror", "keys", "builds"])
def test_a_directory_with_other_contents_is_refused(planned, name):
    (planned.out / name).mkdir(parents=True)
    with pytest.raises(InputError, match="does not belong to a lab"):
        planned.build(ANCHOR)
    assert [path.name for path in planned.out.iterdir()] == [name]


def edit_state(out, **changes):
    path = out / "current/state.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda out: (out / "keys/isp.pem").unlink(), "the key of the CA 'isp', is missing"),
        (lambda out: (out / "keys/isp.pem").write_text("?"), "not an unencrypted RSA key"),
        (lambda out: shutil.copy(out / "keys/local.pem", out / "keys/isp.pem"), "is not the key"),
        (lambda out: (out / "current/state.json").write_text("{"), "missing or damaged"),
        (lambda out: (out / "current/state.json").unlink(), "missing or damaged"),
        (lambda out: edit_state(out, serial="1"), "missing or damaged"),
        (lambda out: edit_state(out, format=2), "format 2, from a later release"),
    ],
)
def test_a_lab_that_lost_something_is_not_built_over(planned, harm, cause):
    planned.build(ANCHOR, ISP)
    before = planned.public()
    harm(planned.out)
    with pytest.raises(InputError, match=cause):
        planned.build()
    assert planned.public() == before


def test_a_copy_goes_on_if_it_kept_the_links(planned):
    planned.validate(ANCHOR, roa(1))
    flat = shutil.copytree(planned.out, planned.root / "flat")
    planned.out = planned.out.rename(planned.root / "moved")
    seen = planned.validate(ANCHOR, roa(2))
    assert (seen.asns, seen.codes) == ({2}, set())
    planned.out = flat
    with pytest.raises(InputError, match="should be a link"):
        planned.build()


def test_the_stored_format_is_the_one_that_was_released(planned):
    """If this fails, labs in use need a new format number and a reader for the old one."""
    planned.build(ANCHOR, roa(1))
    planned.build()
    state = json.loads((planned.out / "current/state.json").read_text())
    ca = state["cas"]["local"]
    issued = ca["issued"]["rsync://127.0.0.1:8873/lab/local.cer"]
    assert state["format"] == 1
    assert [" ".join(each) for each in (state, ca, issued, *ca["revoked"], *state["deltas"])] == [
        "format build issued_at rsync rrdp session serial deltas anchors cas files",
        "key_id last_serial number issued revoked",
        "terms serial issued_at not_after data",
        "serial revoked_at not_after",
        "serial sha256",
    ]


def test_an_anchors_router_keeps_its_key_through_a_key_roll(planned):
    own = '[[ca.router]]\nname = "edge"\nasns = 64512'
    keys = []
    for plan in (
        (ANCHOR, own),
        (ANCHOR, own, '[ca.tak]\nsuccessor = "next"'),
        (ANCHOR.replace('"local"', '"next"'), own),
    ):
        planned.clock += 1
        planned.build(*plan)
        certificates = (data for name, data in planned.files().items() if "router-" in name)
        keys += map(lenient.subject_key_id, certificates)
    assert len(keys) == 4 and len(set(keys)) == 1
