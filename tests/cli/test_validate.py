import bz2
import csv
import gzip
import io
import json
import lzma
import random
import re
import sys

import pytest
import requests

from rpvalidator.routes import route_states
from tests.routes.speakers import LOCAL_AS, attribute, mrt_update, packed_path
from tests.support.outside import data
from tests.support.routers import mrt_record, mrt_table
from tests.support.serving import following

LIST = "Prefix;ASN;Qui\r\n10.1.0.0/16;1;été\r\n10.1.0.0/17;1;\r\n10.0.0.0/8;2;\r\n::/0;1;\r\n"
STATES = [("valid", None), ("invalid", "length"), ("invalid", "as"), ("not-found", None)]


@pytest.fixture(autouse=True)
def published(lab):
    lab.anchor.roa(1, "10.0.0.0/8-16")
    lab.anchor.roa(64512, "172.17.0.0/23-24", "fd01:1::/48-64")
    lab.ca("one").aspa(1, 2)
    lab.validate()


@pytest.fixture
def validate(cli, tmp_path):
    def on(content, *arguments, style="json"):
        (tmp_path / "input").write_bytes(content)
        return cli("validate", "--input", tmp_path / "input", "--format", style, *arguments)

    return on


def fields(output, *names):
    return [tuple(row[name] for name in names) for row in output.json]


def test_one_route(cli):
    def validity(prefix, asn):
        answer = cli("validate", prefix, asn, "--format", "json").json["validated_route"]
        assert answer["route"] == {"origin_asn": f"AS{asn}", "prefix": prefix}
        return answer["validity"]

    vrp = {"asn": "AS1", "prefix": "10.0.0.0/8", "max_length": "16"}
    assert validity("10.1.0.0/16", 1) == {
        "state": "valid",
        "description": "At least one VRP Matches the Route Prefix",
        "VRPs": {"matched": [vrp], "unmatched_as": [], "unmatched_length": []},
    }
    assert validity("10.1.0.0/17", 1)["VRPs"]["unmatched_length"] == [vrp]
    assert validity("10.0.0.0/7", 1)["state"] == "not-found"
    assert cli("validate", "10.0.0.0/8", 0).out.endswith("\n10.0.0.0/8,AS0,invalid,as\n")


def test_the_spellings_of_one_route(cli, tmp_path):
    usual = cli("validate", "10.1.0.0/16", 1, "--format", "json")
    assert usual.json["validated_route"]["validity"]["state"] == "valid"
    for arguments in (
        "--json AS1 10.1.0.0/16",
        "--json 0.1 10.1.0.0/16",
        "--json --noupdate --asn 1 --prefix 10.1.0.0/16",
        "-j -n -p 10.1.0.0/16 -a AS1",
        "-j 10.1.0.0/16 --asn 1",
    ):
        output = cli("validate", *arguments.split())
        assert (output.code, output.out, output.err) == (0, usual.out, "")
    assert cli("validate", "-j", 1, "10.1.0.0/16", "-o", tmp_path / "answer").out == ""
    assert (tmp_path / "answer").read_text() == usual.out


def test_a_refused_list_leaves_the_output_file(validate, tmp_path):
    (tmp_path / "answer").write_text("before")
    assert validate(b"hello", "-o", tmp_path / "answer").code == 2
    assert (tmp_path / "answer").read_text() == "before"


@pytest.mark.parametrize(
    ("address", "length", "covering"),
    [
        ("172.17.0.9", 32, "covered by 172.17.0.0/23 (AS64512, maxLength 24)"),
        ("fd01:1::9", 128, "covered by fd01:1::/48 (AS64512, maxLength 64)"),
        ("192.0.2.9", 32, "No VRP covers it"),
    ],
)
def test_a_bare_address_is_refused(cli, validate, address, length, covering):
    for arguments in ((address, 64512), (64512, address, "-j"), ("-p", address, "-a", 64512)):
        bare = cli("validate", *arguments)
        assert (bare.code, bare.out, covering in bare.err) == (2, "", True)
    assert cli("validate", f"{address}/{length}", 64512).code == 0
    for route in (f"::/0,1\n{address},1", f'[["::/0", 1], {{"prefix": "{address}", "asn": 1}}]'):
        listed = validate(route.encode())
        assert (listed.code, len(listed.json), "has no length" in listed.err) == (2, 1, True)


