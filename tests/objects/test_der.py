"""Our DER writer, against a second implementation."""

import pytest
from asn1crypto import core

from rpvalidator.model.times import to_datetime
from rpvalidator.objects import der_writer


@pytest.mark.parametrize("size", [0, 127, 128, 255, 256, 65535, 65536])
def test_lengths(size):
    written = der_writer.element(der_writer.OCTET_STRING, bytes(size))
    assert written == core.OctetString(bytes(size)).dump()


def test_integers_and_times():
    for value in (0, 127, 128, 255, 256, 2**159, -1, -128, -129, -(2**63)):
        assert der_writer.integer(value) == core.Integer(value).dump()
    for instant in (-1, 0, 1_800_000_059, 253_402_300_799):
        expected = core.GeneralizedTime(to_datetime(instant)).dump()
        assert der_writer.generalized_time(instant) == expected
