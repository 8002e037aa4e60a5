"""BBN's conformance suite: each bad file is rejected for the defect that its index line names."""

import re
from functools import cache

import pytest

from rpvalidator import run_sync
from rpvalidator.model.findings import Rejection
from rpvalidator.objects.manifest import read_content
from rpvalidator.objects.signed import _decode_wrapper
from tests.support.lab import read_result
from tests.support.outside import data

# What each kind of bad file must be rejected for: a pattern for its name, the code, and words
# that the message must hold. The first pattern that matches counts.
REASONS = [
    (r"Cert(2\w+|[AS]IA2x)", "cert.extension-duplicate", ""),
    (r"CertNo\w+", "cert.extension-missing", ""),
    (r"Cert(AIA|CRLDP|\w+No)Crit", "cert.extension-criticality", ""),
    (r"CertAIA\w+", "cert.aia", ""),
    (r"CertAKIHash|RootBadAKI", "path.issuer-key", ""),
    (r"CertAKI\w+", "cert.aki", ""),
    (r"CertUnkExtension", "cert.extension-unknown", ""),
    (r"CertUnkExtensionCrit", "cert.extension-unknown-critical", ""),
    (r"CertBasicConstr\w+", "cert.basic-constraints", ""),
    (r"CertCpol\w+", "cert.policy", ""),
    (r"CertCRLDP\w+", "cert.crldp", ""),
    (r"CertEKU|EEHasEKU", "cert.extension-forbidden", "extended key usage"),
    (r"EEHas\w*BasicConstraints?|EEKeyUsage\w+CABool", "cert.extension-forbidden", "basic"),
    (r"RootBadAIA", "cert.extension-forbidden", "authority information"),
    (r"RootBadCRLDP", "cert.extension-forbidden", "CRL distribution"),
    (r"Cert\w+SigAlg|CRLSigAlg\w+", "signature.algorithm", ""),
    (r"Cert(Issuer|Subject)Utf|CRLIssuerUTF", "name.not-printable", ""),
    (r"Cert(Issuer|Subject)\w+|CRLIssuer\w+", "name.attributes", ""),
    (r"Cert\w+UID", "cert.unique-id", ""),
    (r"CertKUsage\w+|EEKeyUsage\w+", "cert.key-usage", ""),
    (r"CertPubKeyAlg", "key.algorithm", ""),
    (r"CertPubKey\w+", "key.size", ""),
    (r"CertResources(BadAFI|SAFI)", "resources.family", ""),
    (r"CertResourcesBadASOrder", "resources.malformed", "backwards"),
    (r"CertResourcesBadV\dOrder", "resources.not-canonical", "out of order"),
    (r"CertResourcesNone", "resources.missing", ""),
    (r"(Cert|Root)Resources\w*Empty", "resources.empty", ""),
    (r"RootResources\w+Inherit", "ta.inherit", ""),
    (r"(Cert|EE)SIA\w+", "cert.sia", ""),
    (r"CertSKI\w+", "cert.ski", ""),
    (r"CertVal(Crossed|ToPast)", "cert.validity", ""),  # the past notAfter precedes notBefore
    (r"CertValFromFuture", "path.not-yet-valid", ""),
    (r"CertVal\w+Typ|CRL\w+Typ|MFT\w+UTC", "time.encoding", ""),
    (r"CertVersion\w+", "cert.version", ""),
    (r"CertSerNum\w*", "cert.serial", ""),
    (r"(Cert|EE|Root)BadSig", "path.signature", ""),
    (r"RootNameDiff", "path.issuer-name", ""),
    (r"CMSContentType", "cms.not-signed-data", ""),
    (r"CMS(No|2)Certs", "cms.certificates", ""),
    (r"CMSVersion\d", "cms.version", ""),
    (r"CMS\w*DigestAlg\w+|CMSSigInfoHashAlg", "cms.digest-algorithm", ""),
    (r"CMSHasCRL", "cms.crls", ""),
    (r"CMS(No|2)SigInfo", "cms.signers", ""),
    (r"CMSSigInfoVersion\d?", "cms.signer-version", ""),
    (r"CMSSigInfo(NoSid|NoHashAlg|NoSig|2Sig)", "cms.malformed", ""),  # a field too few or many
    (r"CMSSigInfo\w+Sid", "cms.signer-id", ""),
    (r"CMSSigInfo(NoAttrs|AttrsNo\w+)", "cms.attribute-missing", ""),
    (r"CMSSigInfoForbiddenAttr", "cms.attribute-forbidden", ""),
    (r"CMSSigInfoAttrsContTypeOid", "cms.attribute-content-type", ""),
    (r"CMSSigInfoAttrsWrongDigest|ROAVersionV1ExplicitBadSig", "cms.message-digest", ""),
    (r"CMSSigInfoAttrs(2\w+|\w+[02]Val)", "cms.attribute-repeated", ""),
    (r"CMSSigInfoUnSigAttrs", "cms.unsigned-attributes", ""),
    (r"CMSSigInfoBadSigVal", "cms.signature", ""),
    (r"(ROA|MFT)WrongType|GBRWrongOID", "cms.content-type", ""),
    (r"ROAASID\w+", "roa.asn", ""),
    (r"ROAFamily\w*", "roa.family", ""),
    (r"ROA\w+PrefixLong", "roa.prefix", ""),
    (r"ROA\w+MaxLth\w+", "roa.max-length", ""),
    (r"ROA\w+Inherit", "roa.resources", "inherit"),
    (r"ROAVersion\w+", "roa.version", ""),
    (r"ROAIP\w+", "roa.overclaim", ""),
    (r"GBRNotVCard", "gbr.vcard", ""),
    (r"GBRExtraProperty", "gbr.property", ""),
    (r"GBRNoContact", "gbr.contact", ""),
    (r"GBR\w+NotInherit", "gbr.resources", ""),
    (r"CRL(No)?Version\d?", "crl.version", ""),
    (r"CRLNextUpdatePast", "crl.stale", ""),
    (r"CRLUpdatesCrossed", "crl.updates", ""),
    (r"CRLEntrySerNum\w+", "crl.entry-serial", ""),
    (r"CRLEntry\w+", "crl.entry-extensions", ""),
    (r"CRLNumber\w+", "crl.number", ""),
    (r"CRL(Iss\w+|DeltaCRLInd|NoAKI|NoCRLNum|2CRLNums)", "crl.extensions", ""),
    (r"MFTVersion\d", "manifest.version", ""),
    (r"MFT(NoNum|FileNotIA5|HashOctetStr)", "manifest.malformed", ""),
    (r"MFT(NumTooBig|NegNum)", "manifest.number", ""),
    (r"MFTThisUpdFuture", "manifest.premature", ""),
    (r"MFTNextUpdPast", "manifest.stale", ""),
    (r"MFTUpdCrossed", "manifest.updates", ""),
    (r"MFTHashAlg\w*", "manifest.hash-algorithm", ""),
    (r"MFTFileHash\w+", "manifest.file-hash", ""),
    (r"MFTDuplicate\w+", "manifest.file-duplicate", ""),
    (r"MFT\w+NotInherit", "manifest.resources", ""),
]

