"""Signed prefix lists: their profile, and how a sync and its readers treat them."""

import json
from urllib.parse import urlencode

import pytest

from rpvalidator.explain.by_payload import explain
from rpvalidator.lab import der
from rpvalidator.lab import extensions as x
from rpvalidator.model.resources import Resources
from rpvalidator.objects.prefix_list import decode_prefix_list
from tests.objects.test_defects import bits, change, holding, of_ee
from tests.server.test_pages import ask, result_of
from tests.support.catalogue import case
from tests.support.outside import data
from tests.support.plans import ANCHOR, ISP, Planned

seq = der.sequence
AS_ALONE = Resources.parse("AS64496")


def ipv4(*prefixes):
    return seq(x.AFI[32], seq(*map(bits, prefixes)))


def listing(*blocks, asn=64496, version=b""):
    return change(content=seq(version, der.integer(asn), seq(*blocks)))


@pytest.fixture
def isp(lab):
    return lab.ca("isp", "10.0.0.0/8", "AS64496-AS64499")


@pytest.mark.parametrize(
    ("code", "defect"),
    [
        case("spl.malformed", change(content=seq(der.integer(64496)))),
        case("spl.version", listing(version=der.tagged(0, der.integer(1)))),
        case("spl.asn", listing(asn=0), id="zero"),
        case("spl.asn", listing(asn=2**32), id="large"),
        case("spl.family", listing(ipv4()), id="empty"),
        case("spl.family", listing(ipv4("10.0.0.0/8"), ipv4("11.0.0.0/8")), id="twice"),
        case("spl.family", listing(seq(x.AFI[128], seq(bits("::/0"))), ipv4("10.0.0.0/8"))),
        case("spl.family", listing(seq(der.octet_string(b"\0\1\1"), seq(bits("::/0")))), id="safi"),
        case("spl.prefix", listing(ipv4("2001:db8::/48"))),
        case("spl.not-canonical", listing(ipv4("10.0.0.0/8", "10.0.0.0/8")), id="twice"),
        case("spl.not-canonical", listing(ipv4("10.0.0.0/9", "10.0.0.0/8")), id="length"),
        case("spl.not-canonical", listing(ipv4("11.0.0.0/8", "10.0.0.0/9")), id="address"),
        case("spl.resources", listing(asn=64497), id="other"),
        case("spl.resources", of_ee(holding(Resources(asns=None))), id="inherit"),
        case("spl.resources", of_ee(holding(AS_ALONE._replace(ipv6=None))), id="addresses"),
        case("resources.overclaim", of_ee(holding(Resources.parse("AS64496-AS64500")))),
    ],
)
def test_one_defect_rejects_only_the_list(lab, isp, cli, code, defect):
    isp.roa(64496, "10.0.0.0/8")
    location = isp.directory + isp.prefix_list(64496, "10.0.0.0/8", defect=defect)
    seen = lab.validate()
    assert (seen.codes, seen.statuses[location], seen.asns) == ({code}, "invalid", {64496})
    assert f"rule    {code}" in cli("explain", location).out
    assert f"rule    {code}" in cli("inspect", location).out


def test_a_list_is_valid_for_anybodys_prefixes_and_gives_no_payload(lab, isp, cli):
    wider = of_ee(holding(Resources.parse("AS64496-AS64499")))
    names = isp.prefix_list(64496, "2001:db8::/32", "192.0.2.0/24"), isp.prefix_list(64497)
    names += (isp.prefix_list(64498, "0.0.0.0/0", defect=wider),)
    seen = lab.validate(strict=True)
    assert (seen.codes, seen.vrps, seen.aspas) == (set(), set(), [])
    assert cli("objects", "--type", "spl", "-f", "json").json == [
        {"uri": isp.directory + name, "type": "spl", "status": "valid"} for name in names
    ]
    assert "lists   no prefix for AS64497" in cli("explain", "AS64497").out


def test_constraints_apply_to_the_as_and_not_to_the_prefixes(lab, isp):
    (lab.tals / "test.constraints").write_text("deny 64497\ndeny 10.0.0.0/8")
    isp.prefix_list(64496, "10.0.0.0/8")
    denied = isp.prefix_list(64497)
    assert lab.validate().finding("ta.constraints").uri == isp.directory + denied


