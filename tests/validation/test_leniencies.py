"""Faults whose outcome the operator can choose, or that cost nothing."""

import re

import pytest

from rpvalidator.lab import contents, der, drafts, extensions
from rpvalidator.model.rules import TOLERABLE, TOLERATED_BY_DEFAULT
from rpvalidator.sync.workers.jobs import WORTH_KEEPING
from rpvalidator.validation import proofs
from tests.support.catalogue import case, provokes
from tests.support.lab import EVERYTHING
from tests.support.outside import ROOT

CONTACT = {"FN": "Operations", "EMAIL": "noc@example.net"}


@pytest.fixture
def isp(lab):
    isp = lab.ca("isp", "10.0.0.0/8", "AS64496")
    isp.roa(1, "10.0.0.0/8", file="a.roa")
    return isp


def issued_for(*uris):
    def defect(draft):
        pairs = (
            der.sequence(der.oid(extensions.SIGNED_OBJECT), der.element(0x86, uri.encode()))
            for uri in uris
        )
        draft.certificate.extensions |= drafts.extension(extensions.SIA, der.sequence(*pairs))

    return defect


def rename(ca, old, new):
    ca.products[new], ca.changed = ca.products.pop(old), True


def verdict(cli, name):
    verdict = cli("inspect", name, "--format", "json").json["verdict"]
    return verdict["status"], *(cause["code"] for cause in verdict["causes"])


@provokes("cert.location")
@pytest.mark.parametrize("place", ["{isp}other.{type}", "rsync://elsewhere/main/isp/b.{type}"])
def test_an_object_issued_for_another_uri(lab, isp, place):
    def terms(type):
        uri = place.format(isp=isp.directory, type=type)
        return {"file": f"b.{type}", "defect": issued_for(uri)}

    isp.roa(2, "10.0.0.0/8", **terms("roa"))
    isp.aspa(64496, 7, **terms("asa"))
    isp.ghostbusters(CONTACT, **terms("gbr"))
    seen = lab.validate()
    assert (seen.asns, seen.aspas) == ({1}, [])
    assert {(each.code, each.found, each.uri) for each in seen.findings} == {
        ("cert.location", place.format(isp=isp.directory, type=type), f"{isp.directory}b.{type}")
        for type in ("roa", "asa", "gbr")
    }
    seen = lab.sync(strict=True, tolerate=["cert.location"])
    assert (seen.asns, len(seen.aspas)) == ({1, 2}, 1)
    assert [(each.code, each.severity) for each in seen.findings] == [
        ("cert.location", "notice")
    ] * 3


def test_any_of_several_uris_may_be_the_right_one(lab, isp):
    uris = "rsync://elsewhere/main/b.roa", f"{isp.directory}b.roa".replace("rsync", "RSYNC")
    isp.roa(2, "10.0.0.0/8", file="b.roa", defect=issued_for(*uris))
    seen = lab.validate(strict=True)
    assert (seen.asns, seen.codes) == ({1, 2}, set())


@provokes("manifest.location")
def test_a_manifest_issued_for_another_uri_has_its_own_code(lab, isp):
    isp.publish(defect=issued_for(f"{isp.directory}other.mft"))
    seen = lab.validate(tolerate=["cert.location"])
    assert (seen.asns, seen.codes) == (set(), {"manifest.location", "manifest.none"})
    seen = lab.sync(tolerate=["manifest.location"])
    assert (seen.asns, [each.severity for each in seen.findings]) == ({1}, ["notice"])
    assert lab.sync().asns == set()  # nor does it serve as a last good copy


def test_a_misplaced_aspa_over_a_limit_leaves_the_valid_one(lab, isp):
    isp.aspa(64496, 7)
    rename(isp, isp.aspa(64496, 7, 8, 9), "moved.asa")
    seen = lab.validate(limits={"aspa_providers": 2})
    assert [aspa.providers for aspa in seen.aspas] == [(7,)]