# The status that these have in spite of their names.
OVERRULED = {
    # RFC 7935 2: relying parties must accept rsaEncryption.
    "badCMSSigInfoWrongSigAlg": "valid",
    # RFC 9286 5.1: an EE validity that differs from the manifest's is not an error in itself.
    "badMFTStartCrossed": "valid",
    "badMFTEndCrossed": "valid",
    # RFC 9286 6: the root's manifest does not list it. Nor does the suite's index.
    "goodRealGbrNothingIsWrong": "ignored",
}

# These have a second, unintended defect, which is met first.
SPOILT = {
    "badMFTHashOctetStr": "key.algorithm",  # the EE certificate's key is cut short
    "badMFTThisUpdUTC": "key.algorithm",
    "badMFTUpdCrossed": "key.algorithm",
    "badMFTVersion1": "cms.message-digest",  # the content is cut short
    "badROAIPv4OnlyPfxBetweenRangeRangeNoGaps": "resources.not-canonical",  # a range that is a /23
}


def suite():
    return data("bbn-conformance/mirror/rpki.bbn.com/conformance")


@pytest.fixture(scope="module")
def verdicts(tmp_path_factory):
    """Each file's status and findings, by its name."""
    root = data("bbn-conformance")

    @cache
    def under(tal):
        data_dir = tmp_path_factory.mktemp("bbn")
        tals = {root / "tals/root.tal", root / f"tals/{tal}.tal"}
        options = {"strict": True, "tolerate": ["cms.signing-time-missing"]}
        run_sync(data_dir, tals=tals, mirror=root / "mirror", **options)
        return read_result(data_dir)

    def verdict(path):
        seen = under(path.stem if "Root" in path.stem else "root")
        uri = f"rsync://rpki.bbn.com/conformance/{path.relative_to(suite())}"
        about = [each for each in seen.findings if each.uri == uri and each.severity != "notice"]
        return seen.statuses.get(uri), about

    return {
        path: verdict(path)
        for path in suite().rglob("*.*")
        if path.name.startswith(("good", "bad"))
    }


def reason(path):
    return next(row[1:] for row in REASONS if re.fullmatch(row[0], path.stem.removeprefix("bad")))


def test_every_good_file_is_valid(verdicts):
    good = {path: status for path, (status, _) in verdicts.items() if path.name.startswith("good")}
    assert len(good) == 73
    assert {path.stem: status for path, status in good.items() if status != "valid"} == {
        name: status for name, status in OVERRULED.items() if name.startswith("good")
    }


def test_every_bad_file_is_rejected_for_its_own_defect(verdicts):
    bad = {path: verdict for path, verdict in verdicts.items() if path.name.startswith("bad")}
    wrong = {}
    for path, (status, findings) in bad.items():
        if path.stem in OVERRULED:
            right = status == OVERRULED[path.stem]
        else:
            code, words = (SPOILT[path.stem], "") if path.stem in SPOILT else reason(path)
            right = status != "valid" and any(
                f.code == code and words in f.message for f in findings
            )
        if not right:
            wrong[path.stem] = (status, [finding.message for finding in findings])
    assert len(bad) == 284
    assert wrong == {}


@pytest.mark.parametrize("name", [name for name in SPOILT if SPOILT[name] == "key.algorithm"])
def test_the_content_of_a_spoilt_manifest_is_rejected_for_its_named_defect(name):
    (path,) = suite().rglob(f"{name}.mft")
    with pytest.raises(Rejection) as raised:
        read_content(_decode_wrapper(path.read_bytes())[0].encapsulated.content, 100)
    assert raised.value.reason.code == reason(path)[0]
