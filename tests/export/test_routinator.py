"""Routinator's formats and selectors."""

import csv
import json
import random
import re
from base64 import urlsafe_b64encode
from contextlib import closing
from dataclasses import replace
from datetime import datetime

import pytest
from asn1crypto import cms, crl, x509

from rpvalidator.export.formats import _TEXT_FORMATS, FORMATS
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY, HOUR, format_time
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import open_published
from rpvalidator.store.result.selection import Selection
from tests.export.test_formats import assert_locally
from tests.support.lab import read_result
from tests.support.publisher import Publishing
from tests.support.routers import bird_accepts

NOW = 1_800_000_000


@pytest.fixture
def isp(lab, cli):
    """Each certificate has dates of its own, and two ROAs state one VRP."""
    isp = lab.ca("isp")
    lab.wait(60)
    isp.first = isp.roa(64496, "192.0.2.0/24")
    lab.wait(60)
    isp.second = isp.roa(64496, "192.0.2.0/24", "2001:db8::/32-48")
    isp.router(64496)
    isp.aspa(64496, 2)
    isp.aspa(64496, 3)
    lab.publish()
    assert_locally(lab, cli)
    return isp


def file_of(lab, uri):
    return next(lab.mirror.rglob(uri.rpartition("/")[2])).read_bytes()


def dates_in(content):
    """Of a signed object's certificate, by a second decoder."""
    certificate = cms.ContentInfo.load(content)["content"]["certificates"][0].chosen
    return certificate.not_valid_before, certificate.not_valid_after


def iso(moment: datetime):
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


def test_csvcompat(isp, cli):
    assert cli("export", "--format", "csvcompat").out == (
        '"ASN","IP Prefix","Max Length","Trust Anchor"\n'
        '"AS7","12.0.0.0/8","8","N/A"\n'
        '"AS64496","192.0.2.0/24","24","test"\n'
        '"AS64496","2001:db8::/32","48","test"\n'
    )


