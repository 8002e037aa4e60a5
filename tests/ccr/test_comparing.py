"""The other validator is this one, with a data directory of its own or an edited CCR."""

import gzip
import re

import pytest

from rpvalidator.ccr import writer
from rpvalidator.ccr.export import as_ccr
from rpvalidator.ccr.reader import decode_ccr
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import HOUR
from rpvalidator.monitoring.status_json import CHANGE_FIELDS
from rpvalidator.store.result.published import open_published
from tests.support.manual import section
from tests.support.slurm import slurm_file


def their_ccr(lab, **options):
    lab.validate(data_dir=lab.root / "theirs", **options)
    with open_published(lab.root / "theirs", int(lab.clock)) as published:
        return b"".join(as_ccr(published))


def edited(data, **changes):
    found = decode_ccr(data)._replace(**changes)
    states = [
        writer.manifest_state(found.manifests),
        writer.roa_payload_state(sorted(found.vrps.items())),
        writer.aspa_payload_state(sorted(found.aspas.items())),
        writer.trust_anchor_state(found.trust_anchors),
        writer.router_key_state(found.router_keys.items()),
    ]
    kept = [each for each in states if each.aspect in found.hashes]
    return b"".join(writer.encode_ccr(found.produced_at, kept))


def addresses(text):
    return [Prefix.parse(text).pack() + bytes([Prefix.parse(text).length])]


@pytest.fixture
def diff(cli, tmp_path):
    def run(theirs, *options):
        (tmp_path / "theirs.ccr.gz").write_bytes(gzip.compress(theirs))
        output = cli("diff", "--against", tmp_path / "theirs.ccr.gz", "--format=json", *options)
        assert output.code == 0, output.err
        return output

    return run


def file_name(uri):
    return (uri or "").rpartition("/")[2]


def outline(output):
    """Each row's change, what it is about, and the file and code of its cause."""
    assert all(tuple(row) == CHANGE_FIELDS for row in output.json)
    return [
        (
            row["change"],
            f"{row['type']} {row['asn'] or file_name(row['uri'])}",
            "unexplained" if row["cause"].startswith("unexplained: ") else row["cause_code"],
            file_name(row["cause_uri"]),
        )
        for row in output.json
    ]


def test_payloads_follow_from_a_newer_manifest_on_either_side(lab, diff):
    ahead, behind = lab.ca("ahead", "10.0.0.0/8", "AS1-AS9"), lab.ca("behind", "11.0.0.0/8")
    withdrawn, kept = ahead.roa(1, "10.0.0.0/8"), behind.roa(3, "11.0.0.0/8")
    ahead.aspa(5, 0)
    lab.validate()
    before = dict(lab.repository.files)
    behind.withdraw(kept)
    added = behind.roa(4, "11.1.0.0/16")
    lab.anchor.publish()  # it holds all resources, but is the less likely cause
    theirs = their_ccr(lab)
    lab.repository.files |= {uri: before[uri] for uri in before if "/behind/" in uri}
    del lab.repository.files[behind.directory + added]
    ahead.withdraw(withdrawn)
    ahead.roa(2, "10.0.0.0/8")
    ahead.router(6)
    ahead.aspa(5, 7)
    lab.anchor.publish()
    lab.validate()
    output = diff(theirs)
    assert outline(output) == [
        ("newer-ours", "manifest ahead.mft", None, "ahead.mft"),
        ("only-theirs", "vrp 1", None, "ahead.mft"),
        ("only-ours", "vrp 2", None, "ahead.mft"),
        ("only-ours", "router_key 6", None, "ahead.mft"),
        ("only-theirs", "aspa 5", None, "ahead.mft"),
        ("only-ours", "aspa 5", None, "ahead.mft"),
        ("newer-theirs", "manifest behind.mft", None, "behind.mft"),
        ("only-ours", "vrp 3", None, "behind.mft"),
        ("only-theirs", "vrp 4", None, "behind.mft"),
        ("newer-ours", "manifest test.mft", None, "test.mft"),
    ]
    guessed = [row["asn"] for row in output.json if row["cause"].startswith("probably")]
    assert (guessed, output.json[1]["uri"], output.err) == ([4], ahead.directory + withdrawn, "")
    assert [row[1] for row in outline(diff(theirs, "--asn=4"))] == ["manifest behind.mft", "vrp 4"]


