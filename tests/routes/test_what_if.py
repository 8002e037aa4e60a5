"""`what-if` lists the routes whose state would change, and stores nothing."""

import json
import random

import pytest

from rpvalidator.model.resources import Prefix
from rpvalidator.routes import what_if as rehearsing
from tests.support.routers import mrt_record, mrt_table
from tests.support.slurm import slurm_file

ROUTES = "10.0.0.0/16 => 1\n10.0.1.0/24 => 2\n10.0.2.0/24 => 3\n192.0.2.0/24 => 4\n"


@pytest.fixture
def what_if(lab, cli):
    lab.anchor.roa(3, "10.0.2.0/24-25")
    lab.ca("two").aspa(2, 7)
    lab.validate()

    def run(content, *arguments):
        (lab.root / "input").write_bytes(content.encode() if type(content) is str else content)
        return cli("what-if", "-i", lab.root / "input", "-f", "json", *arguments)

    return run


def changes(output):
    return [tuple(row.values())[:4] for row in output.json]


def test_a_provider_s_roa_breaks_its_customer(lab, what_if):
    def stored():
        return [(lab.data_dir / f"rpki.sqlite{end}").read_bytes() for end in ("", "-wal")]

    before = stored()
    output = what_if(ROUTES, "--add-roa", "10.0.0.0/16 AS1")
    assert changes(output) == [
        ("10.0.0.0/16", 1, "not-found", "valid"),
        ("10.0.1.0/24", 2, "not-found", "invalid"),
    ]
    assert (output.code, output.json[1]["remedy"]) == (3, "add the ROA 10.0.1.0/24 AS2")
    assert output.err == "4 routes: 2 would change, 1 would become invalid\n"
    assert what_if(ROUTES, "--add-roa", "10.0.0.0/16 AS1", "--add-roa", "10.0.1.0/24 AS2").code == 0
    assert stored() == before


def test_a_vrp_that_is_also_asserted_stays(lab, what_if):
    lab.anchor.roa(1, "10.0.0.0/16")
    withdrawal = ("--remove-roa", "10.0.0.0/16 AS1")
    lab.validate()
    assert changes(what_if(ROUTES, *withdrawal))[0] == ("10.0.0.0/16", 1, "valid", "not-found")
    lab.validate(slurm=(slurm_file(lab.root / "ours.json", [], ["10.0.0.0/16"]),))
    filters = slurm_file(lab.root / "more.json", ["10.0.0.0/8"], [])
    assert what_if(ROUTES, *withdrawal).json == []
    assert changes(what_if(ROUTES, "--slurm", filters)) == [("10.0.2.0/24", 3, "valid", "invalid")]


@pytest.mark.parametrize("most_queries", [0, 1000])
def test_it_agrees_with_making_the_change(lab, cli, what_if, monkeypatch, most_queries):
    monkeypatch.setattr(rehearsing, "_MOST_QUERIES", most_queries)
    chance = random.Random(1000)

    def prefix():
        length = chance.randrange(11, 17)
        return str(Prefix(32, 11 << 24 | chance.getrandbits(length - 8) << 32 - length, length))

    roas = sorted({(prefix() + chance.choice(["", "-16"]), chance.randrange(3)) for _ in range(30)})
    roas = list({(each.replace("/16-16", "/16"), asn): 0 for each, asn in roas})
    chance.shuffle(roas)
    for number, (prefixes, asn) in enumerate(roas[:20]):
        lab.anchor.roa(asn, prefixes, file=f"{number}.roa")
    lab.validate()
    routes = "".join(f"{prefix()},AS{chance.randrange(3)}\n" for _ in range(2000))
    slurm = slurm_file(lab.root / "slurm.json", ["11.0.0.0/10"], ["11.0.0.0/12", "11.128.0.0/12"])
    options = [f"--remove-roa={each} {asn}" for each, asn in roas[:8]]
    options += [f"--add-roa={each} {asn}" for each, asn in roas[20:]]
    foretold = changes(what_if(routes, *options, "--slurm", slurm))

    before = cli("validate", "-i", lab.root / "input", "-j").json
    for number in range(8):
        lab.anchor.withdraw(f"{number}.roa")
    for prefixes, asn in roas[20:]:
        lab.anchor.roa(asn, prefixes)
    lab.validate(slurm=(slurm,))
    after = cli("validate", "-i", lab.root / "input", "-j").json
    assert foretold == [
        (old["prefix"], old["asn"], old["state"], new["state"])
        for old, new in zip(before, after, strict=True)
        if old["state"] != new["state"]
    ]
    assert len({each[2:] for each in foretold}) == 6