def test_the_real_list_reads_as_in_rpki_client(cli):
    (file,) = data("spl").glob("*.spl")
    theirs = json.loads(file.with_suffix(".spl.json").read_text())
    signed, asn, prefixes = decode_prefix_list(file.read_bytes())
    expected = theirs["asid"], theirs["prefixes"]
    assert (asn, list(map(str, prefixes))) == expected
    assert signed.signing_time == theirs["signing_time"]
    shown = cli("inspect", file, "-f", "json").json
    assert (shown["type"], shown["asn"], shown["prefixes"]) == ("spl", *expected)


def test_explain_finds_a_list_by_its_uri_its_as_and_its_exact_prefixes(lab, isp, cli):
    good = isp.directory + isp.prefix_list(64496, "10.1.0.0/16", "2001:db8::/32")
    isp.revoke(revoked := isp.prefix_list(64497, "10.1.0.0/16"))
    lab.validate()

    def found(*query):
        answer = cli("explain", *query, "-f", "json").json
        assert answer["present"] == answer["missing"] == []
        return [(each["uri"], len(each["causes"])) for each in answer["prefix_lists"]]

    both = [(good, 0), (isp.directory + revoked, 1)]
    assert found("AS64496") == found("2001:db8::/32") == both[:1]
    assert found("10.1.0.0/16") == found("10.0.0.0/8", "--more-specifics") == both
    assert found("10.1.0.0/17") == found("10.0.0.0/8") == found("AS64498") == []
    (shown,) = cli("explain", good, "-f", "json").json["present"]
    assert shown["prefix_list"] == {"asn": 64496, "prefixes": ["10.1.0.0/16", "2001:db8::/32"]}
    assert (shown["payloads"], shown["chain"][-1]["kind"]) == ([], "signed prefix list")
    text = cli("explain", "10.1.0.0/16").out
    assert "lists   10.1.0.0/16 AS64496" in text and "claims  10.1.0.0/16 AS64497" in text

    isp.withdraw(revoked)
    lab.validate()
    assert found("10.1.0.0/16") == both[:1]


def test_lists_beyond_the_limit_are_counted(lab, isp):
    isp.prefix_list(64496)
    isp.prefix_list(64496, "10.0.0.0/8")
    isp.prefix_list(64497, "10.0.0.0/8")
    lab.validate()
    with result_of(lab) as published:
        cut = explain(published, 64496, most=1)
        assert (len(cut.prefix_lists), cut.omitted) == (1, 1)


def test_the_web_pages_show_a_list(lab, isp):
    name = isp.prefix_list(64496, "192.0.2.0/24")
    lab.validate()
    with result_of(lab) as published:
        page = ask(published, "/object?" + urlencode({"uri": isp.directory + name}))[1]
        of_ca = ask(published, "/ca?" + urlencode({"uri": isp.certificate_uri, "type": "spl"}))[0]
        searched = ask(published, "/search?q=AS64496")[1]
    assert f"Signed prefix list {name}" in page
    for html in (page, searched):
        assert "1 prefix for AS64496: <code>192.0.2.0/24</code>" in html
    assert [(each.name, each.resources) for each in of_ca["files"]] == [(name, ["AS64496"])]


def test_a_plan_issues_keeps_and_checks_a_list(tmp_path, cli):
    planned, table = Planned(tmp_path), "[[ca.prefix-list]]\nasn = {}\nprefixes = {}\n"
    sound = table.format(64512, '["fd00::/8", "192.0.2.0/24", "192.0.2.0/24"]')
    assert planned.validate(ANCHOR, table.format(64513, "[]"), ISP, sound).codes == set()
    issued = planned.files()["isp/AS64512.spl"]
    assert list(map(str, decode_prefix_list(issued).prefixes)) == ["192.0.2.0/24", "fd00::/8"]
    assert decode_prefix_list(planned.files()["local/AS64513.spl"]).prefixes == ()

    foreign = table.format(64514, "[]")
    refused = cli("lab", "build", planned.write(ANCHOR, ISP, foreign), "--out", planned.out)
    assert refused.code == 2 and "AS64514 is not within the resources" in refused.err
    planned.clock += 10
    seen = planned.validate(ANCHOR, ISP, sound, foreign + 'defect = "overclaim"')
    assert (seen.codes, planned.files()["isp/AS64512.spl"]) == ({"resources.overclaim"}, issued)
