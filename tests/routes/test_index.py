from hypothesis import given
from hypothesis import strategies as st

from rpvalidator.export.prefix_filters import permits
from rpvalidator.model.payloads import Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.routes.origin import validate_origin
from rpvalidator.routes.vrp_index import VrpIndex
from tests.support.work import work_of

# Every prefix of up to four bits, so that they nest and touch all the time.
PREFIXES = [
    Prefix(width, bits << width - length, length)
    for width in (32, 128)
    for length in range(5)
    for bits in range(1 << length)
]

tables = st.lists(
    st.tuples(st.sampled_from(PREFIXES), st.integers(0, 3), st.integers(0, 2)), max_size=20
).map(
    lambda rows: [
        (prefix, Vrp(asn, str(prefix), prefix.length + extra, "", 0))
        for prefix, extra, asn in sorted(rows)
    ]
)


@given(tables)
def test_the_index_agrees_with_the_definition(table):
    index = VrpIndex(vrp for _, vrp in table)
    for route in PREFIXES:
        covering = [vrp for prefix, vrp in table if prefix.covers(route)]
        for origin in (None, 0, 1):
            expected = validate_origin(route.length, origin, covering)
            assert index.state_of(route, origin) == (expected.state, expected.reason)


@given(tables)
def test_a_filter_permits_the_valid_routes_by_any_match_or_the_longest(table):
    permitted = permits(vrp for _, vrp in table)
    for route in PREFIXES:
        valid = any(p.covers(route) and route.length <= v.max_length and v.asn for p, v in table)
        matches = [route.length <= most for prefix, most in permitted if prefix.covers(route)]
        assert any(matches) == any(matches[-1:]) == valid


def test_many_origins_of_one_prefix_cost_a_route_nothing():
    def measure(count):
        index = VrpIndex(Vrp(asn, "10.0.0.0/8", 24, "", 0) for asn in range(1, count + 1))
        routes = [Prefix.parse(text) for text in ("10.1.0.0/16", "11.0.0.0/8")]
        return work_of(lambda: [index.state_of(route, count + 1) for route in routes])

    assert measure(10) == measure(1000)
