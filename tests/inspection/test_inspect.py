import gzip
import io
import json
import random
import ssl
import sys

import pytest

from rpvalidator.inspection.assessment import assess, inspection_record, inspection_text
from rpvalidator.inspection.reading import read_file
from rpvalidator.lab.warnings import publish_with_warning
from tests.support.outside import data


@pytest.fixture
def isp(lab):
    return lab.ca("isp", "10.0.0.0/8", "AS64496")


@pytest.fixture
def look(cli, tmp_path):
    def looking(content, name="download"):
        (tmp_path / name).write_bytes(content)
        output = cli("inspect", tmp_path / name, "--format", "json")
        assert output.code == 0, output.err
        assessment = output.json["verdict"]
        text = cli("inspect", tmp_path / name).out
        assert f"{assessment['status'].upper()}: {assessment['summary']}" in text
        return output.json

    return looking


def outcome(record):
    assessment = record["verdict"]
    return assessment["status"], *(cause["code"] for cause in assessment["causes"])


def test_every_type_is_known_by_its_content_and_gets_the_runs_verdict(lab, isp, look):
    isp.roa(64496, "10.1.0.0/16-24", file="a.roa")
    isp.revoke(isp.roa(64496, "10.2.0.0/16", file="revoked.roa"))
    isp.aspa(64496, 64500, file="a.asa")
    isp.ghostbusters({"FN": "NOC", "EMAIL": "noc@example.net"}, file="a.gbr")
    isp.router(64496, file="router.cer")
    statuses = lab.validate().statuses
    records = {}
    for location, content in lab.repository.files.items():
        record = records[location.rpartition("/")[2]] = look(content)
        assert (record["type"], record["verdict"]["uri"]) == (location[-3:], location)
        assert record["verdict"]["status"] == statuses[location]
    assert records["a.roa"]["prefixes"] == [{"prefix": "10.1.0.0/16", "maxLength": 24}]
    assert records["a.asa"]["providers"] == [64500]
    assert "FN:NOC" in records["a.gbr"]["vcard"]
    assert records["isp.cer"]["resources"] == ["10.0.0.0/8", "AS64496"]
    assert "a.roa" in [each["name"] for each in records["isp.mft"]["files"]]
    serial = records["revoked.roa"]["certificate"]["serial"]
    assert [each["serial"] for each in records["isp.crl"]["revoked"]] == [serial]
    assert outcome(records["revoked.roa"]) == ("invalid", "path.revoked")


def test_unpublished_object_is_checked_against_its_issuer(lab, isp, look):
    withdrawn = isp.products[isp.roa(64496, "10.9.0.0/16", file="old.roa")]
    isp.withdraw("old.roa")
    lab.validate()

    def issued(prefix, **terms):
        return outcome(look(isp.products[isp.roa(64496, prefix, **terms)]))

    def forge(draft):
        draft.certificate.signer = lab.anchor.key

    assert issued("10.1.0.0/16") == ("valid",)
    assert issued("11.0.0.0/8") == ("invalid", "resources.overclaim")
    assert issued("10.1.0.0/16", not_after=lab.now + 1) == ("invalid", "path.expired")
    assert issued("10.1.0.0/16", defect=forge) == ("invalid", "path.signature")
    assert outcome(look(withdrawn)) == ("invalid", "path.revoked")
    isp.publish(next_update=lab.now + 1)
    files = lab.repository.files
    assert outcome(look(files[isp.directory + "isp.mft"])) == ("invalid", "manifest.stale")
    assert outcome(look(files[isp.directory + "isp.crl"])) == ("valid",)
    stranger = lab.new_anchor("stranger")
    assert outcome(look(stranger.products[stranger.roa(1, "10.0.0.0/8")])) == ("unknown",)
    assert outcome(look(stranger.repository.files[stranger.certificate_uri])) == ("unknown",)


def test_unpublished_object_meets_the_last_runs_constraints(lab, isp, look):
    (lab.tals / "test.constraints").write_text("deny 10.1.2.0/24")
    lab.validate()
    denied, allowed = (isp.products[isp.roa(1, each)] for each in ("10.1.0.0/16", "10.2.0.0/16"))
    assert outcome(look(denied)) == ("invalid", "ta.constraints")
    assert outcome(look(allowed)) == ("valid",)
    (lab.tals / "test.constraints").unlink()
    assert outcome(look(allowed)) == ("unknown",)


