import json
from base64 import b64encode, urlsafe_b64encode

import pytest

from rpvalidator import NotPublishedError
from rpvalidator.model.times import NEVER
from rpvalidator.slurm.reader import decode_slurm
from tests.support.catalogue import provokes
from tests.support.lab import read_result
from tests.support.outside import data

KINDS = ("prefix", "bgpsec", "aspa")
ISSUED = {
    (1, "10.0.0.0/8", 24),
    (1, "10.1.0.0/16", 16),
    (2, "10.1.2.0/24", 24),
    (0, "11.0.0.0/8", 8),
}


def document(version=2, **lists):
    def part(suffix):
        return {kind + suffix: lists.get(kind + suffix, []) for kind in KINDS[: version + 1]}

    parts = {
        "validationOutputFilters": part("Filters"),
        "locallyAddedAssertions": part("Assertions"),
    }
    return json.dumps({"slurmVersion": version, **parts}, indent=1)


@pytest.fixture
def apply(lab):
    for asn, prefix, most in ISSUED:
        lab.anchor.roa(asn, f"{prefix}-{most}")
    lab.anchor.router(1)
    lab.anchor.router(2)
    lab.anchor.aspa(1, 5, 6)
    lab.anchor.aspa(2, 0)
    lab.validate()

    def run(*texts):
        paths = tuple(lab.root / f"{number}.json" for number in range(len(texts)))
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return lab.sync(slurm=paths)

    return run


@pytest.mark.parametrize(
    ("entry", "removed"),
    [
        ({"prefix": "10.1.0.0/16"}, {"10.1.0.0/16", "10.1.2.0/24"}),
        ({"asn": 1, "comment": "all of AS1"}, {"10.0.0.0/8", "10.1.0.0/16"}),
        ({"asn": 0}, {"11.0.0.0/8"}),
        ({"prefix": "10.1.0.0/16", "asn": 2}, {"10.1.2.0/24"}),
        ({"prefix": "::/0"}, set()),
    ],
)
def test_prefix_filters_and_lifting_them(apply, entry, removed):
    seen = apply(document(1, prefixFilters=[entry, entry]))
    assert seen.vrps == {vrp for vrp in ISSUED if vrp[1] not in removed}
    assert (seen.summary.run.counts.vrps, seen.summary.points_judged) == (len(seen.vrps), 0)
    assert apply().vrps == ISSUED


def test_a_filtered_roa_that_is_withdrawn_does_not_come_back(lab, apply):
    apply(document(prefixFilters=[{"asn": 0}, {"asn": 1}, {"asn": 2}]))
    for file in list(lab.anchor.products):
        lab.anchor.withdraw(file)
    assert lab.validate().vrps == set()


def test_assertions_are_added_after_the_filters(apply):
    asserted = [
        {"asn": 1, "prefix": "10.0.0.0/8"},
        {"asn": 3, "prefix": "2001:DB8::/32", "maxPrefixLength": 48},
    ]
    seen = apply(document(prefixFilters=[{"prefix": "0.0.0.0/0"}], prefixAssertions=asserted * 2))
    assert seen.full_vrps == [
        (1, "10.0.0.0/8", 8, "slurm", NEVER),
        (3, "2001:db8::/32", 48, "slurm", NEVER),
    ]


def test_router_keys(apply):
    one, two = apply().keys
    ski = urlsafe_b64encode(one.ski).decode().rstrip("=")
    assert apply(document(bgpsecFilters=[{"SKI": ski}])).keys == [two]
    assert apply(document(bgpsecFilters=[{"asn": 2}])).keys == [one]
    assert apply(document(bgpsecFilters=[{"asn": 2, "SKI": ski}])).keys == [one, two]
    added = {"asn": 9, "SKI": ski, "routerPublicKey": b64encode(one.public_key).decode()}
    assert apply(document(bgpsecAssertions=[added])).keys[2] == (
        9,
        one.ski,
        one.public_key,
        "slurm",
        NEVER,
    )


def test_aspas(apply):
    def providers(**lists):
        return {aspa.customer: aspa.providers for aspa in apply(document(**lists)).aspas}

    added = [{"customerAsn": 1, "providerAsns": [4, 5]}, {"customerAsn": 2, "providerAsns": [7]}]
    assert providers(aspaAssertions=added) == {1: (4, 5, 6), 2: (7,)}
    assert providers(aspaFilters=[{"customerAsn": 1}]) == {2: (0,)}
    assert providers(aspaFilters=[{"customerAsn": 1}], aspaAssertions=added[:1]) == {
        1: (4, 5),
        2: (0,),
    }


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (
            {"prefixFilters": [{"prefix": "10.0.0.0/8"}, {"prefix": "10.0.0.0/24"}]},
            {"prefixAssertions": [{"prefix": "10.9.0.0/16", "asn": 1}]},
        ),
        ({"bgpsecFilters": [{"asn": 1}]}, {"bgpsecFilters": [{"asn": 1}]}),
        (
            {"aspaFilters": [{"customerAsn": 1}]},
            {"aspaAssertions": [{"customerAsn": 1, "providerAsns": [2]}]},
        ),
    ],
)
def test_files_that_overlap_are_refused_together(apply, one, other):
    with pytest.raises(NotPublishedError, match=r"overlap: .*0\.json .* .*1\.json"):
        apply(document(**one), document(**other))


