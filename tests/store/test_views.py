"""The public views give what the commands give."""

import json
import random
import sqlite3
import subprocess
import sys
from contextlib import closing
from ipaddress import ip_network

import pytest

import rpvalidator
from rpvalidator.export.formats import _TEXT_FORMATS
from rpvalidator.model.times import DAY, HOUR, NEVER, format_time
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import open_published
from tests.server.test_following import NOW, change_at_random
from tests.support.outside import data
from tests.support.publisher import Publishing
from tests.support.slurm import slurm_file


def ask(data_dir, query, *values):
    with closing(sqlite3.connect(data_dir / "rpki.sqlite")) as connection:
        connection.row_factory = sqlite3.Row
        return list(map(dict, connection.execute(query, values)))


@pytest.mark.parametrize("seed", range(3))
def test_the_views_of_payloads_hold_what_the_reader_gives(tmp_path, seed):
    chance = random.Random(seed)
    with closing(Publishing(tmp_path, NOW)) as store:
        store.execute("UPDATE runs SET fixed_time = 1")
        for _ in range(40):
            store.now = NOW + chance.randrange(11)
            change_at_random(store, chance)
            with open_published(tmp_path, 0) as published:
                vrps, keys = (
                    set(served_payloads.vrps(published)),
                    list(served_payloads.router_keys(published)),
                )
                aspas = list(served_payloads.aspas(published))
            assert sorted(store.execute("SELECT * FROM vrps")) == sorted(vrps)
            rows = store.execute("SELECT * FROM router_keys ORDER BY 1")
            assert [(asn, bytes.fromhex(ski), *rest) for asn, ski, *rest in rows] == keys
            rows = store.execute("SELECT * FROM aspas ORDER BY 1")
            assert [(asn, tuple(json.loads(ups)), end) for asn, ups, end in rows] == aspas


@pytest.mark.parametrize("view", ["vrps", "vrp_sources"])
@pytest.mark.parametrize("test", ["prefix = '10.0.0.0/8'", "prefix IN ('::/0', '::/1')", "asn = 1"])
def test_a_lookup_uses_an_index(tmp_path, view, test):
    with closing(Publishing(tmp_path, NOW)) as store:
        plan = store.execute(f"EXPLAIN QUERY PLAN SELECT * FROM {view} WHERE {test}")
        (step,) = (words for *_, words in plan if "point_vrps" in words)
    assert step.startswith("SEARCH") and f"({test.split()[0]}=?)" in step


def test_the_sources_have_each_roa_and_bounds_that_compare(lab):
    prefixes = ["0.0.0.0/0", "::/0", "10.0.0.1/32", "2001:db8::1/128", "2001:db8::/29"]
    prefixes += (f"160.0.0.0/{length}" for length in range(3, 12))
    lab.anchor.roa(1, *prefixes, file="many.roa")
    lab.anchor.roa(1, "10.0.0.1/32", file="one.roa")
    lab.validate()
    rows = ask(lab.data_dir, "SELECT * FROM vrp_sources")
    assert sorted((row["uri"], row["prefix"]) for row in rows) == [
        *((lab.anchor.directory + "many.roa", each) for each in sorted(prefixes)),
        (lab.anchor.directory + "one.roa", "10.0.0.1/32"),
    ]
    for row in rows:
        network = ip_network(row["prefix"])
        bounds = [f"{network.version}:{network[at].packed.hex().upper()}" for at in (0, -1)]
        assert [row["first_address"], row["last_address"]] == bounds
    covering = "SELECT prefix FROM vrp_sources WHERE ? BETWEEN first_address AND last_address"
    assert ask(lab.data_dir, covering, "4:C0000201") == [{"prefix": "0.0.0.0/0"}]


def test_the_history_and_its_changes_are_those_of_the_commands(lab, cli):
    lost = lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    lab.wait(HOUR)
    lab.anchor.revoke(lost)
    lab.anchor.roa(2, "10.0.0.0/8-9")
    lab.anchor.aspa(1, 2)
    lab.anchor.router(1)
    lab.validate()
    runs = ask(lab.data_dir, "SELECT * FROM history ORDER BY run DESC")
    assert [run | {"validated_at": format_time(run["validated_at"])} for run in runs] == cli(
        "history", "-f", "json"
    ).json
    changes = ask(lab.data_dir, "SELECT * FROM payload_changes ORDER BY type DESC, max_length")
    for row in changes:
        assert row.pop("run") == 2
        row |= {"maxLength": row.pop("max_length"), "time": format_time(row["time"])}
    assert changes == cli("diff", "-f", "json").json and len(changes) == 4


