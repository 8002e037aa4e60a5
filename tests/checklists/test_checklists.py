"""`verify-checklist` and `lab sign-checklist`, beside RFC 9323."""

import io
import json
import tracemalloc
from base64 import b64decode
from hashlib import sha256

import pytest

from rpvalidator.checklists.hashing import hash_files
from rpvalidator.lab import der, drafts
from rpvalidator.lab import extensions as x
from rpvalidator.lab.build import BACKDATE
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.resources import Resources
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.objects.checklist import decode_checklist
from tests.objects.test_defects import attribute, bits, change, holding, of_ee
from tests.support.catalogue import case, provokes
from tests.support.outside import data
from tests.support.peer import judge_with_rpki_client
from tests.support.plans import ANCHOR, ISP, Planned

seq = der.sequence
SIGNED_WITH = Resources.parse("10.1.0.0/16", "AS64496")
ONE, TWO, THREE = (sha256(each).digest() for each in (b"one", b"two", b"three"))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("one", "two", "three"):
        (tmp_path / name).write_text(name)


@pytest.fixture
def isp(lab):
    return lab.ca("isp", "10.0.0.0/8", "2001:db8::/32", "AS64496-AS64499")


@pytest.fixture
def sign(isp, tmp_path):
    def write(entries=(("one", ONE),), resources=SIGNED_WITH, issuer=isp, **terms):
        (tmp_path / "a.sig").write_bytes(issuer.checklist(resources, entries, file="a", **terms))

    return write


@pytest.fixture
def verify(cli, lab):
    def run(*arguments):
        output = cli("verify-checklist", "a.sig", *arguments, "-f", "json")
        assert (output.code, output.json["state"]) in ((0, "valid"), (1, "invalid"))
        lab.codes_seen |= {cause["code"] for cause in output.json["verdict"]["causes"]}
        return output.json

    return run


def outcome(record):
    verdict = record["verdict"]
    assert bool(record["resources"]) == (verdict["status"] == "valid")
    return verdict["status"], *(cause["code"] for cause in verdict["causes"])


def states(record):
    return record["state"], *(each["state"] for each in record["files"])


def piped(monkeypatch, content):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))


def asns(choice):
    return der.tagged(0, seq(der.tagged(0, choice)))


def addresses(*families):
    return der.tagged(1, seq(*families))


AS64496 = asns(seq(der.integer(64496)))
IPV4 = seq(x.AFI[32], seq(bits("10.1.0.0/16")))


def content(block=AS64496, version=b"", digest=drafts.SHA256):
    entries = seq(seq(der.octet_string(ONE)))
    return {"defect": change(content=seq(version, seq(block), drafts.algorithm(digest), entries))}


def with_sia(certificate):
    certificate.extensions.update(x.access(x.SIA, {x.SIGNED_OBJECT: "rsync://h/m/a.sig"}))


def certified(resources):
    return {"defect": of_ee(holding(resources))}


def tamper(draft):
    draft.attributes = {
        drafts.MESSAGE_DIGEST: drafts.attribute(drafts.MESSAGE_DIGEST, der.octet_string(ONE))
    }


def forge(draft):
    draft.certificate.signer = draft.signer


def other_crl(certificate):
    certificate.extensions.update(x.crl_at("rsync://h/m/old.crl"))


SAFI = seq(der.octet_string(b"\0\1\1"), seq(bits("10.1.0.0/16")))
SPLIT = seq(x.AFI[32], seq(bits("10.1.0.0/17"), bits("10.1.128.0/17")))


