import json
import re
import time
from base64 import urlsafe_b64encode

import pytest

from rpvalidator.export.formats import FORMATS
from rpvalidator.model.times import DAY
from tests.support.lab import read_result
from tests.support.routers import (
    bird_accepts,
    openbgpd_reads,
    output_of,
    served_by_stayrtr,
)


@pytest.fixture
def seen(lab):
    isp = lab.ca("isp")
    isp.roa(4294967295, "10.0.0.0/8-16", "2001:db8::/32-48")
    isp.roa(2, "10.1.2.0/24", "10.1.2.0/24-25")
    isp.roa(0, "11.0.0.0/8-32")
    isp.router(65546)
    isp.aspa(65546, 2, 3)
    isp.aspa(2, 0)
    return lab.validate()


def assert_locally(lab, cli, **assertions):
    document = {
        "slurmVersion": 1,
        "validationOutputFilters": {"prefixFilters": [], "bgpsecFilters": []},
        "locallyAddedAssertions": {
            "prefixAssertions": [{"asn": 7, "prefix": "12.0.0.0/8"}],
            "bgpsecAssertions": [],
        }
        | assertions,
    }
    (lab.root / "local.json").write_text(json.dumps(document))
    assert cli("sync", *lab.arguments(), "--slurm", lab.root / "local.json").code == 0


def test_bird_judges_routes_by_the_tables(seen, cli, tmp_path):
    check = "if roa_check(ROAS{0}, net, bgp_path.last) = ROA_VALID then accept;"
    configuration = (
        f"router id 192.0.2.1;\n{cli('export', '--format', 'bird').out}"
        f"filter sound {{ if net.type = NET_IP4 then {{ {check.format(4)} }} "
        f"else {{ {check.format(6)} }} reject; }}\n"
    )
    valid = [("10.9.0.0/16", 4294967295), ("10.1.2.0/25", 2), ("2001:db8::/48", 4294967295)]
    invalid = [("10.9.0.0/17", 4294967295), ("11.0.0.0/8", 2), ("2001:db8::/32", 2)]
    assert bird_accepts(tmp_path, configuration, "sound", valid + invalid) == valid


@pytest.mark.parametrize("prefixes", [[], ["0.0.0.0/0-32"], ["::/0", "::a00:0/104-128"]])
def test_daemons_take_empty_families_and_odd_prefixes(lab, cli, tmp_path, prefixes):
    for prefix in prefixes:
        lab.anchor.roa(1, prefix)
    assert len(lab.validate().vrps) == len(prefixes)
    tables = cli("export", "--format", "bird").out
    (tmp_path / "bird.conf").write_text("router id 192.0.2.1;\n" + tables)
    output_of("bird", "-p", "-c", tmp_path / "bird.conf")
    read = openbgpd_reads(tmp_path, cli("export", "--format", "openbgpd").out)
    assert tables.count("route ") == read.count("source-as") == len(prefixes)


def test_openbgpd_reads_every_vrp_and_its_expiry(lab, seen, cli, tmp_path):
    assert_locally(lab, cli)
    read = openbgpd_reads(tmp_path, cli("export", "--format", "openbgpd").out)
    rows = re.findall(r"(\S+/(\d+))(?: maxlen (\d+))? source-as (\d+)(?: expires (\d+))?", read)
    assert {(int(asn), p, int(most or length), end) for p, length, most, asn, end in rows} == {
        (7, "12.0.0.0/8", 8, ""),
        *((*vrp[:3], str(vrp.expires)) for vrp in seen.full_vrps),
    }


def test_aspas_are_added_only_when_asked_for(seen, cli):
    def added(name):
        plain, full = (cli("export", "--format", name, *flag).out for flag in ([], ["--aspa"]))
        assert full == cli("export", "--format", f"{name}-aspa").out
        return " ".join(full.removeprefix(plain).split())

    end = seen.aspas[0].expires
    assert added("bird") == (
        "aspa table ASPAS; protocol static rpvalidator_aspas { aspa { table ASPAS; }; "
        "route aspa 2 providers 0; route aspa 65546 providers 2, 3; }"
    )
    assert added("openbgpd") == (
        f"aspa-set {{ customer-as 2 expires {end} provider-as {{ 0 }} "
        f"customer-as 65546 expires {end} provider-as {{ 2, 3 }} }}"
    )
    refused = cli("export", "--format", "csv", "--aspa")
    assert (refused.code, refused.out, "cannot hold ASPAs" in refused.err) == (2, "", True)


