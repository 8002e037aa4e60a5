import bz2
import csv
import json
import subprocess
import time
from contextlib import closing

import pytest

import rpvalidator
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.store.connection import DATABASE_NAME, connect, known_revisions
from tests.support.lab import PROGRAM
from tests.support.outside import data


@pytest.fixture
def isp(lab):
    made = lab.ca("isp")
    made.roa(65546, "10.0.0.0/8-16", "10.1.0.0/16", "2001:db8::/32")
    made.roa(2, "10.1.2.0/24", "11.0.0.0/8", not_after=lab.now + DAY)
    made.router(65546)
    made.aspa(65546, 2, 3)
    lab.new_anchor("second").roa(2, "10.1.2.0/24")
    lab.validate()
    return made


@pytest.mark.parametrize(
    ("arguments", "prefixes"),
    [
        ("", "10.0.0.0/8 10.1.0.0/16 10.1.2.0/24 11.0.0.0/8 2001:db8::/32"),
        ("--asn 1.10", "10.0.0.0/8 10.1.0.0/16 2001:db8::/32"),
        ("--prefix 10.1.0.0/16", "10.0.0.0/8 10.1.0.0/16"),
        ("--prefix 10.1.0.0/16 --more-specifics", "10.0.0.0/8 10.1.0.0/16 10.1.2.0/24"),
        ("--prefix 10.1.2.3 --asn as2", "10.1.2.0/24"),
        ("--prefix ::/0 --more-specifics", "2001:db8::/32"),
        ("--prefix 12.0.0.0/8", ""),
        ("--ta second", "10.1.2.0/24"),
    ],
)
def test_selecting_vrps(isp, cli, arguments, prefixes):
    found = cli("vrps", *arguments.split(), "--format", "json").json
    assert [vrp["prefix"] for vrp in found] == prefixes.split()


def test_the_three_formats(lab, isp, cli):
    query, end = ("vrps", "--prefix", "11.0.0.0/8"), lab.now + DAY
    assert (
        cli(*query).out
        == f"ASN,IP Prefix,Max Length,Trust Anchor,Expires\nAS2,11.0.0.0/8,8,test,{end}\n"
    )
    assert cli(*query, "--format", "json").json == [
        {"asn": 2, "prefix": "11.0.0.0/8", "maxLength": 8, "ta": "test", "expires": end}
    ]
    when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(end))
    assert cli(*query, "--format", "table").out.split()[5:] == [
        "AS2",
        "11.0.0.0/8",
        "8",
        "test",
        when,
    ]


def test_keys_and_aspas(isp, cli):
    (key,) = cli("keys", "--asn", "AS65546", "--format", "json").json
    assert cli("keys", "--ski", bytes.fromhex(key["ski"]).hex(":"), "--format", "json").json == [
        key
    ]
    assert cli("keys", "--asn", "2", "--format", "json").json == []
    assert cli("aspas", "--customer", "65546", "--format", "json").json[0]["providers"] == [2, 3]
    assert cli("aspas", "--customer", "2").out == "customer_asid,providers,expires\n"


def test_the_json_export_has_the_shape_of_rpki_clients(isp, cli):
    ours = cli("export", "--format", "json").json
    theirs = json.loads(bz2.decompress(data("vrps/rpki-client-2025-07-20.json.bz2").read_bytes()))
    for part in ("roas", "bgpsec_keys", "aspas"):
        shapes = [
            [(name, type(value)) for name, value in each[part][0].items()]
            for each in (ours, theirs)
        ]
        assert shapes[0] == shapes[1]
    assert len(ours["metadata"]["buildtime"]) == len(theirs["metadata"]["buildtime"])
    assert ours["roas"] == cli("vrps", "--format", "json").json


def test_selecting_warnings(lab, isp, cli):
    def codes(*arguments):
        return [each["code"] for each in cli("warnings", *arguments, "--format", "json").json]

    isp.revoke(isp.roa(3, "10.0.0.0/8"))
    first_seen = lab.validate().findings[0].first_seen
    lab.wait(60)
    publish_with_warning(lab.ca("late"), "B")
    isp.publish()
    assert lab.validate().finding("path.revoked").first_seen == first_seen
    assert codes() == codes("--repository", "127.0.0.1") == ["path.revoked", "manifest.none"]
    assert (
        codes("--new")
        == codes("--letter", "b")
        == codes("--code", "manifest.none")
        == ["manifest.none"]
    )
    typo = cli("warnings", "--repository", "example.net")
    assert (typo.code, typo.out, "no repository at 'example.net'" in typo.err) == (2, "", True)
    assert [row["letter"] for row in csv.DictReader(cli("warnings").out.splitlines())] == ["", "B"]


def test_objects(lab, isp, cli):
    revoked = isp.roa(3, "10.0.0.0/8")
    isp.revoke(revoked)
    lab.validate()
    assert cli("objects", "--status", "invalid", "--format", "json").json == [
        {"uri": isp.directory + revoked, "type": "roa", "status": "invalid"}
    ]
    assert cli("objects", "--type", "manifest").out.count(",mft,valid") == 3