def test_broken_object_is_still_decoded_with_no_cache(lab, isp, look):
    record = look(isp.products[isp.roa(64496, "10.1.0.0/16-8")])
    assert record["prefixes"] == [{"prefix": "10.1.0.0/16", "maxLength": 8}]
    assert outcome(record) == ("invalid", "roa.max-length")
    assert outcome(look(b"\x30\x03abc", "cut.ROA")) == ("invalid", "cms.malformed")
    assert not lab.data_dir.exists()


def test_tal_pem_and_standard_input(lab, isp, look, cli, monkeypatch):
    lab.validate()
    tal = lab.anchor.tal()
    for saved in (tal.encode(), tal.replace("\n", "\r\n").encode("utf-16")):
        record = look(saved)
        assert (record["uris"], outcome(record)) == ([lab.anchor.certificate_uri], ("valid",))
    pem = ssl.DER_cert_to_PEM_cert(lab.anchor.products["isp.cer"]).encode()
    assert look(pem, "isp.pem")["verdict"]["uri"] == isp.certificate_uri
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pem)))
    assert isp.certificate_uri in cli("inspect", "-", "--format", "text").out


def test_rrdp_files(lab, server, isp, look):
    lab.validate()
    name = isp.roa(64496, "10.1.0.0/16")
    lab.publish()
    records = {}
    for file in server.root.rglob("*.xml"):
        record = look(file.read_bytes())
        records[record["type"], record["serial"]] = record
        assert "has serial 1 " in record["verdict"]["summary"]
        assert look(gzip.compress(file.read_bytes()))["sha256"] == record["sha256"]
        assert outcome(look(file.read_bytes()[:-20])) == ("invalid", "rrdp.malformed")
    assert records["notification", 2]["snapshot"]["sha256"] == records["snapshot", 2]["sha256"]
    assert isp.directory + name in [each["uri"] for each in records["delta", 2]["elements"]]


@pytest.mark.parametrize("content", [None, b"", b"hello", b"\x1f\x8bnot gzip", b"see rsync://x"])
def test_what_is_no_such_file_gets_one_line(cli, tmp_path, content):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    output = cli("inspect", tmp_path / "file")
    assert (output.code, output.out, output.err.count("\n")) == (2, "", 1)
    assert str(tmp_path / "file") in output.err


def described(file):
    inspected = read_file(file, file.name)
    assessment = assess(inspected, None)
    assert all(line[:-1].isprintable() for line in inspection_text(inspected, assessment))
    return json.loads(json.dumps(inspection_record(inspected, assessment)))


def test_real_files():
    files = [*data("objects").glob("*/*"), *data("bbn-conformance").rglob("*.???")]
    for file in (each for each in files if each.is_file()):
        record = described(file)
        # The property tests' samples have an EE certificate of no real CA.
        if file.name.startswith(("GOOD-", "BAD-")) and "propertytest" not in file.name:
            assert outcome(record)[0] == ("unknown" if file.name[0] == "G" else "invalid")


def test_damaged_objects_never_raise(lab, isp, tmp_path):
    isp.roa(64496, "10.1.0.0/16-24")
    isp.aspa(64496, 64500)
    lab.publish()
    chance = random.Random(0)
    for location, content in lab.repository.files.items():
        file = tmp_path / location.rpartition("/")[2]
        for _ in range(60):
            damaged = bytearray(content)
            damaged[chance.randrange(4, len(content))] ^= 1 << chance.randrange(8)
            file.write_bytes(damaged)
            assert outcome(described(file))[0] in ("invalid", "unknown", "ignored")


@pytest.mark.parametrize("new_name", ["a", "z"])
def test_an_unpublished_object_is_checked_with_the_crl_that_it_names(lab, isp, look, new_name):
    """The last good copy has one valid CRL, and the broken point has another."""
    roa = isp.products.pop(isp.roa(64496, "10.1.0.0/16"))
    isp.roa(64496, "10.2.0.0/16")
    lab.validate()
    isp.name = new_name
    lab.wait(60)
    publish_with_warning(isp, "D")
    lab.validate()
    assert outcome(look(roa)) == ("valid",)


def test_an_unpublished_object_is_told_why_its_issuer_is_not_in_the_tree(lab, isp, look):
    lab.anchor.revoke("isp.cer")
    lab.validate()
    record = look(isp.products[isp.roa(64496, "10.1.0.0/16")])
    assert outcome(record) == ("unknown", "path.revoked")
    assert record["verdict"]["chain"][-1]["uri"] == isp.certificate_uri
