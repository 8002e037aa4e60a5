"""Stored proofs come back whole, or are reported as damaged."""

import os
import pickle

import pytest

from rpvalidator.model.findings import Reason
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.store.cache.encoding import freeze_proofs, thaw_proofs, thaw_subject
from rpvalidator.store.connection import DamagedError
from rpvalidator.validation.proofs import Proof, Providers


def some_proofs(count):
    def proof(number):
        resources, statement = Resources((), (), ((number, number),)), Providers(number, (1, 2))
        return Proof(number, 0, 9, ("rsync://h/m/a.crl",), (), resources, (), statement)

    forged = Reason.of(Rule.CMS_SIGNATURE)
    return {b"%d" % number: proof(number) if number % 7 else forged for number in range(count)}


@pytest.mark.parametrize("count", [0, 1, 500, 501, 1700])
def test_any_number_of_proofs_comes_back(count):
    proofs = some_proofs(count)
    thawed = thaw_proofs(freeze_proofs(proofs))
    assert thawed == proofs
    assert list(map(type, thawed.values())) == list(map(type, proofs.values()))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-1],
        lambda data: data + b"\0",
        lambda data: data + pickle.dumps(5),
        lambda data: data + pickle.dumps({b"code": os.getpid}),
        lambda data: data.hex(),
    ],
)
def test_damaged_proofs_are_not_used(damage):
    with pytest.raises(DamagedError):
        thaw_proofs(damage(freeze_proofs(some_proofs(600))))


def test_an_empty_subject_is_damaged():
    with pytest.raises(DamagedError):
        thaw_subject(b"")
