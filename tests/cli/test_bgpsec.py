import csv
import io
import os
import stat
import subprocess
from textwrap import indent

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rpvalidator.bgpsec import read_private_key
from rpvalidator.bgpsec.credentials import encode_private_key
from tests.support import updates as wire
from tests.support.outside import data, program
from tests.support.updates import signed

PEM = serialization.Encoding.PEM
ORIGINATE = ("--prefix", "10.0.0.0/16", "--next-hop", "192.0.2.1", "--local-as", 1, "--peer-as", 2)


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for asn in (1, 2, 8):
        (tmp_path / f"{asn}.key").write_bytes(encode_private_key(wire.private_key(asn)))


@pytest.fixture
def save(tmp_path):
    def write(content, name="input"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def isp(lab):
    isp = lab.ca("isp", "10.0.0.0/8", "AS1-AS9")
    isp.roa(1, "10.0.0.0/16")
    for asn in (1, 2, 8):
        isp.router(asn, key=wire.private_key(asn).public_key(), file=f"{asn}.cer")
    lab.validate()
    return isp


@pytest.fixture
def verify(cli):
    return lambda *arguments: cli("bgpsec", "verify", "--format", "json", *arguments)


@pytest.fixture
def example():
    folder = data("rfc8608")
    trust = [word for path in folder.glob("*.cer") for word in ("--router-cert", path)]
    return folder / "update-ipv4.bin", "--local-as", "AS1.1", *trust


def refused(result, words, code=2):
    return (result.code, result.out, result.err.count("\n"), words in result.err) == (
        code,
        "",
        1,
        True,
    )


def test_rfc_example_needs_no_data_directory(verify, example, tmp_path):
    (route,) = verify(*example, "--attribute-type", 30).json
    assert (route["state"], route["prefix"]) == ("valid", "192.0.2.0/24")
    assert (route["origin_asn"], route["origin_state"]) == (64496, None)
    assert route["hops"][1] == {
        "asn": 64496,
        "pcount": 1,
        "confed_segment": False,
        "target_as": 65536,
        "ski": "AB4D910F55CAE71A215EF3CAFE3ACC45B5EEC154",
        "verdict": "valid",
    }
    assert not (tmp_path / "data").exists()


def test_type_30_is_named_by_every_command(cli, verify, example):
    result = verify(*example)
    assert result.json[0]["state"] == "malformed"
    assert "--attribute-type 30" in result.json[0]["reason"]
    assert "--attribute-type 30" in result.err
    assert "--attribute-type 30" in cli("bgpsec", "decode", example[0]).out
    result = cli("bgpsec", "sign", example[0], "--key", "1.key", "--local-as", 1, "--peer-as", 2)
    assert (result.code, result.out, "--attribute-type 30" in result.err) == (1, "", True)


def test_path_and_origin_states_stand_apart(verify, isp, save):
    plain = wire.update(wire.reach("10.0.0.0/16"), wire.ORIGIN, wire.as_path(1, 2, kind=1))
    stream = [
        signed([1, 2], 9),
        wire.KEEPALIVE,
        signed([2], 9),
        signed([1, 3], 9),
        signed([1], 9, "2001:db8::/32"),
        plain,
        signed([1], 9)[:-1],
    ]
    result = verify(save(b"".join(stream)), "--local-as", 9)
    assert [(each["message"], each["state"], each["origin_state"]) for each in result.json] == [
        (1, "valid", "valid"),
        (3, "valid", "invalid"),
        (4, "not-valid", "valid"),
        (5, "valid", "not-found"),
        (6, "unsigned", "invalid"),
        (7, "malformed", None),
    ]
    assert result.err == "6 results: 3 valid, 1 not-valid, 1 malformed, 1 unsigned\n"


def test_revoked_key_no_longer_serves(verify, lab, isp, save):
    isp.withdraw("1.cer")
    lab.validate()
    (route,) = verify(save(signed([1, 2], 9)), "--local-as", 9).json
    assert [hop["verdict"] for hop in route["hops"]] == ["valid", "no-key"]


def test_certificates_take_the_place_of_the_runs_keys(verify, isp, save):
    arguments = save(signed([1, 2], 9)), "--local-as", 9, "--router-cert"
    (route,) = verify(*arguments, save(isp.products["2.cer"], "2.cer")).json
    assert (route["state"], route["origin_state"]) == ("not-valid", "valid")
    both = [x509.load_der_x509_certificate(isp.products[f"{n}.cer"]) for n in (1, 2)]
    text = indent("Keys\n" + "".join(each.public_bytes(PEM).decode() for each in both), "   ")
    bundle = save(text.replace("\n", "\r\n").encode("utf-16"), "both.pem")
    assert verify(*arguments, bundle).json[0]["state"] == "valid"


def test_table_and_csv_show_each_hop(cli, isp, save):
    arguments = "bgpsec", "verify", save(signed([1, 2], 9)), "--local-as", 9
    first, second = (wire.router_key(asn).ski.hex().upper() for asn in (2, 1))
    (row,) = csv.DictReader(io.StringIO(cli(*arguments).out))
    assert row["hops"] == f"AS2:{first}:valid AS1:{second}:valid"
    assert [line.split() for line in cli(*arguments, "--format", "table").out.splitlines()[1:]] == [
        ["1", "10.0.0.0/16", "valid", "valid", "AS2", "1", first, "valid"],
        ["AS1", "1", second, "valid"],
    ]


def test_threads_give_the_same_answers_in_order(verify, isp, save, monkeypatch):
    monkeypatch.setattr("rpvalidator.cli.bgpsec.verify._BATCH", 3)
    name = save((signed([1, 2], 9) + signed([1], 7) + wire.KEEPALIVE + signed([9], 9)) * 10)
    alone = verify(name, "--local-as", 9, "--jobs", 1)
    assert len(alone.json) == 30
    assert verify(name, "--local-as", 9, "--jobs", 2) == alone


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "no BGP message"),
        (b"some prose\n", "no BGP message"),
        (bytes(range(256)), "no BGP message"),
        (b"FF FF\nFF GF\n", "line 2"),
        (b"\xd4\xc3\xb2\xa1" + wire.KEEPALIVE, "tshark"),
        (b"\x1f\x8b\x08", "unpack"),
    ],
)
def test_unusable_input_gets_one_line(cli, save, content, words):
    assert refused(cli("bgpsec", "decode", save(content)), words)


