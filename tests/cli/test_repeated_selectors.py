"""A repeated selector widens a query, and different selectors narrow it."""

from itertools import combinations

import pytest

from rpvalidator.lab.repository import Repository
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.resources import Prefix
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import open_published
from rpvalidator.store.result.selection import Selection


def test_repeating_gives_the_union_and_combining_the_intersection(lab, cli):
    lab.repositories.append(Repository("rsync://rpki.two.example/repo/", None))
    one, two = lab.ca("one"), lab.ca("two", repository=lab.repositories[-1])
    one.roa(1, "10.0.0.0/8", "10.1.0.0/16", "9.0.0.0/8", "2001:db8::/32")
    two.roa(2, "10.0.0.0/8-9", "10.2.0.0/16")
    one.roa(3, "10.1.1.0/24", "11.0.0.0/8")
    lab.new_anchor("second").roa(4, "10.1.0.0/16")
    one.revoke(one.roa(5, "12.0.0.0/8"))
    for asn in (1, 2, 3):
        one.router(asn)
        one.aspa(asn, 9)
    lab.validate()
    publish_with_warning(one, "C")
    publish_with_warning(two, "D")
    skis = [key.ski.hex() for key in lab.validate().keys]
    prefixes = ["2001:db8::/48", "10.1.1.0/24", "10.0.0.0/8", "9.0.0.0/8"]
    of_vrps = {"--asn": [4, 2, 1, 1], "--prefix": prefixes, "--ta": ["test", "second"]}
    queries = {
        "vrps": of_vrps,
        "vrps --more-specifics -p 10.2.0.0/16": {"--asn": [3, 2], "--ta": ["test", "second"]},
        "keys": {"--asn": [3, 1], "--ski": skis[:0:-1]},
        "aspas": {"--customer": [3, 1]},
        "objects": {"--status": ["valid", "ignored"], "--type": ["roa", "asa", "aspa"]},
        "expiring --within 9999d": {"--asn": [3, 1], "--prefix": prefixes},
        "warnings": {"--letter": "DC", "--repository": ["rpki.two.example", "127.0.0.1"]},
        "warnings --since 9d": {"--code": [each.code for each in lab.sync().findings]},
    }
    for line, selectors in queries.items():

        def rows(*options, line=line):
            return cli(*line.split(), *options, "-f", "json").json

        everything = rows()
        typed = {flag: [f"{flag}={each}" for each in values] for flag, values in selectors.items()}
        any_of = {flag: [row for each in typed[flag] for row in rows(each)] for flag in typed}
        for flags in (*combinations(typed, 1), *combinations(typed, 2)):
            expected = [row for row in everything if all(row in any_of[flag] for flag in flags)]
            assert rows(*(each for flag in flags for each in typed[flag])) == expected != [], line

    nested = cli("vrps", "-p", "10.1.0.0/16", "-p", "10.0.0.0/8", "--more-specifics").out
    assert nested == cli("vrps", "-p", "10.0.0.0/8", "--more-specifics").out
    assert "no trust anchor 'tset'" in cli("vrps", "--ta", "test", "--ta", "tset").err


def test_a_vrp_under_two_anchors_appears_once_with_its_later_expiry(lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8", not_after=int(lab.clock) + 600)
    lab.new_anchor("younger").roa(1, "10.0.0.0/8")
    lab.validate()
    (found,) = cli("vrps", "--ta", "test", "--ta", "younger", "-f", "json").json
    assert [found] == cli("vrps", "-f", "json").json
    assert found["ta"] == "younger"


@pytest.mark.parametrize(
    ("asns", "prefixes"),
    [((1, 2), ()), ((), ("11.0.0.0/8", "12.0.0.0/8")), ((1, 2, 3), ("11.0.0.0/8",))],
)
def test_a_narrow_question_does_not_read_the_table(lab, asns, prefixes):
    lab.anchor.roa(1, "11.0.0.0/8")
    lab.anchor.roa(3, *(f"10.{a}.{b}.0/24" for a in range(8) for b in range(250)))
    lab.validate()
    steps = []
    with open_published(lab.data_dir, int(lab.clock)) as published:
        published.connection.set_progress_handler(lambda: steps.append(1), 1)
        selection = Selection(asns, tuple(map(Prefix.parse, prefixes)), True, True, ("test",))
        found = list(served_payloads.selected_vrps(published, selection))
    assert [vrp.asn for vrp in found] == [1]
    assert len(steps) < 2000  # SQLite needs at least one step for each row that it reads