@pytest.mark.parametrize(
    ("code", "terms"),
    [
        case("rsc.malformed", {"defect": change(content=seq())}),
        case("rsc.malformed", {"entries": []}, id="no-entries"),
        case("rsc.version", content(version=der.tagged(0, der.integer(1)))),
        case("rsc.resources", content(b""), id="none"),
        case("rsc.resources", content(asns(der.NULL)), id="inherit"),
        case("rsc.resources", content(asns(seq())), id="empty"),
        case("rsc.resources", content(addresses(IPV4, IPV4)), id="family-twice"),
        case("rsc.resources", content(addresses(SAFI)), id="safi"),
        case("rsc.resources", content(addresses(SPLIT)), id="not-canonical"),
        case("rsc.digest-algorithm", content(digest="1.3.14.3.2.26")),
        case("rsc.file-name", {"entries": [("../one", ONE)]}, id="path"),
        case("rsc.file-name", {"entries": [("one\n", ONE)]}, id="newline"),
        case("rsc.file-hash", {"entries": [("one", ONE[:20])]}),
        case("rsc.file-duplicate", {"entries": [("one", ONE), ("one", TWO)]}, id="name"),
        case("rsc.file-duplicate", {"entries": [(None, ONE), (None, ONE)]}, id="hash"),
        case("rsc.inherit", certified(SIGNED_WITH._replace(ipv6=None))),
        case("rsc.overclaim", certified(Resources.parse("10.1.0.0/17", "AS64496")), id="part"),
        case("rsc.overclaim", certified(Resources.parse("10.1.0.0/16")), id="no-as-extension"),
        case("cert.extension-forbidden", {"defect": of_ee(with_sia)}),
        case("cms.message-digest", {"defect": tamper}),
        case("path.signature", {"defect": forge}),
        case("path.crl", {"defect": of_ee(other_crl)}),
        case("path.expired", {"not_before": 1, "not_after": 2}),
        case("path.not-yet-valid", {"not_before": 2**32, "not_after": 2**33}),
        case("resources.overclaim", {"resources": Resources.parse("11.0.0.0/8")}),
    ],
)
def test_one_defect_fails_the_checklist(lab, sign, verify, cli, code, terms):
    sign(**terms)
    lab.validate()
    record = verify("one")
    assert (outcome(record), states(record)) == (("invalid", code), ("invalid", "unchecked"))
    assert f"rule    {code}" in cli("inspect", "a.sig").out


def test_the_resources_are_the_checklists_own(lab, sign, verify, cli):
    sign(**certified(Resources.parse("10.0.0.0/8", "AS64496-AS64499")))
    lab.validate()
    record = verify("one")
    assert (record["resources"], record["warnings"]) == (["10.1.0.0/16", "AS64496"], [])
    text = cli("verify-checklist", "a.sig", "one").out
    assert text.startswith("VALID: ") and "signed with   10.1.0.0/16, AS64496\n" in text
    shown = cli("inspect", "a.sig", "-f", "json").json
    assert (shown["type"], shown["verdict"]["status"]) == ("sig", "valid")
    assert shown["entries"] == [{"sha256": ONE.hex(), "name": "one"}]


def test_the_two_modes(lab, sign, verify, cli, tmp_path, monkeypatch):
    sign([("one", ONE), ("copy", ONE), (None, TWO), ("three", THREE), (None, THREE)])
    lab.validate()
    assert states(verify(tmp_path / "one", "three")) == ("valid", "valid", "valid")
    assert states(verify("one", "two")) == ("invalid", "valid", "wrong-name")
    assert "needs --filename-unaware" in cli("verify-checklist", "a.sig", "two").out
    assert states(verify("--filename-unaware", "two", "three")) == ("valid", "valid", "valid")
    assert states(verify("--filename-unaware", "one")) == ("invalid", "wrong-name")
    unaware = cli("verify-checklist", "a.sig", "one", "--filename-unaware")
    assert "as one, which needs that file without --filename-unaware" in unaware.out
    for given, state in ((b"two", "valid"), (b"one", "wrong-name"), (b"", "unlisted")):
        piped(monkeypatch, given)
        assert states(verify("-"))[1] == state
    (tmp_path / "copy").write_text("three")
    (tmp_path / "-").write_text("one")
    assert states(verify("copy", "./-", "a.sig"))[1:] == ("wrong-hash", "wrong-name", "unlisted")


def test_unused_entries_are_a_warning_and_renamed_files_are_pointed_out(lab, sign, verify, cli):
    sign([("one", ONE), ("second", TWO)])
    lab.validate()
    assert (verify()["state"], len(verify()["unused"])) == ("valid", 2)
    output = cli("verify-checklist", "a.sig", "one")
    assert output.code == 0 and "for 1 of the checklist's 2 entries" in output.err
    record = verify("one", "two")
    assert record["files"][1]["listed_as"] == ["second"]
    assert record["unused"] == [{"name": "second", "sha256": TWO.hex(), "same_content": ["two"]}]


