"""Decoding works with and without the private names of `cryptography`."""

import sys
from types import SimpleNamespace

import pytest
from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.objects import der
from rpvalidator.objects.roa import decode_roa

PYTHON, RUST = "cryptography.hazmat.asn1.asn1", "cryptography.hazmat.bindings._rust"
MISSING = {
    "nothing": {},
    "module": {PYTHON: None},
    "_normalize_field_type": {PYTHON: SimpleNamespace()},
    "declarative_asn1": {RUST: SimpleNamespace()},
    "decode_der": {RUST: SimpleNamespace(declarative_asn1=SimpleNamespace())},
}


@pytest.mark.parametrize("missing", MISSING)
def test_public_decoder_is_used_only_when_a_private_name_is_missing(
    lab, monkeypatch, request, missing
):
    data = lab.anchor.products[lab.anchor.roa(64496, "10.0.0.0/16-24")]
    expected, calls, public = decode_roa(data), [], asn1.decode_der
    monkeypatch.setattr(asn1, "decode_der", lambda *given: calls.append(1) or public(*given))
    for name, module in MISSING[missing].items():
        monkeypatch.setitem(sys.modules, name, module)
    der._decoder.cache_clear()
    request.addfinalizer(der._decoder.cache_clear)

    assert decode_roa(data) == expected
    with pytest.raises(Rejection) as raised:
        decode_roa(data[:-1])
    assert raised.value.reason[:2] == ("cms.malformed", "short data")
    assert bool(calls) == (missing != "nothing")