def test_a_bare_address_is_refused_over_http(lab):
    with following(lab) as server:
        posted = {"routes": [{"asn": 1, "prefix": "10.1.2.3"}]}
        for answer in (
            server.get("/validity?asn=1&prefix=10.1.2.3"),
            server.get("/api/v1/validity/1/10.1.2.3"),
            requests.post(f"{server.url}/validity", json=posted, timeout=30),
        ):
            assert answer.status_code == 400
            assert "covered by 10.0.0.0/8 (AS1, maxLength 16)" in answer.json()["error"]


def test_a_routers_table_with_its_own_route_and_an_aggregate(validate):
    table = (
        b"*> 10.1.0.0/16      0.0.0.0                  0         32768 i\n"
        b"*> 10.2.0.0/16      192.0.2.1                0             0 2 {1} i\n"
    )
    assert fields(validate(table, "--local-as", 1), "asn", "state") == [
        (1, "valid"),
        (None, "invalid"),
    ]
    output = validate(table)
    assert (output.code, len(output.json), "--local-as" in output.err) == (2, 1, True)


def test_the_paths_of_a_list(validate):
    paths = "2 1", "3 1", "2 {1}", "(7 8) 1", "", "2 4294967296 1"
    content = "prefix,as_path\n" + "".join(f"10.0.0.0/8,{path}\n" for path in paths)
    output = validate(content.encode(), "--from", "customer", "--local-as", 1)
    states = "valid", "invalid", "invalid", None, None, None
    assert fields(output, "as_path", "aspa_state") == list(zip(paths, states, strict=True))
    assert output.code == 2
    assert output.err.endswith(
        "; 1 path could not be read\nPaths: 1 valid, 2 invalid, 0 unknown, 2 internal\n"
    )
    without = validate(LIST.encode(), "--from", "customer")
    assert (without.code, "no AS paths" in without.err) == (2, True)


def test_misuse(cli):
    for arguments in (
        *("", "10.0.0.0/8", "10.0.0.1/8 1", "10.0.0.0/8 1 --input x", "10.0.0.0/8 1 --from peer"),
        *("1 2", "10.0.0.0/8 ::/0", "10.0.0.0/8 1 2", "10.0.0.0/8 1 -a 2", "-a 1", "-a 1 -i x"),
    ):
        output = cli("validate", *arguments.split())
        assert (output.code, output.out, output.err.count("\n")) == (2, "", 1), arguments


def test_lists_however_they_were_saved(validate):
    encodings = "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"
    files = [LIST.encode(encoding) for encoding in encodings]
    files += [LIST.encode("utf-32-le")]
    files += [module.compress(files[0]) for module in (gzip, bz2, lzma)]
    files += [LIST.replace("\n", "").encode(), f"##\r\n{LIST}".encode("utf-16-be")]
    for content in files:
        assert fields(validate(content), "state", "reason") == STATES


def test_a_list_that_outgrows_single_queries(validate, monkeypatch):
    monkeypatch.setattr(route_states, "_VRPS_FOR_EACH_QUERY", 1)
    assert fields(validate(LIST.encode() * 2), "state", "reason") == STATES * 2


def test_standard_input_with_a_bad_row(cli, monkeypatch):
    text = b"10.0.0.0/8 => 1\n10.0.0.0/8 => \x1b[2J\n10.0.0.0/8 => 2\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    output = cli("validate", "--input", "-", "--only-invalid")
    assert (output.code, output.out.split()[1:]) == (2, ["10.0.0.0/8,AS2,invalid,as"])
    assert "standard input: line 2: '\\x1b[2J' is not an AS number" in output.err
    assert "2 routes: 1 valid, 1 invalid (1 by AS, 0 by length), 0 not found; 1 bad" in output.err