def test_a_large_file_is_streamed(tmp_path):
    size = 16 << 20
    with (tmp_path / "large").open("wb") as file:
        file.truncate(size)
    tracemalloc.start()
    (hashed,) = hash_files(["large"], filename_unaware=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert hashed.entry == ("large", sha256(bytes(size)).digest()) and peak < size / 8


def test_revocation_of_the_checklist_and_of_its_issuer(lab, isp, sign, verify, cli):
    sign()
    lab.validate()
    assert outcome(verify()) == ("valid",)
    isp.revoke("a")
    lab.validate()
    assert outcome(verify()) == ("invalid", "path.revoked")
    sign()
    lab.anchor.revoke("isp.cer")
    lab.validate()
    assert outcome(verify()) == ("unknown", "path.revoked")
    assert "isp.cer  [INVALID]" in cli("verify-checklist", "a.sig").out


def test_an_issuer_that_is_unknown_or_has_no_crl(lab, isp, sign, verify):
    sign()
    publish_with_warning(isp, "B")
    lab.validate()
    assert outcome(verify()) == ("unknown", "manifest.none")
    sign(issuer=lab.new_anchor("stranger"))
    assert outcome(verify()) == ("unknown",)


def test_another_certificate_for_the_issuers_key_does_no_harm(lab, isp, sign, verify):
    lab.anchor.certify(isp, "11.0.0.0/8", file="a.cer")
    lab.anchor.certify(isp, "12.0.0.0/8", file="z.cer")
    sign()
    lab.validate()
    assert verify()["verdict"]["chain"][-1]["uri"] == isp.certificate_uri


@pytest.mark.parametrize("code", ["path.expired", "crl.stale", "manifest.stale"])
def test_what_has_lapsed_on_the_path_since_the_run(lab, isp, sign, verify, monkeypatch, code):
    soon = int(lab.clock) + HOUR
    if code == "path.expired":
        lab.anchor.certify(isp, "10.0.0.0/8", "AS64496", not_after=soon)
    elif code == "crl.stale":
        lab.anchor.publish(crl_defect=change(next_update=der.time(soon)))
    else:
        lab.anchor.publish(next_update=soon)
    sign()
    lab.validate()
    monkeypatch.setattr("time.time", lambda: soon)
    assert outcome(verify()) == ("valid",)
    monkeypatch.setattr("time.time", lambda: soon + 1)
    assert outcome(verify()) == ("unknown", code)


def test_a_stale_crl_above_the_issuer_follows_the_manifest_policy(lab, isp, sign, verify):
    sign(issuer=isp.ca("customer"))
    isp.publish(crl_defect=change(next_update=der.time(lab.now + 1)))
    lab.validate(policy="warn")
    record = verify()
    assert outcome(record) == ("valid",) and "past its nextUpdate" in record["warnings"][0]
    lab.sync()
    assert outcome(verify()) == ("unknown", "crl.stale")


def test_a_doubtful_result_gives_a_warning(lab, isp, sign, verify, monkeypatch):
    def warned(*options):
        record = verify("one", *options)
        (warning,) = record["warnings"]
        assert record["state"] == "valid"
        return warning

    sign()
    lab.validate()
    lab.sync(at=int(lab.clock), data_dir=lab.root / "fixed")
    assert "fixed time" in warned("--data-dir", lab.root / "fixed")
    with monkeypatch.context() as later:
        later.setattr("time.time", lambda: lab.clock + DAY)
        assert "a revocation may be missed" in warned()
    isp.roa(1, "10.0.0.0/8")
    publish_with_warning(isp, "D")
    lab.validate()
    assert "listed files are missing" in warned()


def test_the_last_runs_constraints_and_policy_apply(lab, sign, verify):
    constraints = lab.tals / "test.constraints"
    constraints.write_text("deny 10.1.2.0/24")
    sign()
    lab.validate()
    assert outcome(verify()) == ("invalid", "ta.constraints")
    sign(resources=Resources.parse("AS64496"))
    assert outcome(verify()) == ("valid",)
    constraints.unlink()
    assert "cannot read the constraints file" in verify()["summary"]

    sign(defect=change(ber=True))
    lab.validate()
    assert outcome(verify()) == ("valid",)
    lab.sync(strict=True)
    assert outcome(verify()) == ("invalid", "cms.ber")
    sign(defect=attribute(drafts.SIGNING_TIME))
    lab.sync()
    assert outcome(verify()) == ("invalid", "cms.signing-time-missing")
    lab.sync(tolerate=["cms.signing-time-missing"])
    assert outcome(verify()) == ("valid",)


@provokes("rsc.published")
def test_a_sync_ignores_a_published_checklist(lab, isp, sign, verify, tmp_path):
    sign()
    isp.roa(1, "10.0.0.0/8")
    isp.products["a.sig"] = (tmp_path / "a.sig").read_bytes()
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1}, {"rsc.published"})
    assert seen.statuses[isp.directory + "a.sig"] == "ignored"
    assert outcome(verify()) == ("valid",)