def test_files_that_do_not_overlap_are_united(apply):
    one = document(prefixFilters=[{"prefix": "10.0.0.0/8"}, {"asn": 7}], bgpsecFilters=[{"asn": 1}])
    other = document(
        prefixFilters=[{"prefix": "11.0.0.0/8"}, {"asn": 7}], aspaFilters=[{"customerAsn": 1}]
    )
    seen = apply(one, other)
    assert (seen.vrps, len(seen.keys), len(seen.aspas)) == (set(), 1, 1)


def asserting(**members):
    return document(prefixAssertions=[{"asn": 1, "prefix": "10.0.0.0/8"} | members])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "it is empty"),
        ("x", "line 1, column 1: not JSON"),
        (document()[:-3], "line 1"),
        ("[" * 100_000, "nested too deeply"),
        (
            document().replace('"slurmVersion": 2', '"slurmVersion": 3'),
            "slurmVersion: it must be a number from 1 to 2",
        ),
        (
            document().replace('"slurmVersion": 2', '"slurmVersion": 1'),
            "'aspaFilters' is not allowed",
        ),
        (document(1).replace('"slurmVersion": 1', '"slurmVersion": 2'), "'aspaFilters' is missing"),
        (document().replace("bgpsecFilters", "prefixFilters"), "'prefixFilters' appears twice"),
        (document(prefixFilters=[{"comment": "everything?"}]), "prefixFilters[0]: a filter needs"),
        (document(bgpsecFilters=[{"SKI": "AB" * 20}]), "write it in base64"),
        (
            asserting(asn="AS1"),
            'prefixAssertions[0].asn: it must be a number from 0 to 4294967295, not "AS1"',
        ),
        (asserting(asn=True), "not true"),
        (asserting(prefix="10.0.0.1/8"), "did you mean 10.0.0.0/8"),
        (asserting(prefix="10.0.0.0"), "has no length"),
        (asserting(maxPrefixLength=7), "from 8 to 32"),
        (asserting(maxLength=9), "did you mean maxPrefixLength"),
        (
            document(bgpsecAssertions=[{"asn": 1, "SKI": "*", "routerPublicKey": ""}]),
            "SKI: it is not base64",
        ),
        (document(aspaAssertions=[{"customerAsn": 1, "providerAsns": [3, 2]}]), "ascending order"),
    ],
    ids=lambda value: value[:30].replace("\n", ""),
)
def test_a_broken_file_stops_the_run_with_its_place(lab, cli, text, words):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    lab.anchor.roa(2, "10.0.0.0/8")
    lab.publish()
    (lab.root / "local.json").write_text(text)
    output = cli("sync", *lab.arguments(), "--slurm", lab.root / "local.json")
    assert (output.code, "local.json" in output.err, words in output.err) == (1, True, True), (
        output.err
    )
    assert read_result(lab.data_dir).asns == {1}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_however_it_was_saved(encoding):
    text = asserting(comment="Zürich").replace("\\u00fc", "ü")
    assert decode_slurm("a", text.replace("\n", " \r\n").encode(encoding)) == decode_slurm(
        "a", text.encode()
    )


@provokes("local.slurm-key")
def test_other_validators_examples_load_but_their_dummy_keys_reach_no_router(lab):
    lab.publish()
    codes = {}
    for path in data("slurm").iterdir():
        seen = lab.sync(slurm=(path,))
        assert (seen.vrps, seen.keys) == (
            {(64496, "198.51.100.0/24", 24), (64496, "2001:db8::/32", 48)},
            [],
        )
        codes[path.name] = sum(each.code == "local.slurm-key" for each in seen.findings)
    assert codes == {"fort.slurm": 0, "routinator-v1.json": 1, "rpki-rs-v2.json": 1}


def test_assertions_can_be_selected_by_their_trust_anchor(apply, cli):
    apply(document(prefixAssertions=[{"prefix": "192.0.2.0/24", "asn": 7}]))
    assert [vrp["asn"] for vrp in cli("vrps", "--ta", "slurm", "--format", "json").json] == [7]
