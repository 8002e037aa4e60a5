"""The BER reader keeps every byte, and avoids the slow cases of asn1crypto's parser."""

import subprocess
import sys

import pytest
from asn1crypto import parser

from rpvalidator.lab import der
from rpvalidator.objects.ber import wrapper_as_der
from tests.support.outside import ROOT

READ_ROA = """
import sys
from rpvalidator.objects.roa import decode_roa
decode_roa(sys.stdin.buffer.read())
print("asn1crypto" in sys.modules)
"""


def indefinite(contents):
    return b"\x30\x80" + contents + b"\0\0"


@pytest.fixture
def parsed(monkeypatch):
    """The size of each input that the parser is given."""
    sizes, parse = [], parser.parse
    monkeypatch.setattr(parser, "parse", lambda data: sizes.append(len(data)) or parse(data))
    return sizes


@pytest.mark.parametrize("size", [0, 127, 128, 2044, 2045, 100_000])
def test_elements_of_any_size_are_kept(size):
    fields = der.octet_string(bytes(size)) * 3 + der.NULL
    assert wrapper_as_der(indefinite(fields)) == der.sequence(fields)


def test_the_rest_of_the_file_is_not_copied_for_each_element(parsed):
    data = indefinite(der.octet_string(bytes(3000)) * 1000)
    assert wrapper_as_der(data)
    assert len(data) < sum(parsed) < 10 * len(data)


def test_a_long_tag_never_reaches_the_parser(parsed):
    assert wrapper_as_der(indefinite(b"\x1f" + b"\xff" * 1000 + b"\x01\x00")) is None
    assert parsed == []


def test_the_limit_on_elements_counts_the_whole_wrapper():
    assert wrapper_as_der(indefinite(indefinite(der.NULL * 60_000) * 2)) is None


@pytest.mark.parametrize("ber", [False, True])
def test_asn1crypto_is_imported_only_for_ber(lab, ber):
    name = lab.anchor.roa(1, "10.0.0.0/8", defect=lambda draft: setattr(draft, "ber", ber))
    command, roa = [sys.executable, "-c", READ_ROA], lab.anchor.products[name]
    assert subprocess.check_output(command, input=roa, cwd=ROOT) == f"{ber}\n".encode()