@pytest.mark.parametrize(("age", "code"), [(0, 0), (4 * HOUR, 1), (13 * HOUR, 2)])
def test_status_as_a_nagios_plugin(lab, isp, cli, monkeypatch, age, code):
    monkeypatch.setattr(time, "time", lambda: lab.clock + age)
    output = cli("status", "--check")
    assert (output.code, output.out.split()[1]) == (code, ["OK", "WARNING", "CRITICAL"][code])
    assert f"| age={age}s;10800;43200 vrps=5 " in output.out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("status --config bad.toml", "unknown key 'jbos'"),
        ("--config bad.toml status", "unknown key 'jbos'"),
        ("status --config absent.toml", "cannot read the configuration"),
        ("status --warning-age a|b", "'a%7Cb'"),
        ("status --warn 1h", "--warn"),
        ("status --output absent/answer", "absent"),
    ],
)
def test_a_plugin_that_is_set_up_wrongly_says_unknown(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.toml").write_text("jbos = 2")
    output = cli(*arguments.split(), "--check")
    (line,) = output.out.splitlines()
    assert (output.code, line.startswith("RPKI UNKNOWN - "), cause in line) == (3, True, True)
    output = cli(*arguments.split())
    assert (output.code, output.out) == (2, "")


def test_the_plugin_names_the_command_that_upgrades(lab, cli):
    lab.validate()
    with closing(connect(lab.data_dir / DATABASE_NAME, "mode=rw")) as connection:
        connection.execute("UPDATE alembic_version SET version_num = ?", known_revisions()[:1])
    output = cli("status", "--check")
    assert (output.code, "sync --upgrade-only" in output.out) == (2, True)


def test_status(isp, cli):
    status = cli("status", "--format", "json").json
    assert (status["vrps"], status["router_keys"], status["aspas"], status["stale"]) == (
        5,
        1,
        1,
        False,
    )
    assert [each["state"] for each in status["repositories"]] == ["ok", "ok"]
    assert "5 VRPs, 1 router key, 1 ASPA" in cli("status", "--format", "table").out
    (row,) = csv.DictReader(cli("status").out.splitlines())
    assert (row["vrps"], len(row["repositories"].split()), row["stale"]) == ("5", 2, "false")


def test_a_stale_result_warns_and_leaves_out_what_has_expired(lab, isp, cli, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: lab.clock + DAY)
    output = cli("vrps", "--format", "json")
    assert (output.code, len(output.json), "stale" in output.err) == (0, 4, True)
    monkeypatch.setattr(time, "time", lambda: lab.clock + 3 * DAY)
    (lab.root / "vrps.csv").write_text("good")
    assert cli("export", "--format", "csv", "--output", lab.root / "vrps.csv").code == 1
    assert (lab.root / "vrps.csv").read_text() == "good"


@pytest.mark.parametrize(
    "query", ["vrps", "keys", "aspas", "warnings", "objects", "status", "export --format csv"]
)
def test_before_any_run(cli, tmp_path, query):
    output = cli(*query.split())
    assert (output.code, output.out, "run `rpvalidator sync` first" in output.err) == (1, "", True)
    assert not (tmp_path / "data").exists()


def test_a_closed_pipe_is_not_an_error(lab):
    lab.anchor.roa(1, *(f"10.{n // 256}.{n % 256}.0/24" for n in range(9000)))
    lab.validate()
    command = [*PROGRAM, "vrps", "--data-dir", lab.data_dir]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_names_stay_text_in_csv_and_json(lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8")
    (lab.tals / "test.tal").rename(lab.tals / '=1,"x".tal')
    lab.validate()
    assert list(csv.reader(cli("export", "--format", "csv").out.splitlines()))[1][3] == '\'=1,"x"'
    assert cli("export", "--format", "json").json["roas"][0]["ta"] == '=1,"x"'


def test_the_python_api(lab, isp):
    summary = rpvalidator.run_sync(lab.data_dir, tals=[lab.tals], mirror=lab.mirror)
    assert summary == rpvalidator.SyncSummary(5, 1, 1, ())
    with rpvalidator.open_result(lab.data_dir) as result:
        assert [vrp.prefix for vrp in result.vrps(asn="AS2")] == ["10.1.2.0/24", "11.0.0.0/8"]
        assert [key.asn for key in result.router_keys()] == [
            aspa.customer for aspa in result.aspas()
        ]
        routes = [
            ("10.9.0.0/16", 65546),
            ("10.9.0.0/17", 65546),
            ("10.9.0.0/16", 2),
            ("9.0.0.0/8", 2),
        ]
        verdicts = [result.validate_route(*route) for route in routes]
        with pytest.raises(rpvalidator.InputError, match=r"not a route.*covered by 10\.0\.0\.0/8"):
            result.validate_route("10.9.0.1", 65546)
    assert [(each.state, each.reason) for each in verdicts] == [
        ("valid", None),
        ("invalid", "length"),
        ("invalid", "as"),
        ("not-found", None),
    ]


def test_the_plugin_warns_of_a_large_fall_and_of_no_vrps(lab, cli):
    files = [lab.anchor.roa(asn, "10.0.0.0/8") for asn in range(8)]
    states = []
    for gone in ([], files[:6], [], files[6:]):
        for file in gone:
            lab.anchor.withdraw(file)
        lab.validate()
        states.append(cli("status", "--check").code)
    assert states == [0, 1, 0, 1]


def test_the_plugin_says_when_the_time_was_given(lab, isp, cli):
    lab.sync(at=lab.now, data_dir=lab.root / "pinned")
    assert "(--at)" in cli("status", "--check", "--data-dir", lab.root / "pinned").out