def test_what_is_no_list_gets_one_line(validate):
    cut = gzip.compress(LIST.encode())[:-12]
    for content, words in ((b"PK\3\4", "as CSV"), (cut, "cut off"), (b"\x89PNG\r\n", "line 1")):
        output = validate(content, style="csv")
        assert (output.code, output.out, output.err.count("\n")) == (2, "", 1)
        assert words in output.err


@pytest.mark.parametrize("content", [b"\nnetwork 10.0.0.0/8", b'\n{"NN": ["10.0.0.0/8"]}'])
def test_a_list_of_only_bad_rows_gets_the_known_forms(validate, tmp_path, content):
    assert validate(content, "-o", tmp_path / "answer").code == 2
    assert not (tmp_path / "answer").exists()
    output = validate(content)
    assert (output.code, output.json) == (2, [])
    assert "line 2" in output.err
    assert "The known forms are CSV" in output.err


def test_our_own_rpsl(validate, cli):
    output = validate(cli("export", "--format", "rpsl").out.encode())
    assert (output.code, fields(output, "state")) == (0, [("valid",)] * 3)


def test_verify_path(cli):
    assert cli("verify-path", "--from", "peer", "AS3 1", 1, "--format", "json").json == {
        "as_path": "3 1 1",
        "from": "peer",
        "state": "invalid",
        "reason": "not-provider",
        "description": "the ASPA of AS1 does not list AS3 as a provider",
        "hops": [{"customer": 1, "provider": 3}],
    }
    assert ",valid," in cli("verify-path", "--from", "provider", 3, 1).out
    assert ",neighbor," in cli("verify-path", "--from", "peer", "--peer-as", 9, 2, 1).out


TABLE = mrt_table(
    ("10.0.0.0/8", 2, [2, 1, 1]),
    ("10.0.0.0/8", 3, [3, 1]),
    ("10.0.0.0/8", 2, [2, {1, 5}]),
    ("10.0.0.0/8", 2, [2, {1}]),
    ("10.0.0.0/8", 9, [2, 1]),
    ("10.0.0.0/8", 1, []),
    ("11.0.0.0/7", 4, [4, 5]),
)


def test_a_table_with_origins_and_paths(validate):
    output = validate(lzma.compress(b"".join(TABLE)), "--from", "customer", "--local-as", 1)
    assert fields(output, "prefix", "asn", "state", "aspa_state") == [
        ("10.0.0.0/8", 1, "valid", "valid"),
        ("10.0.0.0/8", 1, "valid", "invalid"),
        ("10.0.0.0/8", None, "invalid", "invalid"),
        ("10.0.0.0/8", None, "invalid", "invalid"),
        ("10.0.0.0/8", 1, "valid", "invalid"),
        ("10.0.0.0/8", 1, "valid", None),
        ("10.0.0.0/7", 5, "not-found", "unknown"),
    ]
    assert output.err.splitlines()[1:] == ["Paths: 1 valid, 4 invalid, 1 unknown, 1 internal"]
    plain = validate(b"".join(TABLE), "--only-invalid", style="csv")
    paths = [row["as_path"] for row in csv.DictReader(plain.out.splitlines())]
    assert (paths, "--local-as" in plain.err) == (["2 {1,5}", "2 {1}", ""], True)


@pytest.mark.parametrize(
    ("name", "routes", "valid"),
    [
        ("bird6-mrtdump_rib", 10, 1),
        ("openbgpd_rib_table-v2", 31, 0),
        ("quagga_bgp", 18, 8),
        ("quagga_rib", 9, 4),
    ],
)
def test_dumps_of_real_routers(cli, name, routes, valid):
    output = cli("validate", "--input", data(f"mrt/{name}"), "--format", "json")
    assert (output.code, len(output.json)) == (0, routes)
    assert output.err.startswith(f"{routes} routes: {valid} valid")
    assert "cut off" not in output.err


