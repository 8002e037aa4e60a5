"""The validator's decoders and asn1crypto read the same fields from every public object."""

from base64 import b64decode
from functools import cache
from xml.etree import ElementTree

import pytest

from rpvalidator.model.findings import Rejection
from rpvalidator.objects import lenient
from rpvalidator.objects.aspa import decode_aspa
from rpvalidator.objects.certificate import Role, decode_certificate, is_self_issued
from rpvalidator.objects.crl import decode_crl
from rpvalidator.objects.ghostbusters import decode_ghostbusters
from rpvalidator.objects.manifest import decode_manifest
from rpvalidator.objects.roa import decode_roa
from tests.support import second_decoder as second
from tests.support.outside import data

SIGNED = {
    ".mft": (lambda content: decode_manifest(content, 100_000), second.manifest),
    ".roa": (decode_roa, second.roa),
    ".asa": (decode_aspa, second.aspa),
    ".gbr": (decode_ghostbusters, second.ghostbusters),
}

# At least this many objects must be accepted, so that rejecting them all cannot pass.
# test_conformance.py and test_real_objects.py check why the others are rejected.
ACCEPTED = {".cer": 680, ".crl": 638, ".mft": 656, ".roa": 370, ".asa": 3, ".gbr": 3}


@cache
def public_objects():
    """Each file, and each object inside the RRDP samples, by name."""
    paths = (path for path in data("").rglob("*") if path.suffix in ACCEPTED)
    found = {str(path): path.read_bytes() for path in paths}
    for path in data("rrdp").glob("*.xml"):
        for element in ElementTree.parse(path).iterfind("{*}publish"):
            found[f"{path} {element.get('uri')}"] = b64decode(element.text or "")
    return found


def compare(ours, theirs):
    """Each field that asn1crypto read must have the same value in the validator's record."""
    for field, expected in theirs.items():
        assert getattr(ours, field) == expected, field


def compare_certificates(ours, theirs):
    manifests, notify, locations = map(theirs.pop, ("manifests", "notify", "locations"))
    compare(ours, theirs)
    assert list(ours.locations) == [each for each in locations if each.startswith("rsync://")]
    if manifests:
        assert ours.publication.directory + ours.publication.manifests[0] in manifests
        assert ours.publication.notify == next(iter(notify), None)


def compare_object(suffix, content, other):
    """The validator decodes `content`, and asn1crypto decodes `other`."""
    if suffix == ".cer":
        ours = decode_certificate(content, Role.TRUST_ANCHOR if is_self_issued(content) else None)
        compare_certificates(ours, second.certificate(other))
    elif suffix == ".crl":
        ours = decode_crl(content)
        compare(ours._replace(revoked=list(ours.revoked)), second.revocation_list(other))
    else:
        decode, decode_content = SIGNED[suffix]
        ours, theirs = decode(content), second.signed_object(other)
        compare(ours, decode_content(theirs["content"]))
        compare_certificates(ours.signed.certificate, theirs.pop("certificate"))
        compare(ours.signed, theirs)


def compare_rejected(suffix, content):
    """A rejected object has no record, so the fields come from the lenient reader."""
    ours = lenient.certificate_in(content)
    if suffix != ".cer":
        content = second.signed_data(content)["certificates"][0].chosen.dump()
    theirs = second.certificate(content)
    compare(ours, {each: theirs[each] for each in ("serial", "not_before", "not_after", "key_id")})


@pytest.mark.parametrize("suffix", ACCEPTED)
def test_both_decoders_read_the_same_fields(suffix):
    compared = 0
    for name, content in public_objects().items():
        if name.endswith(suffix):
            try:
                compare_object(suffix, content, content)
                compared += 1
            except Rejection:
                if "bbn-conformance" not in name and content:  # BBN's are damaged on purpose
                    compare_rejected(suffix, content)
            except Exception as error:
                error.add_note(name)
                raise
    assert compared >= ACCEPTED[suffix]


@pytest.mark.parametrize(
    ("field", "issue"),
    [
        ("serial", lambda ca, n: ca.router(n)),
        ("prefixes", lambda ca, n: ca.roa(1, f"10.0.0.0/16-{16 + n}")),
        ("providers", lambda ca, n: ca.aspa(9, n)),
        ("properties", lambda ca, n: ca.ghostbusters({"FN": "a", "TEL": str(n)})),
    ],
)
def test_a_difference_is_noticed(lab, field, issue):
    names = [issue(lab.anchor, n) for n in (1, 2)]
    with pytest.raises(AssertionError, match=f"^{field}"):
        compare_object(names[0][-4:], *map(lab.anchor.products.get, names))
