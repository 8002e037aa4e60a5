from itertools import pairwise, product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Aspa
from rpvalidator.routes.aspa import (
    Role,
    parse_path,
    providers_by_customer,
    verify_path,
)

# 1 buys from 2, which buys from 3. 6 buys from 5, which buys from 4. 3 and 4 buy from nobody.
# 7 is a client of the route server 8, which adds its AS. 8 and 9 have no ASPA.
PROVIDERS = providers_by_customer(
    Aspa(customer, (provider,), 0)
    for customer, provider in {1: 2, 2: 3, 3: 0, 4: 0, 5: 4, 6: 5, 7: 8}.items()
)


@pytest.mark.parametrize(
    ("role", "path", "state", "reason", "hops"),
    [
        ("customer", "9", "valid", None, []),
        ("customer", "3 2 1", "valid", None, []),
        ("peer", "3 3 2 2 2 1 1", "valid", None, []),
        ("rs-client", "2 1", "valid", None, []),
        ("customer", "3 2 9", "unknown", "no-attestation", [(9, 2)]),
        ("customer", "3 5 1", "invalid", "not-provider", [(1, 5)]),
        ("customer", "5 2 9", "invalid", "not-provider", [(2, 5)]),
        ("customer", "1 2 1", "invalid", "not-provider", [(2, 1)]),
        ("peer", "4 3 2 1", "invalid", "not-provider", [(3, 4)]),
        ("customer", "0 3", "invalid", "not-provider", [(3, 0)]),
        ("route-server", "8 7", "valid", None, []),
        ("route-server", "8 1", "invalid", "not-provider", [(1, 8)]),
        ("provider", "6 5 4 3 2 1", "valid", None, []),
        ("provider", "6 1", "valid", None, []),
        ("provider", "1 2 3", "valid", None, []),
        ("provider", "5 4 9 3 2", "invalid", "not-provider", [(3, 9), (4, 9)]),
        ("provider", "9 4 3", "unknown", "no-attestation", [(3, 4), (9, 4)]),
        ("provider", "3 2 {1}", "invalid", "as-set", []),
        ("customer", "3 {2, 5} 1", "invalid", "as-set", []),
        ("provider", "", "invalid", "empty", []),
    ],
)
def test_paths(role, path, state, reason, hops):
    assert verify_path(parse_path(path), Role(role), PROVIDERS) == (state, reason, tuple(hops))


@pytest.mark.parametrize("role", Role)
def test_only_a_route_server_may_leave_itself_out(role):
    reason = verify_path((2, 1), role, PROVIDERS, neighbor=9).reason
    assert reason == (None if role is Role.ROUTE_SERVER else "neighbor")
    assert verify_path((2, 1), role, PROVIDERS, neighbor=2).state == "valid"


@given(
    st.lists(st.integers(1, 7), min_size=1, max_size=6, unique=True),
    st.dictionaries(st.integers(1, 7), st.frozensets(st.integers(1, 7))),
)
def test_the_ramps_agree_with_trying_every_apex(path, providers):
    def climbs(asns, doubt):
        return all(b in providers[a] if a in providers else doubt for a, b in pairwise(asns))

    for role, doubt in product((Role.CUSTOMER, Role.PROVIDER), (False, True)):
        splits = range(len(path)) if role is Role.PROVIDER else [0]
        possible = any(climbs(path[:n], doubt) and climbs(path[n:][::-1], doubt) for n in splits)
        state = verify_path(tuple(path), role, providers).state
        assert possible == (state != "invalid" if doubt else state == "valid")


def test_paths_as_people_type_them():
    assert parse_path("AS1, as 2 1.10 {3,AS4}") == (1, 2, 65546, frozenset({3, 4}))
    for text in ("1 {2", "1 } 2", "1 x"):
        with pytest.raises(InputError):
            parse_path(text)