def test_a_real_dump_that_is_cut_off(validate):
    output = validate(data("mrt/rib.20140523.0600_firstMB.bz2").read_bytes()[:90_000], style="csv")
    assert (output.code, "the dump is cut off after" in output.err) == (2, True)
    assert output.out.splitlines()[2].startswith("1.0.0.0/24,AS15169,not-found,,701,")


def test_losses_are_told(validate):
    whole = b"".join(TABLE[:3])
    junk = mrt_record(13, 2, b"abc") + mrt_record(99, 1, b"a")
    for content, routes, words in (
        (whole[:-1], 1, "cut off after 2 records"),
        (whole + b"\1\2", 2, "cut off after 3 records"),
        (gzip.compress(whole)[:-4], 2, "cut off after 3 records"),
        (whole + b"\xff" * 12, 2, "damaged after 3 records"),
        (whole + junk + TABLE[1], 3, "1 route could not be decoded"),
        (whole + junk + TABLE[1], 3, "skipped 1 record"),
        (TABLE[1], 0, "1 route could not be decoded"),
    ):
        output = validate(content)
        assert (output.code, len(output.json), words in output.err) == (2, routes, True)
    assert validate(whole + mrt_record(99, 1, b"a")).code == 0


ROUTES = [{"prefix": "10.0.0.0/8", "asn": 1}, {"prefix": "10.0.0.0/9", "asn": 2}]
CAN_BE_CUT = {
    "MRT": mrt_update(attribute(2, packed_path([[2, 1]]))),
    "JSON": json.dumps(ROUTES).encode(),
    "Routinator's JSON": json.dumps({"routes": ROUTES}, indent=1).encode(),
    "FRR's JSON": json.dumps({"routes": {"10.0.0.0/8": [{"path": "2 1"}]}}).encode(),
    **{f"MRT in {each.__name__}": each.compress(b"".join(TABLE)) for each in (gzip, bz2, lzma)},
    **{f"CSV in {each.__name__}": each.compress(LIST.encode()) for each in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("form", CAN_BE_CUT)
def test_a_cut_off_file_gets_no_totals_and_replaces_no_output(validate, tmp_path, form):
    whole, answer = CAN_BE_CUT[form], tmp_path / "answer"
    assert validate(whole, "-o", answer).code == 0
    before = answer.read_text()
    # Compression has a header and a trailer. gzip's first byte alone is white space.
    size = len(whole)
    for length in {0, *range(2, 14), *range(14, size, 7), *range(size - 12, size)}:
        output = validate(whole[:length], "-o", answer)
        assert (output.code, "invalid" in output.err) == (2, False), length
    assert answer.read_text() == before


def test_damage_never_gives_a_traceback(validate):
    chance = random.Random(0)
    for original in (b"".join(TABLE), data("mrt/quagga_bgp").read_bytes()):
        for _ in range(30):
            damaged = bytearray(original)
            for _ in range(8):
                damaged[chance.randrange(12, len(damaged))] = chance.randrange(256)
            output = validate(damaged, "--from", "provider")
            has_loss = re.search("cut off|damaged|not be decoded", output.err)
            assert (output.code, type(output.json)) == (2 if has_loss else 0, list)


def test_a_url_is_not_fetched(cli):
    output = cli("validate", "--input", "http://127.0.0.1:9/rib")
    assert (output.code, "download it first" in output.err) == (2, True)


def test_a_path_from_inside_a_confederation_is_internal(validate):
    output = validate(mrt_update(attribute(2, packed_path([(7, 8), 1]))), "--from", "customer")
    assert fields(output, "asn", "as_path", "aspa_state") == [(1, "(7 8) 1", None)]


def test_a_route_that_the_router_sent_gets_no_path_state(validate):
    sent = {6: "H", 7: "I", 10: "H", 11: "I"}
    dump = b"".join(
        mrt_update(
            attribute(2, packed_path([[LOCAL_AS, 2, 1]], size)),
            bytes(4 * (subtype >= 8)) + b"\x08\x0a",
            subtype,
        )
        for subtype, size in sent.items()
    )
    output = validate(dump, "--from", "customer")
    assert fields(output, "state", "peer_asn", "aspa_state") == [("valid", 64500, None)] * 4