@pytest.mark.parametrize(
    "content",
    [
        "prefix,as_path\n10.0.1.0/24,7 2 2\n",
        "prefix,asn,as_path\n10.0.1.0/24,2,AS7 > AS2 i\n",
        '[{"prefix": "10.0.1.0/24", "as_path": [7, 2]}]',
        '{"routes": {"10.0.1.0/24": [{"path": "7 2"}]}}',
        "TABLE_DUMP2|1|B|192.0.2.1|7|10.0.1.0/24|7 2|IGP|192.0.2.1|0|0||NAG||\n",
        "10.0.1.0/24 unicast [up 05:31:36.001] * (100) [AS2i]\n\tBGP.as_path: 7 2\n",
        "*>      N 10.0.1.0/24          192.0.2.1         100     7 7 2 i\n",
        "*> 10.0.1.0/24      192.0.2.2                              0 7 2 i\n",
        b"".join(mrt_table(("10.0.1.0/24", 7, [7, 2]), ("10.0.1.0/24", 0, [7, 2]))),
    ],
    ids=["csv", "beside", "json", "frr", "bgpdump", "bird", "bgpctl", "cisco", "mrt"],
)
def test_a_new_aspa_in_any_form_with_paths(lab, cli, what_if, content):
    output = what_if(content, "--from", "customer", "--set-aspa", "AS2 AS8")
    assert (output.code, changes(output)) == (3, [("10.0.1.0/24", 2, "valid", "invalid")])
    assert output.json[0]["remedy"] == "list AS7 in the ASPA of AS2"
    now = cli("validate", "-i", lab.root / "input", "-j", "--from", "customer")
    assert (now.code, now.json[0]["aspa_state"]) == (0, "valid")
    assert now.json[0]["as_path"] == output.json[0]["as_path"]
    assert "Paths: 1 valid, 0 invalid, 0 unknown" in now.err


def test_slurm_changes_aspas_too(lab, what_if):
    document = json.loads(slurm_file(path := lab.root / "slurm.json", [], []).read_text())
    document["validationOutputFilters"]["aspaFilters"] = [{"customerAsn": 2}]
    asserted = [{"customerAsn": 3, "providerAsns": [8]}]
    document["locallyAddedAssertions"]["aspaAssertions"] = asserted
    path.write_text(json.dumps(document | {"slurmVersion": 2}))
    output = what_if("prefix,path\n::/0,7 2\n::/0,8 3\n", "--from=peer", "--slurm", path)
    assert changes(output) == [("::/0", 2, "valid", "unknown"), ("::/0", 3, "unknown", "valid")]


@pytest.mark.parametrize(
    ("content", "arguments", "words"),
    [
        (ROUTES, [], "give --add-roa"),
        (ROUTES, ["--add-roa=10.0.0.0/16-8 AS1"], "maxLength"),
        (ROUTES, ["--add-roa=10.0.0.0/16"], "is not a ROA"),
        (ROUTES, ["--remove-roa=10.0.2.0/24 AS3"], "did you mean '10.0.2.0/24-25 AS3'"),
        (ROUTES, ["--set-aspa=2 8"], "needs --from"),
        (ROUTES, ["--set-aspa=2", "--from=peer"], "AS0 for no provider"),
        (ROUTES, ["--set-aspa=2 8", "--from=peer"], "no AS paths"),
        ("% <origin> <prefix>\n2 ::/0 9\n", ["--set-aspa=2 8", "--from=peer"], "no AS paths"),
        (ROUTES + "10.0.0.1/8 => 1\n", ["--add-roa=::/0 AS1"], "line 5"),
        (
            "::/0 unicast [up 05:31] * (100) [AS2i]\n\tBGP.as_path: 7 7 ...\n",
            ["--set-aspa=2 8", "--from=peer"],
            "1 path could not be read",
        ),
    ],
)
def test_what_is_not_checked_does_not_pass_for_harmless(what_if, content, arguments, words):
    output = what_if(content, *arguments)
    assert (output.code, words in output.err) == (2, True)


def test_the_losses_of_a_dump_do_not_hide_a_broken_route(what_if):
    table = b"".join(mrt_table(("10.0.1.0/24", 7, [7, 2]), ("10.0.3.0/24", 0, [])))
    output = what_if(table + mrt_record(13, 2, b"abc"), "--add-roa", "10.0.0.0/16 AS1")
    assert (output.code, changes(output)) == (3, [("10.0.1.0/24", 2, "not-found", "invalid")])
    assert "route 2: 10.0.3.0/24 is the router's own" in output.err
    assert output.err.endswith("; 1 bad row left out; 1 route could not be decoded\n")
    cut = what_if(table[:-1], "--add-roa", "10.0.0.0/16 AS1")
    assert (cut.code, "cut off" in cut.err, "would" in cut.err) == (2, True, False)