def test_a_point_that_only_one_side_accepts(lab, diff):
    isp, other = lab.ca("isp", "10.0.0.0/8"), lab.ca("other", "11.0.0.0/8")
    isp.ca("customer", "10.1.0.0/16").roa(2, "10.1.0.0/16")
    isp.roa(1, "10.0.0.0/8")
    other.roa(3, "11.0.0.0/8")
    publish_with_warning(other, "B")
    theirs = their_ccr(lab)
    publish_with_warning(isp, "D")
    other.publish()
    lab.validate()
    assert outline(diff(theirs)) == [
        ("only-theirs", "manifest customer.mft", "manifest.missing-files", "isp.mft"),
        ("only-theirs", "vrp 2", "manifest.missing-files", "isp.mft"),
        ("only-theirs", "manifest isp.mft", "manifest.missing-files", "isp.mft"),
        ("only-theirs", "vrp 1", "manifest.missing-files", "isp.mft"),
        ("only-ours", "manifest other.mft", None, "other.mft"),
        ("only-ours", "vrp 3", None, "other.mft"),
    ]


def test_our_last_good_copy_comes_with_its_finding(lab, diff):
    isp = lab.ca("isp")
    lab.validate()
    name = isp.roa(1, "10.0.0.0/8")
    theirs = their_ccr(lab)
    lab.repository.files[isp.directory + name] += b"\0"
    lab.validate()
    assert outline(diff(theirs)) == [
        ("newer-theirs", "manifest isp.mft", "manifest.wrong-hash", "isp.mft"),
        ("only-theirs", "vrp 1", "manifest.wrong-hash", "isp.mft"),
    ]


def test_a_certificate_that_we_reject_and_resources_that_have_shrunk(lab, diff):
    isp = lab.ca("isp", "10.0.0.0/7")
    isp.ca("customer", "11.1.0.0/16").roa(2, "11.1.0.0/16")
    name = isp.roa(1, "11.0.0.0/8")
    theirs = their_ccr(lab)
    lab.anchor.certify(isp, "10.0.0.0/8")
    lab.validate()
    assert outline(diff(theirs)) == [
        ("only-theirs", "ca customer.cer", "resources.overclaim", "customer.cer"),
        ("only-theirs", "manifest customer.mft", "resources.overclaim", "customer.cer"),
        ("only-theirs", "vrp 2", "resources.overclaim", "customer.cer"),
        ("newer-ours", "manifest test.mft", None, "test.mft"),
        ("only-theirs", "vrp 1", "resources.overclaim", name),
    ]


def test_trust_anchors_on_one_side(lab, diff):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.new_anchor("second").roa(2, "11.0.0.0/8")
    theirs = their_ccr(lab, tals=(lab.tals / "second.tal",))
    lab.validate(tals=(lab.tals / "test.tal",))
    rows = outline(diff(theirs))
    assert {row[:2] for row in rows[:2]} == {
        ("only-ours", "trust_anchor test.cer"),
        ("only-theirs", "trust_anchor "),
    }
    assert rows[2:] == [
        ("only-ours", "manifest test.mft", None, "test.mft"),
        ("only-ours", "vrp 1", None, "test.mft"),
        ("only-theirs", "manifest second.mft", None, "second.mft"),
        ("only-theirs", "vrp 2", None, "second.mft"),
    ]


def test_what_the_manifests_do_not_explain_is_set_apart(lab, diff):
    isp, other = lab.ca("isp", "10.0.0.0/8"), lab.ca("other", "11.0.0.0/8")
    good, revoked = isp.roa(1, "10.0.0.0/8"), isp.roa(2, "10.0.0.0/8")
    isp.revoke(revoked)
    theirs = their_ccr(lab)
    other.roa(4, "11.0.0.0/8")
    lab.validate()
    manifests = [
        each._replace(subordinates=(bytes(20),)) if each.aki == isp.key.identifier else each
        for each in decode_ccr(theirs).manifests
    ]
    vrps = {2: addresses("10.0.0.0/8"), 3: addresses("10.0.0.0/7")}
    theirs = edited(theirs, vrps=vrps, manifests=manifests)
    output = diff(theirs)
    assert outline(output) == [
        ("newer-ours", "manifest other.mft", None, "other.mft"),
        ("only-ours", "vrp 4", None, "other.mft"),
        ("only-theirs", "ca ", "unexplained", ""),
        ("only-theirs", "vrp 3", "unexplained", ""),
        ("only-ours", "vrp 1", "unexplained", good),
        ("only-theirs", "vrp 2", "unexplained", revoked),
    ]
    assert (output.json[5]["cause_code"], "4 differences" in output.err) == ("path.revoked", True)
    above, _, below = diff(theirs, "--format=table").out.partition("do not explain these:")
    assert ("AS4 11.0.0.0/8-8" in above, below.count("unexplained: ")) == (True, 4)


