"""When a TAK is valid (RFC 9691 2), and what `inspect` makes of it (RFC 9691 7)."""

import json
from base64 import b64encode

import pytest

from rpvalidator.lab import contents, der
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.resources import Resources
from rpvalidator.objects.tak import decode_tak
from rpvalidator.objects.tal import decode_tal
from tests.support.catalogue import case, provokes
from tests.support.outside import data

URI = "rsync://127.0.0.1:9/main/next.cer"


def test_real_taks_decode_as_rpki_client_has_them(cli):
    files = sorted(data("tak").glob("*.tak"))
    assert len(files) == 3
    for file in files:
        theirs = json.loads(file.with_suffix(".tak.json").read_text())
        keys = decode_tak(file.read_bytes()).keys._asdict()
        assert theirs["takeys"] == [
            {
                "name": role,
                "comments": list(key.comments),
                "uris": list(key.uris),
                "spki": b64encode(key.key_info).decode(),
            }
            for role, key in keys.items()
            if key
        ]
        shown = cli("inspect", "--format", "json", file).json
        assert (shown["type"], shown["verdict"]["status"]) == ("tak", "unknown")
        assert shown["current"]["ski"] == theirs["aki"]
        for role in (each["name"] for each in theirs["takeys"]):
            tal = decode_tal(role, cli("inspect", "--tal-of", role, file).out.encode())
            assert (tal.uris, tal.key_info) == keys[role][:2]


def with_successor(comments=(), uris=(URI,), key=None):
    def issue(lab):
        info = key or lab.practice.new_key().info
        return lab.anchor.tak(successor=contents.ta_key(comments, uris, info))

    return issue


def with_content(change):
    def issue(lab):
        content = change(lab.anchor.ta_key())
        return lab.anchor.tak(defect=lambda draft: setattr(draft, "content", content))

    return issue


def with_resources(lab):
    content = contents.tak(lab.anchor.ta_key(), None, None)
    return lab.anchor._add_signed("tak", contents.TAK, content, Resources.parse("AS1"), {})


def revoked(lab):
    lab.anchor.revoke(name := with_successor()(lab))
    return name


@pytest.mark.parametrize(
    ("code", "issue"),
    [
        case("tak.malformed", with_content(lambda key: der.sequence(key, key))),
        case("tak.version", with_content(lambda key: der.sequence(der.integer(1), key))),
        case("tak.version", with_content(lambda key: der.sequence(der.integer(0), key)), id="0"),
        case("tak.comment", with_successor(comments=["\x9b2J"])),
        case("tak.uri", with_successor(uris=[]), id="none"),
        case("tak.uri", with_successor(uris=["http://127.0.0.1/a.cer"]), id="http"),
        case("tak.uri", with_successor(uris=[f"{URI}\n{URI}"]), id="two-lines"),
        case("tak.resources", with_resources),
        case("tak.current-key", lambda lab: lab.anchor.tak(lab.ca("other").ta_key())),
        case("path.revoked", revoked),
        case("path.expired", lambda lab: lab.anchor.tak(not_after=lab.now + 1)),
    ],
)
def test_an_invalid_tak_is_ignored_and_gives_no_tal(lab, cli, code, issue):
    lab.anchor.roa(1, "10.0.0.0/8")
    location = lab.anchor.directory + issue(lab)
    seen = lab.validate()
    assert (seen.asns, seen.codes, seen.statuses[location]) == ({1}, {code}, "invalid")
    refused = cli("inspect", "--tal-of", "current", location)
    assert (refused.code, refused.out, "gives no TAL" in refused.err) == (2, "", True)


def test_a_tak_with_only_the_current_key_changes_nothing(lab, cli):
    location = lab.anchor.directory + lab.anchor.tak()
    seen = lab.validate()
    assert (seen.codes, seen.statuses[location]) == (set(), "valid")
    assert cli("inspect", "--tal-of", "current", location).out == lab.anchor.tal()
    assert "names no successor" in cli("inspect", "--tal-of", "successor", location).err


@provokes("tak.issuer")
def test_only_a_trust_anchor_has_a_tak(lab, cli):
    isp = lab.ca("isp")
    isp.tak()
    assert lab.validate().codes == {"tak.issuer"}
    (file := lab.root / "unpublished.tak").write_bytes(isp.products[isp.tak()])
    assert "not a trust anchor" in cli("inspect", "--tal-of", "current", file).err


@provokes("tak.not-alone")
def test_two_taks_are_both_ignored(lab):
    with_successor()(lab)
    lab.anchor.tak(file="second.tak")
    assert [each.code for each in lab.validate().findings] == ["tak.not-alone"] * 2


def test_a_tak_needs_a_manifest_under_either_policy(lab):
    with_successor()(lab)
    publish_with_warning(lab.anchor, "B")
    assert lab.validate(policy="warn").codes == {"manifest.none", "tak.not-alone"}


def test_comments_stay_comments_in_the_tal(lab, cli):
    key, forged = lab.practice.new_key().info, "rsync://127.0.0.1:9/forged/a.cer"
    comments = ["Schlüssel", f"a\n{forged}", f"b\r{forged}", f"c\u2028{forged}\x1b[2J"]
    name = with_successor(comments, key=key)(lab)
    lab.validate()
    saved = lab.root / "next.tal"
    done = cli("inspect", "--tal-of", "successor", "-o", saved, lab.anchor.directory + name)
    tal, lines = decode_tal("next", saved.read_bytes()), saved.read_text().splitlines()
    assert (done.code, done.err, tal.uris, tal.key_info) == (0, "", (URI,), key)
    assert (lines[:2], lines[4]) == (["# Schlüssel", f"# a\\n{forged}"], URI)
    assert all(map(str.isprintable, lines))
    assert "\x1b" not in cli("inspect", lab.anchor.directory + name).out


def test_a_tak_of_an_unknown_anchor_gives_a_tal_with_a_warning(lab, cli):
    file = lab.root / "a.tak"
    file.write_bytes(lab.anchor.products[lab.anchor.tak()])
    done = cli("inspect", "--tal-of", "current", file)
    assert (done.out, "no trust anchor in use vouches" in done.err) == (lab.anchor.tal(), True)

    def forge(draft):
        draft.certificate.signer = lab.practice.new_key()

    for terms in ({"defect": forge}, {"not_after": lab.now + 1}):
        file.write_bytes(lab.anchor.products[lab.anchor.tak(**terms)])
        refused = cli("inspect", "--tal-of", "current", file)
        assert (refused.code, refused.out) == (2, "")


@pytest.mark.parametrize("has_crl", [True, False])
def test_a_tak_that_its_trust_anchor_does_not_list_gives_no_tal(lab, cli, has_crl):
    """RFC 9691 2.3. It may name a successor that the trust anchor has since withdrawn."""
    lab.new_anchor("other")
    if not has_crl:
        lab.anchor.publish(next_update=lab.now + 1)
    lab.validate()
    file = lab.root / "a.tak"
    file.write_bytes(lab.anchor.products[with_successor()(lab)])
    refused = cli("inspect", "--tal-of", "successor", file)
    assert (refused.code, refused.out, "gives no TAL" in refused.err) == (2, "", True)


def test_a_cached_tak_of_an_unknown_anchor_gives_a_tal_with_a_warning(lab, cli):
    """A successor's own TAK is one, if the two keys share a repository."""
    other = lab.new_anchor("other", lab.repository)
    (lab.tals / "other.tal").unlink()
    location = other.directory + other.tak()
    lab.validate()
    done = cli("inspect", "--tal-of", "current", location)
    assert (done.out, "no trust anchor in use vouches" in done.err) == (other.tal(), True)
