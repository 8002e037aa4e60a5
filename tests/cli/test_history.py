import json

import pytest

from rpvalidator.model.times import DAY, HOUR
from rpvalidator.store.result import history
from rpvalidator.store.result.published import open_published
from tests.support.catalogue import provokes
from tests.support.lab import read_result
from tests.support.peer import run_rpki_client


def changes(cli, *arguments):
    return cli("diff", *arguments, "--format", "json").json


def test_each_loss_has_its_cause(lab, cli):
    isp, parent, second = lab.ca("isp", "10.0.0.0/8"), lab.ca("parent"), lab.new_anchor("second")
    for asn in (1, 2, 3, 4):
        isp.roa(asn, "10.0.0.0/16", file=f"{asn}.roa")
    isp.roa(5, "10.0.0.0/16", not_after=lab.now + HOUR + 30)
    isp.roa(6, "10.200.0.0/16")
    parent.ca("a").ca("b").roa(7, "10.0.0.0/16")
    lapsing = lab.ca("lapsing")
    lapsing.roa(8, "10.0.0.0/16")
    lapsing.publish(next_update=lab.now + HOUR + 30)
    second.roa(9, "10.0.0.0/16")
    lab.validate()

    lab.wait(60)
    isp.withdraw("1.roa")
    isp.revoke("2.roa")
    isp.roa(33, "10.0.0.0/16", file="3.roa")
    isp.published.remove("4.roa")
    isp.withdraw("4.roa")
    lab.anchor.certify(isp, "10.0.0.0/9")
    lab.anchor.revoke("parent.cer")
    (lab.tals / "second.tal").unlink()
    lab.validate()
    found = {each["asn"]: each for each in changes(cli)}
    assert {asn: each["cause_code"] or each["cause"] for asn, each in found.items()} == {
        1: "the object was withdrawn",
        2: "path.revoked",
        3: "the object was replaced",
        4: "the object is no longer on the manifest",
        5: "path.expired",
        6: "resources.overclaim",
        7: "path.revoked",
        8: "manifest.expired",
        9: "the trust anchor second was removed or replaced",
        33: None,
    }
    assert (found[7]["cause_uri"], found[33]["change"]) == (parent.certificate_uri, "gained")
    assert "AS2 10.0.0.0/16-16" in cli("diff", "--format", "table").out
    with open_published(lab.data_dir, int(lab.clock)) as published:
        assert [each.asn for each in history.losses(published, uri=parent.certificate_uri)] == [7]


def test_keys_providers_and_slurm(lab, cli):
    files = lab.anchor.router(1), lab.anchor.aspa(1, 2, 3)
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    for file in files:
        lab.anchor.withdraw(file)
    lab.anchor.aspa(1, 3, 4)
    filters = {"prefixFilters": [{"asn": 1}], "bgpsecFilters": []}
    nothing = {"prefixAssertions": [], "bgpsecAssertions": []}
    slurm = {
        "slurmVersion": 1,
        "validationOutputFilters": filters,
        "locallyAddedAssertions": nothing,
    }
    (lab.root / "local.json").write_text(json.dumps(slurm))
    lab.validate(slurm=(lab.root / "local.json",))
    assert [
        (each["change"], each["type"], each["provider"], each["cause"]) for each in changes(cli)
    ] == [
        ("lost", "vrp", None, "a SLURM filter removes it"),
        ("lost", "router_key", None, "the certificate was withdrawn"),
        ("lost", "aspa", 2, "the object was withdrawn"),
        ("gained", "aspa", 4, None),
    ]
    lab.sync(slurm=(lab.root / "local.json",), revalidate=True)
    assert changes(cli) == []


def test_between_any_two_runs_only_the_net_change_shows(lab, cli):
    lab.ca("twin").roa(1, "10.0.0.0/8")
    for asn in (1, 2, 3, 2):
        lab.anchor.roa(asn, "10.0.0.0/8", file="only.roa")
        lab.validate()

    def net(*runs):
        return [(each["change"], each["asn"]) for each in changes(cli, *runs)]

    assert (net(), net(1), net(2, 4), net(1, 3)) == (
        [("gained", 2), ("lost", 3)],
        [("gained", 2)],
        [],
        [("gained", 3)],
    )
    assert cli("diff", 3, 9).code == 2
    runs = cli("history", "--format", "json").json
    assert [(run["run"], run["vrps"], run["vrps_gained"], run["vrps_lost"]) for run in runs] == [
        (4, 2, 1, 1),
        (3, 2, 1, 1),
        (2, 2, 1, 0),
        (1, 1, 0, 0),
    ]


def test_history_is_kept_for_thirty_days(lab, cli):
    for asn, days in enumerate((0, 20, 20)):
        lab.wait(days * DAY)
        lab.anchor.roa(asn, "10.0.0.0/8")
        lab.validate()
    assert [run["run"] for run in cli("history", "--format", "json").json] == [3, 2]


