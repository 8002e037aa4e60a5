import gzip
import json
from base64 import b64decode
from hashlib import sha256

import pytest

from rpvalidator.ccr import writer
from rpvalidator.ccr.reader import decode_ccr
from rpvalidator.cli import diff
from rpvalidator.inspection import reading
from rpvalidator.lab import der
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import format_time
from tests.support.outside import data

LOW, HIGH = bytes(20), b"\xff" * 20
MANIFEST = writer.ManifestInstance(bytes(32), 1000, LOW, 1, 5, ("rsync://h/m/a.mft",), ())
TEN = Prefix.parse("10.0.0.0/8").pack() + bytes([8])
IPV4, IPV6 = writer.ADDRESS_FAMILIES.values()


def file_of(*states):
    return b"".join(writer.encode_ccr(10, states))


def manifests(*changes):
    return writer.manifest_state([MANIFEST._replace(**each) for each in changes])


def families(*blocks):
    listed = (der.sequence(afi, der.sequence(*addresses)) for afi, *addresses in blocks)
    return writer.EncodedState.of(
        writer.VRPS, [der.sequence(der.integer(1), der.sequence(*listed))]
    )


def address(bits, *max_length):
    return der.sequence(der.element(3, bytes.fromhex(bits)), *map(der.integer, max_length))


@pytest.mark.parametrize("name", ["draft-11-example", "draft-2026-04-example", "ripe-pilot"])
def test_inspect_reads_what_rpki_client_reads(cli, tmp_path, name):
    path, packed = data(f"ccr/{name}.ccr"), tmp_path / "packed"
    theirs = json.loads(data(f"ccr/{name}.ccr.json").read_text())
    packed.write_bytes(gzip.compress(path.read_bytes()))
    ours = cli("inspect", packed, "--format", "json").json
    assert ours | {"file": str(path)} == cli("inspect", path, "--format", "json").json
    assert (ours["type"], ours["produced_at"]) == ("ccr", format_time(theirs["produced_at"]))
    states = "manifest", "roapayload", "aspapayload", "trustanchor", "routerkey"
    assert [ours[f"ccr_{each.name}_hash"] for each in writer.ASPECTS] == [
        theirs[f"{each}_state"]["hash"] for each in states
    ]
    assert ours["manifests"] == [
        {
            "uri": each["sia"],
            "number": str(int(each["seqnum"], 16)),
            "this_update": format_time(each["thisupdate"]),
            "aki": each["aki"],
            "sha256": b64decode(each["hash"]).hex(),
            "size": each["size"],
            "subordinates": sorted(each["subordinates"]),
        }
        for each in theirs["manifest_state"]["mft_instances"]
    ]
    assert [tuple(each.values()) for each in ours["vrps"]] == [
        (each["prefix"], each.get("maxlen", int(each["prefix"].split("/")[1])), each["asn"])
        for each in theirs["roapayload_state"]["vrps"]
    ]
    assert ours["aspas"] == theirs["aspapayload_state"]["vaps"]
    assert ours["trust_anchors"] == theirs["trustanchor_state"]["skis"]
    assert ours["router_keys"] == theirs["routerkey_state"]["routerkeys"]
    assert ours["ccr_vrps_hash"] in cli("inspect", path).out