def test_a_stored_proof_is_judged_under_each_name(lab, isp, monkeypatch):
    for _ in range(WORTH_KEEPING):
        isp.roa(2, "10.0.0.0/8")
    lab.validate()
    proved, prove = [], proofs.prove.steps
    monkeypatch.setattr(
        proofs.prove, "steps", lambda name, *rest: proved.append(name) or prove(name, *rest)
    )

    def outcome():
        lab.wait(1)
        seen = lab.validate()
        return seen.asns, {each.uri.removeprefix(isp.directory) for each in seen.findings}

    rename(isp, "a.roa", "z.roa")
    assert outcome() == ({2}, {"z.roa"})
    isp.products["0.roa"] = isp.products["a.roa"] = isp.products["z.roa"]
    isp.publish()
    assert outcome() == ({1, 2}, {"0.roa", "z.roa"})
    del isp.products["0.roa"]
    rename(isp, "z.roa", "a.roa")
    assert outcome() == ({1, 2}, set())
    assert proved == []


@pytest.mark.parametrize("copy", ["0.roa", "z.roa"])
def test_the_same_bytes_under_two_names(lab, isp, cli, tmp_path, copy):
    isp.products[copy] = isp.products["a.roa"]
    assert lab.validate().finding("cert.location").uri == isp.directory + copy
    assert verdict(cli, f"{isp.directory}a.roa") == ("valid",)
    assert verdict(cli, isp.directory + copy) == ("invalid", "cert.location")
    assert "a.roa is valid." in cli("explain", f"{isp.directory}a.roa").out
    assert "issued for another URI" in cli("explain", isp.directory + copy).out
    (tmp_path / copy).write_bytes(isp.products[copy])
    assert verdict(cli, tmp_path / copy) == ("valid",)


def test_the_same_bytes_in_the_directory_of_another_ca(lab, isp, cli):
    other = lab.ca("other")
    other.products["a.roa"] = isp.products["a.roa"]
    lab.validate()
    assert verdict(cli, f"{isp.directory}a.roa") == ("valid",)
    assert verdict(cli, f"{other.directory}a.roa") == ("invalid", "path.issuer-key")


def test_a_renamed_object_is_explained(lab, isp, cli, tmp_path):
    lab.validate()
    rename(isp, "a.roa", "z.roa")
    lab.validate()
    assert "cert.location" in cli("explain", "10.0.0.0/8").out
    (tmp_path / "a.roa").write_bytes(isp.products["z.roa"])
    assert verdict(cli, tmp_path / "a.roa") == ("invalid", "cert.location")


def test_the_name_of_a_file_given_to_inspect_does_not_count(lab, isp, cli, tmp_path):
    lab.validate()
    (tmp_path / "saved.roa").write_bytes(isp.products[isp.roa(2, "10.0.0.0/8")])
    assert verdict(cli, tmp_path / "saved.roa") == ("valid",)
    assert cli("inspect", tmp_path / "saved.roa", "--format", "json").json["asn"] == 2


@pytest.mark.parametrize(
    ("strict", "pause", "asns", "codes"),
    [
        (False, 0, {1, 2}, set()),
        (True, 0, {1}, {"manifest.replayed", "manifest.unavailable"}),
        (True, 1, {1, 2}, set()),
    ],
)
def test_two_manifests_in_one_second(lab, isp, strict, pause, asns, codes):
    lab.validate(strict=strict)
    lab.wait(pause)
    isp.roa(2, "10.0.0.0/8")
    for seen in (lab.validate(strict=strict), lab.sync(strict=strict, revalidate=True)):
        assert (seen.asns, seen.codes) == (asns, codes)


def second_crl(lab, isp):
    """The other CRL revokes the ROA, but no certificate points to that CRL."""
    isp.revoke("a.roa")
    isp.publish()
    isp.products["another.crl"] = lab.repository.files[isp.directory + isp.crl_name]
    isp.revoked.clear()
    isp.publish()