def test_bad_input_is_named(lab, isp, sign, cli, tmp_path, monkeypatch):
    def refusal(*arguments):
        output = cli("verify-checklist", *arguments)
        return output.code, output.out + output.err

    sign()
    assert refusal("a.sig")[0] == 1 and "run `rpvalidator sync` first" in refusal("a.sig")[1]
    (tmp_path / "a.roa").write_bytes(isp.products[isp.roa(1, "10.0.0.0/8")])
    lab.validate()
    for arguments, code, words in (
        (["one", "a.sig"], 1, "cannot be decoded"),
        (["a.roa"], 1, "cms.content-type"),
        (["absent"], 2, "cannot read absent"),
        (["a.sig", "absent"], 2, "cannot read absent"),
        (["a.sig", "."], 2, "Is a directory"),
        (["-", "-"], 2, "given twice"),
        (["/dev/zero"], 2, "give the checklist before the files"),
    ):
        found, text = refusal(*arguments)
        assert (found, words in text) == (code, True), text
    piped(monkeypatch, (tmp_path / "a.sig").read_bytes())
    assert refusal("-", "one")[0] == 0
    (tmp_path / "\x1b[2J").touch()
    assert "unlisted      \\x1b[2J\n" in refusal("a.sig", "\x1b[2J")[1]


def test_the_real_checklists_read_as_in_rpki_client(cli):
    refused = {}
    for file in data("rsc").glob("*.sig"):
        shown = cli("inspect", file, "-f", "json").json
        if shown["verdict"]["status"] == "invalid":
            refused[file.name[:5]] = shown["verdict"]["causes"][0]["code"]
            continue
        theirs = json.loads(file.with_suffix(".sig.json").read_text())
        assert shown["resources"] == [each["ip_prefix"] for each in theirs["signed_with_resources"]]
        assert shown["entries"] == [
            {"name": each["filename"], "sha256": b64decode(each["hash_digest"]).hex()}
            for each in theirs["filenamesandhashes"]
        ]
    # The two that are malformed have the resource block of the RFC's early drafts.
    malformed = dict.fromkeys(("98e87", "apnic"), "rsc.malformed")
    assert refused == malformed | {"c6938": "cms.signing-time-missing"}


def test_the_lab_signs_what_its_ca_holds(tmp_path, cli, monkeypatch):
    def signing(*arguments, ca="heir", resource="10.1.1.0-10.1.2.255"):
        options = "--ca", ca, "--resource", resource, "--out", "a.sig"
        return cli("lab", "sign-checklist", planned.out, *options, *arguments)

    planned = Planned(tmp_path)
    assert "no lab is built there" in signing("one").err
    heir = '[[ca]]\nname = "heir"\nissuer = "isp"\nresources = "inherit"'
    planned.validate(ANCHOR, ISP, heir)
    published = planned.public()
    piped(monkeypatch, b"two")
    assert signing("one", "-", "--resource", "AS64512", "--life", "1h").code == 0
    piped(monkeypatch, b"two")
    record = cli("verify-checklist", "a.sig", "one", "-", "-f", "json").json
    assert (record["state"], record["unused"]) == ("valid", [])
    assert record["resources"] == ["10.1.1.0-10.1.2.255", "AS64512"]
    signed = (tmp_path / "a.sig").read_bytes()
    certificate = decode_checklist(signed).signed.certificate
    assert certificate.not_after - certificate.not_before == HOUR + BACKDATE

    (tmp_path / "a b").touch()
    for output, words in (
        (signing("one", ca="hier"), "did you mean 'heir'"),
        (signing("one", resource="10.2.0.0/16"), "10.2.0.0/16 is not within"),
        (signing("one", "./one"), "listed twice"),
        (signing("a b"), "not portable"),
        (signing("one", "--life", "0s"), "is not a lifetime"),
        (signing("one", "--life", "365"), "is not a lifetime"),
        (signing("a.sig"), "is one of the files"),
    ):
        assert (output.code, words in output.err) == (2, True), output.err
    assert ((tmp_path / "a.sig").read_bytes(), planned.public()) == (signed, published)

    planned.clock += 1
    planned.validate(ANCHOR, ISP)
    assert cli("verify-checklist", "a.sig").code == 1
    assert "there is no CA 'heir'" in signing("one").err


def test_rpki_client_accepts_a_checklist_until_it_is_revoked(lab, daemon, isp, tmp_path):
    resources = Resources.parse("10.0.1.0-10.0.6.255", "2001:db8::/32", "AS64496-AS64497")
    good, revoked = (
        isp.checklist(resources, [("one", ONE), (None, TWO)], file=name) for name in "ab"
    )
    isp.revoke("b")
    lab.publish()
    judged = judge_with_rpki_client(lab.tals, {"a.sig": good, "b.sig": revoked})
    assert [each["validation"][:6] for each in judged] == ["OK", "Failed"]
    assert [b64decode(each["hash_digest"]) for each in judged[0]["filenamesandhashes"]] == [
        ONE,
        TWO,
    ]
