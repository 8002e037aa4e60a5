from functools import partial

import pytest
from cryptography.hazmat.primitives import serialization

from tests.support.plans import Planned


@pytest.fixture
def planned(tmp_path, monkeypatch):
    # Proving a kept key's primes prime would take most of these tests' time.
    load = partial(serialization.load_pem_private_key, unsafe_skip_rsa_key_validation=True)
    monkeypatch.setattr(serialization, "load_pem_private_key", load)
    return Planned(tmp_path)