def test_stayrtr_serves_the_json_with_local_assertions(lab, seen, cli, tmp_path):
    (key,) = seen.keys
    ski, public_key = (urlsafe_b64encode(each).decode().rstrip("=") for each in key[1:3])
    assert_locally(
        lab, cli, bgpsecAssertions=[{"asn": 7, "SKI": ski, "routerPublicKey": public_key}]
    )
    cli("export", "--format", "json", "--output", tmp_path / "vrps.json")
    assert served_by_stayrtr(tmp_path, "-cache", tmp_path / "vrps.json") == (
        seen.vrps | {(7, "12.0.0.0/8", 8)},
        {(asn, key.ski.hex().upper()) for asn in (7, 65546)},
    )


def test_the_slurm_export_asserts_the_same_payloads_elsewhere(lab, seen, cli, tmp_path):
    assert cli("export", "--format", "slurm").json["slurmVersion"] == 1
    for name in ("slurm", "slurm-aspa"):
        cli("export", "--format", name, "--output", tmp_path / name)
    lab.anchor.withdraw("isp.cer")
    assert lab.validate().vrps == set()
    for name, aspas in (("slurm", []), ("slurm-aspa", seen.aspas)):
        assert cli("sync", *lab.arguments(), "--slurm", tmp_path / name).code == 0
        again = read_result(lab.data_dir)
        assert again.vrps == seen.vrps
        assert [key[:3] for key in again.keys] == [key[:3] for key in seen.keys]
        assert [aspa[:2] for aspa in again.aspas] == [aspa[:2] for aspa in aspas]


def test_rpsl_has_one_object_for_a_prefix_and_origin_and_none_for_as0(seen, cli):
    objects = [
        dict(map(str.strip, line.split(":", 1)) for line in paragraph.splitlines())
        for paragraph in cli("export", "--format", "rpsl").out.strip().split("\n\n")
    ]
    assert [(next(iter(each.items())), each["origin"], each["remarks"]) for each in objects] == [
        (("route", "10.0.0.0/8"), "AS4294967295", "maxLength 16"),
        (("route", "10.1.2.0/24"), "AS2", "maxLength 25"),
        (("route6", "2001:db8::/32"), "AS4294967295", "maxLength 48"),
    ]


def test_a_trust_anchors_name_stays_text(lab, cli):
    name = 'x", "asn": 9'
    lab.anchor.roa(1, "10.0.0.0/8")
    (lab.tals / "test.tal").rename(lab.tals / f"{name}.tal")
    lab.validate()
    assertions = cli("export", "--format", "slurm").json["locallyAddedAssertions"]
    assert assertions["prefixAssertions"][0]["comment"] == name


def test_sync_writes_every_format(lab, seen, cli, tmp_path):
    exports = [f"--export={name}:{tmp_path / name}" for name in FORMATS]
    assert cli("sync", *lab.arguments(), *exports).code == 0
    for name in set(FORMATS) - {"ccr", "sqlite", "openmetrics"}:
        assert (tmp_path / name).read_text() == cli("export", "--format", name).out
    assert "\nrpvalidator_vrps 5.0\n" in (tmp_path / "openmetrics").read_text()


def test_local_assertions_do_not_hide_that_all_else_has_expired(lab, seen, cli, monkeypatch):
    assert_locally(lab, cli)
    monkeypatch.setattr(time, "time", lambda: lab.clock + 3 * DAY)
    for command in ("export --format bird", "filter --asn 2 --format frr"):
        output = cli(*command.split())
        assert (output.code, output.out, "have expired" in output.err) == (1, "", True)
    assert "\nrpvalidator_stale 1.0\n" in cli("export", "--format", "openmetrics").out
