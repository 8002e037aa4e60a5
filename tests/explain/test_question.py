"""`explain` and the search box take a route as a line of a list has it."""

from urllib.parse import quote

import pytest

from rpvalidator.explain.question import parse_question
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from tests.support.serving import following

SPELLINGS = [
    *("{} AS64496", "{} 64496", "as64496 {}", "{},64496", "64496;{}", "{}\t64496", "{}|AS64496"),
    *("{} => AS64496", "{}=>64496", "{} -> 64496", "{} AS 64496", "AS 64496 {}", ' "{}","64496" '),
    *("{} from AS64496", "{} from 64496", "{} AS64496 # ours", '{{"prefix": "{}", "asn": 64496}}'),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_of_a_route(spelling):
    for text in ("192.0.2.0/24", "2001:db8::/32", "192.0.2.9", "2001:db8::9"):
        assert parse_question(spelling.format(text)) == (Prefix.parse(text), 64496, "/" in text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("192.0.2.1/24 => 1", "did you mean 192.0.2.0/24"),
        ("192.0.2.0/24 AS1 AS2", "such as 192.0.2.0/24 AS64496"),
        ("192.0.2.0/24 1\n10.0.0.0/8 2", "such as 192.0.2.0/24 AS64496"),
        ("AS1 AS2", "such as 192.0.2.0/24 AS64496"),
        ("192.0.2.0/33", "not an IP prefix"),
        ("", "not a prefix"),
    ],
)
def test_what_is_not_one_route_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse_question(text)


def test_the_command_and_the_page_give_the_route_s_state(lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    for words, start in (
        (["10.0.0.0/8 => AS1"], "10.0.0.0/8 from AS1 is valid. "),
        (["10.0.0.0/9", "AS", "1"], "10.0.0.0/9 from AS1 is invalid (by length). "),
        (["10.1.2.3", "1"], "10.1.2.3/32: 1 VRP served."),
        (["AS", "1"], "AS1: 1 payload served."),
    ):
        assert cli("explain", *words).out.startswith(start)
    with following(lab) as server:
        page = server.get("/search?q=" + quote("10.0.0.0/8 from AS2")).text
    assert "10.0.0.0/8 from AS2" in page and "none lets AS2 originate it" in page