def issuers_own_key(lab, isp):
    new_key, lab.practice.new_key = lab.practice.new_key, lambda: isp.key
    isp.roa(1, "10.0.0.0/8", file="a.roa")
    lab.practice.new_key = new_key


def vcard_with(old, new):
    content = contents.vcard(CONTACT).replace(old, new)
    return lambda lab, isp: isp.ghostbusters(
        CONTACT, defect=lambda d: setattr(d, "content", content)
    )


@pytest.mark.parametrize(
    ("code", "spoil", "strict_asns"),
    [
        case("manifest.second-crl", second_crl, set()),
        case("cert.key-reused", issuers_own_key, set()),
        case("gbr.old-vcard", vcard_with(b"4.0", b"3.0"), {1}, id="version"),
        case("gbr.old-vcard", vcard_with(b"END:", b"N:;;;;\r\nEND:"), {1}, id="components"),
        case("gbr.old-vcard", vcard_with(b"END:", b"N:\r\nEND:"), {1}, id="empty"),
    ],
)
def test_what_only_strict_rejects(lab, isp, code, spoil, strict_asns):
    spoil(lab, isp)
    usual, strict = lab.validate(), lab.sync(strict=True)
    assert (usual.asns, usual.codes) == ({1}, set())
    assert (strict.asns, strict.finding(code).severity) == (strict_asns, "error")
    tolerated = lab.sync(strict=True, tolerate=[code])
    assert (tolerated.asns, tolerated.finding(code).severity) == ({1}, "notice")


@provokes("ta.serial-zero")
def test_an_anchor_with_serial_zero(lab, isp):
    lab.anchor.self_sign(*EVERYTHING, defect=lambda draft: setattr(draft, "serial", 0))
    usual = lab.validate()
    assert (usual.asns, usual.codes) == ({1}, set())
    tolerated = lab.sync(strict=True, tolerate=["ta.serial-zero"])
    assert (tolerated.asns, tolerated.finding("ta.serial-zero").severity) == ({1}, "notice")
    lab.new_anchor("other").roa(2, "10.0.0.0/8")
    strict = lab.validate(strict=True)
    assert (strict.asns, strict.codes) == ({2}, {"ta.serial-zero", "ta.unusable"})


def test_an_anchor_with_a_negative_serial(lab, isp):
    lab.anchor.self_sign(*EVERYTHING, defect=lambda draft: setattr(draft, "serial", -1))
    lab.new_anchor("other").roa(2, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({2}, {"cert.serial", "ta.unusable"})


def test_an_old_vcard_gives_its_contact(lab, isp, cli):
    vcard_with(b"VERSION:4.0", b"VERSION:3.0\r\nN:;;;;")(lab, isp)
    isp.revoke("a.roa")
    lab.validate()
    assert "Operations, noc@example.net" in cli("explain", f"{isp.directory}a.roa").out


@pytest.mark.parametrize(
    ("session", "asns"),
    [("6ba7b810-9dad-11d1-80b4-00c04fd430c8", {1}), ("abc123", {1}), ("session", set())],
    ids=["version-1", "hexadecimal", "outside-the-schema"],
)
def test_a_session_id_need_only_fit_the_schema(lab, server, isp, session, asns):
    lab.repository.session = session
    lab.new_anchor("other")
    seen = lab.validate(strict=True)
    assert (seen.asns, "rrdp.malformed" in seen.codes) == (asns, not asns)


def test_the_manual_lists_every_tolerable_rule():
    section = (ROOT / "docs/trust.md").read_text().partition("## Leniencies")[2].partition("\n#")[0]
    accepted, rejected = (
        set(re.findall(r"^\| `([\w.-]+)` \|", table, re.MULTILINE))
        for table in section.split("| Code | Fault |")[1:]
    )
    assert (accepted, rejected) == (TOLERATED_BY_DEFAULT, TOLERABLE - TOLERATED_BY_DEFAULT)