def test_a_certificate_that_only_they_reject_is_set_apart(lab, diff):
    isp = lab.ca("isp")
    isp.roa(1, "10.0.0.0/8")
    theirs = their_ccr(lab)
    lab.validate()
    manifests = [
        each._replace(subordinates=())
        for each in decode_ccr(theirs).manifests
        if each.aki != isp.key.identifier
    ]
    output = diff(edited(theirs, manifests=manifests, vrps={}))
    assert outline(output) == [
        ("only-ours", "manifest isp.mft", None, "isp.mft"),
        ("only-ours", "vrp 1", None, "isp.mft"),
        ("only-ours", "ca isp.cer", "unexplained", "isp.cer"),
    ]
    assert "1 difference;" in output.err


def test_time_explains_a_certificate_that_has_begun_or_ended_in_between(lab, diff):
    lab.begin_ago(3 * HOUR)
    change = lab.now + 2 * HOUR
    for ca in (lab.ca("ended", not_after=change), lab.ca("begun", not_before=change)):
        publish_with_warning(ca, "B")
    theirs = their_ccr(lab)
    lab.validate()
    assert outline(diff(theirs)) == [("only-theirs", "ca ended.cer", None, "ended.cer")]
    lab.wait(3 * HOUR)
    lab.sync()
    assert sorted(outline(diff(theirs))) == [
        ("only-ours", "ca begun.cer", None, "begun.cer"),
        ("only-theirs", "ca ended.cer", "path.expired", "ended.cer"),
    ]


def test_as0_that_only_they_keep_beside_providers_is_set_apart(lab, diff):
    """As rpki-client 9.8 does."""
    as0 = lab.anchor.aspa(9, 0)
    lab.anchor.aspa(9, 5)
    theirs = their_ccr(lab)
    lab.validate()
    assert decode_ccr(theirs).aspas == {9: [5]}
    output = diff(edited(theirs, aspas={9: [0, 5]}))
    assert outline(output) == [("only-theirs", "aspa 9", "unexplained", as0)]


def test_time_explains_what_has_begun_or_ended_in_between(lab, diff):
    lab.begin_ago(3 * HOUR)
    change = lab.now + 2 * HOUR
    ended = lab.anchor.roa(1, "10.0.0.0/8", not_after=change)
    begun = lab.anchor.roa(2, "10.0.0.0/8", not_before=change)
    theirs = their_ccr(lab)
    lab.validate()
    assert outline(diff(theirs)) == [("only-theirs", "vrp 1", None, ended)]
    lab.wait(3 * HOUR)
    lab.sync()
    assert outline(diff(theirs)) == [
        ("only-theirs", "vrp 1", "path.expired", ended),
        ("only-ours", "vrp 2", None, begun),
    ]


def test_slurm_is_no_difference_and_an_absent_state_is_not_compared(lab, diff, tmp_path):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.anchor.aspa(1, 2)
    theirs = their_ccr(lab)
    lab.validate(slurm=(slurm_file(tmp_path / "slurm.json", ["10.0.0.0/8"], ["9.0.0.0/8"]),))
    assert diff(theirs).json == []
    output = diff(edited(theirs, hashes={writer.VRPS: b""}, vrps={}))
    assert (outline(output), output.err) == ([("only-ours", "vrp 1", None, "")], "")


def test_the_manual_s_examples(lab, cli, tmp_path, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    monkeypatch.chdir(tmp_path)
    manual = section("docs/coming-from.md", "Compare the results")
    examples = re.findall(r"^rpvalidator (.*)", manual, re.M)
    status, export, inspect, diff = (cli(*each.split()) for each in examples)
    assert {each.code for each in (status, export, inspect, diff)} == {0}
    assert ("CCR STATE" in status.out, "\nVALID: " in inspect.out) == (True, True)
    assert diff.out.splitlines() == [",".join(CHANGE_FIELDS)]
    lab.anchor.publish()
    lab.validate()
    assert "the last run has other manifests;" in cli("inspect", "ours.ccr").out