def test_a_file_is_valid_though_another_key_in_its_directory_ignores_it(cli, tmp_path):
    pilot = data("ripe-pilot")
    source = "--tal", pilot / "ripe-pilot.tal", "--mirror", pilot / "mirror"
    assert cli("sync", *source, "--at", "2023-08-04T12:00:00Z").code == 0
    data_dir = tmp_path / "data"
    objects = ask(data_dir, "SELECT * FROM objects ORDER BY uri")
    assert objects == cli("objects", "-f", "json").json
    assert ask(data_dir, "SELECT 1 FROM file_statuses WHERE status = 'ignored'")
    served = {row["uri"] for row in ask(data_dir, "SELECT uri FROM vrp_sources")}
    assert {row["status"] for row in objects if row["uri"] in served} == {"valid"}


def test_objects_have_each_status_and_type(lab, cli):
    lab.anchor.revoke(lab.anchor.roa(1, "10.0.0.0/8"))
    lab.validate()
    with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as connection, connection:
        for name in ("README", "a.b.c", "roa.roa", "end."):
            connection.execute(
                "INSERT INTO file_statuses (point_id, name, file_id, status) "
                "SELECT id, ?, 0, 'ignored' FROM points",
                (name,),
            )
    objects = ask(lab.data_dir, "SELECT * FROM objects ORDER BY uri")
    assert objects == cli("objects", "-f", "json").json
    assert {row["status"] for row in objects} == {"valid", "invalid", "ignored"}


def test_a_vrp_that_is_signed_and_asserted_keeps_its_anchor_while_it_is_signed(lab, cli):
    lab.anchor.roa(1, "10.0.0.0/8", not_after=lab.now + DAY)
    lab.anchor.roa(2, "10.0.0.0/8")
    lab.validate(slurm=(slurm_file(lab.root / "slurm.json", [], ["10.0.0.0/8"]),))
    with rpvalidator.open_result(lab.data_dir) as result:
        in_python = next(result.vrps())._asdict()
    for vrp in (
        in_python,
        ask(lab.data_dir, "SELECT * FROM vrps WHERE asn = 1")[0],
        cli("vrps", "-f", "json").json[0],
        cli("export", "-f", "json").json["roas"][0],
    ):
        assert (vrp["ta"], vrp["expires"]) == ("test", NEVER)
    assert '"AS1","10.0.0.0/8","8","test"' in cli("export", "-f", "csvcompat").out
    with open_published(lab.data_dir, lab.now + DAY + 1) as published:
        assert next(served_payloads.vrps(published)).ta == "slurm"


def test_the_counts_of_a_json_export_follow_its_selectors(lab, cli):
    for asn in (1, 2):
        lab.anchor.roa(asn, "10.0.0.0/8", "11.0.0.0/8")
        lab.anchor.aspa(asn, 9)
        lab.anchor.router(asn)
    lab.validate()
    for selector, counts in (
        (("--select-asn", "1"), [2, 1, 1]),
        (("--select-prefix", "10.0.0.0/8"), [2, 0, 0]),
        (("--select-asn", "3"), [0, 0, 0]),
    ):
        metadata = cli("export", "-f", "json", *selector).json["metadata"]
        assert [metadata[name] for name in ("uniquevrps", "bgpsec_pubkeys", "uniquevaps")] == counts


def test_a_temporary_table_stands_in_for_the_present_one(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    with open_published(lab.data_dir, lab.now) as published:
        published.query(
            "CREATE TEMP TABLE stated_vrps AS "
            "SELECT packed, prefix, max_length, 7 AS asn, ta, ? AS expires FROM main.stated_vrps",
            lab.now + DAY,
        )
        assert [vrp.asn for vrp in served_payloads.vrps(published, asn=7)] == [7]
        assert "route 10.0.0.0/8 max 8 as 7;" in "".join(_TEXT_FORMATS["bird"](published))


def test_the_quick_commands_and_the_api_do_not_import_sqlalchemy(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    script = """
import importlib, sys, rpvalidator
for name in ("vrps", "keys", "aspas", "validate", "status", "export"):
    importlib.import_module(f"rpvalidator.cli.{name}")
with rpvalidator.open_result(sys.argv[1]) as result:
    assert result.validate_route("10.0.0.0/8", 1).state == "valid"
    assert not [*result.aspas(), *result.router_keys()]
assert "sqlalchemy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, lab.data_dir], check=True)
