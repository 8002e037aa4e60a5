"""The short way to a notBefore agrees with a full decoder."""

from datetime import UTC, datetime

import pytest
from asn1crypto import cms, parser, x509

from rpvalidator.model.times import DAY
from rpvalidator.objects.validity_start import not_before


def decoded(content, is_certificate):
    if is_certificate:
        certificate = x509.Certificate.load(content)
    else:
        certificate = cms.ContentInfo.load(content)["content"]["certificates"][0].chosen
    return int(certificate.not_valid_before.timestamp())


def indefinite(content, depth):
    """The same elements, with indefinite lengths down to this depth."""
    result = b""
    while content:
        _, is_constructed, _, header, inner, _ = parser.parse(content)
        if is_constructed and depth:
            result += header[:1] + b"\x80" + indefinite(inner, depth - 1) + b"\0\0"
        else:
            result += header + inner
        content = content[len(header) + len(inner) :]
    return result


def test_certificates_and_signed_objects_in_der_and_ber(lab):
    lab.ca("isp", "10.0.0.0/8").roa(1, "10.0.0.0/8")
    for year in (1999, 2049, 2050):
        start = int(datetime(year, 2, 3, 4, 5, 6, tzinfo=UTC).timestamp())
        lab.anchor.roa(year, "10.0.0.0/8", not_before=start, not_after=start + DAY)
    lab.validate()
    files = [each for each in lab.mirror.rglob("*") if each.suffix in (".cer", ".roa", ".mft")]
    assert len(files) > 6
    for file in files:
        content, is_certificate = file.read_bytes(), file.suffix == ".cer"
        for form in (content, indefinite(content, 0 if is_certificate else 5)):
            start = not_before(form, is_certificate=is_certificate)
            assert start == decoded(content, is_certificate)


@pytest.mark.parametrize("content", [b"", b"\x30\x80" * 5000, b"\x30\x03\x02\x01\x00", bytes(99)])
def test_a_damaged_file_has_none(content):
    assert not_before(content, is_certificate=False) is None
