import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Reason
from rpvalidator.model.resources import Prefix, Resources, canonical, parse_asn
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time, parse_duration, parse_time

ranges = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 6)).map(lambda r: (r[0], sum(r))))


def members(some):
    return {member for first, last in some for member in range(first, last + 1)}


@given(ranges, ranges)
def test_encompassing_agrees_with_sets(held, claimed):
    holder, claimant = Resources(asns=canonical(held)), Resources(asns=canonical(claimed))
    assert members(holder.asns) == members(held)
    assert holder.encompasses(claimant) == (members(claimed) <= members(held))
    assert any(claimant.beyond(holder)) != holder.encompasses(claimant)


@st.composite
def prefixes(draw):
    width = draw(st.sampled_from([32, 128]))
    return Prefix(width, draw(st.integers(0, 2**width - 1)), width).shortened(
        draw(st.integers(0, width))
    )


@given(prefixes(), prefixes())
def test_packed_prefixes_keep_their_value_and_order(one, other):
    assert Prefix.unpack(one.pack()) == Prefix.parse(str(one)) == one
    assert (one.pack() < other.pack()) == (one < other)


def test_resources_are_read_and_written_as_people_do():
    resources = Resources.parse(
        "10.0.1.0/24", "10.0.0.0/24", "10.1.0.0-10.1.2.255", "5-AS7", "::/0"
    )
    assert str(resources) == "10.0.0.0/23, 10.1.0.0-10.1.2.255, ::/0, AS5-AS7"


@pytest.mark.parametrize("text", ["65546", "AS65546", "as65546", "1.10", " AS1.10 "])
def test_as_numbers_in_every_form(text):
    assert parse_asn(text) == 65546


@pytest.mark.parametrize("text", ["", "AS", "-1", "4294967296", "65536.0", "1.65536", "1_0", "²"])
def test_what_is_not_an_as_number(text):
    with pytest.raises(InputError):
        parse_asn(text)


def test_a_prefix_with_host_bits_suggests_the_right_one():
    with pytest.raises(InputError, match=r"did you mean 192\.0\.2\.0/24"):
        Prefix.parse("192.0.2.1/24")


@pytest.mark.parametrize(
    "text", ["2023-08-04T12:00:00Z", "2023-08-04t14:00:00+02:00", "2023-08-04 12:00", "1691150400"]
)
def test_times(text):
    assert format_time(parse_time(text)) == "2023-08-04T12:00:00Z"


@pytest.mark.parametrize(
    ("edge", "outwards"), [("0001-01-01T00:00:00", "+00:01"), ("9999-12-31T23:59:59", "-00:01")]
)
def test_a_time_that_could_not_be_printed_is_refused(edge, outwards):
    assert format_time(parse_time(edge)) == f"{edge}Z"
    with pytest.raises(InputError, match="years 1 to 9999"):
        parse_time(edge + outwards)


def test_durations():
    assert [parse_duration(each) for each in ("90", "15m", "24H", "7d")] == [90, 900, 86400, 604800]


@pytest.mark.parametrize(
    "text",
    [
        "rsync://-e/module/",
        "rsync://host/-module/",
        "rsync://host/mod*/",
        "rsync://user@host/module/",
        "rsync://host:99999/module/",
        "rsync://host/module/../other",
        "rsync://host/module/a/..",
        "rsync://host/module/./a",
        "rsync://host/module//a",
        "rsync://host/module/a b",
        "rsync://host/module/a\n",
        "rsync://host/module/\N{KELVIN SIGN}",
        "rsync://../module/",
        "rsync://host/",
    ],
)
def test_unsafe_rsync_uris(text):
    assert uri.rsync_uri(text) is None


def test_only_the_scheme_and_host_of_a_uri_ignore_case():
    assert uri.rsync_uri("RSYNC://Host:1873/Module/File.roa") == "rsync://host:1873/Module/File.roa"
    assert uri.origin("https://host/a") == uri.origin("https://host:443/b")


def test_details_are_short_and_printable():
    assert Reason.of(Rule.CERT_SERIAL, 10**100_000).found == "an integer of 332193 bits"
    assert Reason.of(Rule.CERT_SIA, "a\x1b[2J\n").found == r"a\x1b[2J\n"
    assert len(Reason.of(Rule.CERT_SIA, "x" * 10**6).found) < 500