def test_attempts_are_listed_though_none_has_published(lab, cli):
    assert "run `rpvalidator sync` first" in cli("history", "--attempts").err
    lab.mirror.mkdir()
    for _ in range(2):
        assert cli("sync", *lab.arguments()).code == 1
    (attempt,) = cli("history", "--attempts", "--format", "json").json
    assert (attempt["outcome"], attempt["times"]) == ("failed", 2)
    assert "no trust anchor is usable" in attempt["reason"]
    assert cli("history").code == 1


def test_attempts_are_dated_by_the_clock_whatever_time_was_validated(lab, cli):
    lab.begin_ago(5 * HOUR)
    lab.publish()
    lab.sync(at=lab.now + HOUR)
    listed = [cli("history", "--attempts", "--within", each, "-f", "json") for each in ("6h", "4h")]
    assert [len(each.json) for each in listed] == [1, 0]


@provokes("local.large-drop")
def test_a_large_fall_is_a_finding_and_max_drop_holds_it_back(lab, cli):
    files = [lab.anchor.roa(asn, "10.0.0.0/8") for asn in range(20)]
    lab.validate()
    lab.anchor.withdraw(files.pop())
    assert lab.validate(max_drop=5).codes == set()
    for file in files[:6]:
        lab.anchor.withdraw(file)
    assert "from 19 to 13" in lab.validate().finding("local.large-drop").message

    for file in files[6:9]:
        lab.anchor.withdraw(file)
    lab.publish()
    for _ in range(2):
        output = cli("sync", *lab.arguments(), "--max-drop", "20%")
        assert (
            output.code,
            "--accept-drop" in output.err,
            len(read_result(lab.data_dir).vrps),
        ) == (1, True, 13)
    assert cli("sync", *lab.arguments(), "--max-drop", "20", "--accept-drop").code == 0
    assert (len(read_result(lab.data_dir).vrps), len(changes(cli))) == (10, 3)


ROA = {"asn": "AS1", "prefix": "2001:DB8::/32", "maxLength": 48}
OTHER = {"asn": "AS2", "prefix": "10.0.0.0/8", "maxLength": 8}


@pytest.mark.parametrize(
    "text",
    [
        "ASN,IP Prefix,Max Length,Trust Anchor\nAS1,2001:db8::/32,48,ripe\nAS2,10.0.0.0/8,8,ripe\n",
        '"ASN","IP Prefix","Max Length"\r\n"AS1","2001:db8::/32","48"\r\n'
        '"2","10.0.0.0/8","8"\r\n\r\n',
        "URI,ASN,IP Prefix,Max Length,Not Before\nx,AS1,2001:db8::/32,48,y\nx,AS2,10.0.0.0/8,8,y",
        "\ufeffASN;Prefix;Max prefix length\nAS1;2001:db8::/32;48\nAS2;10.0.0.0/8;8\n",
        json.dumps({"roas": [ROA, OTHER]}),
        json.dumps(
            {
                "roas": [ROA, OTHER],
                "routerKeys": [],
                "aspas": [{"customer": "AS1", "providers": ["AS2"]}],
            }
        ),
    ],
    ids=["routinator", "csvcompat", "csvext", "fort", "fort-json", "routinator-json"],
)
def test_against_another_validator(lab, cli, text):
    lab.anchor.roa(1, "2001:db8::/32-48", "11.0.0.0/8")
    lab.anchor.aspa(1, 2)
    file = lab.anchor.roa(2, "10.0.0.0/8")
    lab.validate()
    lab.anchor.revoke(file)
    lab.validate()
    (lab.root / "theirs").write_text(text, newline="")
    assert [
        (each["change"], each["prefix"], each["cause_code"])
        for each in changes(cli, "--against", lab.root / "theirs")
    ] == [
        ("only-theirs", "10.0.0.0/8", "path.revoked"),
        ("only-ours", "11.0.0.0/8", None),
    ]


def test_against_rpki_client_itself(lab, server, cli):
    lab.anchor.roa(1, "2001:db8::/32-48", "11.0.0.0/8")
    lab.anchor.router(1)
    lab.validate()
    (lab.root / "json").write_text(json.dumps(run_rpki_client(lab.tals, server.bundle)))
    assert changes(cli, "--against", lab.root / "json") == []
    lab.anchor.router(2)
    lab.validate()
    assert [
        (each["type"], each["asn"]) for each in changes(cli, "--against", lab.root / "json")
    ] == [("router_key", 2)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("hello", "nor CSV headed"),
        ("ASN,Prefix,Max Length\nAS1,10.0.0.0/8,x", "line 2"),
        ('{"roas": [{}]}', "no 'prefix'"),
    ],
)
def test_against_something_else(lab, cli, text, words):
    lab.validate()
    (lab.root / "theirs").write_text(text)
    output = cli("diff", "--against", lab.root / "theirs")
    assert (output.code, words in output.err) == (2, True)
