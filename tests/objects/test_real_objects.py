"""Single objects from real publishers and other implementations."""

import pytest
from cryptography import x509

from rpvalidator.model.findings import Rejection
from rpvalidator.objects.aspa import decode_aspa
from rpvalidator.objects.certificate import Role, decode_certificate, is_self_issued
from rpvalidator.objects.crl import decode_crl
from rpvalidator.objects.ghostbusters import decode_ghostbusters
from rpvalidator.objects.manifest import decode_manifest
from rpvalidator.objects.roa import decode_roa
from tests.support.outside import data

DECODERS = {
    ".cer": lambda b: decode_certificate(b, Role.TRUST_ANCHOR if is_self_issued(b) else None),
    ".crl": decode_crl,
    ".mft": lambda b: decode_manifest(b, 1000),
    ".roa": decode_roa,
    ".asa": decode_aspa,
    ".gbr": decode_ghostbusters,
}

NO_CRLDP = ("cert.extension-missing", "CRL distribution points")
REJECTED = {
    "6C76EDB2225D11E286C4BD8F7A2F2747.roa": ("cms.attribute-forbidden", "1.2.840.113549.1.9.15"),
    "BAD-profile-13-AS211321-profile-13.asa": ("aspa.version", "0"),
    "BAD-profile-13-no-signingtime-aspa-rpkimancer.asa": ("aspa.version", "0"),
    "BAD-profile-15-APNIC-rpki-aspa-demo-AS1000.asa": ("aspa.version", "0"),
    # These two were made to test the ASPA content alone, with an EE certificate of no real CA.
    "BAD-profile-15-rpki-commons-propertytest-sample-implicit-tag.asa": NO_CRLDP,
    "GOOD-profile-15-rpki-commons-propertytest-sample.asa": NO_CRLDP,
    "aspa.1.asa": ("aspa.version", "0"),
    "aspa-bm.asa": ("aspa.version", "0"),
    "extra_extensions.cer": ("cert.extension-unknown-critical", "1.3.6.1.5.5.7.1.45"),
    "res_incorrect.cer": ("resources.malformed", "an address of 128 bits"),
    "signature-alg-mismatch.mft": ("signature.algorithm", "the inner and outer parameters differ"),
}


def test_each_decodes_or_is_rejected_for_its_reason():
    files = [path for path in data("objects").glob("*/*") if path.suffix in DECODERS]
    rejected = {}
    for path in files:
        try:
            DECODERS[path.suffix](path.read_bytes())
        except Rejection as rejection:
            rejected[path.name] = rejection.reason[:2]
    assert len(files) == 40
    assert rejected == REJECTED


def test_types_that_are_not_validated_are_not_taken_for_roas():
    others = [path for path in data("objects").glob("*/*") if path.suffix not in DECODERS]
    assert {path.suffix for path in others} == {".sig", ".spl", ".tak"}
    for path in others:
        with pytest.raises(Rejection) as raised:
            decode_roa(path.read_bytes())
        assert raised.value.reason.code == "cms.content-type"


def test_certificates_agree_with_another_decoder():
    for path in data("objects").glob("*/*.cer"):
        if path.name not in REJECTED:
            ours = DECODERS[".cer"](path.read_bytes())
            theirs = x509.load_der_x509_certificate(path.read_bytes())
            assert ours.serial == theirs.serial_number
            assert ours.not_after == theirs.not_valid_after_utc.timestamp()
            assert ours.signature.signed_bytes == theirs.tbs_certificate_bytes
            assert (
                ours.key_id == x509.SubjectKeyIdentifier.from_public_key(theirs.public_key()).digest
            )


@pytest.mark.parametrize(
    ("pattern", "names", "is_old"),
    [
        ("objects/*/ClF4*.gbr", "FN ORG ADR TEL EMAIL", False),
        ("objects/*/5Gzp*.gbr", "FN ORG ADR TEL EMAIL", False),
        ("objects/*/VZgM*.gbr", "ADR EMAIL FN N", True),
        ("bbn-conformance/**/goodRealGbr*.gbr", "ADR EMAIL FN N ORG TEL", True),  # version 3.0
    ],
)
def test_real_ghostbusters_records_give_their_contact(pattern, names, is_old):
    folder, _, below = pattern.partition("/")
    (path,) = data(folder).glob(below)
    signed, properties = decode_ghostbusters(path.read_bytes())
    assert [name for name, _ in properties] == names.split()
    assert "@" in dict(properties)["EMAIL"]
    assert ("gbr.old-vcard" in signed.deviations) == is_old


def test_ber_is_tolerated_and_noted():
    roa = decode_roa(data("objects/rpki-rs/example-ripe.roa").read_bytes())
    assert roa.signed.deviations == ("cms.ber",)
    assert (roa.asn, [(str(prefix), most) for prefix, most in roa.prefixes]) == (
        209870,
        [("2a0c:b642:fc0::/43", 43)],
    )