def test_unusable_keys_get_one_line(verify, lab, isp, save):
    arguments = save(signed([1], 9)), "--local-as", 9
    assert refused(verify(*arguments, "--data-dir", "none"), "--router-cert", code=1)
    assert refused(verify(*arguments, "--router-cert", "absent"), "cannot read absent")
    assert refused(verify(*arguments, "--router-cert", "1.key"), "1.key: this is not a certificate")
    authority = save(lab.anchor.products["isp.cer"], "isp.cer")
    assert refused(verify(*arguments, "--router-cert", authority), "not a router certificate")
    vast = save(isp.products[isp.router("AS1-AS70000")], "vast.cer")
    assert refused(verify(*arguments, "--router-cert", vast), "more than 65,536")


def test_decode_shows_every_kind_of_message(cli, save):
    opening = wire.open_message(bytes.fromhex("010400010001 0703080001 41040000fbf0"))
    update = signed([(1, 2, 0), (2, 1, wire.CONFED)], 9, "2001:db8::/32", suites=(1, 251))
    withdrawal = wire.update(withdrawn=wire.nlri("10.0.0.0/8"))
    name = save((opening + update + withdrawal + wire.KEEPALIVE + b"x").hex().encode("utf-16"))
    first, second, third, fourth, fifth = cli("bgpsec", "decode", name, "--format", "json").json
    assert (first["capabilities"]["send"], first["capabilities"]["receive"]) == ([1], [])
    assert (second["next_hop"], second["as_path"]) == ("2001:db8::1", "(2) 1 1")
    assert second["secure_path"][0] == {"asn": 2, "pcount": 1, "confed_segment": True}
    assert second["signature_blocks"][1]["algorithm_class"] == "documentation"
    assert (third["withdrawn"], fourth["type"], fifth["type"]) == (
        ["10.0.0.0/8"],
        "KEEPALIVE",
        None,
    )
    assert "AS2, pCount 1, Confed_Segment" in cli("bgpsec", "decode", name, "--format", "table").out
    assert len(list(csv.DictReader(io.StringIO(cli("bgpsec", "decode", name).out)))) == 5


def test_decode_names_a_wrong_length_of_message_or_attribute(cli, save):
    update = signed([1], 9, others=[wire.attribute(0xC0, 7, bytes(6))])
    name = save(wire.framed(b"\0", 4) + wire.framed(b"\6", 3) + update)
    keepalive, notification, route = cli("bgpsec", "decode", name, "--format", "json").json
    assert "KEEPALIVE cannot have 20 octets" in keepalive["error"]
    assert "NOTIFICATION cannot have 20 octets" in notification["error"]
    error = "the AGGREGATOR cannot have a length of 6"
    assert [each["error"] for each in route["attributes"]] == [None, None, error, None]
    assert error in cli("bgpsec", "decode", name, "--format", "table").out


def test_sign_judges_attributes_by_their_sender(cli, save):
    name = save(signed([1], 2, others=[wire.attribute(0x40, 5, b"\1")]))
    sign = "bgpsec", "sign", name, "--unsigned", "--local-as", 2, "--peer-as", 2, "--received-from"
    assert wire.attribute(0x40, 5, (100).to_bytes(4)) in bytes.fromhex(cli(*sign, "external").out)
    result = cli(*sign, "internal")
    assert (result.code, result.out, "LOCAL_PREF" in result.err) == (1, "", True)
    assert refused(cli(*sign, "member"), "needs --confederation")
    assert refused(cli("bgpsec", "sign", *ORIGINATE, "--received-from", "internal"), "needs a FILE")