def test_the_abandoned_order_is_refused(cli):
    refused = cli("inspect", data("ccr/draft-2025-12-example.ccr"))
    assert (refused.code, refused.out) == (2, "")
    assert "AS8283, the list of prefixes is not in ascending order" in refused.err


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (manifests({"sha256": b"\1" * 32}, {}), "manifests is not in ascending order"),
        (manifests({}, {"number": 2}), "manifests has a repeat"),
        (manifests({"subordinates": (HIGH, LOW)}), "subordinates is not in ascending order"),
        (manifests({"size": 999}), "size before byte"),
        (manifests({"number": 2**159}), "manifestNumber before byte"),
        (manifests({"aki": bytes(19)}), "19 octets, not 20"),
        (manifests({"locations": ()}), "no signedObject URI"),
        (manifests({})._replace(metadata=der.generalized_time(6)), "mostRecentUpdate is not"),
        (manifests({})._replace(sha256=bytes(32)), "manifests do not match their hash"),
        (writer.roa_payload_state([(2, [TEN])] * 2), "origin ASes has a repeat"),
        (writer.roa_payload_state([(2**32, [TEN])]), "an AS number before"),
        (families(), "address families before byte"),
        (families([IPV4]), "prefixes before byte"),
        (families([IPV6, address("00")], [IPV4, address("00")]), "families is not in ascending"),
        (families([IPV4, address("00")], [IPV4, address("000a")]), "families has a repeat"),
        (families([der.octet_string(b"\0\3"), address("00")]), "neither IPv4 nor IPv6"),
        (families([IPV4, address("000a"), address("000a", 8)]), "prefixes has a repeat"),
        (families([IPV4, address("000a", 7)]), "not from 8 to 32"),
        (families([IPV4, address("000a", 33)]), "not from 8 to 32"),
        (families([IPV4, address("000a00000000")]), "40 bits"),
        (families([IPV4, address("010b")]), "unused bits"),
        (writer.aspa_payload_state([(1, [3, 2])]), "providers is not in ascending order"),
        (writer.aspa_payload_state([(2, [3]), (1, [3])]), "customers is not in ascending order"),
        (writer.trust_anchor_state([HIGH, LOW]), "trust anchors is not in ascending order"),
        (
            writer.router_key_state([(1, [(HIGH, b"0\0"), (LOW, b"0\0")])]),
            "keys is not in ascending",
        ),
        (writer.EncodedState.of(writer.Aspect(6, "", ""), []), "no state that is known"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_defect(state, words):
    with pytest.raises(InputError, match=words):
        decode_ccr(file_of(state))


def test_a_damaged_file_is_refused():
    whole = file_of(manifests({}), writer.trust_anchor_state([LOW]))
    produced_at = whole.index(b"19700101")
    for place in {*range(len(whole))} - {*range(produced_at, produced_at + 14)}:
        flipped = whole[:place] + bytes([whole[place] ^ 0x40]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped, whole + b"\0"):
            with pytest.raises(InputError):
                decode_ccr(damaged)


def test_a_later_state_is_skipped_and_as0_may_stand_beside_providers():
    later = writer.EncodedState.of(writer.Aspect(6, "", ""), [der.NULL])
    read = decode_ccr(file_of(writer.aspa_payload_state([(1, [0, 2])]), later))
    listed = der.sequence(der.sequence(der.integer(1), der.sequence(*map(der.integer, (0, 2)))))
    assert (read.aspas, read.hashes) == ({1: [0, 2]}, {writer.ASPAS: sha256(listed).digest()})


def test_a_ca_with_two_certificates_may_be_a_subordinate_twice():
    read = decode_ccr(file_of(manifests({"subordinates": (LOW, LOW, HIGH, HIGH)})))
    assert read.manifests[0].subordinates == (LOW, HIGH)


def test_two_router_keys_may_have_one_ski():
    keys = [(LOW, der.sequence()), (LOW, der.sequence(der.NULL))]
    assert decode_ccr(file_of(writer.router_key_state([(1, keys)]))).router_keys == {1: keys}


def test_a_file_may_not_unpack_without_end(lab, cli, tmp_path, monkeypatch):
    lab.validate()
    for module in (reading, diff):
        monkeypatch.setattr(module, "MOST_BYTES", 2_000_000)
    path = tmp_path / "large.ccr.gz"
    packed = gzip.compress(file_of(manifests({})) + bytes(5_000_000))
    for content, words in ((packed, "over 2,000,000 bytes"), (packed[:200], "cannot read")):
        path.write_bytes(content)
        for command in (["inspect"], ["diff", "--against"]):
            refused = cli(*command, path)
            assert (refused.code, refused.out, words in refused.err) == (2, "", True)
