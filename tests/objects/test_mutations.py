"""The fuzz targets under seeded mutations, quickly enough for every run of the tests."""

import random

import pytest

from rpvalidator.model.findings import Reason
from rpvalidator.objects.certificate import decode_certificate
from rpvalidator.validation.path import Authority, Subject
from rpvalidator.validation.proofs import Proof, prove
from tests.support.fuzzing import TARGETS, seeds, signatures_waived


def mutated(chance, data):
    place = chance.randrange(len(data) + 1)
    filler = chance.choice([chance.randbytes(1), b"\x00", b"\x80", b"\xff", data[place // 2 :][:9]])
    return data[:place] + filler + data[place + chance.choice([len(filler)] * 6 + [0, 5, 10**6]) :]


@pytest.mark.parametrize("target", TARGETS)
def test_no_input_raises_anything_but_a_refusal(target):
    chance, (signature, digest) = random.Random(0), signatures_waived()
    with signature, digest:
        for _ in range(6000):
            data = chance.choice(seeds()[target])
            for _ in range(chance.randint(1, 3)):
                data = mutated(chance, data)
            TARGETS[target](data)


def test_no_bit_of_a_roa_can_be_flipped_unnoticed(lab):
    isp = lab.ca("isp", "10.0.0.0/8")
    data = isp.products[isp.roa(1, "10.0.0.0/16")]
    issuer = Authority.at_end_of(
        [Subject.of(decode_certificate(lab.anchor.products["isp.cer"]))], ()
    )
    assert isinstance(prove("a.roa", data, issuer), Proof)
    for place in range(len(data)):
        flipped = data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :]
        outcome = prove("a.roa", flipped, issuer)
        assert isinstance(outcome, Reason), place
        assert outcome.code != "local.bug", outcome