def test_signed_through_a_confederation(cli, verify, isp, save):
    outside = cli("bgpsec", "sign", *ORIGINATE[:-1], 8, "--key", "1.key", "--pcount", 2).out
    member = "--confederation", 8, "--peer-in-confederation"
    keys = "--key", "2.key", "--confederation-key", "8.key"
    to_file = "--format", "binary", "--output", "inside"
    cli("bgpsec", "sign", save(outside), "--local-as", 2, "--peer-as", 3, *member, *keys, *to_file)
    (route,) = verify("inside", "--local-as", 3, "--peer-as", 2, *member).json
    assert (route["state"], route["as_path"], route["origin_state"]) == (
        "valid",
        "(2) 1 1",
        "valid",
    )
    assert "check 5" in verify("inside", "--local-as", 3).json[0]["reason"]


def test_sign_goes_on_past_what_it_cannot_send(cli, verify, isp, save):
    stream = signed([1, 3] * 21, 2) + signed([1], 2, suites=(2,)) + signed([1], 2)
    arguments = save(stream), "--key", "2.key", "--local-as", 2, "--peer-as", 9, "--pcount", 0
    result = cli("bgpsec", "sign", *arguments)
    assert (result.code, "message 1 is left out" in result.err) == (1, True)
    assert "1 message had no signatures" in result.err
    routes = verify(save(result.out, "sent"), "--local-as", 9, "--allow-pcount-zero").json
    assert [each["state"] for each in routes] == ["unsigned", "valid"]
    assert cli("bgpsec", "sign", *arguments, "--extended-messages").code == 0


def test_failed_signing_leaves_files_as_they_were(cli, save, tmp_path):
    arguments = save(wire.KEEPALIVE), "--key", "1.key", *ORIGINATE[4:], "--output"
    assert refused(cli("bgpsec", "sign", *arguments, save("earlier", "sent")), "no UPDATE", code=1)
    assert (tmp_path / "sent").read_text() == "earlier"
    assert refused(cli("bgpsec", "sign", *arguments, "1.key"), "would replace an input (key)")


def test_sign_says_what_is_wrong_with_a_key(cli, save):
    def with_key(key, layout, encryption):
        name = save(key.private_bytes(PEM, layout, encryption))
        return cli("bgpsec", "sign", *ORIGINATE, "--key", name)

    plain, secret = serialization.NoEncryption(), serialization.BestAvailableEncryption(b"x")
    layouts = serialization.PrivateFormat.PKCS8, serialization.PrivateFormat.TraditionalOpenSSL
    for layout in layouts:
        assert with_key(wire.private_key(1), layout, plain).code == 0
        assert refused(with_key(wire.private_key(1), layout, secret), "encrypted")
    assert refused(with_key(ec.generate_private_key(ec.SECP384R1()), layout, plain), "P-256")
    assert refused(cli("bgpsec", "sign", *ORIGINATE, "--key", save("text")), "not a private key")
    assert refused(cli("bgpsec", "sign", *ORIGINATE), "--unsigned")


def test_keygen_makes_a_private_key_and_its_request(cli, tmp_path):
    before = os.umask(0)
    try:
        result = cli("bgpsec", "keygen", "--key", "r.key")
    finally:
        os.umask(before)
    assert stat.S_IMODE((tmp_path / "r.key").stat().st_mode) == 0o600
    key = read_private_key((tmp_path / "r.key").read_bytes()).public_key()
    request = x509.load_pem_x509_csr((tmp_path / "r.csr").read_bytes())
    assert (request.public_key(), request.subject) == (key, x509.Name([]))
    assert request.signature_algorithm_oid == x509.SignatureAlgorithmOID.ECDSA_WITH_SHA256
    (usage,) = request.extensions
    assert (usage.critical, *usage.value) == (False, x509.ObjectIdentifier("1.3.6.1.5.5.7.3.30"))
    assert result.out == wire.describe_router_key(key)[1].hex().upper() + "\n"


def test_openssl_accepts_a_named_request(cli):
    cli("bgpsec", "keygen", "--key", "r.key", "--asn", 64496, "--router-id", "192.0.2.1")
    command = [program("openssl"), "req", "-in", "r.csr", "-verify", "-subject", "-noout"]
    shown = subprocess.check_output(command, text=True, stderr=subprocess.STDOUT).replace(" ", "")
    assert "verifyOK" in shown
    assert "CN=ROUTER-0000FBF0,serialNumber=C0000201" in shown


def test_keygen_overwrites_nothing_and_leaves_no_half(cli, save, tmp_path):
    key = (tmp_path / "1.key").read_bytes()
    save("earlier", "taken.csr")
    (tmp_path / "link.key").symlink_to("elsewhere")
    before = sorted(tmp_path.iterdir())
    for name in ("1.key", "taken.key", "link.key"):
        assert refused(cli("bgpsec", "keygen", "--key", name), "exists")
    assert refused(cli("bgpsec", "keygen", "--key", "a", "--request", "no/a"), "no/a", code=1)
    assert sorted(tmp_path.iterdir()) == before
    assert (tmp_path / "1.key").read_bytes() == key
    assert (tmp_path / "taken.csr").read_text() == "earlier"