def test_a_trust_anchor_s_name_stays_one_cell(lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8")
    (lab.tals / "test.tal").rename(lab.tals / '=a","b.tal')
    lab.validate()
    rows = list(csv.reader(cli("export", "--format", "csvcompat").out.splitlines()))
    assert rows[1] == ["AS1", "10.0.0.0/8", "8", '\'=a","b']
    assert cli("export", "--format", "jsonext").json["roas"][0]["source"][0]["tal"] == '=a","b'


def test_csvext(lab, isp, cli):
    heading, asserted, *signed = cli("export", "--format", "csvext").out.splitlines()
    assert heading == "URI,ASN,IP Prefix,Max Length,Not Before,Not After"
    assert asserted == "N/A,AS7,12.0.0.0/8,8,N/A,N/A"
    rows = list(csv.reader(signed))
    assert [row[1:4] for row in rows] == [
        ["AS64496", "192.0.2.0/24", "24"],
        ["AS64496", "2001:db8::/32", "48"],
    ]
    assert rows[1][0].startswith("rsync://") and rows[1][0].endswith(isp.second)
    for row in rows:
        assert row[4:] == [f"{each:%Y-%m-%d %H:%M:%S}" for each in dates_in(file_of(lab, row[0]))]


def test_jsonext(lab, isp, cli):
    document, seen = cli("export", "--format", "jsonext").json, read_result(lab.data_dir)
    assert list(document) == ["metadata", "roas", "routerKeys", "aspas"]
    assert format_time(document["metadata"]["generated"]) == document["metadata"]["generatedTime"]
    asserted, twice, once = document["roas"]
    exception = {"type": "exception", "path": None}
    assert asserted == {"asn": "AS7", "prefix": "12.0.0.0/8", "maxLength": 8, "source": [exception]}
    assert {each["uri"].rpartition("/")[2] for each in twice["source"]} == {isp.first, isp.second}
    assert once["source"][0] in twice["source"]

    (key,), (aspa,) = document["routerKeys"], document["aspas"]
    assert (key["asn"], key["SKI"]) == ("AS64496", seen.keys[0].ski.hex().upper())
    assert key["routerPublicKey"] + "==" == urlsafe_b64encode(seen.keys[0].public_key).decode()
    router = x509.Certificate.load(file_of(lab, key["source"][0]["uri"]))
    assert key["source"][0]["validity"]["notBefore"] == iso(router.not_valid_before)
    assert (aspa["customer"], aspa["providers"]) == ("AS64496", ["AS2", "AS3"])
    assert [each["type"] for each in key["source"] + aspa["source"]] == ["cer", "aspa", "aspa"]

    crls = [crl.CertificateList.load(path.read_bytes()) for path in lab.mirror.rglob("*.crl")]
    stale = iso(min(each["tbs_cert_list"]["next_update"].native for each in crls))
    for source in twice["source"]:
        first, last = map(iso, dates_in(file_of(lab, source["uri"])))
        assert source == {
            "type": "roa",
            "uri": source["uri"],
            "tal": "test",
            "validity": {"notBefore": first, "notAfter": last},
            "chainValidity": {
                "notBefore": first,
                "notAfter": format_time(seen.full_vrps[1].expires),
            },
            "stale": stale,
        }


def test_a_chain_is_valid_from_its_youngest_certificate(lab, cli):
    isp = lab.ca("isp")
    lab.wait(-HOUR)
    isp.roa(1, "10.0.0.0/8")
    lab.wait(HOUR)
    lab.validate()
    (source,) = cli("export", "--format", "jsonext").json["roas"][0]["source"]
    issuer = x509.Certificate.load(next(lab.mirror.rglob("isp.cer")).read_bytes())
    assert source["chainValidity"]["notBefore"] == iso(issuer.not_valid_before)
    assert source["validity"]["notBefore"] < iso(issuer.not_valid_before)


def test_bird_takes_the_lines_of_bird2(isp, cli, tmp_path):
    *ipv4, ipv6 = cli("export", "--format", "bird2").out.splitlines()
    assert ipv6 == "route 2001:db8::/32 max 48 as 64496;"
    configuration = (
        "router id 192.0.2.1; roa4 table T;\n"
        f"protocol static {{ roa4 {{ table T; }}; {' '.join(ipv4)} }}\n"
        "filter sound { if roa_check(T, net, bgp_path.last) = ROA_VALID then accept; reject; }\n"
    )
    routes = [("192.0.2.0/24", 64496), ("192.0.2.0/25", 64496)]
    assert bird_accepts(tmp_path, configuration, "sound", routes) == routes[:1]


def test_every_format_of_payloads_obeys_the_selectors(isp, cli):
    for name in set(FORMATS) - {"ccr", "sqlite", "openmetrics"}:
        text = cli("export", "--format", name, "--select-prefix", "2001:db8:1::/64").out
        assert re.findall(r"[\d.:a-f]+[.:]0?/\d+", text) == ["2001:db8::/32"], name
        assert not re.search('pubkey"|routerPublicKey|customer', text), name
    by_asn = cli("export", "--format", "json", "--select-asn", "AS64496", "--select-asn", "9").json
    assert [len(by_asn[kind]) for kind in ("roas", "bgpsec_keys", "aspas")] == [2, 1, 1]
    assert cli("export", "--format", "json", "--select-asn", "2").json["aspas"] == []
    within = cli("export", "--format", "bird2", "--select-prefix", "::/0", "--more-specifics")
    assert within.out == "route 2001:db8::/32 max 48 as 64496;\n"
    refused = cli("export", "--format", "openmetrics", "--select-asn", "1")
    assert (refused.code, refused.out) == (2, "") and "leave out the selectors" in refused.err


def test_a_selection_is_the_union_of_its_selectors(tmp_path):
    draw = random.Random(1)
    texts = ["0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/9", "10.0.0.0/16", "10.128.0.0/9", "11.0.0.0/8"]
    texts += ["::/0", "a00::/8", "2001:db8::/32"]
    asked = [*map(Prefix.parse, texts), Prefix.parse("10.255.255.255/32")]
    with closing(Publishing(tmp_path / "data", NOW)) as store:
        for point in (1, 2):
            ends = (NOW - 1, NOW + HOUR, NOW + 2 * DAY)
            store.point(point, [(n, text, draw.choice(ends)) for n in (1, 2, 3) for text in texts])
        store.commit()
    with open_published(store.data_dir, NOW) as whole:
        everything = json.loads("".join(_TEXT_FORMATS["json"](whole)))["roas"]
        for _ in range(100):
            asns = draw.sample(range(5), draw.randrange(3))
            prefixes, within = draw.sample(asked, draw.randrange(not asns, 4)), draw.random() < 0.5
            expected = [
                vrp
                for vrp in everything
                if vrp["asn"] in asns
                or any(Prefix.parse(vrp["prefix"]).covers(each) for each in prefixes)
                or (within and any(each.covers(Prefix.parse(vrp["prefix"])) for each in prefixes))
            ]
            selected = replace(whole, selection=Selection(tuple(asns), tuple(prefixes), within))
            assert json.loads("".join(_TEXT_FORMATS["json"](selected)))["roas"] == expected

        many = tuple(Prefix(128, number << 100 | 1, 128) for number in range(600))
        selected = replace(whole, selection=Selection(tuple(range(4, 40_000)), many, True))
        assert {vrp.prefix for vrp in served_payloads.vrps(selected)} == {"::/0"}
